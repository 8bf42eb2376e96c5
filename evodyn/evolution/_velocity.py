"""The right-hand side of the canonical equation, with the ecology settled, and its Jacobian."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import for_columns, when
from .._engine.lanes import xp
from .._numerics.linear_algebra import apply, product
from .._types import Array, Densities, Traits
from ..ecology._chart import forecast
from ..model.community._community import Community
from ..model.traits._constraints import allowed, project
from ..selection._regime import Regime

_PROBE = 1e-7  # in scales: a difference along a projection that is linear nearby


class PathPoint(NamedTuple):
    x: Traits
    regime: Regime
    readings: Array
    response: Traits  # to selection, as far as bounds allow; NaN if the residents are lost
    noise: Traits  # the standard error of the gradient
    jacobian: Array  # of the response
    drift: Array  # of the densities with the traits, in the chart

    def totals(self, c: Community) -> Densities:
        return c.layout.totals(self.readings[: len(c.n0)])

    def abundance(self, c: Community) -> Traits:
        return c.layout.abundance(self.readings[: len(c.n0)])

    def densities_at(self, c: Community, x: Traits) -> Densities:
        """Forecast the densities at nearby traits."""
        return forecast(c.layout, self.regime.n, apply(self.drift, x - self.x))


def _response(c: Community, n: Densities, x: Traits, gradient: Traits) -> Traits:
    """Give the response to selection, which is NaN throughout if the gradient is."""
    response = allowed(c, c.space.respond(xp.where(c.layout.abundance(n) > 0, gradient, 0.0)), x)
    return xp.where(xp.isnan(gradient).all(axis=0), np.nan, response)


def velocity_near(c: Community, last: PathPoint, change: Traits) -> Traits:
    """Give the velocity at traits this far from a point, whose ecology they continue."""
    x = project(c, last.x + change)
    n, gradient = last.regime.gradient_near(c, last.densities_at(c, x), x)
    # A bound that is met within the step is left to the projection, which keeps the field smooth.
    at = x if c.definition.constraints else last.x
    return c.layout.abundance(n) * _response(c, n, at, gradient)


def point_near(c: Community, last: PathPoint, x: Traits) -> PathPoint:
    return point_at(c, x, last.regime.settle_near(c, last.densities_at(c, x), x))


def point_at(c: Community, x: Traits, regime: Regime) -> PathPoint:
    found = regime.response(c, x)
    n = found.readings[: len(c.n0)]
    free, response = c.space.free(n), _response(c, n, x, found.gradient)
    jacobian = xp.where(free[:, None] & free & xp.isfinite(found.jacobian), found.jacobian, 0.0)
    hemmed = c.space.on_bound(x).any(axis=0) | bool(c.layout.simplexes or c.definition.constraints)
    given = c, n, x, found.gradient, jacobian, response
    jacobian = when(hemmed, _projected, given, product(c.space.matrix, jacobian))
    return PathPoint(x, found.end, found.readings, response, found.error, jacobian, found.drift)


def _projected(
    c: Community, n: Densities, x: Traits, gradient: Traits, jacobian: Array, response: Traits
) -> Array:
    """Give the Jacobian of the response, where bounds, simplexes or constraints have a say."""
    probe = _PROBE * c.space.scale(x)
    nudged = for_columns(_response, (c, n, x), gradient[:, None] + jacobian * probe)
    return (nudged - response[:, None]) / probe
