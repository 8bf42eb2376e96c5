"""Nearest points of simplexes and polyhedra.

optax's simplex projection sorts, which defeats XLA's path for small loops, and it has neither
tangent cones nor a metric.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MAX_SWEEPS = 2000


def onto_simplex(z: Array, floor: Array, total: float) -> Array:
    """The nearest point that sums to `total` with no entry below `floor` (Michelot 1986).

    Each floor is zero or minus infinity.
    """

    def level(kept: Array) -> Array:
        return (jnp.sum(jnp.where(kept, z, 0.0)) - total) / jnp.sum(jnp.where(kept, 1.0, 0.0))

    def drop(_: int, shift: Array) -> Array:
        return jnp.maximum(shift, level(z - shift >= floor))

    shift = (jnp.sum(z) - total) / len(z)
    shift = jax.lax.fori_loop(1, len(z), drop, shift, unroll=len(z) <= 4)
    return jnp.maximum(z - shift, floor)


def onto_polyhedron(
    z: Array, covariance: Array, rows: Array, offsets: Array, equality: np.ndarray
) -> Array:
    """The point with `rows @ y >= offsets` that is nearest in the Mahalanobis distance.

    Rows marked in `equality` hold exactly. Dual coordinate ascent (Hildreth 1957).
    """
    pushes = rows @ covariance
    stiffness = jnp.sum(pushes * rows, axis=1)
    compliance = jnp.where(stiffness > 0, 1 / jnp.where(stiffness > 0, stiffness, 1.0), 0.0)
    least_force = jnp.where(equality, -np.inf, 0.0)
    offsets = jnp.maximum(offsets, -1e150)

    def relax(y: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        normal, offset, push, give, least, force = row
        new = jnp.maximum(force + (offset - jnp.sum(normal * y)) * give, least)
        return y + (new - force) * push, new

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, forces, _, count = state
        y, new = jax.lax.scan(relax, y, (rows, offsets, pushes, compliance, least_force, forces))
        moving = jnp.any(jnp.abs(new - forces) > 1e-14 * jnp.max(jnp.abs(new)))
        return y, new, moving, count + 1

    start = (z, jnp.zeros(len(rows)), jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < _MAX_SWEEPS), sweep, start)[0]
