"""One step of extrapolated linearly implicit Euler (Deuflhard 1985), outside a kernel.

Its sequences of substeps are independent, so they run side by side as lanes. That pays where each
evaluation is a call from Python; `stiff.py` takes them in turn, inside a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engine.drivers import Context, iterate
from ..._engine.lanes import lane_count, take_lanes, total, with_lanes, xp
from ..._types import Array, Function, Scalar
from ..linear_algebra import apply, identity, solve

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 6.0


class _Sequence(NamedTuple):
    change: Array
    left: Array  # substeps


def extrapolated_step(
    field: Function, context: Context, slope: Array, jacobian: Array, length: Scalar, order: int
) -> tuple[Array, Array]:
    """Give the change over a step, to this order and to the one below.

    `field(*context, change)` is the rate that far from the start, where it is `slope`.
    """
    lanes = lane_count((context, slope, jacobian, length))
    source, counts = np.tile(np.arange(lanes), order), np.repeat(np.arange(1, order + 1), lanes)
    context, slope, jacobian, length = take_lanes((context, slope, jacobian, length), source)
    substep, units = length / counts, identity(len(slope))
    damped = solve(units - substep * jacobian, with_lanes(units, len(counts))) * substep

    def advance(context: Context, damped: Array, s: _Sequence) -> _Sequence:
        return _Sequence(s.change + apply(damped, field(*context, s.change)), s.left - 1)

    first = _Sequence(apply(damped, slope), counts - 1)
    ends = iterate(advance, lambda s: s.left > 0, (context, damped), first).change
    ends = ends.reshape(len(slope), order, lanes).swapaxes(0, 1)
    best, lower = (extrapolation_weights(first, order)[:, None, None] for first in (1, 2))
    return total(best * ends), total(lower * ends[1:])


def extrapolation_weights(first: int, last: int) -> np.ndarray:
    """Give Lagrange's weights for the limit of runs with `first` to `last` substeps."""
    counts = range(first, last + 1)
    return np.array([math.prod(j / (j - k) for k in counts if k != j) for j in counts])


def step_factor(error: Scalar, order: int) -> Scalar:
    """Give the factor for a step whose error, of this order, was this share of the tolerance."""
    return xp.minimum(xp.maximum(_SAFETY * error ** (-1 / order), _LEAST_FACTOR), _MOST_FACTOR)
