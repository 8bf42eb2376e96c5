"""Numerical methods that know nothing of biology."""
