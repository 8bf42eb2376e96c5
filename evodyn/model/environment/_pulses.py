"""Finding where a flow changes quickly in time, since a solver cannot see between its stages."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine import lanes as in_lanes
from ..._engine.kernels import by_shape, hot_kernel
from ..._engine.lanes import concatenate, is_traced, lane_count, only_lane, under_trace, xp
from ..._jaxpr.signals import STATE, TIME, signals
from ..._jaxpr.tracing import trace
from ..._numerics.autodiff import over_rows
from ..._numerics.ode.discontinuities import CELLS, MAX_FEATURES, find_features
from ..._types import Array, Densities, Scalar, Traits
from ..community._community import Community, Pulses
from ..community._equations import Equations, join
from ..community._padding import unpadded
from ._noise import at_time

NEVER = 1e300  # the cycle of what does not repeat
RESOLUTION = 64 * np.finfo(float).eps  # two times that differ by a smaller share are one
_TRAITS, _FIRST_PARAMETER = 4, 8  # marks of inputs
_CAPACITIES = (8, 32, 256, MAX_FEATURES)  # for stops; few sizes, since each is compiled
_TRACED_CAPACITY = 256
_WIDTHS_PER_STEP = 2  # the solver's stages are then under one standard deviation of a bell apart
_FINEST = 4 / CELLS  # of the span: the least that the longest step is cut to
_LATER = 1, 2**20 + 1  # periods after which a model that repeats must be the same
_SAME = 1e-6  # of a signal's size, after so long


def _program(equations: Equations, n: Densities, x: Traits) -> tuple[Any, list[int], list[Array]]:
    """Trace the user's functions. Also give the marks and values of all inputs but the time."""

    def everything(t: Scalar, x: Traits, params: Any, n: Densities, noise: Any) -> Any:
        now = at_time(equations._replace(params=params), t, noise)
        return now.everything(n, x)

    noise = {name: v for name, v in equations.environment.items() if name != "t"}
    inputs = x, equations.params, n, noise
    marks = [TIME, _TRAITS, *[_FIRST_PARAMETER << k for k in range(len(equations.params))]]
    marks += [STATE] * (1 + len(noise))
    return trace(everything, 0.0, *inputs)[0], marks, jax.tree.leaves(inputs)


@by_shape
def _marks(equations: Equations, n: Densities, x: Traits) -> list[int]:
    return [signal.marks for signal in signals(*_program(equations, n, x)[:2], None)]


def _at_a_point(c: Community) -> tuple[Any, ...]:
    return only_lane((unpadded(c.batched(False)), c.n0, c.x0))


class Scan(NamedTuple):
    times: Array
    rough: Array
    longest: Scalar
    repeats: Array


@hot_kernel
def _scan(
    equations: Equations, n: Densities, x: Traits, first: Scalar, span: Scalar, capacity: int
) -> Scan:
    program, marks, inputs = _program(equations, n, x)
    owners: list[int] = []

    @jax.jit
    def at(t: Scalar) -> Array:
        found = signals(program, marks, [t, *inputs])
        owners[:] = [signal.marks for signal in found for _ in range(len(signal.values))]
        values = join([signal.values for signal in found])
        return jnp.where(jnp.isfinite(values), values, 0.0)

    def evaluate(times: Array) -> Array:
        return over_rows(at, times, equations.size)

    found = find_features(evaluate, first, span, capacity)
    moving = np.array([bool(marks & _TRAITS) for marks in owners])
    longest = _WIDTHS_PER_STEP * jnp.where(moving, found.widths, np.inf).min()
    longest = jnp.maximum(jnp.where(found.complete, longest, 0.0), _FINEST * span)
    phases = np.arange(1, 14) * 0.618034 % 1
    times = first + span * np.add.outer([0, *_LATER], phases).ravel()
    now, *later = evaluate(times).reshape(3, len(phases), -1)
    repeats = jnp.all(jnp.abs(jnp.stack(later) - now) <= _SAME * jnp.abs(now).max(axis=0))
    return Scan(found.times, found.rough, longest, repeats)


def scan(c: Community, first: Scalar, span: Scalar) -> Scan:
    """Scan for pulses. Lanes that differ in nothing that bears on the timing share one scan."""
    given = unpadded(c.batched(False)), c.n0, c.x0, first + 0 * span, span
    if under_trace():
        return _scan(*given, _TRACED_CAPACITY)
    if (lanes := lane_count(given)) == 1:
        return _scan(*given, MAX_FEATURES)
    marks, params = _marks(*_at_a_point(c)), jax.tree.leaves(c.equations.params)
    inputs = [(STATE, c.n0), (_TRAITS, c.x0)]
    inputs += [(_FIRST_PARAMETER << k, v) for k, v in enumerate(params)]
    relevant = [v for bit, v in inputs if any(m & bit for m in marks)] + list(given[3:])
    rows = np.vstack([v.reshape(-1, lanes) for v in in_lanes.with_lanes(relevant, lanes)])
    _, distinct, source = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    found = _scan(*in_lanes.take_lanes(given, distinct), MAX_FEATURES)
    used = max(np.isfinite(found.times).sum(axis=0).max(), 1)
    found = found._replace(times=found.times[:used], rough=found.rough[:used])
    return in_lanes.take_lanes(found, source.ravel())


def has_pulses(c: Community) -> bool:
    """Say whether there is anything to scan for."""
    return c.continuous and c.definition.timed and bool(_marks(*_at_a_point(c)))


def in_seasons(c: Community) -> tuple[Community, Scan | None]:
    """Add the pulses of the first period, which serve for all later ones."""
    if c.definition.period is None or not has_pulses(c):
        return c, None
    found = scan(c, np.zeros(1), c.period)
    times = xp.where(xp.isfinite(found.times), found.times % c.period, np.inf)
    pulses = Pulses(_tidied(times, c.period), c.period, found.longest, c.period)
    return c._replace(pulses=pulses), found


def between(c: Community, first: Scalar, last: Scalar) -> Community:
    """Add the pulses in this stretch of time. No step may go beyond, where they are unknown."""
    found = scan(c, first, last - first)
    times = concatenate([found.times[: MAX_FEATURES - 1], xp.reshape(last, (1, -1))])
    pulses = Pulses(_tidied(times, last), NEVER + 0 * last, found.longest, last - first)
    return c._replace(pulses=pulses)


def _tidied(times: Array, end: Scalar) -> Array:
    """Put times in order and without repeats, in the least capacity that will do."""
    if is_traced(times):
        return times
    times = np.sort(times, axis=0)
    repeated = times < np.insert(times[:-1], 0, -np.inf, axis=0) + RESOLUTION * end / 4
    times = np.sort(np.where(repeated, np.inf, times), axis=0)
    capacity = next(k for k in _CAPACITIES if np.isfinite(times).sum(axis=0).max() <= k)
    spare = max(capacity - len(times), 0)
    return np.pad(times[:capacity], ((0, spare), (0, 0)), constant_values=np.inf)


def times_in_pulses(c: Community) -> Array:
    """Give a time just after each stop, so that every pulse is met, as (times, lanes)."""
    if c.pulses is None:
        return np.zeros((0, 1))
    stops = c.pulses.stops[: _CAPACITIES[1]]
    return xp.where(xp.isfinite(stops), stops, 0.0) + 100 * RESOLUTION * c.pulses.span
