"""The search for a singular strategy on cycles, tori and chaos, by response surfaces.

A plane is fitted to the gradient in a box around the estimate, and its root is the next
estimate. Residents are added until the root is resolved within the box, and only then does the
box shrink. On a cycle that takes it down to rounding error. Noise has a finish of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from .._engine.lanes import TINY, one_lane, only_lane
from .._numerics.regression import linear_fit
from .._numerics.rprop import Rprop
from .._progress import doing, report
from .._status import Status
from .._types import Traits
from ..model.traits._constraints import project
from ..selection._orbit_jacobian import WIDEST_PROBE
from ._ensemble import Ending, Pool, Sample, Sampler, confirmed, failure_of, open_directions
from ._in_noise import newton_in_noise
from ._optimizer import approach
from ._search import Attempt, Options
from ._steps import distance_run, first_steps, gradient_step

_FEWEST_WINDOWS, _MAX_WINDOWS = 2, 256  # windows of orbit for one resident
_MAX_ENSEMBLE = 1000
_MAX_CLIMBS, _MAX_FITS = 120, 100
_FIRST_WIDTH, _NEARBY_WIDTH = 0.05, 0.01  # of the box, in scales: after a climb, and without one
_RESOLVED = 12  # a root is resolved once the box is this many standard errors wide
_MARGIN = 1.25  # by which the next fit aims to do better than that
_GOAL = 0.3  # of the tolerance; a jagged gradient shows only in a narrow box
_FAR = 1e3  # scales
_FADED = 3, 1e-13  # after so many scales, a gradient this small has only died away
_AT_THE_EDGE = 1e-4  # scales from residents that are lost
_SINGULAR_FIT = 1e-12  # of the largest singular value
_UNEXPLAINED = 0.01  # of the gradient; if the root leaves more, the fit has no slope
# A standard error, in scales, below which there is only rounding or the solver's error.
_EXACT_ON_MAPS, _EXACT_ON_FLOWS = 1e-11, 1e-9


@doing("searching on the attractor")
def search_on_attractor(sampler: Sampler, x: Traits, options: Options) -> Ending:
    """Approach the singular strategy by Rprop or an optimizer, and then close in on it."""
    here, led = sampler.at(x, _FEWEST_WINDOWS), None
    if not here.persists:
        return Ending(here, 0 * x, failure_of(here))
    sampler.move_to(here)
    if options.attempt == Attempt.NEWTON:
        end = _finish(sampler, here, options, _NEARBY_WIDTH, _MAX_FITS // 5)
        return _refined(sampler, end, options.tolerance)
    if options.optimizer is None:
        here, status = _climb(sampler, here)
        if status != Status.CONVERGED:
            return Ending(here, 0 * x, status)
    else:
        led = approach(sampler.c, x, here.regime, options.optimizer)
        sampler.last, sampler.t = led.here.regime, led.here.regime.t
        here = sampler.at(led.x, _FEWEST_WINDOWS)
    end = _finish(sampler, here, options, _FIRST_WIDTH, _MAX_FITS * bool(here.persists))
    if led and not (here.persists and led.has_led_to(end.sample.x, end.error)):
        return end._replace(status=Status.OPTIMIZER_FAILED)
    return _refined(sampler, end, options.tolerance)


def _finish(sampler: Sampler, here: Sample, options: Options, width: float, fits: int) -> Ending:
    if sampler.c.definition.noise is None:
        return close_in(sampler, here, options.tolerance, width, fits)
    return newton_in_noise(sampler, here, options, width, fits)


def _refined(sampler: Sampler, end: Ending, tolerance: float) -> Ending:
    """Look for the exact root that a periodic window within chaos may hold, and confirm the end."""
    if end.status != Status.CONVERGED:
        return end
    regime, c = end.sample.regime, sampler.c
    scale = c.space.scale(end.sample.x)
    if regime.exact and (end.error > (goal := regime.accuracy(c).goal * scale)).any():
        width = np.max(end.error / scale)
        inner = close_in(sampler, end.sample, tolerance, width, _MAX_FITS // 10)
        end = inner if inner.status == Status.CONVERGED and (inner.error < goal).all() else end
        sampler.move_to(end.sample)
    return confirmed(sampler, end.sample, end.error)


def _climb(sampler: Sampler, here: Sample) -> tuple[Sample, Status]:
    c, rprop = sampler.c, first_steps(sampler.c)
    for _ in range(_MAX_CLIMBS):
        x, rprop, overshot = gradient_step(c, here.regime.n, here.x, here.gradient, rprop)
        if overshot:
            break
        new = sampler.at(project(c, x), _FEWEST_WINDOWS)
        scale, run = c.space.scale(here.x), distance_run(c, here.x).max()
        if run > _FAR or (run > _FADED[0] and np.abs(here.gradient * scale).max() < _FADED[1]):
            return here, Status.DIVERGED
        if new.persists:
            sampler.move_to(here := new)
        elif np.abs((new.x - here.x) / scale).max() < _AT_THE_EDGE:
            return new, failure_of(new)
        else:
            rprop = Rprop.begin(rprop.sizes / 4)
    return here, Status.CONVERGED


class _Estimate(NamedTuple):
    shift: Traits  # towards the root
    distance: float  # of the root, in widths of the box
    error: Traits
    sampling_share: float  # of the scatter, as against roughness


def _estimate(centre: Sample, pool: Pool, reach: np.ndarray, back: np.ndarray) -> _Estimate | None:
    if pool.size < len(back) + 3:
        return None
    fit = only_lane(linear_fit(*one_lane((back @ (pool.x - centre.x), reach.T @ pool.gradient))))
    inverse = np.linalg.pinv(fit.slope, rcond=_SINGULAR_FIT)
    root, pull = -inverse @ fit.value, np.abs(fit.value).max()
    if np.abs(fit.slope @ root + fit.value).max() > _UNEXPLAINED * pull:
        root = 2 * fit.value / pull  # just go uphill
    distance = np.abs(root).max()
    place = np.append(1, root / max(distance, 1))
    variance = np.diag(reach @ inverse @ fit.scatter @ inverse.T @ reach.T)
    error = np.sqrt(np.abs(variance * (place @ fit.leverage @ place)))
    share = np.mean(reach.T**2 @ pool.error**2, axis=1).sum() / (np.trace(fit.scatter) + TINY)
    shift = reach @ root * 2 / max(distance, 2)
    return _Estimate(shift[:, None], distance, error[:, None], share)


class _Effort(NamedTuple):
    width: float  # of the box, in scales
    narrowest: float = 0.0  # that roughness has left usable
    windows: int = _FEWEST_WINDOWS
    residents: int = 0  # the fewest to have in the next fit


def close_in(sampler: Sampler, here: Sample, tolerance: float, width: float, fits: int) -> Ending:
    c, error, empty = sampler.c, np.zeros_like(here.x), Pool.empty(len(here.x))
    pool, effort = empty, _Effort(width)
    for _ in range(fits):
        scale = c.space.scale(here.x)
        movable, axes = open_directions(c, here, scale)
        if not axes.shape[1]:
            return Ending(here, 0 * error, Status.CONVERGED)
        reach, back = axes * scale * effort.width, (axes / scale).T / effort.width
        within = np.abs(back @ (pool.x - here.x)).max(axis=0) <= 1
        pool = pool.only(within & np.all((pool.x == here.x) | movable, axis=0))
        pool = pool.plus(sampler.around(here, reach, effort.windows, effort.residents - pool.size))
        found = _estimate(here, pool, reach, back)
        new = found and sampler.at(project(c, here.x + found.shift), _FEWEST_WINDOWS)
        if not (found and new and new.persists):
            effort, pool = effort._replace(width=effort.width / 4), empty
            continue
        sampler.move_to(here := new)
        error, relative = found.error, (found.error / scale).max()
        report(f"searching on the attractor, with a standard error of {error.max():.1g}")
        if found.distance < 1 and relative < (_EXACT_ON_FLOWS if c.continuous else _EXACT_ON_MAPS):
            return Ending(here, error, Status.CONVERGED)
        noisy = here.regime.jagged(c) or pool.noisy.any()
        goal = here.regime.accuracy(c).goal * scale
        excess = np.max(error / (_GOAL * tolerance * scale if noisy else goal))
        following = _next_effort(effort._replace(residents=0), found, pool, relative, excess, noisy)
        if following is None:
            promised = np.all(error <= tolerance * scale)
            status = Status.CONVERGED if excess <= 1 or promised else Status.MAX_STEPS
            return Ending(here, error, status)
        pool, effort = pool if following.windows == effort.windows else empty, following
    return Ending(here, error, Status.MAX_STEPS)


def _next_effort(
    effort: _Effort, found: _Estimate, pool: Pool, error: float, excess: float, noisy: bool
) -> _Effort | None:
    """Plan the next fit, if one could help and is needed. `error` is `excess` times the goal."""
    width, resolving = effort.width, _MARGIN * _RESOLVED * error
    # In noise, a box narrower than the goal calls for would only blur the slope.
    enough = resolving / excess if noisy and excess > 1 else 0.0
    blur = _RESOLVED * error / width
    shortfall = max(blur, excess if width <= _MARGIN * enough else 0.0)
    if shortfall > 1 and pool.size < _MAX_ENSEMBLE and found.distance < 4:  # sample more
        if found.sampling_share < 0.5 or effort.windows == _MAX_WINDOWS:
            return effort._replace(residents=2 * pool.size)
        longer = math.ceil(effort.windows * min((_MARGIN * shortfall) ** 2, 8))
        return effort._replace(windows=min(longer, _MAX_WINDOWS))
    if found.distance > 0.5:  # still on the way
        wider = min(1.5 * width, WIDEST_PROBE)
        return effort._replace(width=wider) if found.distance > 2 else effort
    if blur > 1:  # too rough: a wider box averages over more
        wider = min(2 * width, WIDEST_PROBE)
        return effort._replace(width=wider, narrowest=wider)
    if width <= effort.narrowest or (width < 2 * resolving and excess <= 1):
        return None
    narrower = max(min(resolving, width / 2), width / (3 if noisy else 100))
    return effort._replace(width=max(narrower, enough) if shortfall <= 1 else narrower)
