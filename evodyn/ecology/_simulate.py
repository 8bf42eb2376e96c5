"""`simulate`, and the driver that runs any process at one point."""

import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, positive, whole_number
from .._numerics.arrays import choose, concatenate, only_lane, under_trace, xp
from .._numerics.compiling import by_shape, hot_kernel, kernel
from .._numerics.dense_output import Path
from .._numerics.drivers import when
from .._numerics.linear import SMALL
from .._numerics.stepping import Method
from .._progress import doing, report
from .._result import deliver, verb
from .._status import Status
from .._types import Array, Params, Scalar
from ..model._checks import prepare
from ..model._clock import at_time
from ..model._community import Community
from ..model._equations import join
from ..model._model import Model
from ..model._pulses import between
from ..model._readings import readings
from . import _run
from ._orbit import Spread
from ._stop import Stop
from ._trajectory import Trajectory

MAX_SAVED_VALUES = 10**8
_BUFFER_VALUES = 2**16
_FIRST_BURST = 16  # legs
_BURST_SECONDS = 0.1  # bursts double until they take this long; Ctrl-C waits for one


class _Carry(NamedTuple):
    state: _run.State
    tally: Spread  # of the second half
    recent: Spread
    lost_at: Array
    refilled_at: Array  # the last leg in which a density came back from zero


class _Plan(NamedTuple):
    legs: Array
    resting: Array  # the last so many show whether the run is at rest
    every: Array
    dt: Scalar
    width: int  # of a row


