"""A line through trait space: the residents along it, and its singular points."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from .._engine.lanes import column, concatenate, total, xp
from .._numerics.bisection import End, bisect
from .._status import Kind, Status
from .._types import Array, Phenotype, Traits
from ..ecology._kernels import WINDOW
from ..ecology._orbit import Measure, Window
from ..model.checks._trait_scales import all_measured_scales
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.traits._constraints import obeys
from ..selection._fitness import gradient_on
from ..selection._regime import SIGNIFICANT, Regime
from ..selection._regimes import Equilibrium, regime_for
from ..strategy._on_a_line import kind_along
from ..strategy._verdict import kind_of

_COLUMN_STEPS = 32 * WINDOW
_WINDOWS = 16
_EDGE_HALVINGS = 6  # of the spacing: as fine as a figure shows, and exclusion is slow nearer in
_ROUNDING = 1e-12  # of a gradient, and of a root, in units of the range
_NEUTRAL = 1e-9  # a fitness
_DIFFERENCES = 1e-10  # the error of a gradient from smooth values, as a share of the largest
_FAR_BOUNDS = 30  # scales apart; a plot between them would show too little of what happens
_DOUBLINGS, _MARGIN = 12, 0.75  # of the way ahead, and in scales to either side of it
_TOWARDS_AN_EDGE = 0.25 ** np.arange(1, 11)  # of the spacing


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
        """Give the phenotype at zero, and its slope. Other shares keep their proportions."""
        y = c.x0[self.span]
        slot = next(s for s in self.block.slots if self.entry < s.span.stop)
        chosen = column(np.arange(len(y)) == self.entry, y)[slot.span]
        before, after = y[: slot.first], y[slot.span.stop :]
        origin, slope = slot.kind._line(y[slot.span], chosen)
        origin = concatenate([before, origin, after])
        slope = concatenate([0 * before, slope, 0 * after])
        return origin, slope

    def phenotypes(self, c: Community, values: Array) -> Array:
        """Give the phenotypes along the line, with one lane for each value."""
        origin, slope = self.line(c)
        return origin + slope * values

    def residents(self, c: Community, values: Array) -> Traits:
        before, after = c.x0[: self.span.start], c.x0[self.span.stop :]
        return concatenate([before, self.phenotypes(c, values), after])


def residents_at(c: Community, x: Traits, regime: Regime) -> tuple[Regime, Array]:
    """Settle these residents, and give their status too."""
    regime = regime.settle(c, c.n0, x, _COLUMN_STEPS)
    code = regime.measurable
    for name in c.definition.constraints:
        allowed = obeys(c, c.layout[name], c.layout[name].by_trait(x), x).all(axis=0)
        code = xp.where(allowed, code, Status.INVALID_START)
    return regime, code


def edges_of_viability(c: Community, cut: Cut, inner: Array, outer: Array, regime: Regime) -> Array:
    """Locate the edges between values at which the residents persist, and others."""

    def viable(values: Array, *_: End) -> tuple[Array, None]:
        return residents_at(c, cut.residents(c, values), regime)[1] == Status.CONVERGED, None

    edges, apart = inner.copy(), inner != outer
    edges[apart] = bisect(viable, End(inner[apart]), End(outer[apart]), _EDGE_HALVINGS)[0].place
    return edges


def _gradient(c: Community, cut: Cut, values: Array, regime: Regime) -> tuple[Array, Array]:
    """Measure the selection gradient along the cut, and its standard error."""
    x, direction = cut.residents(c, values), cut.line(c)[1]
    regime, code = residents_at(c, x, regime)

    def along(window: Window) -> Array:
        return total(np.where(direction != 0, gradient_on(window)[cut.span] * direction, 0.0))

    found = regime.average(c, x, Measure(along, ()), _WINDOWS)
    return np.where(code == Status.CONVERGED, found.mean, np.nan), found.error + 0 * values


def default_range(c: Community, index: int) -> tuple[float, float]:
    """Give a trait's bounds, or else a range around its start and where selection leads from it."""
    start, low, high = (v[index].item() for v in (c.x0, c.space.low, c.space.ceiling))
    c = c.varying_only(np.arange(len(c.x0)) == index)
    measured = all_measured_scales(c)[index].item()
    if high - low < np.inf and not high - low > _FAR_BOUNDS * measured:
        return low, high
    length = c.space.scale(c.x0)[index].item()
    # Between its jumps a fitness may be all but straight, which would suggest a vast range.
    length = (
        min(length, measured) if c.doubts.jump_range < 1 else np.nan_to_num(measured, nan=length)
    )
    regime, cut, end = regime_for(c, "auto").attempts[0], Cut.at(c, index), start
    regime = Equilibrium.of(regime) if regime.effort.cheap else regime
    way = np.sign(np.nan_to_num(_gradient(c, cut, np.array([start]), regime)[0].item()))
    for place in np.clip(start + way * length * 2.0 ** np.arange(_DOUBLINGS * abs(way)), low, high):
        if place in (low, high) or not way * _gradient(c, cut, np.array([place]), regime)[0] > 0:
            end = place
            break
    margin = max(_MARGIN * length, abs(end - start) / 4)
    first, last = max(min(start, end) - margin, low), min(max(start, end) + margin, high)
    return (low, high) if last - first > (high - low) / 2 else (first, last)


