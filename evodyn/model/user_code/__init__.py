"""Calling the user's functions, explaining their errors, and noticing edits to them."""
