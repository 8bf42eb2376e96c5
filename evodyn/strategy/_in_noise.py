"""Closing in on a singular strategy in noise, by Newton's method on ever longer samples.

The gradient is measured at the estimate itself, in replicates with noise of their own. So their
scatter is its error, and no curvature can bias it. The Jacobian comes from residents on either side
that share their noise. The last step is one that a fresh sample could not tell from none.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.lanes import TINY, take_lanes
from .._progress import report
from .._status import Status
from .._types import Array, Traits
from ..ecology._kernels import WINDOW
from ..ecology._schedule import memory_factor
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..selection._orbit_jacobian import WIDEST_PROBE
from ..selection._regime import SIGNIFICANT
from ._ensemble import Ending, Sample, Sampler, failure_of, open_directions
from ._search import Attempt, Options

_REPLICATES, _JACOBIAN_REPLICATES = 24, 8
_MOST_WINDOWS = 2048  # of one replicate, at a factor of one
_GROWTH = 16  # of the sample, at most, from one step to the next
_GOAL = 0.7  # the share of the tolerance that is aimed for
_FIRST_PROBE = 0.01  # in scales
_RESOLVED = 0.25  # the relative error of the Jacobian, at which it can scale a standard error
_NEAR_A_BOUND = 3  # a gradient may blow up at a bound, so no unit is more than so many clearances
_LINEAR = 0.02  # of that unit: an error over which the gradient is straight
_TO_THE_BOUND = 0.75  # the share of the way that a step may cover
_LANDING = 1e-5  # scales: from this close, a step towards a bound ends on it
_ON_A_BOUND_WINDOWS = 16  # that confirm selection against it, which a rare event may reverse
_LONGEST_STEP = 0.5  # in scales
_SINGULAR = 1e-9  # of the largest singular value
_UNEXPLAINED = 0.01  # of the gradient; if Newton's step leaves more, the Jacobian has no say
_BACKWARDS = -0.9  # the cosine between a step and selection
_LEAST_ERROR = {False: 1e-10, True: 1e-7}  # in scales, of a map and of a flow: the solver's own


class _Effort(NamedTuple):
    radius: float  # of a step, in scales
    probe: float = _FIRST_PROBE
    windows: int = 1
    jacobian_windows: int = 1


class _Step(NamedTuple):
    shift: Traits
    error: Traits  # of where it leads
    resolved: bool  # whether the Jacobian is known well enough
    to_a_root: bool  # or else it only goes uphill


def _units(c: Community, x: Traits) -> Traits:
    clearance, scale = np.minimum(x - c.space.low, c.space.high - x), c.space.scale(x)
    return np.where(clearance > 0, np.minimum(_NEAR_A_BOUND * clearance, scale), scale)


def _replicated(sampler: Sampler, x: Traits, windows: int) -> tuple[Sample, Array]:
    """Measure the gradient in replicates. Give their mean, and those that persist as columns."""
    found = sampler.at(np.repeat(x, _REPLICATES, axis=1), windows, WINDOW)
    kept = found.gradient[:, found.persists]
    # Residents that often die out are on their way out, and the survivors are no fair sample.
    persists = kept.shape[1] > _REPLICATES / 2
    one = take_lanes(found, np.array([np.argmax(found.persists == persists)]))
    if not persists:
        return one, kept
    error = kept.std(axis=1, ddof=1, keepdims=True) / np.sqrt(kept.shape[1])
    return one._replace(gradient=kept.mean(axis=1, keepdims=True), error=error), kept


def _jacobians(sampler: Sampler, x: Traits, reach: Array, effort: _Effort) -> Array:
    """Give replicates of the Jacobian on a first axis, in the units of the columns of `reach`."""
    count = reach.shape[1]
    places = project(sampler.c, x + effort.probe * np.hstack([reach, -reach]))
    lanes = np.repeat(places, _JACOBIAN_REPLICATES, axis=1)
    found = sampler.at(lanes, effort.jacobian_windows, WINDOW, sharing=2 * count)
    above, below = (reach.T @ found.gradient).reshape(count, 2, count, -1).swapaxes(0, 1)
    spans = np.linalg.pinv(reach) @ (places[:, :count] - places[:, count:])
    slopes = np.moveaxis(above - below, -1, 0) @ np.linalg.pinv(spans)
    return slopes[np.isfinite(slopes).all(axis=(1, 2))]


def _newton_step(gradients: Array, jacobians: Array, reach: Array, follows: bool) -> _Step:
    """Step to the root of the mean gradient. If it `follows` selection, that is never backwards."""
    gradients, jacobian = reach.T @ gradients, jacobians.mean(axis=0)
    pull, inverse = gradients.mean(axis=1), np.linalg.pinv(jacobian, rcond=_SINGULAR)
    doubt = np.sqrt(np.mean((inverse @ (jacobians - jacobian)) ** 2, axis=0) / (len(jacobians) - 1))
    shifts = -reach @ inverse @ gradients
    error = shifts.std(axis=1, ddof=1, keepdims=True) / np.sqrt(shifts.shape[1])
    root, noise = -inverse @ pull, gradients.std(axis=1, ddof=1) / np.sqrt(gradients.shape[1])
    unexplained = (
        np.abs(jacobian @ root + pull) > _UNEXPLAINED * np.abs(pull).max() + SIGNIFICANT * noise
    )
    backwards = root @ pull < _BACKWARDS * np.linalg.norm(root) * np.linalg.norm(pull)
    resolved = bool(np.linalg.norm(doubt, 2) < _RESOLVED)
    clear = (np.abs(pull) > SIGNIFICANT * noise).any()
    if unexplained.any() or (clear and backwards and (follows or not resolved)):
        return _Step(reach @ pull[:, None] / np.abs(pull).max(), error, resolved, False)
    return _Step(shifts.mean(axis=1, keepdims=True), error, resolved, True)


def _kept_inside(c: Community, x: Traits, shift: Traits, radius: float) -> Traits:
    scale = c.space.scale(x)
    shift = shift * min(1.0, radius / (np.abs(shift / scale).max() + TINY))
    room = np.where(shift > 0, c.space.high - x, x - c.space.low)
    lands = (room < _LANDING * scale) & (np.abs(shift) > room)
    shift = np.sign(shift) * np.where(lands, room, np.minimum(np.abs(shift), _TO_THE_BOUND * room))
    return project(c, c.layout.normalised(x + shift))


def newton_in_noise(
    sampler: Sampler, here: Sample, options: Options, radius: float, steps: int
) -> Ending:
    """Go on from a sample near the singular strategy, until its standard error is small enough."""
    c, x, error, effort = sampler.c, here.x, 0 * here.x, _Effort(2 * radius)
    most = max(_MOST_WINDOWS // int(here.regime.factor.item() * np.max(memory_factor(c))), 2)
    last_shift = 0 * x
    for _ in range(steps):
        new, gradients = _replicated(sampler, x, effort.windows)
        if not new.persists:
            if np.array_equal(x, here.x):
                return Ending(new, error, failure_of(new))
            x, effort = (x + here.x) / 2, effort._replace(radius=effort.radius / 4)
            continue
        sampler.move_to(here := new)
        scale, units = c.space.scale(x), _units(c, x)
        reach = open_directions(c, here, units)[1] * units
        if not reach.shape[1]:
            if effort.windows >= min(_ON_A_BOUND_WINDOWS, most):
                return Ending(here, 0 * x, Status.CONVERGED)
            effort = effort._replace(windows=min(_ON_A_BOUND_WINDOWS, most))
            continue
        if len(jacobians := _jacobians(sampler, x, reach, effort)) < _JACOBIAN_REPLICATES / 2:
            effort = effort._replace(probe=effort.probe / 4)
            continue
        step = _newton_step(gradients, jacobians, reach, options.attempt != Attempt.NEWTON)
        error = np.hypot(
            step.error, _LEAST_ERROR[c.continuous] * scale * reach.any(axis=1)[:, None]
        )
        report(f"searching in noise, with a standard error of {error.max():.1g}")
        arrived = step.to_a_root and np.all(np.abs(step.shift) <= SIGNIFICANT * error)
        excess = np.max(error / np.minimum(_GOAL * options.tolerance * scale, _LINEAR * units))
        x = _kept_inside(c, x, step.shift, effort.radius)
        promised = step.resolved and np.all(error <= options.tolerance * scale)
        spent = effort.windows == most and (step.resolved or effort.jacobian_windows == most)
        if arrived and ((step.resolved and excess <= 1) or spent):
            return Ending(
                here._replace(x=x), error, Status.CONVERGED if promised else Status.MAX_STEPS
            )
        turned = np.sum(step.shift * last_shift / scale**2) < 0
        effort, last_shift = _next_effort(effort, step, arrived * excess, turned, most), x - here.x
    return Ending(here, error, Status.MAX_STEPS)


def _next_effort(effort: _Effort, step: _Step, excess: float, turned: bool, most: int) -> _Effort:
    """Plan the next step. `excess` is the error over its goal, or zero while still on the way."""
    if not step.resolved:  # rare events need a longer sample, and chaos a wider probe
        probe, longer = min(2 * effort.probe, WIDEST_PROBE), min(4 * effort.jacobian_windows, most)
        if excess or turned:
            effort = effort._replace(probe=probe, jacobian_windows=longer)
    if excess:
        longer = math.ceil(effort.windows * np.clip((excess / _GOAL**0.5) ** 2, 1, _GROWTH))
        return effort._replace(windows=min(max(longer, effort.jacobian_windows), most))
    return effort._replace(radius=min(effort.radius * (0.5 if turned else 1.5), _LONGEST_STEP))
