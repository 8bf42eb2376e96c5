"""Invasibility plots, and strategies along a parameter."""
