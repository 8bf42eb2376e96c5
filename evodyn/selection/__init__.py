"""Invasion fitness, its derivatives, and the best mutant."""
