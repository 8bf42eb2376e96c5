"""Functions with a removable singularity, exact in value and derivatives on both sides of it."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

_SERIES_BELOW = 0.1


def _polynomial(u: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(u, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * u + coefficient
    return total


def exprel(u: ArrayLike) -> Array:
    """`(exp(u) - 1) / u`, which is 1 at zero and has the right derivatives there.

    `exprel(-a * P)` is the hosts killed per attack under random search, `(1 - exp(-aP)) / aP`.
    """
    u = jnp.asarray(u, dtype=float)
    small = jnp.abs(u) < _SERIES_BELOW
    series = _polynomial(u, [1 / math.factorial(k + 1) for k in range(10)])
    return jnp.where(small, series, (jnp.exp(u) - 1) / jnp.where(small, 1.0, u))


def logrel(u: ArrayLike) -> Array:
    """`log(1 + u) / u`, which is 1 at zero."""
    u = jnp.asarray(u, dtype=float)
    small = jnp.abs(u) < _SERIES_BELOW
    series = _polynomial(u, [(-1) ** k / (k + 1) for k in range(16)])
    return jnp.where(small, series, jnp.log(1 + u) / jnp.where(small, 1.0, u))
