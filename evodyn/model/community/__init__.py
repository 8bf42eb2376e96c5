"""A model with its values filled in, as flat vectors and compiled kernels."""
