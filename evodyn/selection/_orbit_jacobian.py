"""The selection Jacobian where the residents fluctuate.

Autodiff through a chaotic orbit explodes, so nearby residents are settled, and a plane is fitted to
their gradients. Its residuals include the gradient's roughness as well as sampling noise.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import for_columns, iterate, when
from .._engine.lanes import concatenate, total, xp
from .._numerics.linear_algebra import diagonal, free_axes, product, transpose
from .._numerics.regression import linear_fit
from .._types import Array, Densities, Scalar, Traits
from ..ecology._attractor_search import attractor_near, find_attractor
from ..ecology._densities import reintroduce
from ..ecology._kernels import WINDOW
from ..ecology._long_run import LongRun
from ..ecology._orbit import Average, Measure, averaged
from ..ecology._schedule import memory_factor
from ..model.community._community import Community
from ..model.traits._constraints import project
from ._fitness import gradient_on
from ._regime import NEARBY_STEPS, Accuracy, Regime

WIDEST_PROBE = 0.2  # in scales; the gradient is hardly linear beyond it
PATH_WINDOWS = 8  # of orbit, in each measurement along a path
_ROUGH_PROBE = 0.03  # a single difference on an open orbit must stand clear of the noise
_LEAST_WIDENED = 2e-3  # a probe that was too narrow on a cycle has met something rougher
_WINDOWS, _TRIES = 4, 4
_GOOD_ENOUGH = 0.1  # of its largest entry: the probe widens until the standard error is this small


def on_attractor(c: Community, n: Densities, x: Traits, t: Any, steps: Any) -> LongRun:
    """Follow the populations, for as long as no evolving morph dies out."""
    return find_attractor(c, n, x, t, steps, ~c.bystanders)


def mean_gradient(c: Community, x: Traits, long_run: LongRun, windows: Any) -> Average:
    """Average the selection gradient. It is NaN where the residents do not persist."""

    def measure(c: Community, x: Traits, long_run: LongRun) -> Average:
        return averaged(c, x, long_run, Measure(gradient_on, (len(x),)), windows)

    nothing = Average(np.nan * x, np.nan * x, long_run)
    return when(long_run.closed | long_run.fluctuates, measure, (c, x, long_run), nothing)


def noise_needed(c: Community, regime: LongRun, steps: Any, windows: int) -> Scalar:
    """Give the time for which one resident draws noise, so that the next can have its own."""
    draws = (2 * steps + windows * WINDOW) * memory_factor(c) * regime.factor
    return draws * (c.definition.noise is not None)


def _axes(c: Community, x: Traits) -> Array:
    """Give directions, one scale long, that span the smooth traits and keep the simplexes' sums."""
    axes = free_axes(~c.layout.discrete, c.layout.simplex_rows[..., 0])
    return axes[..., None] * c.space.scale(x)[:, None]


def _neighbour(
    windows: int, c: Community, last: LongRun, steps: Array, x: Traits, delay: Scalar
) -> tuple[Traits, Traits]:
    # The derivative is that of this cycle, even where it is about to lose its stability.
    x, last = project(c, x), last.but(t=last.t + delay)
    near = attractor_near(c, last, reintroduce(c, last.n), x, on_attractor, steps, False)
    return x, mean_gradient(c, x, near, windows).mean


def _plane(
    c: Community, x: Traits, reach: Array, places: Array, gradients: Array
) -> tuple[Array, Array]:
    """Fit in the units of the columns of `reach`. Give the Jacobian and its standard error."""
    scaled = reach / c.space.scale(x)[:, None]
    back = transpose(scaled / total(scaled**2)) / c.space.scale(x)
    fit = linear_fit(product(back, places - x[:, None]), gradients)
    spread = total(back * product(fit.leverage[1:, 1:], back))
    return product(fit.slope, back), xp.sqrt(xp.abs(diagonal(fit.scatter)[:, None] * spread))


