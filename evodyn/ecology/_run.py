"""Running a process forward in time, inside a kernel. Trajectories and sweeps share these."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._engine.lanes import choose, concatenate, first_true, under_trace, xp
from .._numerics.ode.discontinuities import CELLS
from .._numerics.ode.integrate import integrate, turning_point
from .._numerics.ode.step_control import Halt, Method, Solver, Span, Step
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.community._equations import join
from ..model.community._readings import observed
from ..model.environment._calendar import Calendar
from ..model.environment._noise import Noise, at_time, equations_at, remembered
from ..model.environment._pulses import has_pulses, in_seasons
from ._densities import CEILING, cull, fault, healthy, held_by_empty_share, lost, stranded
from ._flow import EquationsAt, Flow, WithIntegrals
from ._orbit import Spread

DEFAULT_STEPS = 10_000
SCANNED_AT_ONCE = 256  # intervals that are scanned for pulses at once, where these do not repeat
_RESTING_STEPS = 25  # a run has come to rest if it stays within the tolerance for this long
_MAP_REST, _FLOW_REST = 1e-10, 1e-8  # a hundred times the error of a step
LEAST_TRAIT = 0.01  # of its scale: the size against which the error of a trait near zero is held
_SAVED_PER_SEASON = 32
_WHOLE = 1e-6  # of an interval: its end is a whole time, if it comes this near


class State(NamedTuple):
    n: Densities
    x: Traits
    auxiliary: Array  # what else a process has to remember
    memory: Noise  # before the present draw
    solver: Any  # of a flow

    @property
    def reached(self) -> Array:
        """Whether every integration so far has succeeded."""
        return np.True_ if self.solver is None else self.solver.halt == Halt.NONE


class ProcessFlow(Flow):
    """The populations of a run in continuous time."""

    def __init__(
        self, c: Community, environment: EquationsAt, state: State, interval: Scalar
    ) -> None:
        super().__init__(environment, Calendar.of(c), state.n, state.x, interval)
        self.c, self.first, self.shape = c, state, (1, len(self.packed(state)))
        # The solver does not control an observable's error, but a path sums it by intervals anyway.
        capped = c.definition.observables and state.solver.path is None
        self.longest = interval if capped else np.inf

    def packed(self, state: State) -> Array:
        return state.n

    def unpacked(self, y: Array) -> State:
        return self.first._replace(n=y)


@dataclasses.dataclass(frozen=True)
class Process:
    name: str
    generation: Callable[[Community, State], State]  # the equations carry its time and noise
    flow: type[ProcessFlow]
    auxiliary_size: Callable[[Community], int] | None = None  # of a lag that starts at zero
    report: Callable[[Community, State], Array] | None = None  # what is saved beside the readings

    def begin(self, c: Community) -> State:
        lanes = c.n0.shape[1:]
        auxiliary = np.zeros((self.auxiliary_size(c) if self.auxiliary_size else 0, *lanes))
        return State(c.n0, c.x0, auxiliary, c.memory, Solver.begin(lanes) if c.continuous else None)


def _generation(c: Community, state: State) -> State:
    return state._replace(n=cull(c, c.equations.rates(state.n, state.x)))


ECOLOGY = Process("ecology", _generation, ProcessFlow)


def intervals_per_step(c: Community) -> int:
    """Count a step's intervals. In a seasonal flow it is a season, too long for one sample."""
    seasonal = c.continuous and c.definition.period is not None and c.definition.noise is None
    return _SAVED_PER_SEASON if seasonal else 1


def interval_length(c: Community, dt: Scalar) -> Scalar:
    parts = intervals_per_step(c)
    return dt * c.period / parts if parts > 1 else dt * xp.ones_like(c.period)


def duration_of(c: Community, steps: int, dt: Scalar = 1.0) -> Scalar:
    return steps * intervals_per_step(c) * interval_length(c, dt)


def resting_intervals(c: Community, dt: Scalar) -> Array:
    """Count the intervals that show rest: at least a season, which may stir for only a day."""
    season = xp.ceil(c.period / interval_length(c, dt)) * (c.definition.period is not None)
    return xp.maximum(season, _RESTING_STEPS).astype(int)


def with_pulses(c: Community) -> tuple[Community, bool]:
    """Add the pulses that repeat, and say whether the run must be scanned for others as it goes."""
    c, found = in_seasons(c)
    if found is None or c.pulses is None:
        return c, has_pulses(c)
    if not under_trace():
        return c, not found.repeats.all()
    longest = xp.where(found.repeats, c.pulses.longest, 8 * c.period / CELLS)
    return c._replace(pulses=c.pulses._replace(longest=longest)), False


