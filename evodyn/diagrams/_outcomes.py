"""The verdict at points of a plane of parameters, afresh or continued from a neighbour."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import with_lanes
from .._status import Kind, Status
from .._types import Array, Traits
from ..ecology._attractor_search import ATTRACTOR_STEPS
from ..ecology._densities import lost
from ..model._model import Model
from ..model.checks._known import Known
from ..model.community._at_points import communities
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..selection._regime import Regime
from ..strategy._search import Attempt, Options
from ..strategy._solve import solve

NO_ANSWER = "no answer"
_STEPS_NEARBY = ATTRACTOR_STEPS // 16


class Labelled(NamedTuple):
    code: Array
    x: Traits
    regime: Regime
    kind: Array
    gone: Array  # which densities


@dataclasses.dataclass
class Judge:
    model: Model
    names: tuple[str, ...]
    what: str
    regime: Regime  # not yet settled
    known: Known
    evolves: bool  # whether any trait can

    def at(self, points: Array, near: Labelled | None = None) -> tuple[Labelled, np.ndarray]:
        """Judge some points, which are columns. Give what was found, and the verdicts as words."""
        c, valid = communities(self.model, dict(zip(self.names, points, strict=True)))
        c = self.known.measured(c)
        c = c.batched(self.regime.effort.cheap)
        x = c.x0 if near is None else np.where(c.space.heritable, project(c, near.x), c.x0)
        regime, evolves = self.regime, self.evolves
        if near is not None:  # this says at once if the neighbour's residents do not persist here
            regime = near.regime.settle_near(c, near.regime.n, x, _STEPS_NEARBY)
        elif not evolves:
            regime = regime.settle(c, c.n0, x, _STEPS_NEARBY)
        found = Labelled(regime.measurable, x, regime, np.array([Kind.UNKNOWN]), lost(c, regime.n))
        if evolves and near is None:
            found = self._searched(c, c, regime, Attempt.BOLD)
        elif evolves:
            given = c, c.starting_from(regime.n, x), regime, Attempt.NEWTON
            found = when(found.code == Status.CONVERGED, self._searched, given, found)
        found = found._replace(code=np.where(valid, found.code, Status.INVALID_START))
        found = with_lanes(found, len(valid))
        return found, self._words(c, found)

    def _searched(
        self, c: Community, start: Community, regime: Regime, attempt: Attempt
    ) -> Labelled:
        options = Options(attempt=attempt, judged=self.what == "kind", distant=False)
        found = solve(regime, start, options)
        kind = found._judged.kind if options.judged else np.array([Kind.UNKNOWN])
        reached = regime.of(found._long_run)
        x = np.where(np.isnan(found._end), start.x0, found._end)
        return Labelled(found._code, x, reached, kind, lost(c, reached.n))

    def _words(self, c: Community, found: Labelled) -> np.ndarray:
        answered, extinct = found.code == Status.CONVERGED, found.code == Status.EXTINCT
        if self.what == "persistence" or not self.evolves:  # a bystander counts too
            extinct = extinct | (answered & found.gone.any(axis=0))
            answered = answered & ~extinct
        words = np.where(extinct, "extinct", NO_ANSWER).astype(object)
        if self.what == "kind":
            return np.where(answered, Kind.words(found.kind), words)
        if self.what == "ecologically_stable":
            return np.where(answered, found.regime.stability(c), words)
        for lane in np.flatnonzero(found.gone.any(axis=0) & extinct):
            gone = [b.name for b in c.layout if found.gone[b.density_span, lane].any()]
            words[lane] = " and ".join(gone) + " lost"
        return np.where(answered, "all persist", words)
