"""Whether an evolutionary path has stepped over a drop in fitness, which no gradient shows."""

import numpy as np

from .._numerics.bisection import End, bisect
from .._types import Array, Densities, Phenotypes, Traits
from ..model.community._community import Community
from ..model.community._layout import Block
from ..selection._derivatives import fitness_at_rest

_HALVINGS = 30  # of a step; a slope has then lost nearly all of its fall, and a drop none
_DROP = 0.1  # of the fall over the whole step
_LEAST_DROP = 1e-6  # of the largest change of fitness in a step; less may be rounding error
_ROUNDING = 1e-11  # and so may less than this


def first_cliff(c: Community, n: Densities, x: Traits) -> int | None:
    """Find the last point before a drop, on a path at equilibrium whose points are the lanes."""
    drops = np.zeros(x.shape[1] - 1, dtype=bool)
    for block in c.layout.with_traits:
        y = block.by_trait(x)
        drops |= _drops(c, block, y[..., :-1], y[..., 1:], n[:, :-1], x[:, :-1])
    return int(np.argmax(drops)) if drops.any() else None


def _drops(
    c: Community, block: Block, start: Phenotypes, end: Phenotypes, n: Densities, x: Traits
) -> Array:
    """Look for a drop, by bisection within each step that a mutant could not have taken."""

    def fitness(share: Array, steps: np.ndarray) -> Array:
        mutants = start[..., steps] + share * (end - start)[..., steps]
        return fitness_at_rest(c, block, mutants, n[:, steps], x[:, steps], False, None)[0]

    before, after = (fitness(share, np.arange(n.shape[1])) for share in (0, 1))
    fall = before - after
    falls = fall > _LEAST_DROP * np.abs(fall[np.isfinite(fall)]).max(initial=0) + _ROUNDING
    steps, found = np.flatnonzero(falls.any(axis=0)), np.zeros(n.shape[1], dtype=bool)

    def steeper_first(middle: Array, low: End, high: End) -> tuple[Array, Array]:
        value = fitness(middle, steps)
        return ~(low.found - value > value - high.found), value

    zeros = np.zeros((block.morphs, len(steps)))
    ends = End(zeros, before[:, steps]), End(zeros + 1, after[:, steps])
    low, high = bisect(steeper_first, *ends, _HALVINGS)
    sudden = low.found - high.found >= _DROP * fall[:, steps]
    found[steps] = (falls[:, steps] & sudden).any(axis=0)
    return found