def rough_jacobian(c: Community, x: Traits, regime: Regime, gradient: Traits) -> Array:
    """Take one neighbour along each axis, beside the residents whose `gradient` is known."""
    reach = _axes(c, x) * xp.where(regime.exact, regime.accuracy(c).probe, _ROUGH_PROBE)
    if not reach.shape[1]:
        return np.zeros((len(x), len(x), 1))
    ahead = x[:, None] + reach
    outside = ((ahead > c.space.high[:, None]) | (ahead < c.space.low[:, None])).any(axis=0)
    measure = functools.partial(_neighbour, PATH_WINDOWS)
    wanted = x[:, None] + xp.where(outside, -reach, reach)
    places, gradients = for_columns(measure, (c, regime.plain, NEARBY_STEPS), wanted, 0 * reach[0])
    places = concatenate([x[:, None], places], 1)
    gradients = concatenate([gradient[:, None], gradients], 1)
    return _plane(c, x, reach, places, gradients)[0]


def mirrored_pairs(rng: np.random.Generator, size: int, pairs: int) -> np.ndarray:
    """Scatter points in the unit box, each with its mirror image. They are the columns."""
    offsets = (rng.uniform(0.1, 1, (pairs, size)) * rng.choice([-1, 1], (pairs, size))).T
    return np.hstack([offsets, -offsets])


def pairs_needed(accuracy: Accuracy, size: int) -> int:
    return int(np.max(accuracy.pairs_per_trait * size + accuracy.spare_pairs))


def settling_steps(regime: Regime) -> Array:
    """Allow little time in chaos and noise, since a time average needs no name for its orbit."""
    return xp.where(regime.noisy, WINDOW, NEARBY_STEPS)


class Jacobian(NamedTuple):
    value: Array
    error: Array
    probe: Scalar  # for the next try
    tries: Array  # that are left


def _try(offsets: np.ndarray, c: Community, x: Traits, regime: Regime, last: Jacobian) -> Jacobian:
    reach, steps, count = _axes(c, x) * last.probe, settling_steps(regime), offsets.shape[1]
    # A mirrored pair shares its noise, which then cancels from the difference.
    pair = np.arange(count)[:, None] % (count // 2)
    delays = noise_needed(c, regime, steps, _WINDOWS) * (pair + count * last.tries)
    wanted = x[:, None] + product(reach, offsets[..., None])
    measure = functools.partial(_neighbour, _WINDOWS)
    found = for_columns(measure, (c, regime.plain, steps), wanted, delays)
    places, gradients = ((v - xp.roll(v, count // 2, axis=1)) / 2 for v in found)
    value, error = _plane(c, x, reach, x[:, None] + places, gradients)
    error = error * 2**0.5  # each difference was counted twice
    lost = xp.isnan(error).any(axis=(0, 1))
    good = error.max(axis=(0, 1)) <= _GOOD_ENOUGH * xp.abs(value).max(axis=(0, 1))
    probe = xp.where(lost, last.probe / 4, xp.clip(3 * last.probe, _LEAST_WIDENED, WIDEST_PROBE))
    error = xp.where(lost, last.error, error)
    return Jacobian(xp.where(lost, np.nan, value), error, probe, xp.where(good, 0, last.tries - 1))


def fitted_jacobian(c: Community, x: Traits, regime: Regime, least_probe: Scalar) -> Jacobian:
    """Take enough neighbours, far enough apart, for a standard error that a verdict can bear."""
    accuracy, size, zeros = regime.accuracy(c), _axes(c, x).shape[1], np.zeros((len(x), len(x), 1))
    offsets = mirrored_pairs(np.random.default_rng(0), size, pairs_needed(accuracy, size))
    first = Jacobian(zeros, zeros, xp.maximum(accuracy.probe, least_probe), _TRIES * bool(size))
    return iterate(functools.partial(_try, offsets), lambda j: j.tries > 0, (c, x, regime), first)
