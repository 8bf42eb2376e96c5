"""A line through trait space: the residents along it, and its singular points."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.lanes import column, concatenate, total, xp
from .._numerics.linear_algebra import apply
from .._status import Kind, Status
from .._types import Array, On, Phenotype, Traits
from ..ecology._kernels import WINDOW
from ..ecology._long_run import Regime
from ..ecology._orbit import Window, averaged
from ..ecology._residents import locate
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.traits._constraints import obeys
from ..model.traits._switches import switches
from ..selection._fitness import gradient_and_hessian_on, gradient_on, mutant_fitness
from ..selection._value_tests import jumps, pace
from ..strategy._freedom import SIGNIFICANT
from ..strategy._verdict import kind_of

_COLUMN_STEPS = 32 * WINDOW
_WINDOWS = 16
_EDGE_HALVINGS = 6  # of the spacing: as fine as a figure shows, and exclusion is slow nearer in
_ROUNDING = 1e-12  # of a gradient, and of a root, in units of the range
_BESIDE = 1e-4  # of the range
_NEUTRAL = 1e-9  # a fitness, or a curvature in those units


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

    @property
    def span(self) -> slice:
        first = self.block.first_trait + self.morph * self.block.width
        return slice(first, first + self.block.width)

    def line(self, c: Community) -> tuple[Phenotype, Phenotype]:
        """The phenotype at zero, and its slope. Other shares keep their proportions."""
        y = c.x0[self.span]
        slot = next(s for s in self.block.slots if self.entry < s.span.stop)
        chosen = column(np.arange(len(y)) == self.entry, y)[slot.span]
        origin, slope = (
            concatenate([rest[: slot.first], own, rest[slot.span.stop :]])
            for rest, own in zip((y, 0 * y), slot.kind._line(y[slot.span], chosen), strict=True)
        )
        return origin, slope

    def phenotypes(self, c: Community, values: Array) -> Array:
        """With one lane for each value."""
        origin, slope = self.line(c)
        return origin + slope * values

    def residents(self, c: Community, values: Array) -> Traits:
        return concatenate(
            [c.x0[: self.span.start], self.phenotypes(c, values), c.x0[self.span.stop :]]
        )


def residents_at(c: Community, x: Traits, on: On) -> tuple[Regime, Array]:
    """Their state, and its status."""
    regime = locate(c, c.n0, x, on, steps=_COLUMN_STEPS)
    code = regime.measurable
    for name in c.definition.constraints:
        allowed = obeys(c, c.layout[name], c.layout[name].by_trait(x), x).all(axis=0)
        code = xp.where(allowed, code, Status.INVALID_START)
    return regime, code


def bisected(
    holds: Callable[[Array], Array], first: Array, last: Array, halvings: int
) -> tuple[Array, Array]:
    """In each lane, close in on where something that holds at `first` ceases to."""
    for _ in range(halvings if first.size else 0):
        same = holds(middle := (first + last) / 2)
        first, last = np.where(same, middle, first), np.where(same, last, middle)
    return first, last


def edges_of_viability(c: Community, cut: Cut, inner: Array, outer: Array, on: On) -> Array:
    """Between values at which the residents persist, and others."""

    def viable(values: Array) -> Array:
        return residents_at(c, cut.residents(c, values), on)[1] == Status.CONVERGED

    edges, apart = inner.copy(), inner != outer
    edges[apart] = bisected(viable, inner[apart], outer[apart], _EDGE_HALVINGS)[0]
    return edges


def _derivative(c: Community, cut: Cut, values: Array, on: On, order: int) -> tuple[Array, Array]:
    """The gradient or the curvature along the cut, and its standard error."""
    x, direction = cut.residents(c, values), cut.line(c)[1]
    regime, code = residents_at(c, x, on)

    def along(window: Window) -> Array:
        if order == 1:
            slopes = gradient_on(window)[cut.span]
        else:
            hessian = gradient_and_hessian_on(window)[1:][cut.span, cut.span]
            slopes = apply(np.where(direction != 0, hessian, 0.0), direction)
        return total(np.where(direction != 0, slopes * direction, 0.0))

    mean, error, _ = averaged(c, x, regime, along, (), _WINDOWS)
    return np.where(code == Status.CONVERGED, mean, np.nan), error + 0 * values


def _resists_on_both_sides(
    c: Community, cut: Cut, root: float, ends: Array, regime: Regime
) -> bool:
    """By values, since at a switch each side has a slope and a curvature of its own."""
    beside = np.clip(root + _BESIDE * np.ptp(ends) * np.array([-1, 0, 1]), *ends)
    x, mutants = cut.residents(c, beside[1:2]), cut.phenotypes(c, beside)[..., None]
    fitness = mutant_fitness(c, cut.block, mutants, x, regime, _WINDOWS)[0]
    return bool(np.all(fitness - fitness[1] < _ROUNDING * pace(c, regime)))


def singular_points(
    c: Community, cut: Cut, values: np.ndarray, viable: np.ndarray, on: On
) -> list[dict[str, Any]]:
    from scipy.optimize import brentq

    def slope(value: float) -> float:
        return np.nan_to_num(_derivative(c, cut, np.array([value]), on, 1)[0].item())

    gradient, error = np.full((2, len(values)), np.nan)
    if viable.any():
        gradient[viable], error[viable] = _derivative(c, cut, values[viable], on, 1)
    span, points = values[-1] - values[0], []
    clear = np.flatnonzero(~(np.abs(gradient) <= SIGNIFICANT * error + _ROUNDING / span))
    for left, right in itertools.pairwise(clear):
        if gradient[left] * gradient[right] < 0:
            # In noise there is no use in closing in further than the gradient is known.
            steepness = abs(gradient[left] - gradient[right]) / (values[right] - values[left])
            blur = error[[left, right]].max() / steepness
            root = brentq(slope, values[left], values[right], xtol=_ROUNDING * span + blur)
            curvature, doubt = (v.item() for v in _derivative(c, cut, np.array([root]), on, 2))
            resists = curvature < _NEUTRAL / span**2 + SIGNIFICANT * doubt
            if cut.block.name in switches(c).anywhere and np.isfinite(curvature) and not doubt:
                x = cut.residents(c, np.array([root]))
                regime = residents_at(c, x, on)[0]
                if jumps(c, x, regime):
                    continue
                resists = _resists_on_both_sides(c, cut, root, values[[0, -1]], regime)
            if np.isfinite(curvature):
                kind = Kind.words(kind_of(True, gradient[left] > 0, resists))
                points.append({"value": root, "kind": kind})
    return points


def integer_rests(values: np.ndarray, fitness: np.ndarray) -> list[dict[str, Any]]:
    """The values that neither neighbour invades."""
    points = []
    for k in np.flatnonzero(np.isfinite(np.diag(fitness))):
        near = [j for j in (k - 1, k + 1) if 0 <= j < len(values)]
        if not np.any(fitness[k, near] > _NEUTRAL):
            attracts = not np.any(fitness[near, k] <= 0)
            points.append({"value": values[k], "kind": Kind.words(kind_of(True, attracts, True))})
    return points
