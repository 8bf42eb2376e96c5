"""Equilibria and cycles along a parameter, with their bifurcations."""
