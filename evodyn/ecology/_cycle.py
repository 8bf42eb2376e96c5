"""Spotting a cycle in a stretch of orbit, and polishing it by single shooting."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import column, concatenate, largest, pick, total, under_trace, xp
from .._numerics import linear_algebra
from .._numerics.linear_algebra import RIDGE, apply, identity, product, solve, transpose
from .._status import AttractorKind, Status
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.community._conserved_totals import classes
from ._chart import growth_residual, move, offset
from ._densities import DORMANT, present
from ._kernels import WINDOW
from ._long_run import LongRun
from ._schedule import INTERVALS_PER_SEASON, carry, intervals_per_season, schedule
from ._totals import restraint

_NEUTRAL = 1e-6  # a multiplier this close to the unit circle decides nothing
_NEAR_RETURN, _REACH = 1e-4, 1e-2  # of a map, in the chart
_FLOW_RETURN, _FLOW_REACH = 0.02, 0.1  # of a flow, as shares of its amplitude
_LEAST_AMPLITUDE = 1e-6  # a smaller oscillation is an equilibrium and the solver's error
_MAP_TOLERANCE, _FLOW_TOLERANCE = 1e-10, 1e-8  # a hundred times the error of one round
_PERIOD_REACH = 0.2  # in its logarithm; beyond that, Newton has left for another orbit
_WILD = 1000  # tolerances: a step this long from a closed orbit is rounding error magnified
_MAX_ITERATIONS = 15
_PARTS = 6  # of a free-running cycle, so that a half or a third of its period would be noticed
_TIMED = 1e-6  # a last change of the period alone
_LONGEST_STEP = 1.0  # in the chart
_FOLLOWING_REACH = 2.0  # from the cycle of other residents
_EXCLUDED = -12  # in the chart: a morph that Newton has taken this far down has no place


class Cycle(NamedTuple):
    found: Array
    n: Densities
    intervals: Array
    dt: Scalar
    reach: Scalar  # how far Newton may move it without leaving for another orbit


class Polished(NamedTuple):
    cycle: Cycle
    monodromy: Array
    stable: Array
    unstable: Array


def free_running(c: Community) -> bool:
    """Say whether the period is a real number that has to be solved for."""
    return c.continuous and c.definition.period is None


def _stride(c: Community) -> Array:
    """Give the number of which a cycle's intervals are a multiple."""
    intervals = 1 if free_running(c) else intervals_per_season(c)
    return (intervals * xp.ones_like(c.period)).astype(int)


def comes_back(c: Community, distance: Array, intervals: Array, longer_than: Scalar) -> Array:
    """Say whether a state, so far from another and so many intervals later, closes a cycle."""
    return (distance < _NEAR_RETURN) & (intervals % _stride(c) == 0) & (intervals > longer_than)


def spot_return(c: Community, x: Traits, samples: Array, dt: Scalar, longer_than: Scalar) -> Cycle:
    """Give the first return to `samples[0]`."""
    start = samples[0]
    path = offset(c.layout, samples.swapaxes(0, 1), start[:, None])
    intervals = column(np.arange(len(samples)), start)
    if not free_running(c):
        returns = comes_back(c, largest(path), intervals, longer_than / dt)
        returns &= intervals <= len(samples) // 3
        first = xp.maximum(xp.argmax(returns, axis=0), 1)
        return Cycle(returns.any(axis=0), start, first, dt, _REACH + 0 * dt)
    # Crossings of the Poincare section through the start, normal to the flow.
    amplitude = largest(largest(path))
    height = total(path * growth_residual(c, start, x)[:, None])
    share = height[:-1] / (height[:-1] - height[1:])
    gap = largest(path[:, :-1] + share * (path[:, 1:] - path[:, :-1]))
    times = (intervals[:-1] + share) * dt
    returns = (height[:-1] < 0) & (height[1:] >= 0) & (gap < _FLOW_RETURN * amplitude)
    returns &= (times > (1 + _PERIOD_REACH) * longer_than) & (amplitude > _LEAST_AMPLITUDE)
    seen, first = returns.any(axis=0), xp.argmax(returns, axis=0)
    count = first + 1
    dt = xp.where(seen, pick(times, first) / count, dt)
    return Cycle(seen, start, count, dt, _FLOW_REACH * amplitude)


class ReturnMap(NamedTuple):
    """Once round, and the linear system of Newton's method for a cycle."""

    n: Densities  # at the end
    offset: Array  # of that from the start, in the chart
    closes: Array  # as far as conserved totals go
    monodromy: Array
    gap: Array  # with a last row for the phase, if the period is free
    matrix: Array  # likewise, and a last column for the logarithm of the period
    halfway: Array  # the offset of the opposite point, or zero if none was sampled
    least: Scalar  # share of the period after which it has closed already


