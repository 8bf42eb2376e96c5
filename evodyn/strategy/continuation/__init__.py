"""A singular strategy along a parameter."""
