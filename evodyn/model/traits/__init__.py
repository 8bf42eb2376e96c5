"""The values that traits can take: their kinds, bounds, constraints and switches."""
