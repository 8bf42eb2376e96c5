"""One adaptive step of an ODE with stops: its length, its error, and when to give up."""

import enum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.lanes import TINY, constant, first_true, largest
from ..._types import Array, Scalar
from . import runge_kutta, stiff
from .extrapolation import step_factor
from .runge_kutta import Trial

Span = tuple[Scalar, Scalar]  # of time
TOLERANCE = 1e-10
STIFF_LOOSENING = 10  # the implicit method's weights magnify rounding error
TIME_ROUNDING = 8 * np.finfo(float).eps  # of a time, after the few operations that make it
_LENGTHENING = 1.02  # of a step, rather than leave a sliver before a stop
# Stability limits a step that is this many times the fastest mode's time. Its very edge is at 6.3.
_STIFF, _MOST_STIFF_STEPS = 4.0, 25
_BEARABLE_STEPS = 48  # in an interval; fewer such steps do not repay compiling the implicit method
# A fast mode that is forced also costs accuracy, and holds the step below that edge.
_FORCED, _HOPELESS_STEPS = 0.5, 2000
_MAX_STEPS, _MAX_WORK = 20_000, 10**6  # in an interval: steps at any size, or else steps times size


class Method(enum.Enum):
    EXPLICIT = enum.auto()
    IN_VECTORS = enum.auto()  # the same, rewritten for vmap
    IMPLICIT = enum.auto()
    DENSE = enum.auto()  # the same, with the path within each step

    @property
    def implicit(self) -> bool:
        return self in (Method.IMPLICIT, Method.DENSE)


class Halt(enum.IntEnum):
    NONE = 0
    STIFF = 1
    STUCK = 2  # no step is short enough
    TOO_MANY_STEPS = 3  # too many are needed


class Solver(NamedTuple):
    """What is kept from one interval to the next."""

    step: Scalar
    stiff_steps: Scalar  # recent steps that stability has kept short
    workload: Scalar  # recent steps, as a share of the most that an interval may take
    halt: Array
    time: Scalar
    worst: Array  # the entry with the largest error, if it is asked for
    path: Any = None  # of the last step, which may reach beyond the interval

    @classmethod
    def begin(cls, lanes: tuple[int, ...] = ()) -> "Solver":
        zero, none = np.zeros(lanes), np.zeros(lanes, dtype=int)
        return cls(zero + np.inf, zero, zero, none, zero, none)


class System(Protocol):
    interval: Scalar  # the time between two reports
    tolerance: Scalar
    shape: tuple[int, int]  # see `linearly_implicit`

    def field(self, t: Scalar, y: Array) -> Array: ...

    def size(self, y: Array) -> Array:
        """Give the size of each entry. Its error is held to a share of this."""

    def resolution(self, t: Scalar) -> Scalar:
        """Give the distance within which two times are one."""

    def horizon(self, t: Scalar) -> tuple[Scalar, Scalar]:
        """Give the next time that no step may cross, and the longest step."""

    def land(self, step: "Step") -> Array:
        """Give the state to go on from, which may have jumped."""

    def sound(self, y: Array) -> Array: ...


class Step(NamedTuple):
    t: Scalar
    h: Scalar
    start: Array
    end: Array
    slopes: tuple[Array, Array]
    inner: Array  # the states at the nodes
    inside: Span  # times are kept clear of a stop, so that its switch has one side

    def time(self, share: Array) -> Array:
        return within(self.t + share * self.h, self.inside)


class TriedStep(NamedTuple):
    step: Step
    solver: Solver  # at the end of the step, if that is good
    good: Array
    stopped: Array  # it ends on a stop


class Progress(NamedTuple):
    y: Array
    solver: Solver
    seen: Any
    stopped: Array
    going: Array


def attempt(
    system: System, method: Method, p: Progress, end: Scalar | None, nodes: tuple[float, ...] = ()
) -> tuple[TriedStep, Trial]:
    t = p.solver.time
    stop, longest = system.horizon(t)
    stop = stop if end is None else sooner(system, stop, end)
    wanted = jnp.minimum(p.solver.step, longest)
    arrival = jnp.where(t + _LENGTHENING * wanted >= stop, stop, t + wanted)
    h, stopped = arrival - t, arrival == stop
    inside = clear_of_stops(system, p, arrival, stopped)
    trial, inner = _try(system, method, t, p.y, h, inside, nodes)
    step = Step(t, h, p.y, trial.y, trial.slopes, inner, inside)
    solver, good = _control(system, method, *constant((p.solver, step, trial)), stopped)
    return TriedStep(step, solver._replace(time=jnp.where(good, arrival, t)), good, stopped), trial


