"""`simulate`, and the driver that runs any process at one point."""

import math
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.kernels import by_shape, hot_kernel, kernel
from .._engine.lanes import choose, concatenate, only_lane, under_trace, xp
from .._errors import InputError, positive, whole_number
from .._jaxpr.tracing import trace
from .._numerics.linear_algebra import SMALL
from .._numerics.ode.dense_output import Path
from .._numerics.ode.step_control import Method, Span
from .._progress import doing, report
from .._result import deliver, verb
from .._status import OUTCOMES, Status
from .._types import Array, Densities, Params, Scalar
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._equations import join
from ..model.community._readings import readings
from ..model.environment._noise import at_time
from ..model.environment._pulses import between
from . import _run
from ._kernels import stiff_if_needed
from ._orbit import Spread
from ._run import Process, State
from ._stop import Stop
from ._trajectory import Trajectory

MAX_SAVED_VALUES = 10**8
_BUFFER_VALUES = 2**16
_FIRST_SEGMENT = 16  # intervals
_SEGMENT_SECONDS = 0.1  # segments double until they take this long; Ctrl-C waits for one


class _Carry(NamedTuple):
    state: State
    tally: Spread  # of the second half
    recent: Spread
    lost_at: Array
    refilled_at: Array  # the last interval in which a density came back from zero


class _Plan(NamedTuple):
    intervals: Array
    resting: Array  # the last so many show whether the run is at rest
    every: Array
    dt: Scalar
    width: int  # of a row


