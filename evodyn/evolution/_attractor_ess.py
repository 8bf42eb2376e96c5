"""The search for a singular strategy on cycles, tori, chaos and noise.

Autodiff through a chaotic orbit explodes, so the gradient's response to the resident traits is
fitted to an ensemble of residents in a window around the current estimate. The fit's root is the
next estimate, and its residuals give the standard error. They include the roughness of the
response as well as sampling noise. The window shrinks to about ten standard errors, which on a
cycle takes it down to rounding error.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import kernel
from .._status import AttractorKind, Status
from .._types import Traits
from ..ecology._attractor_search import DEFAULT_STEPS, WINDOW
from ..ecology._orbit import averaged
from ..ecology._regime import Regime
from ..ecology._residents import locate
from ..ecology._step import reintroduce
from ..model._community import Community
from ..selection import _ascent
from ..selection._fitness import gradient_on
from ._conditions import candidate, normals
from ._steps import distance_run, first_steps, gradient_step
from ._verdict import Slopes

_QUICK_STEPS = 16 * WINDOW
_MAX_BLOCKS = 256
_MAX_FITS = 40

_gradient_step = kernel(gradient_step)
_project = kernel(Community.project)
_reintroduce = kernel(reintroduce)


class Sample(NamedTuple):
    x: np.ndarray
    regime: Regime
    gradient: np.ndarray
    error: np.ndarray
    persists: bool


@kernel
def _gradient(c: Community, x: Traits, regime: Regime, blocks: Array) -> tuple[Array, Array, Regime]:
    return averaged(c, x, regime, lambda orbit: gradient_on(c, x, orbit), len(x), blocks)


@kernel
def _scale(c: Community, x: Traits) -> tuple[Array, Array, Array]:
    return c.scale(x), distance_run(c, x), first_steps(c)


@kernel
def _directions(c: Community, n: Array, x: Traits, gradient: Traits) -> tuple[Array, Array]:
    """Which traits selection can move, and the constraints that it presses against."""
    z, free = candidate(c, n, x, gradient), c.free(n)
    walls = normals(c, x) * (z.forces > 0)[:, None]
    net = gradient + z.forces @ walls - z.levels @ c.layout.simplex_rows
    pressed = ((x <= c.tiled("low")) & (net < 0)) | ((x >= c.tiled("high")) & (net > 0))
    return free & ~pressed, walls


class Sampler:
    """Measures selection on the attractor that continues the last one."""

    def __init__(self, c: Community, n: Any) -> None:
        self.c, self.n, self.t = c, n, np.asarray(0.0)
        self.rng = np.random.default_rng([int(c.seed), 1])

    def at(self, x: Any, blocks: int, steps: int = _QUICK_STEPS) -> Sample:
        c, x = self.c, np.asarray(x)
        regime = locate(c, _reintroduce(c, self.n), x, "attractor", self.t, steps)
        kind = int(regime.kind)
        if kind > AttractorKind.UNDECIDED:
            return Sample(x, regime, x * np.nan, x * np.nan, False)
        gradient, error, regime = jax.device_get(_gradient(c, x, regime, np.asarray(blocks)))
        if c.definition.noise is not None or kind > AttractorKind.CYCLE:
            self.t = np.asarray(regime.t)  # so that no draw of the noise is used twice
        return Sample(x, regime, gradient, error, not np.isnan(gradient).any())

    def move_to(self, sample: Sample) -> None:
        self.n, self.t = sample.regime.n, np.asarray(sample.regime.t)

    def around(self, centre: Sample, basis: np.ndarray, width: float, blocks: int) -> list[Sample]:
        """Residents in mirrored pairs. Those that do not persist are left out."""
        count = basis.shape[1]
        pairs = count + 2 if centre.regime.kind <= AttractorKind.CYCLE else 2 * count + 14
        offsets = self.rng.uniform(0.2, 1, (pairs, count)) * self.rng.choice([-1, 1], (pairs, count))
        offsets = np.concatenate([offsets, -offsets]) * width @ basis.T
        samples = []
        for offset in offsets:
            phase = self.t
            samples.append(self.at(_project(self.c, centre.x + offset), blocks))
            if self.c.definition.noise is None:
                self.t = phase  # the stored densities belong to this point of the season
        return [sample for sample in samples if sample.persists]


class Fit(NamedTuple):
    value: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray  # the covariance of the residuals
    leverage: np.ndarray


def _fit(offsets: np.ndarray, values: np.ndarray) -> Fit | None:
    design = np.column_stack([np.ones(len(offsets)), offsets])
    spare = len(design) - design.shape[1]
    if spare < 2:
        return None
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values
    residuals = values - design @ coefficients
    return Fit(coefficients[0], coefficients[1:].T, residuals.T @ residuals / spare, inverse @ inverse.T)


def _basis(movable: np.ndarray, rows: np.ndarray) -> np.ndarray:
    from scipy.linalg import null_space

    axes = np.eye(len(movable))[:, movable]
    return axes @ null_space(rows @ axes) if len(rows) and movable.any() else axes


def _climb(sampler: Sampler, here: Sample) -> tuple[Sample, Status]:
    c = sampler.c
    optimiser = _ascent.begin(_scale(c, here.x)[2])
    for _ in range(120):
        x, optimiser, overshot = _gradient_step(c, here.regime.n, here.x, here.gradient, optimiser)
        if overshot:
            break
        new = sampler.at(_project(c, x), 2)
        scale, run, _ = jax.device_get(_scale(c, here.x))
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


def search_on_attractor(c: Community, n: Any, x: Any, tolerance: float) -> tuple[Sample, np.ndarray, Status]:
    """The residents at the singular strategy, the standard error of its traits, and a status."""
    sampler = Sampler(c, n)
    here, error = sampler.at(x, 2), np.zeros(len(x))
    if not here.persists:
        return here, error, _why(here)
    sampler.move_to(here)
    here, code = _climb(sampler, here)
    if code != Status.CONVERGED:
        return here, error, code
    width, blocks, done = 0.05, 2, False
    for _ in range(_MAX_FITS):
        scale = np.asarray(_scale(c, here.x)[0])
        movable, walls = jax.device_get(_directions(c, here.regime.n, here.x, here.gradient))
        axes = _basis(movable, np.vstack([walls, c.layout.simplex_rows]) * scale)
        if done := not axes.shape[1]:
            error = np.zeros(len(x))
            break
        basis = axes * scale[:, None]
        samples = sampler.around(here, basis, width, blocks)
        offsets = np.array([(s.x - here.x) / scale @ axes / width for s in samples])
        fit = _fit(offsets, np.array([s.gradient @ basis for s in samples])) if samples else None
        if fit is None:
            width /= 4
            continue
        inverse = np.linalg.pinv(fit.slope, rcond=1e-12)
        root = -inverse @ fit.value
        reach = np.abs(root).max()
        place = np.append(1, root / max(reach, 1))
        covariance = inverse @ fit.scatter @ inverse.T * (place @ fit.leverage @ place) * width**2
        error = np.sqrt(np.abs(np.diag(basis @ covariance @ basis.T)))
        relative = (error / scale).max()
        new = sampler.at(_project(c, here.x + basis @ root * width * min(1, 2 / (reach + 1e-300))), blocks)
        if not new.persists:
            width /= 4
            continue
        here = new
        sampler.move_to(new)
        roughest = max(int(s.regime.kind) for s in samples)
        noisy = roughest > AttractorKind.QUASIPERIODIC
        goal = np.minimum(scale, 1) * (tolerance / 2 if noisy else [1e-8, 1e-8, 1e-5][roughest])
        if blocks >= _MAX_BLOCKS:
            goal = np.maximum(scale, 1) * tolerance
        exact = relative < (1e-9 if c.continuous else 1e-11) and reach < 1
        if done := exact or (reach < 1 and 5 * relative < width < 25 * relative and all(error <= goal)):
            break
        if 5 * relative > width and (relative > 1e-7 or noisy):  # the slope is lost in the noise
            width, blocks = min(2 * width, 0.2), min(2 * blocks, _MAX_BLOCKS)
        elif reach >= 1 or 5 * relative > width:
            width = min(2 * width, 0.2)
        elif width >= 25 * relative:
            width = max(10 * relative, width / 100)
        else:
            width, blocks = 0.6 * width, min(4 * blocks, _MAX_BLOCKS) if noisy else blocks
    if not done:
        return here, error, Status.MAX_STEPS
    here = sampler.at(here.x, 32, DEFAULT_STEPS)
    if here.persists and here.regime.usable and here.regime.code != Status.EXTINCT:
        return here, error, Status.CONVERGED
    return here, error, _why(here)


def measure_slopes(c: Community, centre: Sample, error: np.ndarray) -> Slopes:
    """The gradient, and its Jacobian by differences. `error` is that of the traits themselves."""
    sampler = Sampler(c, centre.regime.n)
    sampler.move_to(centre)
    scale = np.asarray(_scale(c, centre.x)[0])
    axes = _basis(~c.layout.is_kind("integer"), c.layout.simplex_rows * scale)
    size = len(scale)
    jacobian, uncertainty = np.zeros((size, size)), np.zeros((size, size))
    width = [1e-4, 1e-4, 2e-3, 0.02][min(int(centre.regime.kind), 3)]
    for _ in range(4 if axes.shape[1] else 0):
        samples = sampler.around(centre, axes * scale[:, None], width, 4)
        offsets = np.array([(s.x - centre.x) / scale @ axes for s in samples]) / width
        fit = _fit(offsets, np.array([s.gradient for s in samples])) if samples else None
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
    # The gradient is rough on every scale, so near the root it is known only as well as the root.
    doubt = np.hypot(centre.error, np.abs(jacobian) @ error * np.sqrt(32))
    return Slopes(centre.gradient, jacobian, doubt, uncertainty)  # type: ignore[arg-type]
