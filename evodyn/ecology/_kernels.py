"""The model kernels that run the populations: a stretch of orbit, with what is measured on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.drivers import when
from .._engine.kernels import hot_kernel, kernel
from .._engine.lanes import TINY, set_row, xp
from .._numerics.linear_algebra import orthonormalise
from .._numerics.ode.integrate import integrate
from .._numerics.ode.step_control import Halt, Method, Solver, Step
from .._types import Array, Densities, Scalar, T, Traits
from ..model.community._community import Community
from ..model.community._equations import Equations, join
from ..model.community._readings import observed
from ..model.environment._calendar import Calendar
from ..model.environment._noise import Noise, at_time
from ._densities import cull, healthy
from ._flow import Flow, Mutants, WithMutants, WithTangents

WINDOW = 3600  # intervals; most simple fractions of a season then end on a sample
MAX_EXPONENTS = 4
# Gauss-Lobatto's rule on a step, which has the order of the solver.
NODES = 0.5 + np.sqrt([1, 3 / 7, 0, 3 / 7, 1]) * [-0.5, -0.5, 0, 0.5, 0.5]
NODE_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_CACHED_VALUES = 2**17
_REVIVAL = 1e-140  # of a direction that a superstable step has wiped out


@kernel
def generations(
    equations: Equations, n: Densities, x: Traits, count: Array
) -> tuple[Densities, Densities]:
    """Give the densities some generations later, and their sum over those generations."""

    def generation(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, so_far = state
        n = jnp.where(healthy(n), cull(equations, equations.rates(n, x)), n)
        return n, so_far + n

    return jax.lax.fori_loop(0, count, generation, (n, jnp.zeros_like(n)))


def first_tangents(size: int) -> np.ndarray:
    """Give orthonormal rows in no special direction."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, min(size, MAX_EXPONENTS))))[0].T


