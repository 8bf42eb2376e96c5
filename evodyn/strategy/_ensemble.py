"""Sampling selection on an ensemble of residents that fluctuate, which are the lanes here."""

from typing import NamedTuple

import numpy as np

from .._engine.lanes import concatenate, lane_count
from .._numerics.linear_algebra import free_axes
from .._progress import doing
from .._status import Status
from .._types import Array, Densities, Traits
from ..ecology._attractor_search import ATTRACTOR_STEPS
from ..ecology._orbit import DEFAULT_WINDOWS
from ..model.community._community import Community
from ..model.traits._constraints import project, slacks
from ..model.traits._switches import BLUR_ON_ORBITS, switches
from ..selection import _orbit_jacobian
from ..selection._orbit_jacobian import mean_gradient, mirrored_pairs, noise_needed, pairs_needed
from ..selection._regime import NEARBY_STEPS, SIGNIFICANT, Regime, Slopes
from ..selection._regimes import AnyAttractor
from ..selection._shifts import Strides
from ._conditions import candidate, net_gradient

_SMOOTH = 1e-5  # of the scale: a root is resolved this well only if the gradient is smooth
_CLEAR_OF_ERROR = 20  # standard errors of the traits, across which the Jacobian is measured
_CONTRARY = 3, 0.003  # residents against the trend that show roughness: their number, and share


class Sample(NamedTuple):
    """Selection on some residents."""

    x: Traits
    regime: Regime
    gradient: Traits
    error: Traits

    @property
    def persists(self) -> Array:
        return ~np.isnan(self.gradient).any(axis=0)

    @property
    def pool(self) -> "Pool":
        kept = np.flatnonzero(self.persists)
        return Pool(self.x, self.gradient, self.error, self.regime.noisy).only(kept)


class Pool(NamedTuple):
    """What a fit needs of many samples."""

    x: Traits
    gradient: Traits
    error: Traits
    noisy: Array

    @classmethod
    def empty(cls, size: int) -> "Pool":
        none = np.zeros((size, 0))
        return cls(none, none, none, np.zeros(0, dtype=bool))

    @property
    def size(self) -> int:
        return len(self.noisy)

    def only(self, which: Array) -> "Pool":
        return Pool(*[values[..., which] for values in self])

    def plus(self, other: "Pool") -> "Pool":
        return Pool(*[np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)])


