"""Spotting a cycle in a stretch of orbit, and polishing it by single shooting."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import column, concatenate, largest, pick, total, xp
from .._numerics.drivers import iterate
from .._numerics.linear import apply, identity, log_spectral_radius, solve, transpose
from .._types import Array, Densities, Scalar, Traits
from ..model._community import Community
from ..model._room import unpadded
from ._chart import growth_residual, move, offset
from ._kernels import once_round
from ._step import stiff_if_needed
from ._totals import restraint

LEGS_PER_SEASON = 30
_NEUTRAL = 1e-6  # a multiplier this close to the unit circle decides nothing
_NEAR_RETURN, _REACH = 1e-4, 1e-2  # of a map, in the chart
_FLOW_RETURN, _FLOW_REACH = 0.02, 0.1  # of a flow, as shares of its amplitude
_LEAST_AMPLITUDE = 1e-6  # a smaller oscillation is an equilibrium and the solver's error
_MAP_TOLERANCE, _FLOW_TOLERANCE = 1e-10, 1e-8  # a hundred times the error of one round
_PERIOD_REACH = 0.2  # in its logarithm; beyond that, Newton has left for another orbit
_WILD = 1000  # tolerances: a step this long from a closed orbit is rounding error magnified
_RIDGE = 1e-13  # keeps a neutral multiplier from giving NaN
_MAX_ITERATIONS = 15


class Cycle(NamedTuple):
    found: Array
    n: Densities
    legs: Array
    dt: Scalar
    reach: Scalar  # how far Newton may move it without leaving for another orbit


class Polished(NamedTuple):
    cycle: Cycle
    monodromy: Array
    stable: Array
    unstable: Array


def free_running(c: Community) -> bool:
    """Whether the period is a real number that has to be solved for."""
    return c.continuous and c.definition.period is None


def _stride(c: Community) -> Array:
    """The legs of a cycle are a multiple of this."""
    legs = 1 if free_running(c) else LEGS_PER_SEASON if c.continuous else xp.round(c.period)
    return (legs * xp.ones_like(c.period)).astype(int)


def spot_return(c: Community, x: Traits, samples: Array, dt: Scalar, longer_than: Scalar) -> Cycle:
    """The first return to `samples[0]`."""
    start = samples[0]
    path = offset(c.layout, samples.swapaxes(0, 1), start[:, None])
    legs = column(np.arange(len(samples)), start)
    if not free_running(c):
        returns = (largest(path) < _NEAR_RETURN) & (legs % _stride(c) == 0)
        returns &= (legs * dt > longer_than) & (legs <= len(samples) // 3)
        first = xp.maximum(xp.argmax(returns, axis=0), 1)
        return Cycle(returns.any(axis=0), start, first, dt, _REACH + 0 * dt)
    # Crossings of the Poincare section through the start, normal to the flow.
    amplitude = largest(largest(path))
    height = total(path * growth_residual(c, start, x)[:, None])
    share = height[:-1] / (height[:-1] - height[1:])
    gap = largest(path[:, :-1] + share * (path[:, 1:] - path[:, :-1]))
    times = (legs[:-1] + share) * dt
    returns = (height[:-1] < 0) & (height[1:] >= 0) & (gap < _FLOW_RETURN * amplitude)
    returns &= (times > (1 + _PERIOD_REACH) * longer_than) & (amplitude > _LEAST_AMPLITUDE)
    seen, first = returns.any(axis=0), xp.argmax(returns, axis=0)
    count = 6 * (first // 6 + 1)  # so that a half or a third of the period ends on a leg
    dt = xp.where(seen, pick(times, first) / count, dt)
    return Cycle(seen, start, count, dt, _FLOW_REACH * amplitude)


class _Shooting(NamedTuple):
    cycle: Cycle
    monodromy: Array
    done: Array
    count: Array


def polish(c: Community, guess: Cycle, x: Traits, t: Scalar) -> Polished:
    """Newton on the return map, if `guess.found`. The period is reduced to the least one."""
    cycle, monodromy, done, _ = iterate(
        _shoot,
        lambda s: s.cycle.found & ~s.done & (s.count < _MAX_ITERATIONS),
        (c, guess, x, t),
        _Shooting(guess, 0 * identity(len(guess.n)), False, 0),
    )
    transverse = monodromy
    if free_running(c):  # remove the multiplier 1 that belongs to motion along the cycle
        along = growth_residual(c, cycle.n, x)
        transverse = monodromy - along[:, None] * apply(transpose(monodromy), along) / total(
            along**2
        )
    growth, found = log_spectral_radius(transverse), cycle.found & done
    stable = growth < -_NEUTRAL
    # A neutral cycle counts only if the populations were on it already.
    slack = _NEAR_RETURN * guess.reach / (1 if free_running(c) else 10)
    already = largest(offset(c.layout, cycle.n, guess.n)) < slack
    cycle = cycle._replace(found=found & (stable | ((growth < _NEUTRAL) & already)))
    return Polished(cycle, monodromy, stable, found & (growth >= _NEUTRAL))


def _shoot(given: tuple[Community, Cycle, Traits, Scalar], s: _Shooting) -> _Shooting:
    (c, guess, x, t), cycle = given, s.cycle
    tolerance = _FLOW_TOLERANCE if c.continuous else _MAP_TOLERANCE
    closeness = xp.minimum(10 * tolerance, guess.reach / 100)
    back = stiff_if_needed(
        once_round, unpadded(c), cycle.n, x, t, cycle.dt, cycle.legs, _stride(c), closeness
    )
    size, gap = len(cycle.n), offset(c.layout, back.n, cycle.n)
    closes, monodromy = np.True_, back.monodromy
    if c.conserved:
        held = restraint(c, cycle.n, x)
        closes = largest(held.across(gap)) < 10 * tolerance
        gap, monodromy = held.residual(gap, 1.0), monodromy - held.across(monodromy)
    matrix = (1 + _RIDGE) * identity(size) - monodromy
    if free_running(c):  # the period is one more unknown, and the phase is held
        drift = growth_residual(c, back.n, x) * cycle.legs * cycle.dt
        phase = concatenate([growth_residual(c, cycle.n, x), np.zeros((1, 1))])
        matrix = concatenate([concatenate([matrix, -drift[:, None]], axis=1), phase[None]])
        gap = concatenate([gap, np.zeros((1, 1))])
    step = solve(matrix, gap)
    # On a neutral family of cycles the step is rounding error over nearly nothing.
    step = xp.where(
        (largest(gap) < tolerance / 10) & (largest(step) > _WILD * tolerance), 0.0, step
    )
    n = move(c.layout, cycle.n, step[:size])
    dt = cycle.dt * xp.exp(step[-1]) if free_running(c) else cycle.dt
    near = largest(offset(c.layout, n, guess.n)) < guess.reach
    near &= xp.abs(xp.log(dt / guess.dt)) < _PERIOD_REACH
    done = (largest(step) < tolerance) & (back.least == cycle.legs) & closes
    return _Shooting(Cycle(near, n, back.least, dt, guess.reach), monodromy, done, s.count + 1)
