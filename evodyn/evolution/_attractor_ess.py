"""The search for a singular strategy on cycles, tori, chaos and noise.

A line is fitted to the gradient in a window around the estimate, and its root is the next
estimate. Residents are added until the root is known to a twelfth of the window, and only then
does the window shrink. On a cycle that takes it down to rounding error.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._numerics.kernel import kernel
from .._status import Status
from .._types import Traits
from ..ecology._attractor_search import DEFAULT_STEPS
from ..model._community import Community
from ..selection import _ascent
from ._conditions import candidate, normals
from ._ensemble import Sample, Sampler, free_axes, linear_fit, project, scale_of
from ._steps import distance_run, first_steps, gradient_step

_MAX_BLOCKS = 256
_MAX_ENSEMBLE = 1000
_MAX_FITS = 100
_WIDEST = 0.2

_gradient_step = kernel(gradient_step)
_distance_run = kernel(distance_run)


@kernel
def _first_optimiser(c: Community) -> Any:
    return _ascent.begin(first_steps(c))


@kernel
def _directions(c: Community, n: Array, x: Traits, gradient: Traits) -> tuple[Array, Array]:
    """Which traits selection can move, and the constraints that it presses against."""
    z, free = candidate(c, n, x, gradient), c.free(n)
    walls = normals(c, x) * (z.forces > 0)[:, None]
    net = gradient + z.forces @ walls - z.levels @ c.layout.simplex_rows
    pressed = ((x <= c.tiled("low")) & (net < 0)) | ((x >= c.tiled("high")) & (net > 0))
    return free & ~pressed, walls


def _climb(sampler: Sampler, here: Sample) -> tuple[Sample, Status]:
    c = sampler.c
    optimiser = _first_optimiser(c)
    for _ in range(120):
        x, optimiser, overshot = _gradient_step(c, here.regime.n, here.x, here.gradient, optimiser)
        if overshot:
            break
        new = sampler.at(project(c, x), 2)
        scale, run = scale_of(c, here.x), _distance_run(c, here.x)
        if run.max() > 1e3 or (run.max() > 3 and np.abs(here.gradient * scale).max() < 1e-13):
            return here, Status.DIVERGED
        if new.persists:
            here = new
            sampler.move_to(new)
        elif np.abs((new.x - here.x) / scale).max() < 1e-4:
            return new, _why(new)
        else:
            optimiser = _ascent.begin(optimiser.step_sizes / 4)
    return here, Status.CONVERGED


def _why(sample: Sample) -> Status:
    return Status(int(sample.regime.code) or Status.NON_FINITE)


class Estimate(NamedTuple):
    shift: np.ndarray  # of the traits, towards the root
    reach: float  # how far off the root is, in windows
    error: np.ndarray
    sampling_share: float  # of the scatter, as against roughness


def _estimate(
    centre: Sample, samples: list[Sample], reach: np.ndarray, back: np.ndarray
) -> Estimate | None:
    if not samples:
        return None
    fit = linear_fit(
        np.array([(s.x - centre.x) @ back for s in samples]),
        np.array([s.gradient @ reach for s in samples]),
    )
    if fit is None:
        return None
    inverse = np.linalg.pinv(fit.slope, rcond=1e-12)
    root = -inverse @ fit.value
    distance = np.abs(root).max()
    if np.abs(fit.slope @ root + fit.value).max() > 0.01 * np.abs(fit.value).max():
        root, distance = 2 * fit.value / np.abs(fit.value).max(), 2.0  # no slope, so just go uphill
    place = np.append(1, root / max(distance, 1))
    covariance = (
        reach @ inverse @ fit.scatter @ inverse.T @ reach.T * (place @ fit.leverage @ place)
    )
    sampling = np.mean([s.error**2 @ reach**2 for s in samples], axis=0).sum()
    share = sampling / (np.trace(fit.scatter) + 1e-300)
    return Estimate(
        reach @ root * 2 / max(distance, 2), distance, np.sqrt(np.abs(np.diag(covariance))), share
    )


def _close_in(
    sampler: Sampler, here: Sample, tolerance: float, width: float, fits: int
) -> tuple[Sample, np.ndarray, bool]:
    c, error = sampler.c, np.zeros(len(here.x))
    narrowest, blocks, wanted = 0.0, 2, 0
    pool: list[Sample] = []
    for _ in range(fits):
        scale = scale_of(c, here.x)
        movable, walls = _directions(c, here.regime.n, here.x, here.gradient)
        axes = free_axes(movable, np.vstack([walls, c.layout.simplex_rows]) * scale)
        if not axes.shape[1]:
            return here, 0 * error, True
        reach, back = axes * scale[:, None] * width, axes / scale[:, None] / width
        pool = [
            s
            for s in pool
            if np.abs((s.x - here.x) @ back).max() <= 1 and np.all((s.x == here.x) | movable)
        ]
        pool += sampler.around(here, reach, blocks, wanted - len(pool))
        found = _estimate(here, pool, reach, back)
        new = found and sampler.at(project(c, here.x + found.shift), 2)
        if not (found and new and new.persists):
            width, pool = width / 4, []
            continue
        here, error, wanted = new, found.error, 0
        sampler.move_to(new)
        relative, noisy = (error / scale).max(), here.noisy or any(s.noisy for s in pool)
        goal = tolerance / 2 if noisy else 1e-8 if here.regime.closed else 1e-5
        if found.reach < 1 and relative < (1e-9 if c.continuous else 1e-11):
            return here, error, True
        if 12 * relative > width and len(pool) < _MAX_ENSEMBLE and found.reach < 4:
            longer = found.sampling_share > 0.5 and blocks < _MAX_BLOCKS
            blocks, pool, wanted = (4 * blocks, [], 0) if longer else (blocks, pool, 2 * len(pool))
        elif found.reach > 0.5:
            width = min(1.5 * width, _WIDEST) if found.reach > 2 else width
        elif 12 * relative > width:  # too rough to resolve: a wider window averages over more
            width = narrowest = min(2 * width, _WIDEST)
        elif width <= narrowest:
            return here, error, bool(np.all(error <= tolerance * np.maximum(scale / 10, 1)))
        elif width < 30 * relative and np.all(error <= goal * np.minimum(scale, 1)):
            return here, error, True
        else:
            width = max(min(15 * relative, width / 2), width / (3 if noisy else 100))
    return here, error, False


def search_on_attractor(
    sampler: Sampler, x: Any, tolerance: float
) -> tuple[Sample, np.ndarray, Status]:
    """The residents at the singular strategy, the standard error of its traits, and a status."""
    here, error = sampler.at(x, 2), np.zeros(len(x))
    if not here.persists:
        return here, error, _why(here)
    sampler.move_to(here)
    here, code = _climb(sampler, here)
    if code != Status.CONVERGED:
        return here, error, code
    here, error, found = _close_in(sampler, here, tolerance, 0.05, _MAX_FITS)
    if not found:
        return here, error, Status.MAX_STEPS
    if (
        here.regime.closed and error.max() > 1e-8
    ):  # in a periodic window, which may hold an exact root
        inner, fine, found = _close_in(
            sampler, here, tolerance, np.max(error / scale_of(sampler.c, here.x)), 10
        )
        here, error = (inner, fine) if found and fine.max() < 1e-8 else (here, error)
        sampler.move_to(here)
    here = sampler.at(here.x, 32, DEFAULT_STEPS)
    if here.persists and here.regime.usable and here.regime.code != Status.EXTINCT:
        return here, error, Status.CONVERGED
    return here, error, _why(here)
