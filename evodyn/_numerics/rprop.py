"""Rprop (Riedmiller and Braun 1993), on scales that suit any bounds and any units.

It uses only the sign of a gradient, so weak and strong selection move alike. optax's version runs
on JAX alone, where it would have to be compiled.
"""

from typing import NamedTuple

import numpy as np

from .._engine.lanes import xp
from .._types import Array

_GROW, _SHRINK = 1.2, 0.5
_SHORTEST, _LONGEST = 1e-14, 1.0
_OFF_BOUND = 1e-4  # of the scale: where a value that leaves its bound starts from
_ON_BOUND = 1e-12  # of the scale: a value this close has arrived


class Rprop(NamedTuple):
    sizes: Array
    step: Array  # the last one; zero after a reversal

    @classmethod
    def begin(cls, sizes: Array) -> "Rprop":
        return cls(sizes, xp.zeros_like(sizes))

    def towards(self, direction: Array) -> "Rprop":
        sign = xp.sign(direction)
        agreement = sign * self.step
        factor = xp.where(agreement > 0, _GROW, xp.where(agreement < 0, _SHRINK, 1.0))
        sizes = xp.minimum(xp.maximum(self.sizes * factor, _SHORTEST), _LONGEST)
        return Rprop(sizes, xp.where(agreement < 0, 0.0, sign * sizes))


def stride(y: Array, step: Array, low: Array, high: Array, origin: Array, scale: Array) -> Array:
    """Move by `step` on a logit, log or asinh scale, as a value has two bounds, one or none.

    Shares of 1e-8 and of 0.5 then move at the same relative speed, and no step crosses a bound.
    """
    has_low, has_high = low > -np.inf, high < np.inf
    below = xp.where((y <= low) & (step > 0), _OFF_BOUND * scale, y - low)
    above = xp.where((y >= high) & (step < 0), _OFF_BOUND * scale, high - y)
    factor = xp.exp(step)
    between = low + (high - low) * below * factor / (below * factor + above)
    change = step * xp.sqrt((y - origin) ** 2 + scale**2)
    unbounded = y + change
    with_low = xp.where(has_high, between, low + below * factor)
    moved = xp.where(has_low, with_low, xp.where(has_high, high - above / factor, unbounded))
    # A bound that is many scales away says nothing of the trait's own unit.
    moved = xp.clip(moved, y - 2 * xp.abs(change), y + 2 * xp.abs(change))
    moved = xp.where((step < 0) & (moved - low < _ON_BOUND * scale), low, moved)
    moved = xp.where((step > 0) & (high - moved < _ON_BOUND * scale), high, moved)
    return xp.where((step == 0) | (low == high), y, moved)