def _tolerance(c: Community) -> float:
    return _FLOW_TOLERANCE if c.continuous else _MAP_TOLERANCE


def once_round(c: Community, cycle: Cycle, x: Traits, t: Scalar) -> ReturnMap:
    parts = cycle.intervals // INTERVALS_PER_SEASON if c.continuous else cycle.intervals
    parts = _PARTS if free_running(c) else parts
    ahead, size = schedule(c, t, cycle.intervals * cycle.dt / parts, parts, cycle.dt), len(cycle.n)
    # A long cycle of a map is sampled once in a season, so that the samples fit.
    stride = 1 if c.continuous else _stride(c)
    every = xp.where(ahead.intervals < WINDOW, 1, stride)
    back = carry(c, cycle.n, identity(size), x, ahead._replace(every=every), renormalise=False)
    moved, monodromy = offset(c.layout, back.n, cycle.n), transpose(back.tangents)
    gap, closes = xp.where(back.reached, moved, np.nan), np.array([True])
    if c.conserved:
        held = restraint(c, cycle.n, x)
        closes = largest(held.across(gap)) < 10 * _tolerance(c)
        gap, monodromy = held.residual(gap, 1.0), monodromy - held.across(monodromy)
    matrix = (1 + 10 * RIDGE) * identity(size) - monodromy
    if free_running(c):
        drift = growth_residual(c, back.n, x) * cycle.intervals * cycle.dt
        speed = growth_residual(c, cycle.n, x) * cycle.intervals * cycle.dt
        phase = concatenate([speed, np.zeros((1, 1))])
        matrix = concatenate([concatenate([matrix, -drift[:, None]], axis=1), phase[None]])
        gap = concatenate([gap, np.zeros((1, 1))])
    count, stride = ahead.intervals // every, stride // every
    middle = pick(back.samples.swapaxes(0, 1), xp.minimum(count // 2, WINDOW - 1))
    sampled = (count % (2 * stride) == 0) & (count // 2 < WINDOW - 1)
    halfway = xp.where(sampled, offset(c.layout, middle, cycle.n), 0.0)
    least = _least_share(c, cycle, back.samples, count, stride)
    return ReturnMap(back.n, moved, closes, monodromy, gap, matrix, halfway, least)


def retiming(circuit: ReturnMap) -> Scalar:
    """Give the change in the log of a free period that would bring the end level with the start."""
    speed = circuit.matrix[-1]
    return total(speed * circuit.gap) / total(speed * circuit.matrix[:, -1])


def _least_share(c: Community, cycle: Cycle, samples: Array, parts: Array, stride: Array) -> Scalar:
    most = WINDOW // 6 if under_trace() else np.clip(parts.max() // 2, 1, WINDOW - 2)
    counts = np.arange(1, most + 1)
    gaps = largest(offset(c.layout, samples[counts].swapaxes(0, 1), cycle.n[:, None]))
    back = gaps < xp.minimum(10 * _tolerance(c), cycle.reach / 100)
    back &= parts % counts[:, None] == 0
    back &= counts[:, None] % stride == 0
    return xp.minimum(xp.where(back, counts[:, None], parts).min(axis=0) / parts, 1.0)


def transverse(c: Community, monodromy: Array, n: Densities, x: Traits) -> Array:
    """Remove the multiplier 1 that belongs to motion along a free-running cycle."""
    if not free_running(c):
        return monodromy
    along = growth_residual(c, n, x)
    return monodromy - along[:, None] * apply(transpose(monodromy), along) / total(along**2)


def attracts(c: Community, monodromy: Array, n: Densities, x: Traits) -> tuple[Array, Array]:
    """Say whether a cycle attracts, and whether it repels. A neutral one does neither."""
    growth = linear_algebra.log_spectral_radius(transverse(c, monodromy, n, x))
    return growth < -_NEUTRAL, growth >= _NEUTRAL


class _Shooting(NamedTuple):
    cycle: Cycle
    monodromy: Array
    timing: Array  # while only the period is corrected
    done: Array
    count: Array

    def unfinished(self) -> Array:
        return self.cycle.found & ~self.done & (self.count < _MAX_ITERATIONS)


def polish(
    c: Community, guess: Cycle, x: Traits, t: Scalar, on_it: bool = True, must_attract: bool = True
) -> Polished:
    """Apply Newton to the return map, if `guess.found`, and reduce the period to the least one.

    If the guess may be `on_it`, the period comes first. Newton would slide among neutral cycles.
    """
    first = _Shooting(guess, 0 * identity(len(guess.n)), on_it and free_running(c), False, 0)
    end = iterate(_shoot, _Shooting.unfinished, (c, guess, x, t), first)
    cycle, monodromy, done = end.cycle, end.monodromy, end.done
    (stable, repels), found = attracts(c, monodromy, cycle.n, x), cycle.found & done
    # A neutral cycle counts only if the populations were on it already.
    slack = _NEAR_RETURN * guess.reach / (1 if free_running(c) else 10)
    already = largest(offset(c.layout, cycle.n, guess.n)) < slack
    accepted = stable | (~repels & already & on_it) | (not must_attract)
    cycle = cycle._replace(found=found & accepted)
    return Polished(cycle, monodromy, stable, found & repels)


def _shoot(c: Community, guess: Cycle, x: Traits, t: Scalar, s: _Shooting) -> _Shooting:
    cycle, size = s.cycle, len(s.cycle.n)
    circuit, tolerance = once_round(c, cycle, x, t), _tolerance(c)
    step, gap = solve(circuit.matrix, circuit.gap), largest(circuit.gap)
    # On a neutral family of cycles the step is rounding error over nearly nothing.
    wild = (gap < tolerance / 10) & ~(largest(step) < _WILD * tolerance)
    wild |= (gap < 10 * tolerance) & ~(_NEUTRAL * largest(step) <= gap)
    step, timing = xp.where(wild, 0.0, step), s.timing
    if free_running(c):
        alone = retiming(circuit)
        step = xp.where(timing, (column(np.arange(size + 1), step) == size) * alone, step)
        timing = timing & (xp.abs(alone) > _TIMED)
    done = ((largest(step) < tolerance) | (gap < tolerance / 1000)) & ~s.timing

    # To go where the circuit has led is always safe. Only the extrapolation beyond is damped.
    beyond = step[:size] - circuit.offset
    damping = xp.minimum(1.0, _LONGEST_STEP / largest(beyond))
    damped = circuit.offset + damping * beyond
    n = move(c.layout, cycle.n, xp.where(damping < 1, damped, step[:size]))
    dt = cycle.dt * xp.exp(damping * step[-1]) if free_running(c) else cycle.dt
    near = _is_near(c, n, guess, circuit) & (xp.abs(xp.log(dt / guess.dt)) < _PERIOD_REACH)
    intervals = xp.maximum(xp.round(cycle.intervals * circuit.least), 1).astype(int)
    if free_running(c):  # Newton can also close in on the equilibrium, with any period
        near &= largest(circuit.matrix[-1]) > _LEAST_AMPLITUDE
        dt = dt * cycle.intervals * circuit.least / intervals
    done &= (circuit.least == 1) & circuit.closes
    cycle = Cycle(near, n, intervals, dt, guess.reach)
    return _Shooting(cycle, circuit.monodromy, timing, done, s.count + 1)


def _is_near(c: Community, n: Densities, guess: Cycle, circuit: ReturnMap) -> Array:
    """Say whether this is near the guess. Similar morphs trade places slowly, and are pooled."""
    pool = product(transpose(classes(c)), classes(c)) if c.layout.polymorphic.any() else None
    moved = offset(c.layout, *[v if pool is None else apply(pool, v) for v in (n, guess.n)])
    # Nor does it matter how empty a compartment is, if it is about to be refilled.
    near = xp.minimum(largest(moved), 10 * largest(apply(circuit.monodromy, moved))) < guess.reach
    plunged = c.layout.totals(n) < np.exp(_EXCLUDED) * c.layout.totals(guess.n)
    plunged &= column(c.layout.polymorphic, n)
    return near & ~plunged.any(axis=0) & (present(c, circuit.n) == present(c, guess.n)).all(axis=0)


def on_cycle(c: Community, long_run: LongRun, found: Polished) -> tuple[LongRun, Array]:
    """Give the long-run state, and whether it is a cycle. One generation is an equilibrium."""
    cycle = found.cycle
    closed = long_run.but(code=Status.CONVERGED, kind=AttractorKind.CYCLE, usable=True)
    closed = closed.but(n=cycle.n, dt=cycle.dt, intervals=cycle.intervals)
    closed = closed.but(stable=found.stable, matrix=found.monodromy)
    moves = (cycle.intervals > 1) | c.continuous | (not c.definition.autonomous)
    return closed, cycle.found & moves


def cycle_near(
    c: Community, last: LongRun, n: Densities, x: Traits, must_attract: bool = True
) -> tuple[LongRun, Array]:
    """Give the cycle that continues another from a guess `n`, and whether there is one."""
    dormant = (n > 0) & (n <= DORMANT)
    n, reach = xp.where(dormant, 0.0, n), np.array([_FOLLOWING_REACH])
    guess = Cycle(last.kind == AttractorKind.CYCLE, n, last.intervals, last.dt, reach)
    polished = polish(c, guess, x, last.t, on_it=False, must_attract=must_attract)
    long_run, found = on_cycle(c, last, polished)
    return long_run.but(n=xp.where(dormant, DORMANT, long_run.n)), found
