"""Coordinates in which densities from 1e-16 to 1e7 are all of order one.

A lone density is measured by its logarithm. A stage may be empty, so it is measured as a share of
its morph's total.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._types import Densities, Traits
from ..model._community import GHOST, Community


def move(c: Community, n: Densities, step: Array) -> Densities:
    scaled = n * jnp.exp(step)
    if c.layout.polymorphic.any():
        # Similar morphs trade individuals one for one, which is a straight line only if not logged.
        straight = n * jnp.where(step > -0.5, 1 + step, 0.5 * jnp.exp(2 * step + 1))
        scaled = jnp.where(c.layout.polymorphic, straight, scaled)
    if not c.layout.staged.any():
        return scaled
    shifted = n + c.totals(n) * step
    return jnp.where(c.layout.staged, jnp.where(shifted < 0, 0.01 * n, shifted), scaled)


def offset(c: Community, n: Densities, origin: Densities) -> Array:
    """The step that leads from `origin` to `n`. Zero for an absent morph."""
    size = c.totals(origin)
    shift = (n - origin) / jnp.maximum(size, GHOST)
    step = jnp.where(
        c.layout.staged, shift, jnp.log(jnp.maximum(n / jnp.maximum(size, GHOST), 1e-300))
    )
    return jnp.where(size > 0, step, 0.0)


def growth_residual(c: Community, n: Densities, x: Traits) -> Array:
    """Growth rates in the chart, which are zero at an equilibrium."""
    rates, size = c.rates(n, x), jnp.maximum(c.totals(n), GHOST)
    if c.continuous:
        return rates / size
    ratio = rates / size
    # Far from equilibrium a growth factor may underflow or be negative; its sign still helps.
    logged = jnp.log(jnp.where(ratio <= 1e-300, 1e-300, ratio))
    return (
        jnp.where(c.layout.staged, (rates - n) / size, logged) if c.layout.staged.any() else logged
    )
