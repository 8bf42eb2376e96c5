"""Coordinates in which densities from 1e-16 to 1e7 are all of order one.

A lone density is measured by its logarithm. A stage may be empty, so it is measured as a share of
its morph's total.
"""

from typing import NamedTuple

from .._engine.lanes import TINY, column, largest, xp
from .._numerics.balancing import balanced_matrix
from .._numerics.linear_algebra import identity, reachable
from .._types import Array, Densities, Traits
from ..model.community import _kernels
from ..model.community._community import Community
from ..model.community._equations import DENSITY_FLOOR
from ..model.community._layout import Layout
from ._totals import restraint

_RESTORING_STEPS = 8  # of Newton, from a start that may be some times too large
KEPT_BY_A_STEP = 0.01  # of a density, where a step would more than empty it
_LONGEST_FORECAST = 0.5  # a linear forecast of the densities holds no further


def move(layout: Layout, n: Densities, step: Array) -> Densities:
    scaled = n * xp.exp(step)
    if layout.polymorphic.any():
        # Similar morphs trade individuals one for one, which is a straight line only if not logged.
        straight = n * xp.where(step > -0.5, 1 + step, 0.5 * xp.exp(2 * step + 1))
        scaled = xp.where(column(layout.polymorphic, n), straight, scaled)
    if not layout.has_stages:
        return scaled
    shifted = n + layout.totals(n) * step
    shifted = xp.where(shifted < 0, KEPT_BY_A_STEP * n, shifted)
    return xp.where(column(layout.staged, n), shifted, scaled)


def forecast(layout: Layout, n: Densities, step: Array) -> Densities:
    """Move by a step that is only a linear forecast, and so is not trusted far."""
    step = xp.minimum(xp.maximum(xp.nan_to_num(step), -_LONGEST_FORECAST), _LONGEST_FORECAST)
    return move(layout, n, step)


def offset(layout: Layout, n: Densities, origin: Densities) -> Array:
    """Give the step that leads from `origin` to `n`. Zero for an absent morph."""
    totals = layout.totals(origin)
    size = xp.maximum(totals, TINY)
    step = xp.log(xp.maximum(n / size, TINY))
    if layout.has_stages:
        step = xp.where(column(layout.staged, n), (n - origin) / size, step)
    return xp.where(totals > 0, step, 0.0)


def _residual(c: Community, n: Densities, rates: Densities) -> tuple[Array, Array]:
    """Give growth rates in the chart, and their derivatives by the model's rates."""
    totals = c.layout.totals(n)
    size = xp.maximum(totals, DENSITY_FLOOR)
    if c.continuous:
        growth, gain = rates / size, 1 / size
    else:
        # Far from equilibrium a growth factor may underflow or be negative; its sign still helps.
        factor = rates / size
        growth, gain = xp.log(xp.maximum(factor, TINY)), xp.where(factor <= TINY, 0.0, 1 / rates)
        if c.layout.has_stages:
            staged = column(c.layout.staged, n)
            growth = xp.where(staged, (rates - n) / size, growth)
            gain = xp.where(staged, 1 / size, gain)
    return xp.where(totals > 0, growth, 0.0), xp.where(totals > 0, gain, 0.0)


def growth_residual(c: Community, n: Densities, x: Traits) -> Array:
    """Give growth rates in the chart, which are zero at an equilibrium and for an absent morph."""
    return _residual(c, n, _kernels.rates(c, n, x))[0]


def held_residual(c: Community, n: Densities, x: Traits) -> Array:
    """Give a residual that is zero only where the conserved totals are those of the start too."""
    growth = growth_residual(c, n, x)
    return restraint(c, n, x).residual(growth, c.conserved.pull) if c.conserved else growth


def restored(c: Community, n: Densities, x: Traits) -> Densities:
    """Give nearby densities with the totals of the start."""
    for _ in range(_RESTORING_STEPS if c.conserved else 0):
        step = restraint(c, n, x).residual(0 * n, 1.0)
        n = move(c.layout, n, step / xp.maximum(largest(step), 1.0))
    return n


class Linearised(NamedTuple):
    residual: Array
    jacobian: Array  # an absent morph has minus one on the diagonal, which holds it where it is
    gain: Array  # of the residual, from each of the model's rates


def inhabited(c: Community, n: Densities, by_densities: Array, rates: Densities) -> Array:
    """Say which densities belong to a living morph, leaving out stages that it never reaches."""
    living = c.layout.totals(n) > 0
    if not c.layout.has_stages:
        return living
    return living & reachable(by_densities, (n > 0) | (rates != 0) | ~living.any(axis=0))


def linearise(c: Community, n: Densities, x: Traits) -> Linearised:
    rates, by_densities = _kernels.rates_and_jacobian(c, n, x)
    residual, gain = _residual(c, n, rates)
    layout, units = c.layout, identity(len(n))
    totals = layout.totals(n)
    jacobian = by_densities * totals * gain[:, None]
    # What follows is the derivative of dividing by the morph's total.
    shrinkage = residual if c.continuous else xp.where(column(layout.staged, n), residual, 0.0)
    if c.continuous or layout.has_stages:
        conspecific = layout.morph_of_density[:, None, None] == layout.morph_of_density[:, None]
        jacobian = jacobian - conspecific * shrinkage[:, None]
    if not c.continuous:
        jacobian = jacobian - units * (gain != 0)
    here = inhabited(c, n, by_densities, rates)
    if c.conserved:
        held, jacobian = restraint(c, n, x), xp.where(here[:, None] & here, jacobian, 0.0)
        residual = held.residual(residual, held.pull)
        jacobian = held.derivative(jacobian, held.slopes)
    jacobian = xp.where(here[:, None] & here, jacobian, -units * ~here)
    return Linearised(residual, jacobian, xp.where(here, gain, 0.0))


def rates_among(c: Community, jacobian: Array) -> Array:
    """Give a Jacobian in the chart such that its entries are rates, whatever the stages' units."""
    return balanced_matrix(jacobian) if c.layout.has_stages else jacobian
