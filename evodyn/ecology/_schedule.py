"""The intervals in which an orbit is followed, and the environment along them."""

import jax
import numpy as np

from .._engine.lanes import concatenate, xp
from .._numerics.ode.step_control import TOLERANCE
from .._status import AttractorKind
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.community._padding import least_padded, pad, padded, trim
from ..model.environment._calendar import Calendar
from ..model.environment._noise import draws, remembered
from ._kernels import MAX_EXPONENTS, WINDOW, Schedule, Segment, stiff_if_needed, traverse
from ._long_run import LongRun

INTERVALS = np.arange(WINDOW)[:, None]
INTERVALS_PER_SEASON = 30
_SHORTEST_NOISY_WINDOW, _SEASONS_IN_NOISE = 450, 8  # of a flow: in units of time, and in periods
_ROUGH_TOLERANCE = 1e-7  # in chaos and noise, where sampling error is far larger
_INDEPENDENT = 10  # correlation times, after which the means of two blocks are nearly independent


def noisy_interval(c: Community) -> Scalar:
    """Give a flow's interval, such that a window ends at a whole time, where the noise changes."""
    duration = xp.round(_SEASONS_IN_NOISE * c.period)
    return xp.clip(duration, _SHORTEST_NOISY_WINDOW, WINDOW) / WINDOW


def intervals_per_season(c: Community) -> Array:
    return INTERVALS_PER_SEASON if c.continuous else xp.round(c.period)


def memory_factor(c: Community) -> Array:
    """Give the factor by which a long memory of the noise lengthens every average."""
    if c.correlation_time is None:
        return 1
    duration = WINDOW * (noisy_interval(c) if c.continuous else 1)
    windows = xp.nan_to_num(_INDEPENDENT * c.correlation_time / duration, posinf=0)
    return xp.maximum(xp.ceil(windows), 1).astype(int)


def schedule(c: Community, t: Scalar, dt: Scalar, intervals: Array, usual: Scalar) -> Schedule:
    """Plan intervals without noise. An autonomous clock restarts, to keep short steps exact."""
    t, one = 0 * t if c.definition.autonomous else t, np.ones(1)
    calendar = Calendar.of(c) if c.continuous else None
    return Schedule(t, dt, intervals * one.astype(int), {}, calendar, usual, TOLERANCE * one)


def next_window(
    c: Community, long_run: LongRun, duration: Scalar, size: int = 1
) -> tuple[Schedule, LongRun]:
    """Plan a stretch of orbit, and give the long-run state with the time and memory at its end.

    Noise is drawn for `size` times `WINDOW` intervals.
    """
    ahead = schedule(c, long_run.t, long_run.dt, WINDOW, long_run.dt)
    if c.definition.noise is None:
        rough = xp.where(long_run.kind == AttractorKind.CHAOS, _ROUGH_TOLERANCE, TOLERANCE)
        return ahead._replace(tolerance=rough), long_run.but(t=long_run.t + duration)
    rows = _SHORTEST_NOISY_WINDOW if c.continuous and c.definition.period is None else WINDOW
    times = long_run.t + np.arange(rows * size)[:, None]
    noise, duration = draws(c.equations, c.seed, times, long_run.memory), xp.round(duration)

    def last(table: Array) -> Array:
        index = xp.minimum(duration.astype(int), len(table)) - 1
        return xp.take_along_axis(table, index.reshape((1,) * (table.ndim - 1) + (-1,)), axis=0)[0]

    memory = jax.tree.map(last, remembered(noise, long_run.memory))
    ahead = ahead._replace(noise=noise, tolerance=_ROUGH_TOLERANCE + 0 * ahead.tolerance)
    return ahead, long_run.but(t=long_run.t + duration, memory=memory)


def carry(
    c: Community, n: Densities, tangents: Array, x: Traits, ahead: Schedule, renormalise: bool
) -> Segment:
    """Call `traverse`, with a few tangents to renormalise or else one for each density."""
    c = least_padded(c)
    (n, x), count, tangents = padded(c, n, x), len(tangents), pad(c, tangents, "-n")
    if spare := (min(len(n), MAX_EXPONENTS) if renormalise else len(n)) - count:
        tangents = concatenate([tangents, np.zeros((spare, len(n), 1))])
    end = stiff_if_needed(traverse, c.equations, n, tangents, x, ahead, np.array([renormalise]))
    samples, tangents = trim(c, end.samples, "-n"), trim(c, end.tangents[:count], "-n")
    stretching = end.stretching[:, :count] if renormalise else None
    return Segment(trim(c, end.n, "n"), end.reached, samples, tangents, stretching)
