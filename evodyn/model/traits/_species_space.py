"""The phenotypes that a species can have, and how a step is kept among them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engine.lanes import column, concatenate, constant, xp
from ..._engine.records import Record, static
from ..._numerics.linear_algebra import identity
from ..._numerics.projection import onto_polyhedron, onto_simplex
from ..._types import Array, Phenotypes
from ..community._layout import Block, alone

TOUCHING = 1e-10  # a constraint with less slack than this is active
BREACH = 1e-9  # one that is broken by less still holds
_LEAST_MARGIN = 1e-60  # from a bound at zero, which has no rounding error of its own
_TANGENT_PASSES = 3  # a curved constraint is replaced by its tangent, and again from there


class Slack(NamedTuple):
    """Constraints at some phenotypes."""

    slack: Array  # (constraints, individuals)
    normals: Array  # (constraints, traits, individuals)


Constraint = Callable[[Phenotypes], Slack] | None


def moved_inside(y: Array, low: Array, high: Array, movable: Array) -> Array:
    """Move off a bound by one rounding error, where a trade-off like sqrt(y) has no slope."""

    def margin(bound: Array) -> Array:
        step = xp.maximum(xp.abs(bound) * np.finfo(float).eps, _LEAST_MARGIN)
        return xp.where(xp.isfinite(bound) & movable, step, 0.0)

    moved = xp.minimum(xp.maximum(y, low + margin(low)), high - margin(high))
    return y + constant(moved - y)


class Space(Record):
    """One species' bounds and genetic variances, shaped to broadcast against `Phenotypes`.

    Projections use the metric of the covariance matrix. Plain clipping would come to rest where
    a correlated response cancels selection, which is not an ESS.
    """

    low: Array
    high: Array
    variance: Array
    covariance: Array | None
    block: Block = static()  # with one morph

    @property
    def free(self) -> Array:
        """Which traits respond to a selection gradient."""
        return (self.variance > 0) & ~column(self.block.is_kind("integer"), self.variance)

    @property
    def matrix(self) -> Array:
        """G, among the free traits, with shape (traits, traits, 1)."""
        full = self.covariance
        if full is None:
            width = self.block.width
            full = (
                np.eye(width).reshape(width, *column(range(width), self.low).shape) * self.variance
            )
        return xp.where(self.free[:, None] & self.free, full, 0.0)

    def respond(self, gradient: Phenotypes) -> Phenotypes:
        """The response to selection, G times the gradient."""
        gradient = xp.where(self.free, gradient, 0.0)
        if self.covariance is None:
            return self.variance * gradient
        return (self.matrix * gradient).sum(axis=1)

    def inside(self, y: Phenotypes) -> Phenotypes:
        bounded = self.block.is_kind("interval")
        if not bounded.any():
            return y
        return moved_inside(y, self.low, self.high, column(bounded, y) & self.free)

    def project(
        self, z: Phenotypes, constraint: Constraint = None, near: Phenotypes | None = None
    ) -> Phenotypes:
        """The nearest allowed phenotypes. With the last ones as `near`, a rest point is exact."""
        y = self._nearest(z, self.low, self.high, 1.0) if near is None or not constraint else near
        for _ in range((_TANGENT_PASSES - (near is not None)) if constraint else 0):
            assert constraint is not None
            slack, normals = constraint(self.inside(y))
            least = (normals * y).sum(axis=1) - slack
            y = self._nearest(z, self.low, self.high, 1.0, (normals, least))
        return y

    def allowed(self, velocity: Phenotypes, y: Phenotypes, constraint: Constraint) -> Phenotypes:
        """The part of a velocity that does not lead out of the space from `y`."""
        low = xp.where(y <= self.low, 0.0, -np.inf)
        high = xp.where(y >= self.high, 0.0, np.inf)
        if constraint is None:
            return self._nearest(velocity, low, high, 0.0)
        slack, normals = constraint(self.inside(y))
        least = xp.where(slack <= TOUCHING, 0.0, -np.inf)
        return self._nearest(velocity, low, high, 0.0, (normals, least))

    def _nearest(
        self,
        z: Array,
        low: Array,
        high: Array,
        amount: float,
        limits: tuple[Array, Array] | None = None,
    ) -> Array:
        """Simplexes sum to `amount`, and `limits` are normals and the least value along each."""
        if not self.block.is_kind("interval", "simplex").any() and limits is None:
            return z
        if limits is not None and self.block.width == 1:
            for slope, least in zip(*limits, strict=True):
                edge = least / xp.where(slope == 0, 1.0, slope)
                z = xp.where(self.free & (slope * z < least), edge, z)
        elif limits is not None or self.covariance is not None:
            return self._onto_polyhedron(z, low, high, amount, limits)
        clipped = xp.minimum(xp.maximum(z, low), high)
        if not self.block.simplexes:
            return clipped
        return xp.concatenate(
            [
                onto_simplex(z[s.span], low[s.span], amount)
                if s.kind == "simplex"
                else clipped[s.span]
                for s in self.block.slots
            ]
        )

    def _onto_polyhedron(
        self, z: Array, low: Array, high: Array, amount: float, limits: tuple[Array, Array] | None
    ) -> Array:
        width, each = len(z), np.broadcast_shapes(z.shape, low.shape)[1:]

        def as_lanes(values: Array) -> Array:
            lead = values.shape[: values.ndim - len(each)]
            return xp.broadcast_to(values, lead + each).reshape(*lead, int(np.prod(each)))

        sums = alone(self.block).simplex_rows
        whole = np.full((len(sums), 1), amount)
        rows, lows, highs = [identity(width), sums], [as_lanes(low), whole], [as_lanes(high), whole]
        if limits is not None:
            rows, lows = [*rows, as_lanes(limits[0])], [*lows, as_lanes(limits[1])]
            highs.append(np.full((len(limits[1]), 1), np.inf))
        ends = concatenate(lows), concatenate(highs)
        y, side = onto_polyhedron(as_lanes(z), as_lanes(self.matrix), concatenate(rows), *ends)
        y, side = y.reshape(width, *each), side[:width].reshape(width, *each)
        # A trait that is held lies exactly on its bound, and not a rounding error away.
        return xp.where(side > 0, low, xp.where(side < 0, high, xp.clip(y, low, high)))
