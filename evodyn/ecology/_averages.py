"""Time averages over one round of the search for an attractor, and the name that they give it."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import column, concatenate, first_true, largest, pick, total, xp
from .._status import AttractorKind, Status
from .._types import Array, Scalar, Traits
from ..model.community._community import Community
from ..model.community._equations import DENSITY_FLOOR
from ._cycle import comes_back
from ._densities import healthy, present
from ._kernels import WINDOW, Segment, first_tangents
from ._long_run import LongRun
from ._schedule import INTERVALS, carry, memory_factor, next_window
from ._windows import power_of_two, season_factor, taper, whole_seasons

_STILL = 1e-7  # a smaller spread of log density is no movement
# Leaving an unstable equilibrium also stretches, but only by the log of the first perturbation.
_CHAOTIC_STRETCH = 30
_SAME_EXPONENT = 0.4  # two rounds agree on it within this share
_NEUTRAL_STRETCH = 0.05  # over a whole round
# Two rounds must agree on the mean and spread of log density within this share of the spread.
_IN_NOISE, _IN_CHAOS, _ON_A_TORUS, _WHILE_UNDECIDED = 0.5, 0.25, 1e-4, 0.02

_ONE_WINDOW_DOES = 1e-6  # if its averages on a torus are this near to those of the whole round
# A round is cut into batches. It has outlasted the populations' memory if their means are nearly
# uncorrelated, or carry next to none of the variance. A window is then some batches long.
_BATCHES, _FEWEST_BATCHES, _BATCHES_IN_A_WINDOW = 32, 16, 8
_CORRELATED, _NEGLIGIBLE_SHARE = 0.4, 0.02


class Averages(NamedTuple):
    mean: Array  # of log density
    spread: Array
    exponents: Array
    duration: Scalar
    remembers: Array = False  # which densities have batch means that follow one another
    batched: Array = False  # whether there were enough batches to tell
    one_window_off: Array = np.nan  # how far the last window's own moments are from the round's
    returned: Array = 0  # the intervals after which a map was back at its start, if it was


class _Round(NamedTuple):
    long_run: LongRun  # for its time and memory
    last: Segment
    sums: Array
    batch_sums: Array
    returned: Array
    done: Array
    windows: Array

    def unfinished(self) -> Array:
        return (self.done < self.windows) & self.last.reached & healthy(self.last.n)


def observe(
    c: Community, long_run: LongRun, x: Traits, windows: Array
) -> tuple[LongRun, Averages, Segment]:
    """Run for some windows. Gives the end, weighted averages, and the last window."""
    size, count = len(long_run.n), len(long_run.exponents)
    tangents = first_tangents(size)[..., None]
    nothing = Segment(long_run.n, True, np.zeros((WINDOW, size, 1)), tangents)
    sums = np.zeros((1 + 2 * size + count, 1)), np.zeros((_BATCHES, size, 1))
    first = _Round(long_run, nothing, *sums, returned=0, done=0, windows=windows)
    done = iterate(_window, _Round.unfinished, (c, long_run, x), first)
    end, last, sums = done.long_run, done.last, done.sums
    mean, square, stretching = xp.split(sums[1:] / sums[0], [size, 2 * size])
    duration, exponents = windows * WINDOW * long_run.dt, stretching / long_run.dt
    spread = xp.sqrt(xp.abs(square - mean**2))
    now = Averages(
        mean + _log(long_run.n),
        spread,
        exponents,
        duration,
        *_memory_of(done.batch_sums, _batch_length(c, long_run, windows), windows, spread),
        _off_in_one_window(c, long_run, _log(last.samples) - _log(long_run.n) - mean, spread),
        done.returned,
    )
    known = column(np.arange(count), exponents) < total(present(c, last.n))
    end = end.but(n=last.n, exponents=xp.where(known, exponents, np.nan))
    return end, now, last


def _batch_length(c: Community, long_run: LongRun, windows: Array) -> Scalar:
    """Give the intervals in a batch, which is a whole number of seasons."""
    duration = whole_seasons(c, windows * WINDOW * long_run.dt / _BATCHES)
    return xp.where(duration > 0, duration, c.period) / long_run.dt


def _memory_of(sums: Array, length: Scalar, windows: Array, spread: Array) -> tuple[Array, Array]:
    """Test batch means for correlation. Also say whether there were enough of them."""
    whole = (np.arange(1, _BATCHES + 1)[:, None] * length < windows * WINDOW + 0.5)[:, None]
    edges = xp.round(np.arange(_BATCHES + 1)[:, None] * length)
    means, count = sums / xp.diff(edges, axis=0)[:, None], xp.maximum(total(whole), 1)
    apart = xp.where(whole, means - total(xp.where(whole, means, 0.0)) / count, 0.0)
    variance, lagged = total(apart**2) / count, total(apart[1:] * apart[:-1]) / count
    matters = variance > _NEGLIGIBLE_SHARE * spread**2 + _STILL**2
    return matters & (lagged > _CORRELATED * variance), count[0] >= _FEWEST_BATCHES


def _off_in_one_window(c: Community, long_run: LongRun, apart: Array, spread: Array) -> Array:
    weight = taper(c, (INTERVALS + 0.5) * long_run.dt, WINDOW * long_run.dt)[:, None]
    mean, square = (total(weight * v) / total(weight) for v in (apart, apart**2))
    return xp.maximum(xp.abs(mean), xp.abs(xp.sqrt(square) - spread))


def _log(n: Array) -> Array:
    return xp.log(xp.maximum(n, DENSITY_FLOOR))


def _window(c: Community, long_run: LongRun, x: Traits, r: _Round) -> _Round:
    ahead, end = next_window(c, r.long_run, WINDOW * long_run.dt)
    seen = carry(c, r.last.n, r.last.tangents, x, ahead, renormalise=True)
    logs, intervals = _log(seen.samples) - _log(long_run.n), r.done * WINDOW + INTERVALS
    weight = taper(c, (intervals + 0.5) * long_run.dt, r.windows * WINDOW * long_run.dt)[:, None]
    parts = [weight, weight * logs, weight * logs**2, weight * xp.log(seen.stretching)]
    sums = r.sums + concatenate([total(part) for part in parts])
    edges = xp.round(np.arange(_BATCHES + 1)[:, None] * _batch_length(c, long_run, r.windows))
    edges = xp.clip(edges - r.done * WINDOW, 0, WINDOW).astype(int)[:, None]
    running = xp.cumsum(concatenate([0 * logs[:1], logs]), axis=0)
    batch_sums = r.batch_sums + xp.diff(xp.take_along_axis(running, edges, axis=0), axis=0)
    returned = r.returned
    if not c.continuous and c.definition.noise is None:
        back = comes_back(c, largest(logs.swapaxes(0, 1)), intervals, WINDOW // 3)
        first = pick(intervals, xp.argmax(back, axis=0))
        returned = xp.where((returned == 0) & back.any(axis=0), first, returned)
    last = seen._replace(stretching=None)
    return _Round(end, last, sums, batch_sums, returned, r.done + 1, r.windows)


def name_orbit(
    c: Community, long_run: LongRun, last: Averages, now: Averages, windows: Array
) -> tuple[LongRun, Array]:
    """Name an orbit that does not close, once two rounds running agree about it."""
    change = xp.maximum(xp.abs(now.mean - last.mean), xp.abs(now.spread - last.spread))

    def agree(share: float, floor: float = _STILL) -> Array:
        return (change <= share * now.spread + floor).all(axis=0)

    top, before = now.exponents[0], last.exponents[0]
    forgotten = now.batched & ~now.remembers.any(axis=0)
    if c.definition.noise is not None:
        steady = agree(_IN_NOISE, _STILL / 100) & forgotten & (windows >= 2)
        cases = [(steady, AttractorKind.STOCHASTIC)]
    else:
        moving = now.spread.max(axis=0) > _STILL
        stretching = before * last.duration > _CHAOTIC_STRETCH
        stretching &= xp.abs(top - before) < _SAME_EXPONENT * top
        neutral = xp.abs(top) * now.duration < _NEUTRAL_STRETCH
        smooth = agree(_ON_A_TORUS, _STILL / 10)
        steady = agree(_IN_CHAOS) & forgotten & (windows >= 4)
        cases = [
            (moving & stretching & steady, AttractorKind.CHAOS),
            (moving & neutral & smooth & (windows >= 2), AttractorKind.QUASIPERIODIC),
        ]
    kind = first_true(cases, AttractorKind.UNDECIDED)
    decided = kind != AttractorKind.UNDECIDED
    code = xp.where(decided, Status.CONVERGED, Status.UNDECIDED)
    usable = decided | agree(_WHILE_UNDECIDED)
    return long_run.but(kind=kind, code=code, stable=decided, usable=usable), decided


def window_factor(c: Community, long_run: LongRun, now: Averages, windows: Array) -> Array:
    """Give the factor that a window needs, as far as this round shows."""
    # The round before agreed with this one, so it was long enough for a torus.
    suffices = (now.one_window_off <= _ONE_WINDOW_DOES * now.spread + _STILL / 10).all(axis=0)
    on_a_torus = xp.where(suffices, 1, windows / 2)
    batch = 2 * windows / _BATCHES / memory_factor(c)  # of the next round
    slow = now.batched & now.remembers.any(axis=0)
    needed = xp.where(slow, _BATCHES_IN_A_WINDOW * batch, long_run.factor)
    needed = xp.where(long_run.kind == AttractorKind.QUASIPERIODIC, on_a_torus, needed)
    return xp.maximum(power_of_two(needed), season_factor(c, long_run.dt))
