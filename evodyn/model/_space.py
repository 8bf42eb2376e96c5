"""The phenotypes that one species can have, and how a step is kept among them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import value_and_jacobian
from .._numerics.projection import onto_polyhedron, onto_simplex
from .._types import Phenotype
from ._layout import Block, Layout

Slack = Callable[[Phenotype], Array] | None
TRACE = 1e-11
TOUCHING = 1e-10  # a constraint with less slack than this is active


class Space(eqx.Module):
    """Bounds and genetic variances.

    Projections use the metric of the covariance matrix. Plain clipping would come to rest where
    a correlated response cancels selection, which is not an ESS.
    """

    low: Array
    high: Array
    variance: Array
    covariance: Array | None
    block: Block = eqx.field(static=True)  # with one morph

    @property
    def free(self) -> Array:
        """Which traits respond to a selection gradient."""
        return (self.variance > 0) & ~self.block.is_kind("integer")

    @property
    def matrix(self) -> Array:
        full = jnp.diag(self.variance) if self.covariance is None else self.covariance
        return jnp.where(self.free[:, None] & self.free, full, 0.0)

    def respond(self, gradient: Array) -> Array:
        """The response to selection, G times the gradient."""
        gradient = jnp.where(self.free, gradient, 0.0)
        return self.variance * gradient if self.covariance is None else self.matrix @ gradient

    def inside(self, y: Array) -> Array:
        """Move off a bound by one rounding error, where a trade-off like sqrt(y) has no slope."""
        bounded = self.block.is_kind("interval")
        if not bounded.any():
            return y

        def margin(bound: Array) -> Array:
            step = jnp.maximum(jnp.abs(bound) * jnp.finfo(y.dtype).eps, 1e-60)
            return jnp.where(jnp.isfinite(bound) & bounded & self.free, step, 0.0)

        moved = jnp.clip(y, self.low + margin(self.low), self.high - margin(self.high))
        return y + jax.lax.stop_gradient(moved - y)

    def occupied(self, y: Array) -> Array:
        """Leave a trace in every empty share, as the model is to see it.

        A model that divides by a patch's searchers then has its limit there, and not 0 / 0. The
        trace is large enough that 1 - exp(-trace) is not rounded away. It comes out of the other
        shares, or a mutant would gain by having many empty ones.
        """
        for shares in Layout.of([self.block]).simplex_rows:
            added = shares * jnp.where(y < TRACE, TRACE - y, 0.0)
            y += jax.lax.stop_gradient(added - jnp.where(shares > 0, y, 0.0) * jnp.sum(added))
        return y

    def project(
        self, z: Phenotype, slack: Slack = None, near: Phenotype | None = None
    ) -> Phenotype:
        """The nearest allowed phenotype. With the last one as `near`, a rest point is exact."""
        y = self._nearest(z, self.low, self.high, 1.0, None)
        if slack is None:
            return y
        y = y if near is None else near
        for _ in range(3 if near is None else 2):  # a curved constraint is replaced by its tangent
            value, rows = value_and_jacobian(slack, self.inside(y))
            offsets = jnp.sum(rows * y, axis=1) - value
            y = self._nearest(z, self.low, self.high, 1.0, (rows, offsets))
        return y

    def allowed(self, velocity: Array, y: Phenotype, slack: Slack = None) -> Array:
        """The part of a velocity that does not lead out of the space from `y`."""
        low = jnp.where(y <= self.low, 0.0, -jnp.inf)
        high = jnp.where(y >= self.high, 0.0, jnp.inf)
        if slack is None:
            return self._nearest(velocity, low, high, 0.0, None)
        value, rows = value_and_jacobian(slack, self.inside(y))
        offsets = jnp.where(value <= TOUCHING, 0.0, -jnp.inf)
        return self._nearest(velocity, low, high, 0.0, (rows, offsets))

    def _nearest(
        self, z: Array, low: Array, high: Array, total: float, walls: tuple[Array, Array] | None
    ) -> Array:
        width = self.block.width
        if not self.block.is_kind("interval", "simplex").any() and walls is None:
            return z
        if walls is not None and width == 1:
            for (slope,), offset in zip(*walls, strict=True):
                edge = offset / jnp.where(slope == 0, 1.0, slope)
                z = jnp.where(self.free & (slope * z < offset), edge, z)
        elif walls is not None or self.covariance is not None:
            sums = Layout.of([self.block]).simplex_rows
            rows, offsets = walls or (jnp.zeros((0, width)), jnp.zeros(0))
            rows = jnp.vstack([sums, np.eye(width), -np.eye(width), rows])
            offsets = jnp.concatenate([jnp.full(len(sums), total), low, -high, offsets])
            z = onto_polyhedron(z, self.matrix, rows, offsets, np.arange(len(rows)) < len(sums))
            # The iteration ends a rounding error away from a bound that it has reached.
            z = jnp.where(jnp.abs(z - low) < 1e-13 * jnp.max(jnp.abs(z)), low, z)
            z = jnp.where(jnp.abs(z - high) < 1e-13 * jnp.max(jnp.abs(z)), high, z)
            return jnp.clip(z, low, high)
        return jnp.concatenate(
            [
                onto_simplex(z[s.span], low[s.span], total)
                if s.kind == "simplex"
                else jnp.clip(z[s.span], low[s.span], high[s.span])
                for s in self.block.slots
            ]
        )
