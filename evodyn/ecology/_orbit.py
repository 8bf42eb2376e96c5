"""The residents' orbit as weighted samples, and time averages over it."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import Context, in_groups, iterate, when
from .._engine.lanes import choose, concatenate, merge_axes, pick, total, under_trace, xp
from .._status import AttractorKind
from .._types import Array, Densities, Function, Scalar, T, Traits
from ..model.checks._mutant_rules import other_phenotype
from ..model.community._community import Community
from ..model.community._padding import least_padded, padded, trim, unpadded
from ..model.community._readings import readings
from ..model.environment._noise import Noise
from ..model.environment._pulses import RESOLUTION
from ..model.traits._switches import switches
from . import _kernels
from ._flow import Mutants
from ._kernels import NODE_WEIGHTS, NODES, WINDOW, Schedule, solver_steps, stiff_if_needed
from ._long_run import LongRun
from ._schedule import memory_factor, next_window
from ._windows import power_of_two, rows_for, taper, whole_seasons

DEFAULT_WINDOWS = 32
_TORUS_WINDOWS = 3  # weighted averages on a torus are exact to rounding within a window or two
# Round a flow's cycle. A mutant may feel what the residents, and so the solver, do not.
_FEWEST_STEPS, _FEWEST_WITH_SWITCHES = 256, 1200
_INTERVALS_PER_STEP = 8  # at most, on an open orbit
_CAPACITIES = 384, 1536, 6144, 24_576, 98_304, 393_216  # steps; each is compiled
_TRACED_CAPACITY = 6144
_MOST_VALUES = 2**23  # steps times densities


class Orbit(NamedTuple):
    """A step is a generation, or one of the solver's with a sample at each of its nodes."""

    n: Array  # (samples, densities)
    t: Array
    noise: Noise
    weight: Array
    closed: Array
    share: Array  # of each step: the weight of growth in it, for a rate per unit of time
    taken: Array  # which steps belong to it; the others only fill the arrays
    lengths: Array = None  # of a flow's steps
    due: Array = None  # the times of the events that end them

    @property
    def at_rest(self) -> bool:
        return len(self.n) == 1

    def mean(self, values: Array) -> Array:
        if self.at_rest:
            return values[0]
        weight = self.weight[:, None]
        return total(xp.where(weight > 0, weight * values, 0.0))


class Window(NamedTuple):
    """All that a measurement on one window of the orbit is given."""

    c: Community
    x: Traits
    orbit: Orbit
    start: LongRun | None = None  # from which it was recorded


def standing(n: Densities) -> Orbit:
    one = np.ones((1, 1))
    return Orbit(n[None], 0 * one, {}, one, one[0] > 0, one, one > 0)


def record(
    c: Community, x: Traits, long_run: LongRun, mutants: Mutants | None = None
) -> tuple[Orbit, LongRun]:
    """Record one window of the orbit, or once round a cycle, and the state at its end.

    A flow's steps are short enough to follow the growth of these `mutants` too.
    """
    duration = whole_seasons(c, long_run.factor * WINDOW * long_run.dt)
    duration = duration if c.definition.noise is None else xp.ceil(duration * (1 - RESOLUTION))
    duration = xp.where(long_run.closed, long_run.intervals * long_run.dt, duration)
    size = rows_for(c, power_of_two(duration / (WINDOW * long_run.dt) * (1 - RESOLUTION)))
    (ahead, end), c = next_window(c, long_run, duration, size), least_padded(c)
    if c.continuous:
        orbit, n = _of_a_flow(c, x, long_run, ahead, duration, mutants)
    else:
        orbit, n = _of_a_map(c, x, long_run, ahead, duration, size * WINDOW)
    orbit = orbit._replace(n=trim(c, orbit.n, "-n"))
    return orbit, choose(long_run.closed, long_run, end.but(n=trim(c, n, "n")))


