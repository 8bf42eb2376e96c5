"""Adaptive integration of ODEs with stops, jumps and stiffness."""