def sound(state: State) -> Array:
    fine = healthy(state.n) & (xp.abs(state.x) < CEILING).all(axis=0)
    return fine if state.solver is None else fine & state.reached


def readings_at(c: Community, state: State, t: Scalar) -> Array:
    return join([state.n, state.x, observed(equations_at(c, t, state.memory), state.n, state.x)])


def report_at(process: Process, c: Community, state: State, t: Scalar) -> Array:
    now = c._replace(equations=equations_at(c, t, state.memory))
    return process.report(now, state) if process.report else jnp.zeros(0)


def generation_at(process: Process, c: Community, state: State, t: Scalar) -> State:
    now = equations_at(c, t, state.memory)
    following = process.generation(c._replace(equations=now), state)
    return following._replace(memory=remembered(now.environment, state.memory))


def flow_over(
    process: Process, c: Community, state: State, intervals: Span, dt: Scalar, method: Method
) -> tuple[State, Spread]:
    """Run and tally from one interval to a later one, under one draw of the noise."""
    start, end = intervals[0] * dt, intervals[1] * dt
    drawn = equations_at(c, start + dt / 2, state.memory)
    flow = process.flow(c, lambda t: at_time(drawn, t), state, dt)
    system, y = WithIntegrals(flow), flow.packed(state)

    def extend(seen: tuple[Array, Array], step: Step, landed: Array, good: Array) -> Any:
        values = system.readings(step.time(1.0), step.end if c.definition.events else landed)
        turns = join(list(flow.parts(turning_point(step)[: len(y)])))
        options = [values, join([turns, values[len(turns) :]])]
        if c.definition.events or c.definition.observables:
            options.append(system.readings(step.time(0.0), step.start))
        return choose(good, functools.reduce(_widened, options, seen), seen)

    first = system.readings(start, y)
    of_state = np.arange(len(first)) < len(state.n) + len(state.x)
    seen = jnp.where(of_state, first, np.inf), jnp.where(of_state, first, -np.inf)
    span = start, jnp.where(sound(state), end, start)
    extended = join([y, jnp.zeros_like(first)])
    both, solver, (low, high) = integrate(
        system, method, extended, state.solver, span, extend, seen
    )
    whole = jnp.floor(end + _WHOLE * dt) > jnp.floor(start + dt / 2)
    memory = choose(whole, remembered(drawn.environment, state.memory), state.memory)
    following = flow.unpacked(both[: len(y)])._replace(memory=memory, solver=solver)
    low = jnp.where(np.arange(len(low)) < len(state.n), jnp.maximum(low, 0.0), low)
    return choose(sound(state), following, state), Spread(both[len(y) :] / dt, low, high)


def _widened(extremes: tuple[Array, Array], values: Array) -> tuple[Array, Array]:
    low, high = extremes
    return jnp.where(values < low, values, low), jnp.where(values > high, values, high)


def add_to(tally: Spread, more: Spread) -> Spread:
    """Extend a tally, which is a `Spread` whose mean is still a sum over intervals."""
    least = xp.where(more.min < tally.min, more.min, tally.min)
    greatest = xp.where(more.max > tally.max, more.max, tally.max)
    return Spread(tally.mean + more.mean, least, greatest)


def averaged_tally(tally: Spread, final: Array, intervals: Array) -> Spread:
    low, high = add_to(tally, Spread(final, final, final))[1:]
    return Spread(xp.clip(tally.mean / intervals, low, high), low, high)


def at_rest(c: Community, state: State, recent: Spread, tolerance: Scalar | None = None) -> Array:
    """Say whether the densities and traits have stayed within a share of their size."""
    tolerance = tolerance or (_FLOW_REST if c.continuous else _MAP_REST)
    traits = xp.maximum(xp.abs(state.x), xp.sqrt(c.space.variance))
    size = concatenate([c.layout.totals(state.n), traits])
    return ((recent.max - recent.min)[: len(size)] <= tolerance * size).all(axis=0)


def final_status(c: Community, state: State, rests: Array, refilled: Array = np.False_) -> Array:
    """Give a run's status. A density that is `refilled` in every season is not lost at zero."""
    code = fault(c, state.n, state.x, state.reached)
    gone = ((lost(c, state.n) & ~refilled) | (rests & stranded(c, state.n))).any(axis=0)
    unbounded = held_by_empty_share(c, state.n, state.x)
    cases = [(code != Status.CONVERGED, code), (unbounded, Status.DIVERGED)]
    cases += [(gone, Status.EXTINCT), (rests, code)]
    return first_true(cases, Status.MAX_STEPS)
