"""The right-hand side of the canonical equation, with the ecology settled, and its Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import concatenate, lane_count, take_lanes, with_lanes, xp
from .._numerics.linear_algebra import apply, block_diagonal, identity, product
from .._status import MAY_GO_ON, Status
from .._types import Array, Densities, On, Traits
from ..ecology._chart import move
from ..ecology._equilibrium import Root, follow
from ..ecology._kernels import WINDOW
from ..ecology._long_run import Regime, resting
from ..ecology._orbit import Window, averaged, readings_along
from ..ecology._residents import relocate
from ..model.community._community import Community
from ..model.community._readings import readings
from ..model.traits._constraints import allowed, project
from ..selection._derivatives import gradient_at_rest, selection_at
from ..selection._fitness import gradient_on

WINDOWS = 8  # windows of orbit in one evaluation
_SETTLING_STEPS = 16 * WINDOW
# Differences, in scales: along a projection that is linear nearby, on a cycle, and in noise.
_EXACT_PROBE, _CYCLE_PROBE, _NOISY_PROBE = 1e-7, 1e-4, 0.03
_LONGEST_FORECAST = 0.5  # of the densities, in the chart


class PathPoint(NamedTuple):
    x: Traits
    regime: Regime
    readings: Array
    response: Traits  # to selection, as far as bounds allow; NaN if the residents are lost
    noise: Traits  # the standard error of the gradient
    jacobian: Array  # of the response
    drift: Array  # of the densities with the traits, in the chart

    def abundance(self, c: Community) -> Traits:
        return c.layout.abundance(self.readings[: len(c.n0)])


def _response(c: Community, n: Densities, gradient: Traits, x: Traits) -> Traits:
    """NaN throughout, if the gradient is."""
    response = allowed(c, c.space.respond(xp.where(c.layout.abundance(n) > 0, gradient, 0.0)), x)
    return xp.where(xp.isnan(gradient).all(axis=0), np.nan, response)


def _equilibrium_near(c: Community, last: PathPoint, x: Traits) -> Root:
    forecast = xp.nan_to_num(apply(last.drift, x - last.x))
    forecast = xp.minimum(xp.maximum(forecast, -_LONGEST_FORECAST), _LONGEST_FORECAST)
    return follow(c, move(c.layout, last.regime.n, forecast), c.space.inside(x), may_drop=False)


def _attractor_near(c: Community, last: Regime, x: Traits, on: On) -> Regime:
    return relocate(c, last, last.n, x, on, _SETTLING_STEPS)


def _measured(
    c: Community, x: Traits, regime: Regime, size: int
) -> tuple[Array, Array, Array, Regime]:
    """The gradient and its error, the mean readings, and the regime afterwards."""

    def both(window: Window) -> Array:
        return concatenate([gradient_on(window), window.orbit.mean(readings_along(window))])

    mean, error, end = averaged(c, x, regime, both, (len(x) + size,), WINDOWS)
    persists = MAY_GO_ON.has(regime.code)
    return xp.where(persists, mean[: len(x)], np.nan), error[: len(x)], mean[len(x) :], end


def velocity_near(on: On, c: Community, last: PathPoint, change: Traits) -> Traits:
    """At traits this far from a point, whose ecology they continue."""
    x = project(c, last.x + change)
    if on == "equilibrium":
        n, solved, *_ = _equilibrium_near(c, last, x)
        gradient = xp.where(solved, gradient_at_rest(c, n, x), np.nan)
    else:
        regime = _attractor_near(c, last.regime, x, on)
        gradient, _, means, _ = _measured(c, x, regime, len(last.readings))
        n = means[: len(c.n0)]
    # A bound that is met within the step is left to the projection, which keeps the field smooth.
    return c.layout.abundance(n) * _response(
        c, n, gradient, x if c.definition.constraints else last.x
    )


def point_near(c: Community, last: PathPoint, x: Traits, on: On) -> PathPoint:
    if on != "equilibrium":
        return point_at(c, x, _attractor_near(c, last.regime, x, on))
    root = _equilibrium_near(c, last, x)
    return point_at(
        c, x, resting(c, root, xp.where(root.solved, Status.CONVERGED, Status.NO_EQUILIBRIUM))
    )


def point_at(c: Community, x: Traits, regime: Regime) -> PathPoint:
    if regime.at_rest:
        return _at_rest(c, x, regime)
    gradient, error, means, regime = _measured(c, x, regime, len(readings(c, regime.n, x)))
    response, size = _response(c, means[: len(c.n0)], gradient, x), len(x)
    jacobian = when(
        xp.isfinite(response).all(axis=0),
        _by_differences,
        (c, x, regime, response, means),
        np.zeros((size, size, 1)),
    )
    return PathPoint(x, regime, means, response, error, jacobian, xp.zeros((len(c.n0), *x.shape)))


def _at_rest(c: Community, x: Traits, regime: Regime) -> PathPoint:
    n, (gradient, _, jacobian, drift) = regime.n, selection_at(c, regime.n, x)
    free = c.space.free(n)
    gradient = xp.where(regime.code == Status.CONVERGED, gradient, np.nan)
    jacobian = xp.where(free[:, None] & free & xp.isfinite(jacobian), jacobian, 0.0)
    response = _response(c, n, gradient, x)
    spaces = [c.space.species[b.name] for b in c.layout.with_traits for _ in range(b.morphs)]
    unbounded = product(block_diagonal([space.matrix[:, :, 0] for space in spaces]), jacobian)
    hemmed = c.space.on_bound(x).any(axis=0) | bool(c.layout.simplexes or c.definition.constraints)
    jacobian = when(hemmed, _projected, (c, x, n, gradient, jacobian, response), unbounded)
    return PathPoint(x, regime, readings(c, n, x), response, 0 * x, jacobian, xp.nan_to_num(drift))


def _columns(function: Callable[..., Array], given: Any, matrix: Array) -> Array:
    """`function(given, column)` for each column of a matrix, side by side as lanes."""
    size, lanes = matrix.shape[1], lane_count((given, matrix))
    columns = with_lanes(matrix, lanes).reshape(len(matrix), size * lanes)
    found = function(*take_lanes(given, np.tile(np.arange(lanes), size)), columns)
    return found.reshape(len(found), size, lanes)


def _projected(
    c: Community, x: Traits, n: Densities, gradient: Traits, jacobian: Array, response: Traits
) -> Array:
    """The Jacobian of the response, where bounds, simplexes or constraints have a say."""
    probe = _EXACT_PROBE * c.space.scale(x)

    def respond(c: Community, n: Densities, x: Traits, gradient: Traits) -> Traits:
        return _response(c, n, gradient, x)

    nudged = _columns(respond, (c, n, x), gradient[:, None] + jacobian * probe)
    return (nudged - response[:, None]) / probe


def _by_differences(
    c: Community, x: Traits, regime: Regime, response: Traits, means: Array
) -> Array:
    probe = xp.where(regime.closed, _CYCLE_PROBE, _NOISY_PROBE) * c.space.scale(x)
    probe = xp.where(x + probe > c.space.high, -probe, probe)

    def respond(c: Community, x: Traits, regime: Regime, z: Traits) -> Traits:
        z = project(c, z)
        gradient, _, found, _ = _measured(
            c, z, _attractor_near(c, regime, z, "attractor"), len(means)
        )
        return _response(c, found[: len(c.n0)], gradient, x)

    steps = identity(len(x)) * probe * c.space.heritable
    nudged = _columns(respond, (c, x, regime), x[:, None] + steps)
    return xp.where(c.space.heritable, xp.nan_to_num((nudged - response[:, None]) / probe), 0.0)
