"""A line through trait space: the residents along it, and its singular points."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import join, kernel
from .._status import Kind, Status
from .._types import On, Scalar, Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._orbit import Orbit, averaged
from ..ecology._regime import Regime
from ..ecology._residents import locate
from ..model._community import Community
from ..model._layout import Block
from ..selection._fitness import growth_rate
from ..selection._invasion import measurement_status
from ._verdict import kind_of

_COLUMN_STEPS = 32 * WINDOW


@dataclasses.dataclass(frozen=True)
class Cut:
    """A line through trait space, along which one entry varies."""

    block: Block
    morph: int
    entry: int

    @classmethod
    def at(cls, c: Community, index: int) -> "Cut":
        block = next(b for b in c.layout if index < b.trait_span.stop)
        return cls(block, *divmod(index - block.first_trait, block.width))

    def phenotype(self, c: Community, value: Scalar) -> Array:
        """On a simplex, the other shares keep their proportions."""
        y = self.block.phenotypes(c.x0)[self.morph]
        chosen = np.arange(len(y)) == self.entry
        slot = next(s for s in self.block.slots if self.entry < s.span.stop)
        if slot.kind == "simplex":
            others = np.isin(range(len(y)), range(len(y))[slot.span]) & ~chosen
            y = jnp.where(others, (y + 1e-100) * (1 - value) / jnp.sum(others * (y + 1e-100)), y)
        return jnp.where(chosen, value, y)

    def residents(self, c: Community, value: Scalar) -> Traits:
        first = self.block.first_trait + self.morph * self.block.width
        return join([c.x0[:first], self.phenotype(c, value), c.x0[first + self.block.width :]])


@kernel
def _placed(c: Community, cut: Cut, value: Scalar) -> Traits:
    return cut.residents(c, value)


def residents_at(c: Community, cut: Cut, value: Any, on: On) -> tuple[Traits, Regime]:
    x = _placed(c, cut, value)
    regime = locate(c, c.n0, x, on, steps=_COLUMN_STEPS)
    return x, regime if regime.at_rest else regime.forgetting()


def resident_status(c: Community, x: Traits, regime: Regime) -> Array:
    return jnp.where(
        jnp.all(c.slacks(x, x) >= -1e-9), measurement_status(regime), Status.INVALID_START
    )


@kernel
def _slope(c: Community, cut: Cut, x: Traits, regime: Regime, value: Scalar) -> tuple[Array, Array]:
    """The gradient and curvature along the cut, and their standard errors."""

    def derivatives(orbit: Orbit) -> Array:
        def fitness(v: Scalar) -> Scalar:
            y = c.spaces[cut.block.name].inside(cut.phenotype(c, v))
            return growth_rate(c, cut.block, y, c.inside(x), orbit)

        return jnp.stack(jax.jvp(jax.jacfwd(fitness), (value,), (jnp.ones(()),)))

    mean, error, _ = averaged(c, x, regime, derivatives, 2, 16)
    return jnp.where(resident_status(c, x, regime) == Status.CONVERGED, mean, jnp.nan), error


def singular_points(
    c: Community, cut: Cut, values: np.ndarray, viable: np.ndarray, on: On
) -> list[dict[str, Any]]:
    from scipy.optimize import brentq

    def slope(value: float) -> tuple[np.ndarray, np.ndarray]:
        return _slope(c, cut, *residents_at(c, cut, np.asarray(value), on), np.asarray(value))

    measured = np.array(
        [slope(v) if ok else np.full((2, 2), np.nan) for v, ok in zip(values, viable, strict=True)]
    )
    gradient, error = measured[:, 0, 0], measured[:, 1, 0]
    span = values[-1] - values[0]
    clear = np.flatnonzero(~(np.abs(gradient) <= 4 * error + 1e-12 / span))
    points = []
    for left, right in itertools.pairwise(clear):
        if gradient[left] * gradient[right] < 0:
            # In noise there is no use in closing in further than the gradient is known.
            blur = (
                error[[left, right]].max()
                * (values[right] - values[left])
                / abs(gradient[left] - gradient[right])
            )
            root = brentq(
                lambda v: np.nan_to_num(slope(v)[0][0]),
                values[left],
                values[right],
                xtol=1e-12 * span + blur,
            )
            (_, curvature), (_, doubt) = slope(root)
            resists = curvature < 1e-9 / span**2 + 4 * doubt
            if np.isfinite(curvature):
                points.append(
                    {"value": root, "kind": Kind.words(kind_of(True, gradient[left] > 0, resists))}
                )
    return points


def integer_rests(values: np.ndarray, fitness: np.ndarray) -> list[dict[str, Any]]:
    """The values that neither neighbour invades."""
    points = []
    for k in np.flatnonzero(np.isfinite(np.diag(fitness))):
        near = [j for j in (k - 1, k + 1) if 0 <= j < len(values)]
        if not np.any(fitness[k, near] > 1e-9):
            attracts = not np.any(fitness[near, k] <= 0)
            points.append({"value": values[k], "kind": Kind.words(kind_of(True, attracts, True))})
    return points
