"""Time averages over one round of the search for an attractor, and the name that they give it."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import column, concatenate, first_true, total, xp
from .._status import AttractorKind, Status
from .._types import Array, Scalar, Traits
from ..model.community._community import Community
from ..model.community._equations import DENSITY_FLOOR
from ._densities import healthy, present
from ._kernels import WINDOW, Segment, first_tangents
from ._long_run import LongRun
from ._schedule import INTERVALS, carry, next_window

_STILL = 1e-7  # a smaller spread of log density is no movement
# Leaving an unstable equilibrium also stretches, but only by the log of the first perturbation.
_CHAOTIC_STRETCH = 30
_SAME_EXPONENT = 0.4  # two rounds agree on it within this share
_NEUTRAL_STRETCH = 0.05  # over a whole round
# Two rounds must agree on the mean and spread of log density within this share of the spread.
_IN_NOISE, _IN_CHAOS, _ON_A_TORUS, _WHILE_UNDECIDED = 0.5, 0.25, 1e-4, 0.02


def bump(position: Array) -> Array:
    """Give weights on (0, 1) for quick quasiperiodic averages (Das and Yorke 2018)."""
    return xp.exp(4 - 1 / (position * (1 - position)))


class Averages(NamedTuple):
    mean: Array  # of log density
    spread: Array
    exponents: Array
    duration: Scalar


class _Round(NamedTuple):
    long_run: LongRun  # for its time and memory
    last: Segment
    sums: Array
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
    first = _Round(long_run, nothing, np.zeros((1 + 2 * size + count, 1)), 0, windows)
    done = iterate(_window, _Round.unfinished, (c, long_run, x), first)
    end, last, sums = done.long_run, done.last, done.sums
    mean, square, stretching = xp.split(sums[1:] / sums[0], [size, 2 * size])
    duration, exponents = windows * WINDOW * long_run.dt, stretching / long_run.dt
    now = Averages(mean + _log(long_run.n), xp.sqrt(xp.abs(square - mean**2)), exponents, duration)
    known = column(np.arange(count), exponents) < total(present(c, last.n))
    end = end.but(n=last.n, exponents=xp.where(known, exponents, np.nan))
    return end, now, last


def _log(n: Array) -> Array:
    return xp.log(xp.maximum(n, DENSITY_FLOOR))


def _window(c: Community, long_run: LongRun, x: Traits, r: _Round) -> _Round:
    ahead, end = next_window(c, r.long_run)
    seen = carry(c, r.last.n, r.last.tangents, x, ahead, renormalise=True)
    logs = _log(seen.samples) - _log(long_run.n)
    weight = bump((r.done * WINDOW + INTERVALS + 0.5) / (r.windows * WINDOW))[:, None]
    parts = [weight, weight * logs, weight * logs**2, weight * xp.log(seen.stretching)]
    sums = r.sums + concatenate([total(part) for part in parts])
    return _Round(end, seen._replace(stretching=None), sums, r.done + 1, r.windows)


def name_orbit(
    c: Community, long_run: LongRun, last: Averages, now: Averages, windows: Array
) -> tuple[LongRun, Array]:
    """Name an orbit that does not close, once two rounds running agree about it."""
    change = xp.maximum(xp.abs(now.mean - last.mean), xp.abs(now.spread - last.spread))

    def agree(share: float, floor: float = _STILL) -> Array:
        return (change <= share * now.spread + floor).all(axis=0)

    top, before = now.exponents[0], last.exponents[0]
    if c.definition.noise is not None:
        cases = [(agree(_IN_NOISE, _STILL / 100) & (windows >= 2), AttractorKind.STOCHASTIC)]
    else:
        moving = now.spread.max(axis=0) > _STILL
        stretching = before * last.duration > _CHAOTIC_STRETCH
        stretching &= xp.abs(top - before) < _SAME_EXPONENT * top
        neutral = xp.abs(top) * now.duration < _NEUTRAL_STRETCH
        smooth = agree(_ON_A_TORUS, _STILL / 10)
        cases = [
            (moving & stretching & agree(_IN_CHAOS) & (windows >= 4), AttractorKind.CHAOS),
            (moving & neutral & smooth & (windows >= 2), AttractorKind.QUASIPERIODIC),
        ]
    kind = first_true(cases, AttractorKind.UNDECIDED)
    decided = kind != AttractorKind.UNDECIDED
    code = xp.where(decided, Status.CONVERGED, Status.UNDECIDED)
    usable = decided | agree(_WHILE_UNDECIDED)
    return long_run.but(kind=kind, code=code, stable=decided, usable=usable), decided