def singular_points(
    c: Community, cut: Cut, values: np.ndarray, viable: np.ndarray, regime: Regime
) -> list[dict[str, Any]]:
    from scipy.optimize import brentq

    def slope(value: float) -> float:
        return np.nan_to_num(_gradient(c, cut, np.array([value]), regime)[0].item())

    if regime.effort.cheap:  # beside a bound that is not viable, much can lie within one cell
        for edge, inner in [(0, 1), (-1, -2)]:
            if viable[inner] and not viable[edge]:
                more = values[edge] + (values[inner] - values[edge]) * _TOWARDS_AN_EDGE
                order = np.argsort(values := np.append(values, more))
                values, viable = values[order], np.append(viable, [True] * len(more))[order]
    gradient, error = np.full((2, len(values)), np.nan)
    if viable.any():
        gradient[viable], error[viable] = _gradient(c, cut, values[viable], regime)
    span, points = values[-1] - values[0], []
    if c.equations.by_differences:
        error = error + max(_DIFFERENCES, c.doubts.slope_error) * np.fmax.reduce(np.abs(gradient))
    clear = np.flatnonzero(~(np.abs(gradient) <= SIGNIFICANT * error + _ROUNDING / span))
    for left, right in itertools.pairwise(clear):
        if gradient[left] * gradient[right] < 0:
            # In noise there is no use in closing in further than the gradient is known.
            secant = (gradient[right] - gradient[left]) / (values[right] - values[left])
            doubt = _ROUNDING * span + error[[left, right]].max() / abs(secant)
            root = brentq(slope, values[left], values[right], xtol=doubt)
            x, direction = cut.residents(c, np.array([root])), np.zeros_like(c.x0)
            direction[cut.span], (there, code) = cut.line(c)[1], residents_at(c, x, regime)
            if code != Status.CONVERGED:
                continue
            if (kind := kind_along(c, x, there.narrowed, direction, secant, _WINDOWS)) is not None:
                points.append({"value": root, "kind": Kind.words(kind).item()})
    return points


def integer_rests(values: np.ndarray, fitness: np.ndarray) -> list[dict[str, Any]]:
    """Give the values that neither neighbour invades."""
    points = []
    for k in np.flatnonzero(np.isfinite(np.diag(fitness))):
        near = [j for j in (k - 1, k + 1) if 0 <= j < len(values)]
        if not np.any(fitness[k, near] > _NEUTRAL):
            attracts = not np.any(fitness[near, k] <= 0)
            points.append({"value": values[k], "kind": Kind.words(kind_of(True, attracts, True))})
    return points
