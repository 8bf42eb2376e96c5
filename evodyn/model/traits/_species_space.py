"""The phenotypes that a species can have, and how a step is kept among them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engine.lanes import column, concatenate, xp
from ..._engine.records import Record, static
from ..._numerics.linear_algebra import identity
from ..._numerics.projection import onto_polyhedron
from ..._types import Array, Phenotypes
from ..community._layout import Block, Layout
from ._kinds import Trait

TOUCHING = 1e-10  # a constraint with less slack than this is active
BREACH = 1e-9  # one that is broken by less still holds
_TANGENT_PASSES = 3  # a curved constraint is replaced by its tangent, and again from there


class Slack(NamedTuple):
    """Constraints at some phenotypes."""

    slack: Array  # (constraints, individuals)
    normals: Array  # (constraints, traits, individuals)


Limits = tuple[Array, Array] | None  # normals, and the least value along each
Constraint = Callable[[Phenotypes], Slack] | None


class Geometry:
    """What one species' space and the community's do alike, by asking each trait's kind."""

    layout: Layout
    low: Array
    high: Array
    variance: Array

    @property
    def heritable(self) -> Array:
        """Which traits can respond to a selection gradient."""
        return (self.variance > 0) & ~column(self.layout.discrete, self.variance)

    def by_kind(self, rule: Callable[[type[Trait]], Array]) -> Array:
        return self.layout.by_kind(rule, self.low.ndim)

    def inside(self, y: Array) -> Array:
        """Move traits to where fitness can be differentiated, by no more than rounding error."""
        return self.by_kind(lambda kind: kind._inside(y, self.low, self.high, self.variance > 0))

    def scatter(self, uniform: Array, exponential: Array, centre: Array, reach: Array) -> Array:
        """Spread traits over the space, or within `reach` of the centre where it has no bound."""
        low = xp.where(xp.isfinite(self.low), self.low, centre - reach)
        high = xp.where(xp.isfinite(self.high), self.high, centre + reach)
        y = self.by_kind(lambda kind: kind._scatter(uniform, exponential, low, high))
        return self.snapped(y, centre)

    def snapped(self, y: Array, fixed: Array) -> Array:
        """Give allowed values near `y`. Traits without variance take theirs from `fixed`."""
        y = xp.minimum(xp.maximum(y, self.low), self.high)
        y = self.by_kind(lambda kind: kind._snap(y))
        return self.layout.normalised(xp.where(self.variance > 0, y, fixed))


class Space(Record, Geometry):
    """One species' bounds and genetic variances, shaped to broadcast against `Phenotypes`.

    Projections use the metric of the covariance matrix. Plain clipping would come to rest where
    a correlated response cancels selection, which is not an ESS.
    """

    low: Array
    high: Array
    variance: Array
    covariance: Array | None
    origin: Array  # from which a trait's size is counted
    least_scale: Array
    block: Block = static()  # with one morph

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.block.alone

    @property
    def matrix(self) -> Array:
        """G, among the free traits, with shape (traits, traits, 1)."""
        full = self.covariance
        if full is None:
            width = self.block.width
            units = np.eye(width).reshape(width, *column(range(width), self.low).shape)
            full = units * self.variance
        return xp.where(self.heritable[:, None] & self.heritable, full, 0.0)

    def respond(self, gradient: Phenotypes) -> Phenotypes:
        """Give the response to selection, G times the gradient."""
        gradient = xp.where(self.heritable, gradient, 0.0)
        if self.covariance is None:
            return self.variance * gradient
        return (self.matrix * gradient).sum(axis=1)

    def mutate(self, y: Array, step: Array, leaps: Array, constraint: Constraint) -> Phenotypes:
        """Apply mutations, and bring the mutants back into the space."""
        return self.project(self.by_kind(lambda kind: kind._mutate(y, step, leaps)), constraint)

    def project(self, z: Array, constraint: Constraint = None, near: Array = None) -> Phenotypes:
        """Find the nearest allowed phenotypes. With the last as `near`, a rest point is exact."""
        y = self._nearest(z, self.low, self.high) if near is None or not constraint else near
        for _ in range((_TANGENT_PASSES - (near is not None)) if constraint else 0):
            assert constraint is not None
            slack, normals = constraint(self.inside(y))
            least = (normals * y).sum(axis=1) - slack
            y = self._nearest(z, self.low, self.high, (normals, least))
        return y

    def allowed(self, velocity: Phenotypes, y: Phenotypes, constraint: Constraint) -> Phenotypes:
        """Give the part of a velocity that does not lead out of the space from `y`."""
        low = xp.where(y <= self.low, 0.0, -np.inf)
        high = xp.where(y >= self.high, 0.0, np.inf)
        if constraint is None:
            return self._nearest(velocity, low, high, tangent=True)
        slack, normals = constraint(self.inside(y))
        least = xp.where(slack <= TOUCHING, 0.0, -np.inf)
        return self._nearest(velocity, low, high, (normals, least), tangent=True)

    def _nearest(
        self, z: Array, low: Array, high: Array, limits: Limits = None, tangent: bool = False
    ) -> Array:
        """Project a point or a `tangent`."""
        slots = self.block.slots
        correlated = self.covariance is not None and any(slot.kind._bounded for slot in slots)
        if limits is not None and self.block.width == 1:
            for slope, least in zip(*limits, strict=True):
                edge = least / xp.where(slope == 0, 1.0, slope)
                z = xp.where(self.heritable & (slope * z < least), edge, z)
        elif limits is not None or correlated:
            return self._onto_polyhedron(z, low, high, float(not tangent), limits)
        rules = [(s.kind._tangent if tangent else s.kind._project, s.span) for s in slots]
        parts = [rule(z[span], low[span], high[span]) for rule, span in rules]
        return concatenate(parts) if len(parts) > 1 else parts[0]

    def _onto_polyhedron(
        self, z: Array, low: Array, high: Array, amount: float, limits: Limits
    ) -> Array:
        width, each = len(z), np.broadcast_shapes(z.shape, low.shape)[1:]

        def as_lanes(values: Array) -> Array:
            lead = values.shape[: values.ndim - len(each)]
            return xp.broadcast_to(values, lead + each).reshape(*lead, int(np.prod(each)))

        sums = self.layout.simplex_rows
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