def sooner(system: System, stop: Scalar, end: Scalar) -> Scalar:
    return jnp.where(stop < end - system.resolution(end), stop, end)


def clear_of_stops(system: System, p: Progress, arrival: Scalar, stopped: Array) -> Span:
    t = p.solver.time
    margin = jnp.minimum(2 * system.resolution(arrival), (arrival - t) / 2)
    return t + margin * p.stopped, arrival - margin * stopped


def within(time: Array, ends: Span) -> Array:
    return jnp.minimum(jnp.maximum(time, ends[0]), ends[1])


def _try(
    system: System, method: Method, t: Scalar, y: Array, h: Scalar, inside: Span, nodes: Array
) -> tuple[Trial, Array]:
    def field(time: Scalar, y: Array) -> Array:
        return system.field(within(time, inside), y)

    def step(length: Scalar) -> Trial:
        if method.implicit:
            dense = method is Method.DENSE
            return stiff.linearly_implicit(field, t, y, length, system.shape, dense)
        return runge_kutta.dop853(field, t, y, length, method is Method.IN_VECTORS)

    if not nodes:
        return step(h), None
    trials = jax.vmap(step)(h * np.append(nodes, 1.0))
    return jax.tree.map(lambda v: v[-1], trials), trials.y[:-1]


def _control(
    system: System, method: Method, solver: Solver, step: Step, trial: Trial, cut_short: Array
) -> tuple[Solver, Array]:
    """Give the solver after a trial, and whether the trial is accepted."""
    t, h, implicit = step.t, step.h, method.implicit
    size = jnp.maximum(system.size(step.start), system.size(step.end))
    # An error that amounts to a rounding error in time is allowed. No step could do better where
    # an empty compartment starts to fill.
    speed = jnp.abs(step.end - step.start) / h
    allowed = system.tolerance * STIFF_LOOSENING**implicit * size + TIME_ROUNDING * t * speed
    weight = 1 / allowed
    # An infinite size asks for no control.
    shares = [jnp.where(size == np.inf, 0.0, error * weight) for error in trial.errors]
    excess = largest(shares[0])
    if not implicit:  # Hairer's blend, which behaves as an estimate of order eight
        excess = excess**2 / (jnp.sqrt(excess**2 + 0.01 * largest(shares[1]) ** 2) + TINY)
    state = step.end[: system.shape[1]]
    excess = jnp.where((excess >= 0) & (largest(state) < np.inf), excess, np.inf)
    good = excess <= 1

    following = h * step_factor(excess, stiff.ORDER if implicit else runge_kutta.ORDER)
    uncut = jnp.maximum(following, jnp.minimum(solver.step, 1 / TINY))
    following = jnp.where(good & cut_short & (following > h), uncut, following)
    stiff_steps = solver.stiff_steps
    if trial.probe is not None:
        apart, pulled = (largest((v * weight)[: len(state)]) for v in trial.probe)
        edge = jnp.where(h * _HOPELESS_STEPS < system.interval, _FORCED, _STIFF)
        limited = h * pulled > apart * edge
        limited &= h * _BEARABLE_STEPS < system.interval
        stiff_steps = jnp.maximum(stiff_steps + good * jnp.where(limited, 1.0, -0.25), 0.0)
    most = max(_MAX_STEPS, _MAX_WORK // len(step.end))
    workload = jnp.maximum(solver.workload + 1 / most - good * h / system.interval, 0.0)
    halts = [
        (stiff_steps > _MOST_STIFF_STEPS, Halt.STIFF),
        (~(t + following > t) | (following < TINY), Halt.STUCK),
        (workload > 1, Halt.TOO_MANY_STEPS),
    ]
    worst = solver.worst
    if method is not Method.IN_VECTORS:
        culprits = jnp.abs(shares[0][: len(state)])
        culprits = jnp.nan_to_num(culprits, nan=1 / TINY, posinf=1 / TINY)
        worst = jnp.argmax(jnp.where(jnp.isfinite(step.slopes[0][: len(state)]), culprits, np.inf))
    return Solver(following, stiff_steps, workload, first_true(halts, Halt.NONE), t, worst), good
