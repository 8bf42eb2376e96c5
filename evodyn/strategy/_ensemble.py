"""Measuring selection, and how it varies with the resident traits, on a fluctuating attractor.

Autodiff through a chaotic orbit explodes, so the response is fitted to an ensemble of residents,
which are the lanes here. The fit's residuals include its roughness as well as sampling noise.
"""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import lane_count
from .._progress import doing
from .._status import IRREGULAR
from .._types import Array, Traits
from ..ecology._densities import reintroduce
from ..ecology._kernels import WINDOW
from ..ecology._long_run import Regime
from ..ecology._orbit import DEFAULT_WINDOWS, averaged
from ..ecology._residents import relocate
from ..ecology._schedule import memory_factor
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..model.traits._switches import BLUR_ON_ORBITS, switches
from ..selection._fitness import gradient_and_hessian_on, gradient_on
from ._freedom import SIGNIFICANT, Slopes

WIDEST = 0.2  # window of traits, in scales; the response is hardly linear beyond it
_STEPS = 16 * WINDOW  # to settle on the attractor, from that of nearby residents
# Half-widths for the Jacobian: as narrow as the accuracy of the gradient allows.
_ON_CYCLES, _ON_TORI, _IN_NOISE = 1e-4, 2e-3, 0.02
_JACOBIAN_ERROR = 0.1  # of its largest entry; the window widens until that is reached
_SMOOTH = 1e-5  # of the scale: a root is resolved this well only if the gradient is smooth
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
    def noisy(self) -> bool:
        return bool(np.any(IRREGULAR.has(self.regime.kind)))

    @property
    def pool(self) -> "Pool":
        kept = np.flatnonzero(self.persists)
        noisy = IRREGULAR.has(self.regime.kind)
        return Pool(self.x, self.gradient, self.error, noisy).only(kept)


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
        self.last, self.t = start, start.t
        self.rng = np.random.default_rng([c.seed.item(), 1])
        self.history = Pool.empty(len(c.x0))

    def at(self, x: Traits, windows: int, steps: int = _STEPS) -> Sample:
        c, t = self.c, self.t
        if c.definition.noise is not None:  # no draw of the noise is used twice
            span = (steps + windows * WINDOW) * memory_factor(c)
            t, self.t = t + span * np.arange(lane_count(x)), t + span * lane_count(x)
        regime = relocate(c, self.last.but(t=t), reintroduce(c, self.last.n), x, "attractor", steps)

        def measure(x: Traits, regime: Regime) -> tuple[Traits, Traits, Regime]:
            return averaged(c, x, regime, gradient_on, (len(x),), windows)

        nothing = np.nan * x, np.nan * x, regime
        gradient, error, regime = when(
            regime.closed | regime.fluctuates, measure, (x, regime), nothing
        )
        return Sample(x, regime, gradient, error)

    def move_to(self, sample: Sample) -> None:
        self.last = sample.regime
        if self.c.definition.noise is None:
            self.t = sample.regime.t

    def around(self, centre: Sample, reach: np.ndarray, windows: int, at_least: int = 0) -> Pool:
        """Residents in mirrored pairs, within the box whose half-edges are the columns of `reach`.

        Those that do not persist are left out.
        """
        count = reach.shape[1]
        pairs = count + 2 if centre.regime.closed else 2 * count + (30 if centre.noisy else 10)
        size = (max(pairs, at_least // 2), count)
        offsets = reach @ (self.rng.uniform(0.1, 1, size) * self.rng.choice([-1, 1], size)).T
        steps = WINDOW if centre.noisy else _STEPS  # a time average needs no name for its orbit
        found = self.at(
            project(self.c, centre.x + np.hstack([offsets, -offsets])), windows, steps
        ).pool
        self.history = self.history.plus(found)
        return found


class Fit(NamedTuple):
    value: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray  # the covariance of the residuals
    leverage: np.ndarray


def linear_fit(offsets: np.ndarray, values: np.ndarray) -> Fit | None:
    """Ordinary least squares. Both have one column for each sample."""
    design = np.column_stack([np.ones(offsets.shape[1]), offsets.T])
    spare = len(design) - design.shape[1]
    if spare < 2:
        return None
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values.T
    residuals = values.T - design @ coefficients
    scatter = residuals.T @ residuals / spare
    return Fit(coefficients[0], coefficients[1:].T, scatter, inverse @ inverse.T)


def free_axes(movable: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the movable traits, less the directions of the rows."""
    axes = np.eye(len(movable))[:, movable]
    if not len(rows) or not movable.any():
        return axes
    return axes @ np.linalg.svd(rows @ axes)[2][np.linalg.matrix_rank(rows @ axes) :].T


@doing("measuring the selection Jacobian")
def measure_slopes(sampler: Sampler, centre: Sample, error: Traits) -> Slopes:
    """The gradient and its derivatives. `error` is that of the traits themselves."""
    c, size = sampler.c, len(centre.x)
    sampler.move_to(centre)
    scale = c.space.scale(centre.x)
    jacobian, uncertainty = _fitted_jacobian(sampler, centre, scale, np.max(error / scale))
    both, errors, _ = averaged(
        c, centre.x, centre.regime, gradient_and_hessian_on, (size + 1, size), DEFAULT_WINDOWS
    )
    # A search has shown the gradient to change sign here, though it may do so by a jump.
    doubt = np.hypot(centre.error, centre.gradient * (error > 0))
    found = error * (c.definition.noise is None)
    roughness = np.array([_roughness(centre, sampler.history, jacobian, found, scale)])
    return Slopes(
        centre.gradient,
        both[1:],
        jacobian[..., None],
        doubt,
        errors[1:],
        uncertainty[..., None],
        roughness,
    )


def _fitted_jacobian(
    sampler: Sampler, centre: Sample, scale: Traits, blur: float
) -> tuple[np.ndarray, np.ndarray]:
    layout = sampler.c.layout
    axes = free_axes(~layout.discrete, layout.simplex_rows[..., 0] * scale.T)
    jacobian = uncertainty = np.zeros((len(scale),) * 2)
    width = _IN_NOISE if centre.noisy else _ON_CYCLES if centre.regime.closed else _ON_TORI
    width = max(width, 20 * blur)
    for _ in range(4 if axes.shape[1] else 0):
        pool, back = sampler.around(centre, axes * scale * width, 4), (axes / scale).T / width
        if (fit := linear_fit(back @ (pool.x - centre.x), pool.gradient)) is None:
            jacobian, width = jacobian * np.nan, width / 4
            continue
        jacobian = fit.slope @ back
        spread = np.diag(back.T @ fit.leverage[1:, 1:] @ back)
        uncertainty = np.sqrt(np.abs(np.outer(np.diag(fit.scatter), spread)))
        if uncertainty.max() <= _JACOBIAN_ERROR * np.abs(jacobian).max():
            break
        width = min(max(3 * width, _ON_TORI), WIDEST)
    return jacobian, uncertainty


def _roughness(
    centre: Sample, seen: Pool, jacobian: np.ndarray, error: Traits, scale: Traits
) -> float:
    """How far off there are still residents whose gradient is clearly against the trend."""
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
