"""Sweeps: many parameter values at once, on every core, device or worker."""
