"""Pseudo-arclength continuation (Keller 1977) of the conditions for a singular strategy."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import concatenate
from ..._status import Status
from ..._types import Array, Traits
from ...ecology._chart import offset
from ...ecology._densities import present
from ...model._model import Model
from ...model._varied_names import with_values
from ...model.checks._environment import with_environment
from ...model.community._build import build
from ...model.community._community import Community, Laws
from ...model.community._conserved_totals import with_totals
from .._assemble import assemble
from .._conditions import Candidate, conditions, linearised
from .._solve import resting_at
from .._strategy import Strategy

_MAX_CORRECTIONS = 12
_PROJECTED_STEP = 0.01  # along the gradient, in the natural residual; any length has the same roots
_ON_BOUND = 1e-12  # of the scale
_DENSITY_WEIGHT, _TRAIT_WEIGHT = 0.1, 0.5  # beside the parameter's range, in the metric


class Point(NamedTuple):
    value: float
    strategy: Any
    z: Any = None
    tangent: Any = None
    shape: Any = None  # of a cycle


def community_at(model: Model, name: str, value: float, laws: Laws | None) -> Community:
    return with_totals(with_environment(build(with_values(model, {name: value}))), laws)


@dataclasses.dataclass
class Arclength:
    """Predictor and corrector, in a metric in which the parameter's range has length one."""

    model: Model
    name: str
    bounds: tuple[float, float]
    laws: Laws | None
    failure: Status = Status.STALLED  # or what the values said against a point

    corrected = 1e-10  # the length of a last Newton step
    difference = 1e-7  # of the parameter; its column only steers, and moves no point of the curve
    shortest = 1e-9  # step, below which the curve is lost
    halvings = 32  # of a step, to locate a change

    def first(self, z: Candidate, value: float) -> Point | None:
        along = np.append(np.zeros(sum(map(len, z))), self.bounds[1] - self.bounds[0])
        return self.advance(Point(value, None, z, along), 0.0, value)

    def part_way(self, origin: Point, length: float, share: float) -> Point | None:
        return self.advance(origin, share * length)

    def advance(self, origin: Point, length: float, exactly: float | None = None) -> Point | None:
        """The point this far along, or at an exact value. None if Newton fails."""
        step, value, z = length * origin.tangent, origin.value, origin.z
        for _ in range(_MAX_CORRECTIONS):
            c = self._at(value := value + step[-1])
            z = z.moved(c, step[:-1, None])
            residual, jacobian, metric = self._linearised(c, value, z)
            normal = metric * origin.tangent
            gap = np.append(_gap(c, z, origin.z), value - origin.value)
            last_row, miss = normal, normal @ (gap - length * origin.tangent)
            if exactly is not None:
                last_row, miss = np.eye(len(gap))[-1], value - exactly
            try:
                step = -np.linalg.solve(np.vstack([jacobian, last_row]), np.append(residual, miss))
                tangent = np.linalg.solve(np.vstack([jacobian, normal]), np.eye(len(gap))[-1])
            except np.linalg.LinAlgError:
                return None
            if not np.sqrt(metric @ (gap + step) ** 2) <= 2 * length + self.corrected**0.6:
                return None  # it has left for another branch
            if np.sqrt(metric @ step**2) < self.corrected:
                c = self._at(value := value + step[-1] if exactly is None else exactly)
                z = z.moved(c, step[:-1, None])
                if (judged := self._judged(c, z, _on_its_bounds(c, z.x), origin)) is None:
                    return None
                (found, shape), tangent = judged, tangent / np.sqrt(metric @ tangent**2)
                self.failure = Status(found._code.item() or self.failure)
                return Point(value, found, z, tangent, shape) if found.converged else None
        return None

    def _at(self, value: float) -> Community:
        return community_at(self.model, self.name, value, self.laws)

    def _conditions(self, c: Community, z: Candidate) -> Array:
        return conditions(c, z)

    def _system(self, c: Community, z: Candidate) -> tuple[Array, Array]:
        return linearised(c, z)

    def _judged(
        self, c: Community, z: Candidate, x: Traits, origin: Point
    ) -> tuple[Strategy, Any] | None:
        code = np.array([Status.CONVERGED])
        return assemble(c, code, x, resting_at(c, z.n, x, code)), None

    def _linearised(self, c: Community, value: float, z: Candidate) -> tuple[Array, Array, Array]:
        """The residual, its Jacobian with a last column for the parameter, and the metric."""
        span, scale = abs(self.bounds[1] - self.bounds[0]), c.space.scale(z.x)
        smooth, jacobian = self._system(c, z)
        residual, holds = _natural_residual(c, z, smooth, scale)
        units = concatenate(
            [1 + 0 * z.n, 1 / scale, 1 + 0 * z.multipliers, 1 + 0 * z.mean_gradients]
        )
        weights = np.ones_like(units)
        weights[len(z.n) : z.sections[1]] = _PROJECTED_STEP * scale
        # An unknown that is held does not move, whatever the slope of its column.
        jacobian = np.where(~holds & ~np.isfinite(jacobian), 0.0, jacobian)[..., 0]
        jacobian = np.where(holds, weights * jacobian, -np.diag(units[:, 0]))

        # Inwards, since the model may not be defined beyond the bounds.
        change = self.difference * min(span, max(abs(value), span / 1000))
        change = change if value < np.mean(self.bounds) else -change
        other = self._at(value + change)
        moved = _natural_residual(other, z, self._conditions(other, z), scale, holds)[0]
        metric = concatenate(
            [
                _DENSITY_WEIGHT + 0 * z.n,
                _TRAIT_WEIGHT / scale,
                0 * z.multipliers,
                0 * z.mean_gradients,
            ]
        )
        jacobian = np.hstack([jacobian, (moved - residual) / change])
        return residual, jacobian, np.append(metric, 1 / span) ** 2


def _natural_residual(
    c: Community, z: Candidate, smooth: Array, scale: Array, holds: Array | None = None
) -> tuple[Array, Array]:
    """The conditions with complementarity at bounds, and which of the smooth ones are in force."""
    growth, net, slack, excess = np.split(smooth, z.sections)
    free, pull = c.space.free(z.n), _PROJECTED_STEP * scale * net
    target = z.x + pull * scale
    if holds is None:
        within = free & (target > c.space.low) & (target < c.space.high)
        used = c.layout.simplex_rows[..., 0] @ free > 0
        holds = concatenate([present(c, z.n), within, slack <= z.multipliers, used])
    nearer = np.where(target - c.space.low < c.space.high - target, c.space.low, c.space.high)
    anchor = (np.where(free, nearer, c.x0) - z.x) / scale
    otherwise = concatenate([0 * z.n, anchor, -z.multipliers, -z.mean_gradients])
    return np.where(holds, concatenate([growth, pull, slack, excess]), otherwise), holds


def _gap(c: Community, z: Candidate, origin: Candidate) -> Array:
    rest = [a - b for a, b in zip(z[1:], origin[1:], strict=True)]
    return concatenate([offset(c.layout, z.n, origin.n), *rest])


def _on_its_bounds(c: Community, x: Traits) -> Traits:
    for bound in (c.space.low, c.space.high):
        x = np.where(np.abs(x - bound) < _ON_BOUND * c.space.scale(x), bound, x)
    return x
