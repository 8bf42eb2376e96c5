"""Holding conserved totals at their values in the start.

Each gives a line of equilibria and a neutral direction. In the algorithms, the motion across that
line is replaced by a pull back to the total (Baumgarte 1972). The equilibrium is then isolated,
and its other eigenvalues are as they were.
"""

from typing import NamedTuple

from .._engine.lanes import total, xp
from .._numerics.linear_algebra import apply, identity, least_squares, product, transpose
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.community._conserved_totals import weights_at


class Restraint(NamedTuple):
    """In the chart."""

    slopes: Array  # of the totals
    remedy: Array  # for each total, the step that raises it alone by one
    excess: Array
    pull: Scalar

    def across(self, steps: Array) -> Array:
        """Give the part of a vector, or of each column, that changes the totals."""
        multiply = apply if steps.ndim < self.slopes.ndim else product
        return multiply(self.remedy, multiply(self.slopes, steps))

    def residual(self, growth: Array, pull: Scalar) -> Array:
        return growth - self.across(growth) - pull * apply(self.remedy, self.excess)

    def derivative(self, of_growth: Array, of_totals: Array) -> Array:
        return of_growth - self.across(of_growth) - self.pull * product(self.remedy, of_totals)


def restraint(c: Community, n: Densities, x: Traits) -> Restraint:
    assert c.conserved is not None
    weights, size = weights_at(c, x), c.layout.totals(n)
    slopes, among_present = weights * size, xp.where(size > 0, weights, 0.0)
    remedy = transpose(least_squares(among_present, slopes, identity(len(n))))
    return Restraint(slopes, remedy, apply(weights, n) - c.conserved.values, c.conserved.pull)


def neutral_count(c: Community, n: Densities) -> Array:
    """Say how many of the directions at this state are those of conserved totals."""
    if c.conserved is None:
        return 0
    weights = c.conserved.weights[:, c.layout.class_of_density]
    return total(((weights != 0) & (c.layout.totals(n) > 0)).any(axis=1))
