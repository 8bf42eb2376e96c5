"""Finding the jumps, kinks and peaks of some functions of time, inside a kernel.

They are spotted on an even grid, and each is then located by zooming in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Array, Function, Scalar
from .step_control import TIME_ROUNDING

CELLS = 8192
MAX_FEATURES = 4096
_BEYOND = 4  # cells outside each end, so that a feature at an end is seen
_ROUNDING = 1e-11  # of a function's size; a second difference has up to a thousandth of this
_ISOLATED = 4  # times the difference two cells away, which a smooth function hardly exceeds
_ZOOM = np.linspace(-1, 1, 35)  # each round keeps four of these gaps
_ROUNDS = 15  # from three cells down to rounding error
_SMOOTH_GRID = 2.0**-26  # of the span: rounding hides a smooth peak's place within this
_PEAK, _TROUGH, _ROUGH = range(3)


class Features(NamedTuple):
    times: Array  # in no order, and infinite after the last
    rough: Array  # whether each is a jump or a kink
    complete: Array
    widths: Array  # for each function, the least time in which it crosses its range without a jump


def find_features(evaluate: Function, first: Scalar, span: Scalar, capacity: int) -> Features:
    """Locate the features of functions, for which `evaluate` gives a row at each time."""
    cell = span / CELLS
    grid = first + (np.arange(-_BEYOND, CELLS + _BEYOND) + 0.5) * cell
    values = evaluate(grid)
    rise = values[1:] - values[:-1]
    steepest = jnp.abs(rise).max(axis=0)
    noise = _ROUNDING * jnp.abs(values).max(axis=0) + 2 * TIME_ROUNDING * grid[-1] / cell * steepest
    bend = jnp.abs(rise[1:] - rise[:-1])
    before, here, after = bend[1:-3], bend[2:-2], bend[3:-1]
    rough = (here > before) & (here >= after)
    rough &= here > _ISOLATED * jnp.minimum(bend[:-4], bend[4:]) + noise
    coming, going = rise[2:-3], rise[3:-2]
    peak, trough = (coming > noise) & (going <= noise), (coming < -noise) & (going >= -noise)
    flags = jnp.stack([peak, trough, rough], axis=1).reshape(len(rough), -1)

    def locate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        pending, last, count, times, kinds = state
        k = jnp.argmax(pending)
        flagged = flags[k] & (np.arange(flags.shape[1]) > last)
        which = jnp.argmax(flagged)
        kind, column = jnp.divmod(which, values.shape[1])
        time = _zoom(lambda t: evaluate(t)[:, column], grid[k + 3], 1.5 * cell, kind)
        grain = _SMOOTH_GRID * span
        time = jnp.where(kind == _ROUGH, time, first + jnp.round((time - first) / grain) * grain)
        more = flagged.sum() > 1
        new = times.at[count].set(time), kinds.at[count].set(kind == _ROUGH)
        return pending.at[k].set(more), jnp.where(more, which, -1), count + 1, *new

    # Where a function is rough, the end of its rise or fall is the same feature again.
    beside = jnp.pad(rough, ((1, 1), (0, 0)))
    smooth_kinds = np.arange(flags.shape[1]) < _ROUGH * values.shape[1]
    beside = jnp.tile(beside[:-2] | rough | beside[2:], 3) & smooth_kinds
    flags &= ~beside
    start = flags.any(axis=1), -1, 0, jnp.full(capacity, np.inf), jnp.zeros(capacity, dtype=bool)
    end = jax.lax.while_loop(lambda state: state[0].any() & (state[2] < capacity), locate, start)
    pending, _, _, times, kinds = end
    slope = jnp.abs(rise)
    steady = jnp.minimum(slope[:-2], slope[2:]).max(axis=0)  # a jump lies in one cell
    widths = jnp.where(steady > noise, cell * jnp.ptp(values, axis=0) / steady, np.inf)
    return Features(times, kinds, ~pending.any(), widths)


def _zoom(function: Callable[[Array], Array], centre: Scalar, reach: Scalar, kind: Array) -> Scalar:
    def narrow(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        times = bracket[0] + bracket[1] * _ZOOM
        values = function(times)
        bend = jnp.abs(values[2:] - 2 * values[1:-1] + values[:-2])
        score = jnp.where(kind == _ROUGH, bend, jnp.where(kind == _PEAK, 1, -1) * values[1:-1])
        return times[1 + jnp.argmax(score)], bracket[1] * 4 / (len(_ZOOM) - 1)

    return jax.lax.fori_loop(0, _ROUNDS, narrow, (centre, reach))[0]
