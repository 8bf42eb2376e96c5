"""How long a window of an open orbit is, and how its moments are weighted.

A window is `WINDOW` intervals times a factor. It holds whole seasons, and lasts many times as long
as the populations take to forget.
"""

import math

import numpy as np

from .._engine.lanes import under_trace, xp
from .._types import Array, Scalar
from ..model.checks._environment import MAX_SEASON
from ..model.community._community import Community
from ..model.environment._pulses import RESOLUTION
from ._kernels import WINDOW

MAX_SLOWNESS = 256  # the largest factor that slow forgetting can call for
_MOST_VALUES = 4 * MAX_SEASON  # in a window: two seasons, rounded up to a power of two
_FEWEST_SEASONS = 2  # the weights rise through one, and fall through another


def bump(position: Array) -> Array:
    """Give weights on (0, 1) for quick quasiperiodic averages (Das and Yorke 2018)."""
    inside = (position > 0) & (position < 1)
    position = xp.where(inside, position, 0.5)
    return inside * xp.exp(4 - 1 / (position * (1 - position)))


def whole_seasons(c: Community, duration: Scalar) -> Scalar:
    """Shorten a duration to a whole number of seasons, if there are any."""
    if c.definition.period is None:
        return duration
    return xp.floor(duration / c.period * (1 + RESOLUTION)) * c.period


def taper(c: Community, elapsed: Array, duration: Scalar) -> Array:
    """Weigh the moments of a stretch of orbit, with a bump that is straight within each season.

    Every time of year then has the same total weight, however few the seasons are.
    """
    if c.definition.period is None:
        return bump(elapsed / duration)
    seasons, (passed, share) = whole_seasons(c, duration) / c.period, xp.divmod(elapsed, c.period)
    share = share / c.period
    return (1 - share) * bump(passed / seasons) + share * bump((passed + 1) / seasons)


def power_of_two(least: Array) -> Array:
    """Round a factor up, so that few lengths of window have to be compiled."""
    return 2 ** xp.ceil(xp.log2(xp.maximum(least, 1.0))).astype(int)


def season_factor(c: Community, dt: Scalar) -> Array:
    """Give the least factor at which a window holds enough seasons."""
    seasonal = c.definition.period is not None
    return power_of_two(seasonal * _FEWEST_SEASONS * c.period / (WINDOW * dt))


def largest_factor(c: Community) -> int:
    """Give the factor of the longest window that fits. Under a trace it is fixed in advance."""
    if not under_trace():
        return max(_MOST_VALUES // (WINDOW * len(c.n0)), 1)
    period = c.definition.period
    if c.continuous or not isinstance(period, int | float):
        return 1
    return 2 ** max(math.ceil(math.log2(_FEWEST_SEASONS * period / WINDOW)), 0)


def rows_for(c: Community, factor: Array) -> int:
    """Choose how many times `WINDOW` to compile for, which is enough for every lane."""
    return largest_factor(c) if under_trace() else int(min(np.max(factor), largest_factor(c)))
