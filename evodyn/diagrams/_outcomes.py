"""The verdict at points of a plane of parameters, afresh or continued from a neighbour."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._engine.drivers import when
from .._engine.lanes import take_lanes, with_lanes
from .._status import AttractorKind, Kind, Status
from .._types import Array, On, Traits
from ..ecology._attractor_search import DEFAULT_STEPS
from ..ecology._cycle import free_running
from ..ecology._densities import lost
from ..ecology._equilibrium import follow
from ..ecology._long_run import Regime, resting, unknown_regime
from ..ecology._orbit import orbit_spread
from ..ecology._residents import locate, relocate
from ..model._model import Model
from ..model.checks._environment import with_environment
from ..model.community._at_points import communities
from ..model.community._community import Community, Laws
from ..model.community._conserved_totals import with_totals
from ..model.traits._constraints import project
from ..model.traits._switches import switches
from ..selection._derivatives import selection_at
from ..strategy._attractor_ess import close_in, search_on_attractor
from ..strategy._ensemble import Sampler, measure_slopes
from ..strategy._freedom import Slopes
from ..strategy._kinks import search_past_kinks
from ..strategy._search import Attempt
from ..strategy._solve import DEFAULT_TOLERANCE, concluded, resting_at
from ..strategy._verdict import local_kind

NO_ANSWER = "no answer"
_NEAR = 0.01  # of the scale: the first window around a neighbour's strategy
_FITS = 20
_STEPS_NEARBY = DEFAULT_STEPS // 16


class Outcome(NamedTuple):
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
    on: On
    laws: Laws | None

    def at(self, points: Array, near: Outcome | None = None) -> tuple[Outcome, np.ndarray]:
        """A column for each point. Gives what was found, and the verdicts as words."""
        c, valid = communities(self.model, dict(zip(self.names, points, strict=True)))
        c = with_totals(with_environment(c), self.laws)
        if not c.space.heritable.any():
            found = self._ecology(c if self.on == "equilibrium" else c.batched(False), near)
        elif self.on == "equilibrium":
            found = self._at_equilibrium(c, near)
        else:
            lanes = [take_lanes((c.batched(False), near), np.array([k])) for k in range(len(valid))]
            found = jax.tree.map(
                lambda *v: np.concatenate(v, -1), *[self._on_attractor(*one) for one in lanes]
            )
        found = with_lanes(
            found._replace(code=np.where(valid, found.code, Status.INVALID_START)), len(valid)
        )
        return found, self._words(c, found)

    def _ecology(self, c: Community, near: Outcome | None) -> Outcome:
        if self.on != "equilibrium":
            last = near.regime if near else unknown_regime(c.n0)
            regime = relocate(c, last, last.n, c.x0, "attractor", _STEPS_NEARBY)
        elif near is None:
            regime = locate(c, c.n0, c.x0, "equilibrium")
        else:
            root = follow(c, near.regime.n, c.x0, may_drop=False)
            code = np.where(lost(c, root.n).any(axis=0), Status.EXTINCT, Status.CONVERGED)
            regime = resting(c, root, np.where(root.solved, code, Status.NO_EQUILIBRIUM))
        return Outcome(regime.measurable, c.x0, regime, np.array([Kind.UNKNOWN]), lost(c, regime.n))

    def _at_equilibrium(self, c: Community, near: Outcome | None) -> Outcome:
        if near is None:
            return self._searched(c, c, Attempt.BOLD)
        # Newton says at once if the neighbour's residents do not persist here.
        x = np.where(c.space.heritable, project(c, near.x), c.x0)
        root = follow(c, near.regime.n, c.space.inside(x), may_drop=False)
        failed = Outcome(np.array([Status.NO_EQUILIBRIUM]), x, near.regime, near.kind, near.gone)
        return when(
            root.solved,
            self._searched,
            (c, c.starting_from(root.n, x), Attempt.NEWTON),
            failed,
        )

    def _searched(self, c: Community, start: Community, attempt: Attempt) -> Outcome:
        found, kink = search_past_kinks(start, attempt)
        z, code, _ = found
        regime, kind = resting_at(c, z.n, z.x, code), np.array([Kind.UNKNOWN])
        if self.what == "kind" and switches(c).anywhere:  # values must confirm the derivatives
            judged = concluded(start, found, kink)
            code, kind = judged._code, judged._judged.kind
        elif self.what == "kind":
            kind = local_kind(c, z.x, regime, z.n, Slopes.exact(*selection_at(c, z.n, z.x)[:3]))
        return Outcome(code, z.x, regime, kind, lost(c, z.n))

    def _on_attractor(self, c: Community, near: Outcome | None) -> Outcome:
        sampler = Sampler(c, near.regime if near else unknown_regime(c.n0))
        kind = np.array([Kind.UNKNOWN])
        found, error, code = None, 0 * c.x0, Status.MAX_STEPS
        if (
            near is not None
            and (
                found := sampler.at(np.where(c.space.heritable, project(c, near.x), c.x0), 2)
            ).persists
        ):
            sampler.move_to(found)
            found, error, closed = close_in(sampler, found, DEFAULT_TOLERANCE, _NEAR, _FITS)
            code = Status.CONVERGED if closed else code
        elif near is None:
            found, error, code = search_on_attractor(sampler, c.x0, DEFAULT_TOLERANCE)
        assert found is not None
        if code == Status.CONVERGED and self.what == "kind":
            mean = orbit_spread(c, found.x, found.regime, 2).mean[: len(c.n0)]
            kind = local_kind(c, found.x, found.regime, mean, measure_slopes(sampler, found, error))
        code = Status.EXTINCT if found.regime.code == Status.EXTINCT else code
        return with_lanes(
            Outcome(np.array([code]), found.x, found.regime, kind, lost(c, found.regime.n)), 1
        )

    def _words(self, c: Community, found: Outcome) -> np.ndarray:
        words = np.where(found.code == Status.EXTINCT, "extinct", NO_ANSWER).astype(object)
        answered = found.code == Status.CONVERGED
        if self.what == "kind":
            return np.where(answered, Kind.words(found.kind), words)
        if self.what == "ecologically_stable":
            stable = np.where(found.regime.stable, "stable", "unstable")
            if self.on != "equilibrium":  # it is the attractor that loses stability, to another
                seasons = np.round(found.regime.period / c.period)
                repeats = [
                    f" of {k:g} periods" * bool(k > 1 and not free_running(c)) for k in seasons
                ]
                stable = AttractorKind.words(found.regime.kind) + np.array(repeats, dtype=object)
            return np.where(answered, stable, words)
        for lane in np.flatnonzero(found.gone.any(axis=0) & (found.code == Status.EXTINCT)):
            words[lane] = (
                " and ".join(b.name for b in c.layout if found.gone[b.density_span, lane].any())
                + " lost"
            )
        return np.where(answered, "all persist", words)
