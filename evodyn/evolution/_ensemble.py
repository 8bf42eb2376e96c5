"""Measuring selection, and how it varies with the resident traits, on a fluctuating attractor.

Autodiff through a chaotic orbit explodes, so the response is fitted to an ensemble of residents.
The fit's residuals include the roughness of the response as well as sampling noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._numerics.kernel import kernel
from .._status import AttractorKind
from .._types import Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._orbit import averaged
from ..ecology._regime import Regime
from ..ecology._residents import locate
from ..ecology._step import reintroduce
from ..model._community import Community
from ..selection._fitness import gradient_on
from ._freedom import Slopes

project = kernel(Community.project)
scale_of = kernel(Community.scale)
_reintroduce = kernel(reintroduce)


class Sample(NamedTuple):
    x: Any
    regime: Regime
    gradient: np.ndarray
    error: np.ndarray
    persists: bool

    @property
    def noisy(self) -> bool:
        return bool(self.regime.kind > AttractorKind.QUASIPERIODIC)


@kernel
def _gradient(
    c: Community, x: Traits, regime: Regime, blocks: Array
) -> tuple[Array, Array, Regime]:
    return averaged(c, x, regime, lambda orbit: gradient_on(c, x, orbit), len(x), blocks)


class Sampler:
    """Measures selection on the attractor that continues the last one."""

    def __init__(self, c: Community, n: Any, t: Any = 0.0) -> None:
        self.c, self.n, self.t = c, n, t
        self.rng = np.random.default_rng([int(c.seed), 1])
        self.history: list[Sample] = []

    def at(self, x: Any, blocks: int, steps: int = 16 * WINDOW) -> Sample:
        c, x = self.c, np.asarray(x)
        regime = locate(c, _reintroduce(c, self.n), x, "attractor", self.t, steps)
        if regime.kind > AttractorKind.UNDECIDED:
            return Sample(x, regime, x * np.nan, x * np.nan, False)
        gradient, error, regime = _gradient(c, x, regime, np.asarray(blocks))
        if c.definition.noise is not None:
            self.t = regime.t  # so that no draw of the noise is used twice
        return Sample(x, regime, gradient, error, not np.isnan(gradient).any())

    def move_to(self, sample: Sample) -> None:
        self.n, self.t = sample.regime.n, sample.regime.t

    def around(
        self, centre: Sample, reach: np.ndarray, blocks: int, at_least: int = 0
    ) -> list[Sample]:
        """Residents in mirrored pairs, within the box whose half-edges are the columns of `reach`.

        Those that do not persist are left out.
        """
        count = reach.shape[1]
        pairs = count + 2 if centre.regime.closed else 2 * count + (30 if centre.noisy else 10)
        size = (max(pairs, at_least // 2), count)
        offsets = self.rng.uniform(0.1, 1, size) * self.rng.choice([-1, 1], size) @ reach.T
        steps = WINDOW * (1 if centre.noisy else 16)  # a time average needs no name for its orbit
        samples = [
            self.at(project(self.c, centre.x + shift), blocks, steps)
            for shift in [*offsets, *-offsets]
        ]
        samples = [sample for sample in samples if sample.persists]
        self.history += samples
        return samples


class Fit(NamedTuple):
    value: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray  # the covariance of the residuals
    leverage: np.ndarray


def linear_fit(offsets: np.ndarray, values: np.ndarray) -> Fit | None:
    design = np.column_stack([np.ones(len(offsets)), offsets])
    spare = len(design) - design.shape[1]
    if spare < 2:
        return None
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values
    residuals = values - design @ coefficients
    return Fit(
        coefficients[0], coefficients[1:].T, residuals.T @ residuals / spare, inverse @ inverse.T
    )


def free_axes(movable: np.ndarray, rows: np.ndarray) -> np.ndarray:
    from scipy.linalg import null_space

    axes = np.eye(len(movable))[:, movable]
    return axes @ null_space(rows @ axes) if len(rows) and movable.any() else axes


def measure_slopes(sampler: Sampler, centre: Sample, error: np.ndarray) -> Slopes:
    """The gradient, and its Jacobian by differences. `error` is that of the traits themselves."""
    c = sampler.c
    sampler.move_to(centre)
    scale = np.asarray(scale_of(c, centre.x))
    axes = free_axes(~c.layout.is_kind("integer"), c.layout.simplex_rows * scale)
    size = len(scale)
    jacobian, uncertainty = np.zeros((size, size)), np.zeros((size, size))
    width = max(
        0.02 if centre.noisy else 1e-4 if centre.regime.closed else 2e-3, 20 * np.max(error / scale)
    )
    for _ in range(4 if axes.shape[1] else 0):
        samples = sampler.around(centre, axes * scale[:, None] * width, 4)
        offsets = np.array([(s.x - centre.x) / scale @ axes for s in samples]) / width
        fit = linear_fit(offsets, np.array([s.gradient for s in samples])) if samples else None
        if fit is None:
            jacobian, width = jacobian * np.nan, width / 4
            continue
        back = axes.T / scale / width
        jacobian = fit.slope @ back
        spread = np.diag(back.T @ fit.leverage[1:, 1:] @ back)
        uncertainty = np.sqrt(np.abs(np.outer(np.diag(fit.scatter), spread)))
        if uncertainty.max() <= 0.1 * np.abs(jacobian).max():
            break
        width = min(max(3 * width, 2e-3), 0.2)
    # A search has shown the gradient to change sign here, though it may do so by a jump.
    doubt = np.hypot(centre.error, centre.gradient * (error > 0))
    roughness = _roughness(
        centre, sampler.history, jacobian, error * (c.definition.noise is None), scale
    )
    measured: tuple[Any, ...] = (centre.gradient, jacobian, doubt, uncertainty, roughness)
    return Slopes(*measured)


def _roughness(
    centre: Sample,
    samples: list[Sample],
    jacobian: np.ndarray,
    error: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """How far off there are still residents whose gradient is clearly against the trend."""
    found = error > 0
    if np.max(error / scale) <= 1e-5:  # resolved as only a smooth gradient can be
        return np.zeros(())
    shifts = np.array([s.x - centre.x for s in samples])
    trend = shifts @ jacobian.T * scale * found
    agreement = np.sum(trend * [s.gradient * scale for s in samples], axis=1)
    noise = np.sqrt(np.mean([(s.error * scale * found) ** 2 for s in samples], axis=0).sum())
    distance = np.abs(shifts).max(axis=1)
    contrary = (agreement < -4 * noise * np.linalg.norm(trend, axis=1)) & (
        distance > 5 * error.max() + 1e-6
    )
    common = contrary.sum() >= max(3, 0.003 * len(samples))
    return np.asarray(np.quantile(distance[contrary], 0.9) if common else 0.0)