@hot_kernel
def _segment(
    c: Community, process: Process, carry: _Carry, span: Span, plan: _Plan, saves: int, how: Method
) -> tuple[_Carry, Array]:
    """Take the intervals in `span`. Each `every` of them fill a row, which is NaN if faulty."""
    (intervals, resting, every, dt, _), totals = plan, c.layout.totals

    def interval(k: Array, both: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        (state, tally, recent, lost_at, refilled_at), rows = both
        if c.continuous:
            new, seen = _run.flow_over(process, c, state, (k, k + 1), dt, how)
        else:
            # The first faulty state is kept, so that its cause can be read from it afterwards.
            new = choose(_run.sound(state), _run.generation_at(process, c, state, k * dt), state)
        values = _run.readings_at(c, new, (k + 1) * dt)
        seen = seen if c.continuous else Spread(values, values, values)
        before, after = totals(state.n) > 0, totals(new.n) > 0
        carry = _Carry(
            new,
            choose(k >= intervals // 2, _run.add_to(tally, seen), tally),
            choose(k >= intervals - resting, _run.add_to(recent, seen), recent),
            jnp.where(after, np.nan, jnp.where(before, (k + 1) * dt, lost_at)),
            jnp.where(~before & (totals(seen.max[: len(new.n)]) > 0), k, refilled_at),
        )
        row = join([values, _run.report_at(process, c, new, (k + 1) * dt), 1.0])
        row = jnp.where(_run.sound(new), row, jnp.nan)
        place = k // every - span[0] // every
        return carry, jax.lax.dynamic_update_index_in_dim(rows, row, place, 0)

    return jax.lax.fori_loop(span[0], span[1], interval, (carry, jnp.zeros((saves, plan.width))))


@doing("starting")
def _in_segments(
    c: Community, process: Process, carry: _Carry, plan: _Plan, aperiodic: bool, method: Method
) -> tuple[_Carry, Array]:
    """Run in segments, whose length follows the clock and changes no result."""
    intervals, every, width = plan.intervals.item(), plan.every.item(), plan.width
    capacity = max(_BUFFER_VALUES // width, 2)
    rows = np.full((-(-intervals // every), width, 1), np.nan)
    first, length, scanned_to = 0, _FIRST_SEGMENT, 0 if aperiodic else intervals
    while first < intervals and _run.sound(carry.state).all():
        if first == scanned_to:
            scanned_to = min(first + _run.SCANNED_AT_ONCE, intervals)
            c = between(c, first * plan.dt, scanned_to * plan.dt)
        last, begun = min(first + min(length, (capacity - 1) * every), scanned_to), time.monotonic()
        span = np.array([first]), np.array([last])
        carry, saved = _segment(c, process, carry, span, plan, capacity, method)
        filled = rows[first // every : (last - 1) // every + 1]
        filled[:] = saved[: len(filled)]
        length = min(length * (2 if time.monotonic() - begun < _SEGMENT_SECONDS else 1), intervals)
        report(f"{(first := last) / intervals:.0%} of the steps")
    return carry, rows


def _followed(
    c: Community, process: Process, start: _Carry, intervals: int, every: int, plan: _Plan
) -> tuple[_Carry, Array]:
    """Run to the end. A stiff run begins again implicitly, so it does not matter when it shows."""
    c, aperiodic = _run.with_pulses(c)
    c = between(c, 0 * plan.dt, intervals * plan.dt) if aperiodic and under_trace() else c

    def advance(start: _Carry, method: Method) -> tuple[_Carry, Array]:
        if under_trace():  # a loop of fixed length can be differentiated in reverse
            return _segment(c, process, start, (0, intervals), plan, -(-intervals // every), method)
        return _in_segments(c, process, start, plan, aperiodic, method)

    def follow(c: Community, n: Densities, method: Method) -> tuple[_Carry, Array]:
        first = start._replace(state=start.state._replace(n=n))
        size = method.implicit and _flow_size(only_lane(c), process, only_lane(start.state))
        if size <= SMALL:  # a step to every interval then costs less than controlling the path
            return advance(first, method)
        end, rows = advance(_with_path(first, Path.empty(size, (1,))), Method.DENSE)
        return _with_path(end, None), rows

    return stiff_if_needed(follow, c, start.state.n, halted=lambda found: ~found[0].state.reached)


def _with_path(carry: _Carry, path: Path | None) -> _Carry:
    solver = carry.state.solver._replace(path=path)
    return carry._replace(state=carry.state._replace(solver=solver))


@by_shape
def _flow_size(c: Community, process: Process, state: State) -> int:
    def packed(c: Community, state: State) -> Array:
        return process.flow(c, lambda t: at_time(c.equations, t), state, 1.0).packed(state)

    return trace(packed, c, state)[1].size


def _recorded(
    process: Process, c: Community, state: State, intervals: int, every: int, dt: Scalar
) -> tuple[_Carry, Array, Array]:
    """Give the end, the saved times, and their rows."""
    first = readings(c, state.n, state.x)
    empty = Spread.empty(first)
    start = _Carry(state, empty, empty, c.n0 * np.nan, c.n0 * np.nan)
    if process.report:
        first = concatenate([first, _report(process, c, state, np.zeros(1))])
    resting, length = _run.resting_intervals(c, dt), _run.interval_length(c, dt)
    plan = _Plan(np.array([intervals]), resting, np.array([every]), length, len(first) + 1)
    end, rows = _followed(c, process, start, intervals, every, plan)
    ends = np.minimum(np.arange(every, intervals + every, every), intervals)[:, None]
    times = concatenate([np.zeros((1, 1)), ends * plan.dt * rows[:, -1]])
    return end, times, concatenate([first[None], rows[:, :-1]])


_report = kernel(_run.report_at)


def check_saved(values: int, advice: str = "Lower saves.") -> None:
    if values > MAX_SAVED_VALUES:
        raise InputError(
            f"That would save {values:,} values; the limit is {MAX_SAVED_VALUES:,}. {advice}"
        )


def reports(
    process: Process, c: Community, auxiliary: Array, steps: int, saves: int
) -> tuple[Array, Array, Array]:
    """Run a process, and give its status, its sound times, and the state and report at each."""
    intervals = whole_number("steps", steps) * _run.intervals_per_step(c)
    every = math.ceil(intervals / (whole_number("saves", saves, 2, 10**6) - 1))
    check_saved(intervals // every * len(auxiliary))
    state = process.begin(c)._replace(auxiliary=auxiliary)
    end, times, rows = _recorded(process, c, state, intervals, every, 1.0)
    refilled = end.refilled_at >= intervals - _run.resting_intervals(c, 1.0) - 1
    code = _run.final_status(c, end.state, np.False_, refilled)
    kept = np.isfinite(times[:, 0])
    observed = np.arange(len(c.n0) + len(c.x0), len(end.tally.mean))
    code = np.where(code == Status.MAX_STEPS, Status.COMPLETED, code)[0]
    return code, times[kept, 0], np.delete(rows[kept, :, 0], observed, axis=1)


def _trajectory(
    process: Process, c: Community, intervals: int, every: int, dt: Scalar
) -> Trajectory:
    end, times, rows = _recorded(process, c, process.begin(c), intervals, every, dt)
    (state, tally, recent, lost_at, refilled_at), resting = end, _run.resting_intervals(c, dt)
    rests = _run.at_rest(c, state, recent) & (intervals >= resting)
    refilled = refilled_at >= intervals - resting - 1
    code = _run.final_status(c, state, rests, refilled)
    spread = _run.averaged_tally(tally, rows[-1], intervals - intervals // 2)
    spread = Spread(*[xp.where(~OUTCOMES.has(code), np.nan, v) for v in spread])
    lost_at, stop = xp.where(refilled, np.nan, lost_at), Stop.of(state)
    found = Trajectory(c, code, times, rows, rows[-1], spread, lost_at, rests, process.name, stop)
    return only_lane(found)


def step_length(c: Community, dt: float | None) -> float:
    if dt is None:
        return 1.0
    if not c.continuous:
        raise InputError("dt is for continuous time. In discrete time a step is one generation.")
    if c.definition.noise is not None and (1 / positive("dt", dt)) % 1 > 1e-9:
        raise InputError("Noise changes at whole times, so dt must be 1, 1/2, 1/3, and so on.")
    return positive("dt", dt)


def run(process: Process, c: Community, steps: int, every: int, dt: float | None) -> Trajectory:
    intervals = whole_number("steps", steps) * _run.intervals_per_step(c)
    every = min(whole_number("every", every), intervals)
    values = intervals // every * (len(c.n0) + len(c.x0))
    enough = every * math.ceil(values / MAX_SAVED_VALUES)
    check_saved(values, f"Save less often, with every={enough}.")
    return _trajectory(process, c, intervals, every, step_length(c, dt))


def without_differences(c: Community) -> Community:
    """Leave a map as the user wrote it, for a run that takes no derivative of its own."""
    return c if c.continuous else c.with_equations(differences=None)


@verb
def simulate(
    model: Model,
    steps: int = _run.DEFAULT_STEPS,
    *,
    params: Params | None = None,
    start: Params | None = None,
    every: int = 1,
    dt: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Follow the populations with the traits held fixed.

    Args:
        steps: Generations; in continuous time, units of time, or seasons if there are any.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        every: Save only every so many steps. Means and extremes still use them all.
        dt: In continuous time, the length of a step. The solver's own steps are adaptive.
        throw: Whether divergence or a NaN raises `NoAnswer`.
    """
    c = without_differences(prepare(model, params, start, dense=False))
    return deliver(run(_run.ECOLOGY, c, steps, every, dt), throw)