class Sampler:
    """Measures selection on the attractor that continues the last one."""

    def __init__(self, c: Community, start: Regime) -> None:
        self.c = c.uncorrelated().with_blur(BLUR_ON_ORBITS if switches(c).anywhere else 0.0)
        self.last: Regime = AnyAttractor.of(start)
        self.t = start.t
        self.rng = np.random.default_rng([c.seed.item(), 1])
        self.history = Pool.empty(len(c.x0))
        self.strides = Strides.none(c.n0, c.x0)
        self.visited: tuple[Densities, Traits] | None = None

    def at(self, x: Traits, windows: int, steps: int = NEARBY_STEPS, sharing: int = 1) -> Sample:
        """Measure each lane. No draw of the noise is used twice, but by lanes that are `sharing`.

        Those come in that many runs of equal length, each of which meets the same draws.
        """
        c, t = self.c, self.t
        if c.definition.noise is not None:
            span, count = noise_needed(c, self.last, steps, windows), lane_count(x) // sharing
            t, self.t = t + span * np.tile(np.arange(count), sharing), t + span * count
        regime = self.last.but(t=t).settle_near(c, self.last.n, x, steps)
        found = mean_gradient(c, x, regime, windows)
        return Sample(x, found.end, found.mean, found.error)

    def move_to(self, sample: Sample) -> None:
        here = sample.regime.spread(self.c, sample.x, 1).mean[: len(self.c.n0)], sample.x
        if self.visited:
            old = self.last.n, self.visited[1]
            self.strides = self.strides.after(self.c, old, here, self.visited[0])
        self.last, self.visited = sample.regime, here
        if self.c.definition.noise is None:
            self.t = sample.regime.t

    def around(self, centre: Sample, reach: np.ndarray, windows: int, at_least: int = 0) -> Pool:
        """Sample mirrored pairs, within the box whose half-edges are the columns of `reach`.

        Those that do not persist are left out.
        """
        count = reach.shape[1]
        pairs = max(pairs_needed(centre.regime.accuracy(self.c), count), at_least // 2)
        x = project(self.c, centre.x + reach @ mirrored_pairs(self.rng, count, pairs))
        found = self.at(x, windows, _orbit_jacobian.settling_steps(centre.regime).item()).pool
        self.history = self.history.plus(found)
        return found


@doing("measuring the selection Jacobian")
def measure_slopes(sampler: Sampler, centre: Sample, error: Traits) -> Slopes:
    """Measure the gradient and its derivatives. `error` is that of the traits themselves."""
    c, scale = sampler.c, sampler.c.space.scale(centre.x)
    slopes = centre.regime.slopes(c, centre.x, _CLEAR_OF_ERROR * np.max(error / scale))
    found = error * (c.definition.noise is None)
    roughness = _roughness(centre, sampler.history, slopes.jacobian[..., 0], found, scale)
    # A search has shown the gradient to change sign here, though it may do so by a jump.
    doubt = np.hypot(centre.error, centre.gradient * (error > 0))
    slopes = slopes._replace(gradient=centre.gradient, gradient_error=doubt)
    return slopes._replace(roughness=np.array([roughness]))


def _roughness(centre: Sample, seen: Pool, jacobian: Array, error: Traits, scale: Traits) -> float:
    """Say how far off there are still residents whose gradient is clearly against the trend."""
    if np.max(error / scale) <= _SMOOTH:
        return 0.0
    shifts, weight = seen.x - centre.x, scale * (error > 0)
    trend = jacobian @ shifts * weight
    agreement = np.sum(trend * seen.gradient * scale, axis=0)
    noise = np.sqrt(np.mean((seen.error * weight) ** 2, axis=1).sum())
    distance = np.abs(shifts).max(axis=0)
    contrary = agreement < -SIGNIFICANT * noise * np.linalg.norm(trend, axis=0)
    contrary &= distance > (SIGNIFICANT + 1) * error.max() + _SMOOTH / 10
    common = contrary.sum() >= max(_CONTRARY[0], _CONTRARY[1] * seen.size)
    return float(np.quantile(distance[contrary], 0.9)) if common else 0.0


class Ending(NamedTuple):
    sample: Sample
    error: Traits  # the standard error of its traits
    status: Status


def failure_of(sample: Sample) -> Status:
    """Give the status of residents on which selection could not be measured."""
    return Status(sample.regime.code.item() or Status.NON_FINITE)


def open_directions(c: Community, here: Sample, units: Traits) -> tuple[np.ndarray, np.ndarray]:
    """Find the traits that selection can move, and axes that keep to simplexes and constraints."""
    x, n, limits = here.x, here.regime.n, slacks(c, here.x)
    z = candidate(c, n, x, here.gradient, limits)
    limits = limits._replace(normals=limits.normals * (z.multipliers > 0)[:, None])
    net = net_gradient(c, z, here.gradient, limits)
    pressed = ((x <= c.space.low) & (net < 0)) | ((x >= c.space.high) & (net > 0))
    movable = c.space.free(n) & ~pressed
    rows = concatenate([limits.normals, c.layout.simplex_rows]) * units
    return movable, free_axes(movable[:, 0], rows[..., 0])


def confirmed(sampler: Sampler, here: Sample, error: Traits) -> Ending:
    """Measure once more, for long enough to name the attractor."""
    here = sampler.at(here.x, DEFAULT_WINDOWS, ATTRACTOR_STEPS)
    if here.persists and here.regime.usable and here.regime.code != Status.EXTINCT:
        return Ending(here, error, Status.CONVERGED)
    return Ending(here, error, failure_of(here))
