"""The conditions for a singular strategy at equilibrium, as a system to continue."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import concatenate
from ..._numerics.continuation import Branch, Continuation, Linearisation, Point, StepLimits
from ..._status import CURVE_ENDS, Status
from ..._types import Array, Densities, Traits
from ...ecology._chart import offset
from ...ecology._densities import lost, present
from ...ecology._equilibrium import can_invade
from ...ecology._long_run import resting_at
from ...model._model import Model
from ...model.checks._known import community_at
from ...model.community._community import Community
from ...selection._regimes import Equilibrium
from .._assemble import assemble
from .._conditions import Candidate, balanced, conditions, linearised
from .._kinks import may_have_kinks
from .._strategy import Strategy
from ._changes import changes_between, turn_at

_PROJECTED_STEP = 0.01  # along the gradient, in the natural residual; any length has the same roots
_ON_BOUND = 1e-12  # of the scale
_DENSITY_WEIGHT, _TRAIT_WEIGHT = 0.1, 0.5  # beside the parameter's range
_FAINT, _VANISHED = 1e-4, 1e-6  # of a morph's highest density: where the curve is lost, or not
_FAR = 1e6  # scales; each step covers only a share of the trait's size, so this takes many


class Judged(NamedTuple):
    strategy: Strategy
    halfway: Any = None  # of a cycle, as in `ReturnMap`

    @property
    def totals(self) -> Densities:
        mean = self.strategy._spread.mean[: len(self.strategy._long_run.n)]
        return self.strategy._layout.totals(mean)


@dataclasses.dataclass
class SingularCurve(Continuation):
    """The unknowns are those of a `Candidate`."""

    model: Model
    first: Strategy  # from which the curve is followed
    failure: Status = Status.STALLED  # or what the values said against a point

    halvings = 32  # of a step, to locate a change

    def __post_init__(self) -> None:
        like = self.first._community
        self.at = functools.lru_cache(4)(lambda v: community_at(self.model, self.name, v, like))
        self.start = self._first_candidate()

    @property
    def limits(self) -> StepLimits:
        # Where a trait meets its bound, the curve has a corner.
        return StepLimits(corrected=1e-9, difference=1e-7, shortest=1e-9, stray=3**0.5)

    def _first_candidate(self) -> Candidate:
        return balanced(self.first._community, self.first._kink.n, self.first._kink.x)

    def conditions(self, c: Community, z: Candidate) -> Array:
        return conditions(c, z)

    def system(self, c: Community, z: Candidate) -> tuple[Array, Array]:
        return linearised(c, z)

    def judged(self, c: Community, z: Candidate, x: Traits, origin: Point | None) -> Judged | None:
        code = np.array([Status.CONVERGED])
        if can_invade(c, z.n, x, lost(c, z.n)):  # a bystander comes back
            return None
        return Judged(assemble(c, code, x, Equilibrium.of(resting_at(c, z.n, x, code))))

    def may_resume(self, last: Point) -> bool:
        """Say whether a search may go on from where the curve was lost.

        It can past a kink, and where a bystander comes or goes.
        """
        c = self.at(last.value)
        faint = c.bystanders & (last.found.totals < _FAINT * c.layout.totals(c.n0))
        return may_have_kinks(c) or bool(faint.any())

    def run(self, value: float, count: int) -> tuple[Branch, Status]:
        """Follow the curve from the first strategy, which lies at this value."""
        place = np.append(concatenate(list(self.start)), value)
        towards = np.eye(len(place))[-1] * (self.bounds[1] - self.bounds[0])
        if (first := self.at_value(place, towards, None, 0.0)) is None:
            return Branch([], [], "lost"), self.failure
        branch = self.follow(first, count)
        died_out = branch.end == "lost" and _dwindled(branch.points, _FAINT).any()
        end = "extinct" if died_out else branch.end
        dwindled, c = _dwindled(branch.points, _FAINT), self.first._community
        if end == "extinct" and not (dwindled & ~c.bystanders).any():
            return branch._replace(end="bystander"), Status.STALLED
        return branch._replace(end=end), CURVE_ENDS.get(end, self.failure)

    def _candidate(self, place: np.ndarray) -> Candidate:
        return Candidate(*np.split(place[:-1, None], self.start.sections))

    def _by_part(self, place: np.ndarray, *values: Any) -> np.ndarray:
        """Join values for the densities, traits, multipliers and parameter."""
        z = self._candidate(place)
        parts = zip(z, (*values[:3], values[2]), strict=True)
        return np.append(concatenate([v + 0 * part for part, v in parts]), values[3])

    def _scale(self, place: np.ndarray) -> Traits:
        return self.at(place[-1]).space.scale(self._candidate(place).x)

    def units(self, place: np.ndarray) -> np.ndarray:
        return self._by_part(place, 1.0, self._scale(place), 1.0, self.span)

    def weights(self, place: np.ndarray) -> np.ndarray:
        of_traits = _TRAIT_WEIGHT / self._scale(place)
        return self._by_part(place, _DENSITY_WEIGHT, of_traits, 0.0, 1 / self.span)

    def moved(self, place: np.ndarray, step: np.ndarray) -> np.ndarray:
        z = self._candidate(place).moved(self.first._community, step[:-1, None])
        return np.append(concatenate(list(z)), place[-1] + step[-1])

    def offset(self, place: np.ndarray, origin: np.ndarray) -> np.ndarray:
        dn = offset(self.first._layout, self._candidate(place).n, self._candidate(origin).n)
        return np.append(dn, (place - origin)[len(dn) :])

    def difference(self, value: float) -> float:
        return self.limits.difference * min(self.span, max(abs(value), self.span / 1000))

    def linearised(self, place: np.ndarray) -> Linearisation:
        c, z, scale = self.at(place[-1]), self._candidate(place), self._scale(place)
        smooth, jacobian = self.system(c, z)
        residual, holds = _natural_residual(c, z, smooth, scale)
        rows = self._by_part(place, 1.0, _PROJECTED_STEP * scale, 1.0, 0.0)[:-1, None]
        # An unknown that is held does not move, whatever the slope of its column.
        jacobian = np.where(~holds & ~np.isfinite(jacobian), 0.0, jacobian)[..., 0]
        jacobian = np.where(holds, rows * jacobian * self.units(place)[:-1], -np.eye(len(rows)))

        def residual_at(value: float) -> np.ndarray:
            other = self.at(value)
            return _natural_residual(other, z, self.conditions(other, z), scale, holds)[0][:, 0]

        return Linearisation(residual[:, 0], jacobian, residual_at)

    def examined(self, place: np.ndarray, origin: Point | None) -> Judged | None:
        c, z = self.at(place[-1]), self._candidate(place)
        if (found := self.judged(c, z, _on_its_bounds(c, z.x), origin)) is None:
            return None
        self.failure = Status(found.strategy._code.item() or self.failure)
        return found if found.strategy.converged else None

    def passed(self, here: Point, new: Point, length: float) -> Branch:
        if (value := self.pitchfork_between(here, new, length)) is not None:
            return Branch([new], [turn_at(here, "pitchfork", value)])
        changes = changes_between(here, new, lambda s: self.along(here, s * length), self.halvings)
        return Branch([new], changes)

    def cornered(self, here: Point, new: Point) -> Branch:
        changes = changes_between(here, new, lambda _: None, 0)
        return Branch([new], [change | {"value": float(here.value)} for change in changes])

    def ending(self, points: list[Point]) -> str:
        size = self._scale(points[-1].place) / self._scale(points[0].place)
        runs_away = bool(size.max() > _FAR)
        return "extinct" if _dwindled(points, _VANISHED).any() else "runaway" * runs_away


def _dwindled(points: list[Point], share: float) -> Array:
    totals = np.array([point.found.totals for point in points])
    return (totals[-1] < share * totals.max(axis=0)) & (totals[-1] > 0)


def _natural_residual(
    c: Community, z: Candidate, smooth: Array, scale: Array, holds: Array | None = None
) -> tuple[Array, Array]:
    """Give the conditions with complementarity at bounds, and say which smooth ones hold."""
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


def _on_its_bounds(c: Community, x: Traits) -> Traits:
    for bound in (c.space.low, c.space.high):
        x = np.where(np.abs(x - bound) < _ON_BOUND * c.space.scale(x), bound, x)
    return x
