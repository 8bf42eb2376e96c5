"""Exponentials of many matrices at once, by Taylor's series with scaling and squaring.

`jax.scipy.linalg.expm` takes seconds to compile with its derivatives, and overflows where a rate
is large. The matrices' own axes come first, so that small ones are vector arithmetic.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY, constant
from .._types import Array
from .linear_algebra import SMALL

_TERMS, _NORM = 8, 0.1  # the next term is then below 1e-14
_MAX_SQUARINGS = 60


def multiplied(a: Array, b: Array) -> Array:
    """Multiply matrices that have any further axes last."""
    if len(a) <= SMALL:  # XLA fuses a small product only if it is written as a sum
        return jnp.sum(a[:, :, None] * b, axis=1)
    return jnp.einsum("ij...,jk...->ik...", a, b)


def exponentials(matrices: Array) -> tuple[Array, Array]:
    """Give each exponential as a matrix of order one, and the logarithm of a factor."""
    units = np.eye(len(matrices)).reshape(matrices.shape[:2] + (1,) * (matrices.ndim - 2))
    shift = constant(jnp.where(units > 0, matrices, -np.inf).max(axis=(0, 1)))
    matrices = matrices - shift * units
    norm = constant(jnp.abs(matrices).sum(axis=1).max(axis=0))
    needed = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(norm / _NORM))), 0, _MAX_SQUARINGS)
    scaled = matrices * 0.5**needed

    def term(k: Array, series: Array) -> Array:
        return units + multiplied(scaled, series) / (_TERMS - k)

    def square(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log = both
        squared = multiplied(power, power)
        size = constant(jnp.abs(squared).sum(axis=(0, 1))) + TINY
        power = jnp.where(k < needed, squared / size, power)
        return power, jnp.where(k < needed, 2 * log + jnp.log(size), log)

    series = jax.lax.fori_loop(0, _TERMS, term, units + jnp.zeros_like(scaled))
    power, log = jax.lax.fori_loop(0, needed.max().astype(int), square, (series, 0 * shift))
    return power, log + shift