def lanes_at_once(n: Densities) -> int:
    """Count the windows of orbit that stay in the cache together."""
    return max(_CACHED_VALUES // (WINDOW * len(n)), 1)


class Schedule(NamedTuple):
    """A stretch of time in equal intervals, and its environment."""

    t: Scalar
    dt: Scalar
    intervals: Array
    noise: Noise  # a row for each generation or unit of time
    calendar: Calendar | None  # this and the rest are for a flow
    usual_interval: Scalar  # by which the solver judges its progress
    tolerance: Scalar
    every: Array = np.ones(1, dtype=int)  # of a map's intervals, to one sample

    def drawn(self, t: Array) -> Noise:
        row = jnp.floor(t - jnp.round(self.t)).astype(int)
        return {k: jnp.take(table, row, axis=0, mode="clip") for k, table in self.noise.items()}

    def flow(self, equations: Equations, n: Densities, x: Traits) -> Flow:
        assert self.calendar is not None

        def environment(t: Scalar) -> Equations:
            return at_time(equations, t, self.drawn(t))

        flow = Flow(environment, self.calendar, n, x, self.usual_interval)
        flow.tolerance = self.tolerance
        return flow


def stiff_if_needed(
    run: Callable[..., T],
    c: Community | Equations,
    n: Densities,
    *more: Any,
    halted: Callable[[Any], Array] = lambda found: ~found.reached,
    first: Method = Method.EXPLICIT,
) -> T:
    """Call `run(c, n, *more, method)`, and again with the implicit method where it has halted.

    The implicit solver is then compiled only for a model that needs it.
    """
    found = run(c, n, *more, first)
    if not c.definition.continuous:
        return found
    stiff = halted(found)
    # Under vmap both branches run, and from NaN the second ends at once.
    return when(stiff, run, (c, xp.where(stiff, n, np.nan), *more, Method.IMPLICIT), found)


class Segment(NamedTuple):
    n: Densities  # at its end
    reached: Array
    samples: Array  # at the start of each interval
    tangents: Any = None  # rows, measured relative to each morph's density
    stretching: Any = None  # of each tangent, in each interval


@hot_kernel
def traverse(
    equations: Equations,
    n: Densities,
    tangents: Array,
    x: Traits,
    schedule: Schedule,
    renormalise: Array,
    method: Method,
) -> Segment:
    """Run for some intervals, carrying small displacements. The first `WINDOW` samples are kept.

    A few can be renormalised in each interval, for Lyapunov exponents (Benettin et al. 1980).
    """
    totals, few = equations.layout.totals, len(tangents) <= MAX_EXPONENTS
    continuous = equations.definition.continuous
    if continuous:
        is_stiff = method is Method.IMPLICIT
        system = WithTangents(schedule.flow(equations, n, x), len(tangents), is_stiff)

    def advance(t: Scalar, end: Scalar, n: Densities, moves: Array, solver: Solver) -> Any:
        if continuous:
            y, solver, _ = integrate(system, method, join([n, moves]), solver, (t, end))
            return y[: len(n)], y[len(n) :].reshape(moves.shape), solver
        rates = at_time(equations, t, schedule.drawn(t)).rates
        push = jax.vmap(lambda v: jax.jvp(lambda n: rates(n, x), (n,), (v,)), out_axes=(None, 0))
        following, moves = push(moves)
        return jnp.where(healthy(n), cull(equations, following), n), moves, solver

    def interval(k: Array, both: tuple[Segment, Solver]) -> tuple[Segment, Solver]:
        last, (t, end) = both[0], schedule.t + (k + np.arange(2)) * schedule.dt
        n, moves, solver = advance(t, end, last.n, last.tangents * totals(last.n), both[1])
        tangents = jnp.where(n > 0, moves / jnp.maximum(totals(n), TINY), 0.0)
        stretching = last.stretching
        if few:
            basis, lengths = orthonormalise(tangents + _REVIVAL * first_tangents(len(n)))
            tangents = jnp.where(renormalise, basis, tangents)
            stretching = set_row(stretching, k, lengths)
        # A row keeps the last state that is written to it.
        samples = set_row(last.samples, -(-k // schedule.every), last.n)
        return Segment(n, solver.halt == Halt.NONE, samples, tangents, stretching), solver

    stretching = jnp.ones((WINDOW, len(tangents))) if few else None
    blank = jnp.zeros((WINDOW, len(n))), tangents, stretching
    start = Segment(n, jnp.array(True), *blank), Solver.begin()
    return jax.lax.fori_loop(0, schedule.intervals, interval, start)[0]


@hot_kernel
def window_of_generations(
    equations: Equations, n: Densities, x: Traits, t: Scalar, noise: Noise, rows: int
) -> Segment:
    def generation(n: Densities, now: tuple[Array, Noise]) -> tuple[Densities, Densities]:
        return cull(equations, at_time(equations, t + now[0], now[1]).rates(n, x)), n

    n, samples = jax.lax.scan(generation, n, (jnp.arange(rows), noise))
    return Segment(n, jnp.array(True), samples)


class Steps(NamedTuple):
    """The solver's own steps. Those beyond the count have no length."""

    n: Densities  # at the end
    reached: Array
    count: Array  # which may be more than there was capacity for
    lengths: Array
    samples: Array  # at the nodes of each step, the last of them before any event
    times: Array
    noise: Noise
    due: Array  # (steps, events), as `Calendar.due` gives it


@hot_kernel
def solver_steps(
    equations: Equations,
    n: Densities,
    x: Traits,
    schedule: Schedule,
    mutants: Mutants,
    capacity: int,
    method: Method,
) -> Steps:
    """Cross the schedule in steps no longer than an interval, and short enough for the mutants."""
    assert schedule.calendar is not None
    flow, calendar = schedule.flow(equations, n, x), schedule.calendar
    flow.longest = schedule.dt

    def keep(seen: tuple[Array, Array], step: Step, _: Array, good: Array) -> tuple[Array, Array]:
        due = calendar.due(step.t, step.t + step.h)
        at_nodes = jnp.vstack([step.start, step.inner, step.end])[:, : len(n)]
        row = join([step.h, step.time(NODES), at_nodes, *due])
        return seen[0] + good, set_row(seen[1], jnp.minimum(seen[0], capacity), row)

    span = (schedule.t, schedule.t + schedule.intervals * schedule.dt)
    events = len(calendar.event_times)
    nodes = len(NODES)
    unused = join([0.0, np.ones(nodes) * schedule.t, jnp.tile(n, nodes), np.full(events, np.inf)])
    seen = jnp.zeros((), dtype=int), jnp.zeros((capacity + 1, len(unused)))
    system = WithMutants(flow, mutants)
    first = join([n, *[np.zeros(y.shape[1]) for y in mutants.values()]])
    inner = tuple(NODES[1:-1])
    reached = integrate(system, method, first, Solver.begin(), span, keep, seen, inner)
    end, solver, (count, rows) = reached
    rows = jnp.where(np.arange(capacity)[:, None] < count, rows[:capacity], unused)
    lengths, times, samples, due = jnp.split(rows, np.cumsum([1, nodes, nodes * len(n)]), axis=1)
    samples, times = jnp.maximum(samples.reshape(-1, len(n)), 0.0), times.ravel()
    reached, noise = solver.halt == Halt.NONE, schedule.drawn(times)
    return Steps(end[: len(n)], reached, count, lengths[:, 0], samples, times, noise, due)


@kernel
def observed_along(
    equations: Equations, samples: Array, x: Traits, t: Array, noise: Noise
) -> Array:
    at = jax.vmap(lambda n, t, drawn: observed(at_time(equations, t, drawn), n, x))
    return at(samples, t, noise)
