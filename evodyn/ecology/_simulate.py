"""`simulate`, and the driver that runs any process at one point."""

import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, positive, whole_number
from .._numerics.arrays import choose, concatenate, only_lane, under_trace, xp
from .._numerics.compiling import hot_kernel
from .._progress import doing, report
from .._result import deliver, verb
from .._types import Array, Params, Scalar
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from ..model._readings import readings
from . import _run
from ._orbit import Spread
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


@hot_kernel
def _burst(
    c: Community,
    process: _run.Process,
    carry: _Carry,
    span: tuple[Any, Any],
    legs: Any,
    every: Any,
    dt: Scalar,
    room: int,
    stiff: bool,
) -> tuple[_Carry, Array]:
    """Take the legs in `span`. A row has the readings after `every` legs, and if they are sound."""

    def leg(k: Array, both: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        (state, tally, recent, lost_at), rows = both
        new = _run.guarded_step(process, c, state, k, dt, stiff)
        values = _run.readings_at(c, new, (k + 1) * dt)
        died = (c.layout.totals(state.n) > 0) & (c.layout.totals(new.n) == 0)
        carry = _Carry(
            new,
            choose(k >= legs // 2, _run.add_to(tally, values), tally),
            choose(k >= legs - _run.RESTING_STEPS, _run.add_to(recent, values), recent),
            jnp.where(died, (k + 1) * dt, lost_at),
        )
        row = jnp.where(_run.sound(c, new), jnp.append(values, 1.0), jnp.nan)
        return carry, jax.lax.dynamic_update_index_in_dim(
            rows, row, k // every - span[0] // every, 0
        )

    return jax.lax.fori_loop(*span, leg, (carry, jnp.zeros((room, len(carry.tally.mean) + 1))))


@doing("starting")
def _in_bursts(
    c: Community, process: _run.Process, carry: _Carry, legs: int, every: int, dt: Scalar
) -> tuple[_Carry, Array]:
    """Their length follows the clock, and changes no result."""
    width = len(carry.tally.mean) + 1
    room, rows = max(_BUFFER_VALUES // width, 2), np.full((-(-legs // every), width, 1), np.nan)
    first, length, stiff = 0, _FIRST_BURST, False
    while first < legs and _run.sound(c, carry.state).all():
        last, begun = min(first + min(length, (room - 1) * every), legs), time.monotonic()
        span, counts = (np.array([first]), np.array([last])), (np.array([legs]), np.array([every]))
        new, saved = _burst(c, process, carry, span, *counts, dt, room, stiff)
        if not stiff and not new.state.reached.all():
            stiff = True
            continue
        filled = rows[first // every : (last - 1) // every + 1]
        filled[:] = saved[: len(filled)]
        carry, first = new, last
        length *= 2 if time.monotonic() - begun < _BURST_SECONDS else 1
        report(f"{first / legs:.0%} of the steps")
    return carry, rows


def _trajectory(
    process: _run.Process, c: Community, legs: int, every: int, dt: Scalar
) -> Trajectory:
    dt, first = _run.leg_length(c, dt), readings(c, c.n0, c.x0)
    ends = np.minimum(np.arange(every, legs + every, every), legs)[:, None]
    carry = _Carry(
        process.begin(c), _run.empty_tally(first), _run.empty_tally(first), c.n0 * np.nan
    )
    if under_trace():  # a loop of fixed length can be differentiated in reverse
        carry, rows = _burst(c, process, carry, (0, legs), legs, every, dt, len(ends), c.continuous)
    else:
        carry, rows = _in_bursts(c, process, carry, legs, every, dt)
    state, tally, recent, lost_at = carry
    rests = _run.at_rest(c, state, recent) & (legs >= _run.RESTING_STEPS)
    code = _run.final_status(c, state, rests)
    spread = tally._replace(mean=tally.mean / (legs - legs // 2))
    spread = Spread(*[xp.where(_run.failed(code), np.nan, v) for v in spread])
    times = concatenate([np.zeros((1, 1)), ends * dt * rows[:, -1]])
    rows = concatenate([first[None], rows[:, :-1]])
    return only_lane(
        Trajectory(c, code, times, rows, rows[-1], spread, lost_at, rests, process.name)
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
