"""Whether a strategy is singular, and in which directions it can still move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import largest
from .._types import Densities, Scalar, Traits
from ..model._community import Community
from ._conditions import candidate, normals

SIGNIFICANT = 4  # standard errors


class Slopes(NamedTuple):
    """The selection gradient, and its derivative by the resident traits."""

    gradient: Traits
    jacobian: Array
    gradient_error: Traits
    jacobian_error: Array
    roughness: Scalar


class Freedom(NamedTuple):
    """The directions in which the traits can still move."""

    singular: Array
    movable: Array
    forces: Array
    rows: Array  # of the active constraints and the simplexes, by a morph's own traits
    full_rows: Array  # the same, by every trait
    leftover: Traits  # the gradient along them, which rounding or sampling keeps from zero


def _coupled(c: Community) -> np.ndarray:
    """Which pairs of traits move together: by a simplex, a constraint or a covariance."""
    sums = c.layout.simplex_rows
    coupled = sums.T @ sums + np.eye(sums.shape[1]) > 0
    for block in c.layout.with_traits:
        if block.name in c.definition.constraints or c.spaces[block.name].covariance is not None:
            for own in block.phenotypes(np.arange(len(coupled))):
                coupled[np.ix_(own, own)] = True
    return coupled


def _is_singular(
    c: Community, x: Traits, free: Array, gradient: Traits, tolerance: Traits
) -> Array:
    """Strong selection on one trait must not excuse weak selection on an independent one."""
    scale, sums = c.scale(x), c.layout.simplex_rows > 0
    response = c.allowed(c.respond(gradient), x) / jnp.where(free, c.tiled("variance"), 1.0)
    rounding = jnp.minimum(1e-6 * largest(tolerance * scale), 1e-9)
    excused = jnp.max(_coupled(c) * tolerance * scale, axis=1) + rounding
    # Nor may a tiny share, whose gradient is steep, excuse the rest of its simplex.
    bound = [
        b.name in c.definition.constraints for b in c.layout for _ in range(b.morphs * b.width)
    ]
    shares, margin = sums & ~np.array(bound) & free, tolerance + rounding + 1e-9 * jnp.abs(gradient)
    best = jnp.max(jnp.where(shares, gradient - margin, -jnp.inf), axis=1)
    worst = jnp.min(jnp.where(shares & (x > 0), gradient + margin, jnp.inf), axis=1)
    return jnp.all(jnp.abs(response) * scale <= excused) & jnp.all(best <= worst)


def freedom_at(c: Community, n: Densities, x: Traits, slopes: Slopes) -> Freedom:
    free, scale, sums = c.free(n), c.scale(x), c.layout.simplex_rows
    gradient = jnp.where(free, slopes.gradient, 0.0)
    z, walls = candidate(c, n, x, gradient), normals(c, x)
    net = gradient + z.forces @ walls - z.levels @ sums
    on_bound = (x <= c.tiled("low")) | (x >= c.tiled("high"))
    # Within a millionth of a singular point counts, so that printed digits can be classified.
    slope = jnp.where(free & ~on_bound, jnp.abs(slopes.jacobian), 0.0) @ scale
    tolerance = 1e-6 * slope + 1e-12 / scale + SIGNIFICANT * slopes.gradient_error
    tolerance = jnp.where(free & jnp.isfinite(tolerance), tolerance, 0.0)
    singular = _is_singular(c, x, free, gradient, tolerance)
    movable = free & ~(on_bound & (jnp.abs(net) > jnp.minimum(tolerance, 1e-7 / scale)))
    active = (z.forces > 1e-9)[:, None]
    full = jax.jacfwd(lambda x: c.slacks(x, x))(c.inside(x)) if len(walls) else walls
    rows, full = (jnp.where(movable, jnp.vstack([w * active, sums]), 0.0) for w in (walls, full))
    full *= jnp.any(rows != 0, axis=1, keepdims=True)
    return Freedom(singular, movable, z.forces, rows, full, jnp.where(movable & singular, net, 0.0))