@hot_kernel
def _burst(
    c: Community,
    process: _run.Process,
    carry: _Carry,
    span: tuple[Any, Any],
    plan: _Plan,
    room: int,
    method: Method,
) -> tuple[_Carry, Array]:
    """Take the legs in `span`. A row has the readings after `every` legs, and if they are sound."""
    (legs, resting, every, dt, _), totals = plan, c.layout.totals

    def leg(k: Array, both: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        (state, tally, recent, lost_at, refilled_at), rows = both
        if c.continuous:
            new, seen = _run.flow_over(process, c, state, (k, k + 1), dt, method)
        else:
            # The first faulty state is kept, so that its cause can be read from it afterwards.
            new = choose(_run.sound(state), _run.generation_at(process, c, state, k * dt), state)
        values = _run.readings_at(c, new, (k + 1) * dt)
        seen = seen if c.continuous else Spread(values, values, values)
        before, after = totals(state.n) > 0, totals(new.n) > 0
        carry = _Carry(
            new,
            choose(k >= legs // 2, _run.add_to(tally, seen), tally),
            choose(k >= legs - resting, _run.add_to(recent, seen), recent),
            jnp.where(after, np.nan, jnp.where(before, (k + 1) * dt, lost_at)),
            jnp.where(~before & (totals(seen.max[: len(new.n)]) > 0), k, refilled_at),
        )
        row = join([values, _run.report_at(process, c, new, (k + 1) * dt), 1.0])
        row = jnp.where(_run.sound(new), row, jnp.nan)
        return carry, jax.lax.dynamic_update_index_in_dim(
            rows, row, k // every - span[0] // every, 0
        )

    return jax.lax.fori_loop(*span, leg, (carry, jnp.zeros((room, plan.width))))


@doing("starting")
def _in_bursts(
    c: Community, process: _run.Process, carry: _Carry, plan: _Plan, paged: bool, method: Method
) -> tuple[_Carry, Array]:
    """Their length follows the clock, and changes no result."""
    legs, every, width = plan.legs.item(), plan.every.item(), plan.width
    room, rows = max(_BUFFER_VALUES // width, 2), np.full((-(-legs // every), width, 1), np.nan)
    first, length, page_end = 0, _FIRST_BURST, 0 if paged else legs
    while first < legs and _run.sound(carry.state).all():
        if first == page_end:
            page_end = min(first + _run.PAGE, legs)
            c = between(c, first * plan.dt, page_end * plan.dt)
        last, begun = min(first + min(length, (room - 1) * every), page_end), time.monotonic()
        carry, saved = _burst(
            c, process, carry, (np.array([first]), np.array([last])), plan, room, method
        )
        filled = rows[first // every : (last - 1) // every + 1]
        filled[:] = saved[: len(filled)]
        length = min(length * (2 if time.monotonic() - begun < _BURST_SECONDS else 1), legs)
        report(f"{(first := last) / legs:.0%} of the steps")
    return carry, rows


def _followed(
    c: Community, process: _run.Process, start: _Carry, legs: int, every: int, plan: _Plan
) -> tuple[_Carry, Array]:
    """A stiff run is begun again with the implicit method, so that it does not matter when."""
    c, paged = _run.with_pulses(c)
    c = between(c, 0 * plan.dt, legs * plan.dt) if paged and under_trace() else c

    def follow(method: Method, start: _Carry) -> tuple[_Carry, Array]:
        if under_trace():  # a loop of fixed length can be differentiated in reverse
            return _burst(c, process, start, (0, legs), plan, -(-legs // every), method)
        return _in_bursts(c, process, start, plan, paged, method)

    found = follow(Method.EXPLICIT, start)
    if not c.continuous:
        return found
    stiff = ~found[0].state.reached
    start = start._replace(state=start.state._replace(n=xp.where(stiff, start.state.n, np.nan)))

    def implicitly(start: _Carry) -> tuple[_Carry, Array]:
        size = _flow_size(only_lane(c), process, only_lane(start.state))
        if size <= SMALL:  # a step to every leg then costs less than controlling the path
            return follow(Method.IMPLICIT, start)
        end, rows = follow(Method.DENSE, _with_path(start, Path.empty(size, (1,))))
        return _with_path(end, None), rows

    return when(stiff, implicitly, start, found)


def _with_path(carry: _Carry, path: Path | None) -> _Carry:
    solver = carry.state.solver._replace(path=path)
    return carry._replace(state=carry.state._replace(solver=solver))


@by_shape
def _flow_size(c: Community, process: _run.Process, state: _run.State) -> int:
    def packed(c: Community, state: _run.State) -> Array:
        return process.flow(c, lambda t: at_time(c.equations, t), state, 1.0).packed(state)

    return jax.eval_shape(packed, c, state).size


def _recorded(
    process: _run.Process, c: Community, state: _run.State, legs: int, every: int, dt: Scalar
) -> tuple[_Carry, Array, Array]:
    """The end, the saved times, and their rows."""
    first = readings(c, state.n, state.x)
    empty = _run.empty_tally(first)
    start = _Carry(state, empty, empty, c.n0 * np.nan, c.n0 * np.nan)
    first = (
        concatenate([first, _report(process, c, state, np.zeros(1))]) if process.report else first
    )
    plan = _Plan(
        np.array([legs]),
        _run.resting_legs(c, dt),
        np.array([every]),
        _run.leg_length(c, dt),
        len(first) + 1,
    )
    end, rows = _followed(c, process, start, legs, every, plan)
    ends = np.minimum(np.arange(every, legs + every, every), legs)[:, None]
    times = concatenate([np.zeros((1, 1)), ends * plan.dt * rows[:, -1]])
    return end, times, concatenate([first[None], rows[:, :-1]])


_report = kernel(_run.report_at)


def reports(
    process: _run.Process, c: Community, state: _run.State, steps: int, saves: int
) -> tuple[Array, Array, Array]:
    """A status, the sound times, and the densities, traits and report at each. Without lanes."""
    legs = whole_number("steps", steps) * _run.legs_per_step(c)
    every = math.ceil(legs / (whole_number("saves", saves, 2, 10**6) - 1))
    if (values := legs // every * len(state.lag)) > MAX_SAVED_VALUES:
        raise InputError(
            f"That would save {values:,} values; the limit is {MAX_SAVED_VALUES:,}. Lower saves."
        )
    end, times, rows = _recorded(process, c, state, legs, every, 1.0)
    code, kept = (
        _run.final_status(
            c, end.state, np.False_, end.refilled_at >= legs - _run.resting_legs(c, 1.0) - 1
        ),
        np.isfinite(times[:, 0]),
    )
    observed = np.arange(len(c.n0) + len(c.x0), len(end.tally.mean))
    code = np.where(code == Status.MAX_STEPS, Status.COMPLETED, code)[0]
    return code, times[kept, 0], np.delete(rows[kept, :, 0], observed, axis=1)


def _trajectory(
    process: _run.Process, c: Community, legs: int, every: int, dt: Scalar
) -> Trajectory:
    end, times, rows = _recorded(process, c, process.begin(c), legs, every, dt)
    (state, tally, recent, lost_at, refilled_at), resting = end, _run.resting_legs(c, dt)
    rests = _run.at_rest(c, state, recent) & (legs >= resting)
    refilled = refilled_at >= legs - resting - 1
    code = _run.final_status(c, state, rests, refilled)
    spread = _run.averaged_tally(tally, rows[-1], legs - legs // 2)
    spread = Spread(*[xp.where(_run.failed(code), np.nan, v) for v in spread])
    lost_at, stop = xp.where(refilled, np.nan, lost_at), Stop.of(state)
    return only_lane(
        Trajectory(c, code, times, rows, rows[-1], spread, lost_at, rests, process.name, stop)
    )


def step_length(c: Community, dt: float | None) -> float:
    if dt is None:
        return 1.0
    if not c.continuous:
        raise InputError("dt is for continuous time. In discrete time a step is one generation.")
    if c.definition.noise is not None and (1 / positive("dt", dt)) % 1 > 1e-9:
        raise InputError("Noise changes at whole times, so dt must be 1, 1/2, 1/3, and so on.")
    return positive("dt", dt)


def run(
    process: _run.Process, c: Community, steps: int, every: int, dt: float | None
) -> Trajectory:
    legs = whole_number("steps", steps) * _run.legs_per_step(c)
    every = min(whole_number("every", every), legs)
    values = legs // every * (len(c.n0) + len(c.x0))
    if values > MAX_SAVED_VALUES:
        raise InputError(
            f"This run would save {values:,} values; the limit is {MAX_SAVED_VALUES:,}. Save less "
            f"often, with every={every * math.ceil(values / MAX_SAVED_VALUES)}."
        )
    return _trajectory(process, c, legs, every, step_length(c, dt))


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
        model: The model.
        steps: Generations; in continuous time, units of time, or seasons if there are any.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        every: Save only every so many steps. Means and extremes still use them all.
        dt: In continuous time, the length of a step. The solver's own steps are adaptive.
        throw: Whether divergence or a NaN raises `NoAnswer`.
    """
    c = prepare(model, params, start, dense=False)
    return deliver(run(_run.ECOLOGY, c, steps, every, dt), throw)
