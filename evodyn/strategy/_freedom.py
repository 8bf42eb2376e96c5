"""The active set: whether a strategy is singular, and in which directions it can still move."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.lanes import column, concatenate, largest, xp
from .._numerics.linear_algebra import apply
from .._types import Array, Densities, Traits
from ..model.community._community import Community
from ..model.traits._constraints import Slacks, allowed
from ..selection._regime import SIGNIFICANT, Slopes
from ._conditions import candidate, net_gradient

PRINTED = 1e-6  # of the scale: this near counts as singular, so that printed digits can be judged
_ROUNDING = 1e-12  # of gradient times scale
_SHARED_ROUNDING = 1e-9  # the most that one trait's steep gradient may excuse in another's
_PRESSED = 1e-7  # gradient times scale that holds a trait on its bound, however steep its slope
_ACTIVE = 1e-9  # a smaller multiplier does not hold the traits against its constraint


class Freedom(NamedTuple):
    singular: Array
    movable: Array
    multipliers: Array
    rows: Array  # of the active constraints and the simplexes, by a morph's own traits
    full_rows: Array  # the same, by every trait
    leftover: Traits  # the gradient along them, which rounding or sampling keeps from zero


def freedom_at(c: Community, n: Densities, x: Traits, slopes: Slopes, limits: Slacks) -> Freedom:
    free, scale, sums = c.space.free(n), c.space.scale(x), c.layout.simplex_rows
    gradient, on_bound = xp.where(free, slopes.gradient, 0.0), c.space.on_bound(x)
    z = candidate(c, n, x, gradient, limits)
    net = net_gradient(c, z, gradient, limits)
    slope = apply(xp.where(free & ~on_bound, xp.abs(slopes.jacobian), 0.0), scale)
    tolerance = PRINTED * slope + _ROUNDING / scale + SIGNIFICANT * slopes.gradient_error
    tolerance = xp.where(free & xp.isfinite(tolerance), tolerance, 0.0)
    singular = _is_singular(c, x, free, gradient, tolerance)
    movable = free & ~(on_bound & (xp.abs(net) > xp.minimum(tolerance, _PRESSED / scale)))
    active = (z.multipliers > _ACTIVE)[:, None]
    rows = xp.where(movable, concatenate([limits.normals * active, sums]), 0.0)
    full = xp.where(movable, concatenate([limits.jacobian * active, sums]), 0.0)
    full *= (rows != 0).any(axis=1, keepdims=True)
    leftover = xp.where(movable & singular, net, 0.0)
    return Freedom(singular, movable, z.multipliers, rows, full, leftover)


def _coupled(c: Community) -> np.ndarray:
    """Say which pairs of traits move together: by a simplex, a constraint or a covariance."""
    sums, morph = c.layout.simplex_rows[..., 0], c.layout.morph_of_trait
    bound = _of_species(c, lambda name: name in c.definition.constraints)
    correlated = _of_species(c, lambda name: c.space.species[name].covariance is not None)
    together = (morph[:, None] == morph) & (bound | correlated)
    return (together | (sums.T @ sums + np.eye(len(morph)) > 0))[..., None]


def _of_species(c: Community, holds: Callable[[str], bool]) -> np.ndarray:
    blocks = c.layout.with_traits
    return np.repeat([holds(b.name) for b in blocks], [b.morphs * b.width for b in blocks])


def _is_singular(
    c: Community, x: Traits, free: Array, gradient: Traits, tolerance: Traits
) -> Array:
    """Test each trait, so that strong selection on one excuses none on an independent one."""
    space, scale = c.space, c.space.scale(x)
    response = allowed(c, space.respond(gradient), x) / xp.where(free, space.variance, 1.0)
    rounding = xp.minimum(PRINTED * largest(tolerance * scale), _SHARED_ROUNDING)
    excused = (_coupled(c) * (tolerance * scale)).max(axis=1) + rounding
    still = (xp.abs(response) * scale <= excused).all(axis=0)
    # Nor may a tiny share, whose gradient is steep, excuse the rest of its simplex.
    bound = column(_of_species(c, lambda name: name in c.definition.constraints), x)
    shares = (c.layout.simplex_rows > 0) & ~bound & free
    margin = tolerance + rounding + _SHARED_ROUNDING * xp.abs(gradient)
    best = xp.where(shares, gradient - margin, -np.inf).max(axis=1)
    worst = xp.where(shares & (x > 0), gradient + margin, np.inf).min(axis=1)
    return still & (best <= worst).all(axis=0)