def _of_a_map(
    c: Community, x: Traits, long_run: LongRun, ahead: Schedule, duration: Scalar, rows: int
) -> tuple[Orbit, Densities]:
    given = c.equations, *padded(c, long_run.n, x), long_run.t, ahead.noise, rows
    closed, (n, _, samples, *_) = long_run.closed, _kernels.window_of_generations(*given)
    count, steps = xp.round(duration).astype(int), np.arange(rows)[:, None]
    n = xp.where(count < rows, pick(samples.swapaxes(0, 1), xp.minimum(count, rows - 1)), n)
    if under_trace() or closed.any():  # later rounds would drift off a cycle that repels
        places = xp.where(closed, steps % xp.maximum(count, 1), steps)
        samples = xp.take_along_axis(samples, places[:, None], axis=0)
    if under_trace() or (count > rows).any():  # an orbit that does not fit has no averages
        samples = xp.where(count > rows, np.nan, samples)
    weight = xp.where(closed, steps < count, taper(c, steps + 0.5, duration))
    weight = weight / total(weight)
    return Orbit(samples, long_run.t + steps, ahead.noise, weight, closed, weight, steps < count), n


def _of_a_flow(
    c: Community,
    x: Traits,
    long_run: LongRun,
    ahead: Schedule,
    duration: Scalar,
    mutants: Mutants | None,
) -> tuple[Orbit, Densities]:
    """Record a flow by a Gauss rule on each of the solver's steps, which are short in a spike."""
    fewest = _FEWEST_WITH_SWITCHES if switches(c).anywhere else _FEWEST_STEPS
    intervals = xp.where(long_run.closed, fewest, long_run.factor * WINDOW // _INTERVALS_PER_STEP)
    if mutants is None:
        evolving = c.layout.with_traits if c.pulses else []
        mutants = {b.name: other_phenotype(c.starting_from(c.n0, x), b) for b in evolving}
    ahead = ahead._replace(dt=duration / intervals, intervals=intervals)
    given = c.equations, *padded(c, long_run.n, x), ahead, mutants
    if under_trace():
        steps = stiff_if_needed(solver_steps, *given, _TRACED_CAPACITY)
    else:
        needed = intervals.max()
        capacities = [k for k in _CAPACITIES if k * len(c.n0) <= _MOST_VALUES] or _CAPACITIES[:1]
        while True:
            capacity = next((k for k in capacities if k > needed), capacities[-1])
            steps = stiff_if_needed(solver_steps, *given, capacity)
            needed = (steps.count * steps.reached).max()
            if needed <= capacity or capacity == capacities[-1]:
                break
    # An orbit that could not be followed, or does not fit, has no averages.
    whole = steps.reached & (steps.count <= len(steps.lengths))
    height = xp.where(long_run.closed, 1.0, taper(c, steps.times - ahead.t, duration))
    height = height.reshape(len(steps.lengths), len(NODES), -1)
    height = height * NODE_WEIGHTS[:, None] * (steps.lengths > 0)[:, None]
    weight = merge_axes(height * steps.lengths[:, None], 2)
    share = total(height.swapaxes(0, 1)) / total(weight)
    samples = xp.where(whole, steps.samples, np.nan)
    weights = weight / total(weight), long_run.closed, share, steps.lengths > 0
    orbit = Orbit(samples, steps.times, steps.noise, *weights, steps.lengths, steps.due)
    return orbit, xp.where(whole, steps.n, np.nan)


class _Progress(NamedTuple):
    so_far: Any
    long_run: LongRun
    done: Array
    wanted: Array


def over_windows(
    c: Community, x: Traits, long_run: LongRun, fold: Function, given: Any, start: T, windows: Any
) -> tuple[T, LongRun]:
    """Reduce `fold(window, *given, count, so_far)` over successive windows of the orbit.

    Also gives the long-run state at the end. An equilibrium or a cycle needs one window.
    """

    def at_rest(c: Community, x: Traits, n: Densities, given: Context, start: T) -> T:
        return fold(Window(c, x, standing(n)), *given, np.zeros(1, dtype=int), start)

    def one_window(c: Community, x: Traits, given: Context, s: _Progress) -> _Progress:
        orbit, long_run = record(c, x, s.long_run)
        so_far = fold(Window(c, x, orbit, s.long_run), *given, s.done, s.so_far)
        return _Progress(so_far, long_run, s.done + 1, s.wanted)

    def all_windows(context: Context, first: _Progress) -> Any:
        return iterate(one_window, lambda s: s.done < s.wanted, context, first)[:2]

    def moving(*arguments: Any) -> Any:
        size = _kernels.lanes_at_once(long_run.n) // rows_for(c, long_run.factor)
        return in_groups(all_windows, arguments, max(size, 1))

    smooth = long_run.kind == AttractorKind.QUASIPERIODIC
    wanted = xp.where(smooth, xp.minimum(windows, _TORUS_WINDOWS), windows)
    wanted = xp.where(long_run.closed, 1, wanted) * long_run.fluctuates
    first = _Progress(start, long_run, 0, wanted)
    found = when(~long_run.fluctuates, at_rest, (c, x, long_run.n, given, start), start)
    return when(long_run.fluctuates, moving, ((c, x, given), first), (found, long_run))


class Measure(NamedTuple):
    """Something to average: `function(window, *given)`, whose result has this shape."""

    function: Function
    shape: tuple[int, ...]
    given: Context = ()

    @property
    def zeros(self) -> Array:
        return np.broadcast_to(0.0, (*self.shape, 1))


class Average(NamedTuple):
    mean: Array
    error: Array  # its standard error
    end: Any  # the long-run state, where the sample ends


def averaged(c: Community, x: Traits, long_run: LongRun, of: Measure, windows: Any) -> Average:
    """Average over windows. The error is that of batch means, and zero on a closed orbit."""

    def welford(window: Window, given: Any, count: Array, state: Any) -> Any:
        mean, scatter, done, part = state
        size = memory_factor(window.c)
        part = part + of.function(window, *given) / size
        # Minus infinity, which is certain death, must stay what it is.
        new = xp.where(xp.isfinite(mean + part), mean + (part - mean) / (done + 1), mean + part)
        added = new, scatter + (part - mean) * (part - new), done + 1, xp.zeros_like(part)
        return choose((count + 1) % size == 0, added, (mean, scatter, done, part))

    first, windows = (of.zeros, of.zeros, 0, of.zeros), windows * memory_factor(c)
    (mean, scatter, count, _), end = over_windows(
        c, x, long_run, welford, (of.given,), first, windows
    )
    variance = xp.abs(xp.nan_to_num(scatter)) / xp.maximum(count * (count - 1), 1)
    return Average(mean, xp.sqrt(variance), end)


def readings_along(window: Window) -> Array:
    """Give every reading along the orbit, with shape (samples, readings)."""
    c, x, orbit, _ = window
    if orbit.at_rest:
        return readings(c, orbit.n[0], x)[None]
    parts = [orbit.n, xp.broadcast_to(x, (len(orbit.n), *x.shape))]
    if c.definition.observables:
        parts.append(_kernels.observed_along(unpadded(c), orbit.n, x, orbit.t, orbit.noise))
    return concatenate(parts, axis=1)


class Spread(NamedTuple):
    """Of the readings over time."""

    mean: Array
    min: Array
    max: Array

    @classmethod
    def empty(cls, like: Array) -> "Spread":
        zeros = xp.zeros_like(like)
        return cls(zeros, zeros + np.inf, zeros - np.inf)


def orbit_spread(c: Community, x: Traits, long_run: LongRun, windows: Any) -> Spread:
    now = readings(c, long_run.n, x)

    def extend(window: Window, count: Array, so_far: Spread) -> Spread:
        values = readings_along(window)
        mean = so_far.mean + (window.orbit.mean(values) - so_far.mean) / (count + 1)
        least = xp.minimum(so_far.min, values.min(axis=0))
        return Spread(mean, least, xp.maximum(so_far.max, values.max(axis=0)))

    needed = windows * memory_factor(c)
    spread, _ = over_windows(c, x, long_run, extend, (), Spread.empty(now), needed)
    return spread._replace(mean=xp.where(spread.min == spread.max, spread.min, spread.mean))


def spread_at_rest(c: Community, x: Traits, n: Densities) -> Spread:
    return Spread(*[readings(c, n, x)] * 3)
