"""Sweeps that solve for something at each point: an ESS, an evolutionary path, an attractor.

All points are first solved together. Those that this leaves unfinished are then taken one by one.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.drivers import when
from .._engine.lanes import one_lane, only_lane, shared_where_equal, take_lanes
from .._errors import positive, whole_number
from .._fields import Variables, variables_of
from .._result import Result
from .._status import MAY_FLUCTUATE, AttractorKind, Kind, Status
from ..ecology._attractor import attractor_from_start
from ..ecology._attractor_search import ATTRACTOR_STEPS
from ..ecology._kernels import WINDOW
from ..ecology._long_run import unknown_long_run
from ..evolution import _canonical
from ..model._fingerprint import digest_of
from ..model.checks._conservation_laws import find_laws, may_conserve
from ..model.checks._known import Known
from ..model.community._at_points import Values, with_own_seeds
from ..model.community._community import Community
from ..model.community._conserved_totals import with_totals
from ..model.traits._switches import switches
from ..selection._invasion import needs_traits
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ..strategy._ess import singular_strategy
from ..strategy._optimizer import check_optimizer, optimizer_program
from ..strategy._search import DEFAULT_TOLERANCE, DEFAULTS, Options
from ..strategy._solve import solve
from ..strategy._viable_start import from_viable_start
from ._chunks import Workers, on_cpu
from ._job import Job, blank_like

_VALUES_AT_ONCE = 2**22  # of a chunk's Jacobians; smaller chunks spend longer in Python
_VERDICT_BULK = 4  # a verdict's derivatives and trial mutants take so many times the capacity
# On this many points, a search of many short steps repays compiling it whole. In a larger
# community the time goes into arithmetic, and nothing is saved.
_WORTH_COMPILING, _SMALL_COMMUNITY = 200_000, 8
_NEARLY_NEUTRAL = 1e-5  # far above the error of an eigenvalue, even a repeated one
_STEPS_TOGETHER = 200  # of the canonical equation; a longer path is quicker compiled and alone


@dataclasses.dataclass(frozen=True)
class Task:
    """What all points do together."""

    solve: Callable[["Task", Regime, Community], Any]
    regime: type[Regime]
    steps: Any = None
    options: Options = DEFAULTS

    def __call__(self, c: Community) -> Any:
        return self.solve(self, self.regime.of(unknown_long_run(c.n0)), c)


def _compiled_whole(task: Task, c: Community) -> Any:
    if not on_cpu():
        return task(c)
    # In a vector, all points would wait for the slowest and take every branch.
    rows = jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), c)
    found = jax.lax.map(lambda row: only_lane(task(one_lane(row))), rows)
    return jax.tree.map(lambda v: jnp.moveaxis(v, 0, -1), found)


def _rows_of(result: Result) -> Variables:
    result = jax.tree.map(lambda v: np.moveaxis(v, -1, 0), result)
    return {"status": ((), result.status)} | variables_of(result, "sweep")


class SolveJob(Job):
    defaults: ClassVar[dict[str, Any]] = {"steps": None, "on": "auto", "classify": True}
    defaults |= {"tolerance": DEFAULT_TOLERANCE}
    dense = True
    most_lanes: int  # in Python; a compiled search takes `compiled_lanes`
    compiled_lanes = 512
    task: Task | None  # None if each point must adapt its own effort

    def __post_init__(self) -> None:
        c = self.community
        self.size, self.regime = len(c.n0) + len(c.x0), regime_for(c, self.options["on"])
        tolerance = positive("tolerance", self.options["tolerance"])
        self.options = self.options | {"on": self.regime.name, "tolerance": tolerance}
        self.search = Options(tolerance, optimizer=self.options.get("optimizer"))
        self.compiled, self.bulk = not on_cpu(), 1

    @abc.abstractmethod
    def alone(self, regime: Regime, c: Community) -> Result: ...

    def amended(self, c: Community, result: Any) -> Any:
        """Improve on what the points have found together, outside any compiled search."""
        return result

    def unfinished(self, result: Any) -> np.ndarray:
        return np.array([False])

    def may_be_neutral(self, c: Community, result: Any) -> np.ndarray:
        return ~result._long_run.stable

    @property
    def lanes(self) -> int:
        if self.task is None or self.compiled:
            return self.compiled_lanes if self.task else 1
        return int(np.clip(_VALUES_AT_ONCE // (self.bulk * self.size**2), 1, self.most_lanes))

    @property
    def tile(self) -> int:
        return self.lanes * (8 if self.lanes < 256 else 2)

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = self.communities(values)
        c = Known.of(self.community).measured(c)
        variables: Variables = {}
        pending = np.ones_like(valid)
        if self.task:
            if self.compiled:
                result = workers.compiled(_compiled_whole, self.task, (), c, self.lanes)
            else:
                lean = dataclasses.replace(shared_where_equal(c), n0=c.n0)  # which counts the lanes
                result = workers.chunked(self.task, lean, self.lanes)
            result = self.amended(c, result)
            variables = {name: (dims, np.array(v)) for name, (dims, v) in _rows_of(result).items()}
            pending = valid & (self.unfinished(result) | self._has_other_laws(c, result))
        if len(points := np.flatnonzero(pending)):
            c = with_own_seeds(c, self.model, values).batched(False)
            alone = [take_lanes(c, np.array([k])) if valid[k] else self.community for k in points]
            for point, fields in zip(points, workers.each(self._one, alone), strict=True):
                variables = variables or {
                    name: (dims, np.repeat(row, len(valid), axis=0))
                    for name, (dims, row) in fields.items()
                }
                for name, (_, column) in variables.items():
                    column[point] = fields[name][1][0]
        words = {"status": Status.INVALID_START.word, "attractor": AttractorKind.NONE.word}
        for name, (_, column) in variables.items():
            column[~valid] = blank_like(column[~valid], words.get(name, Kind.UNKNOWN.word))
        return variables

    def _has_other_laws(self, c: Community, result: Any) -> np.ndarray:
        """Find lanes where a missed total left a neutral direction, or a false one a failure."""
        doubtful = self.may_be_neutral(c, result) | (result._code != Status.CONVERGED)
        return doubtful if c.conserved else when(doubtful, may_conserve, (c,), np.array([False]))

    def _one(self, c: Community) -> Variables:
        c = c._replace(conserved=None)
        c = with_totals(c, find_laws(c))
        return _rows_of(self.alone(regime_for(c, self.regime.name), c))


class AttractorJob(SolveJob):
    defaults: ClassVar = SolveJob.defaults | {"steps": ATTRACTOR_STEPS}
    most_lanes = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        self.options["steps"] = steps = whole_number("steps", self.options["steps"], WINDOW)
        self.task = Task(self.together, type(self.regime), steps)

    @staticmethod
    def together(task: Task, _: Regime, c: Community) -> Result:
        return attractor_from_start(c, task.steps)

    def alone(self, regime: Regime, c: Community) -> Result:
        return attractor_from_start(c, self.options["steps"])


class _EvolutionJob(SolveJob):
    def plan(self, together: Callable[..., Result], steps: Any = None, alone: Any = False) -> None:
        needs_traits(self.community)
        first = self.regime.attempts[0]
        options = self.search._replace(judged=self.options["classify"], derivatives=False)
        batched = first.effort.cheap and not alone
        self.task = Task(together, type(first), steps, options) if batched else None

    def unfinished(self, result: Any) -> np.ndarray:
        unsettled = ~result.ecologically_stable | MAY_FLUCTUATE.has(result._code)
        # A compiled search does not close in on kinks.
        missed = self.misses_kinks & (result._code != Status.CONVERGED)
        return (unsettled & (len(self.regime.attempts) > 1)) | missed

    @property
    def misses_kinks(self) -> bool:
        return self.compiled and bool(switches(self.community).anywhere)

    def assumed(self, tile: Variables) -> int:
        return np.sum((tile["attractor"][1] == "equilibrium") & ~tile["ecologically_stable"][1])


class EssJob(_EvolutionJob):
    defaults: ClassVar = SolveJob.defaults | {"optimizer": None}
    most_lanes, compiled_lanes = 16_384, 4096

    def __post_init__(self) -> None:
        check_optimizer(self.options["optimizer"])
        super().__post_init__()
        self.compiled |= self.points >= _WORTH_COMPILING and self.size <= _SMALL_COMMUNITY
        self.options["steps"], self.bulk = None, _VERDICT_BULK if self.options["classify"] else 1
        self.plan(self.together, alone=self.community.layout.discrete.any())

    @staticmethod
    def together(task: Task, regime: Regime, c: Community) -> Result:
        return solve(regime, c, task.options)

    def alone(self, regime: Regime, c: Community) -> Result:
        search = functools.partial(singular_strategy, regime, options=self.search)
        return from_viable_start(regime, search, c, search(c))

    def amended(self, c: Community, result: Any) -> Any:
        last = len(self.regime.attempts) == 1  # or else they go on alone
        if not (self.task and last):
            return result
        return from_viable_start(self.regime, self.task, c, result._replace(_community=c))

    def may_be_neutral(self, c: Community, result: Any) -> np.ndarray:
        rates = np.abs(result._spectrum - (not c.continuous))
        fastest = np.fmax.reduce(rates) if c.continuous else 1.0
        return ~result._long_run.stable & (rates <= _NEARLY_NEUTRAL * fastest).any(axis=0)

    @staticmethod
    def more_numbers(traits: int) -> int:
        return 3 * traits**2 + 16 * traits

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if settings.pop("optimizer") is not None:
            program = optimizer_program(self.community, self.search.optimizer)
            settings["optimizer"] = digest_of(program)
        return settings


class CanonicalJob(_EvolutionJob):
    most_lanes = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        if (steps := self.options["steps"]) is not None:
            self.options["steps"] = steps = whole_number("steps", steps, 1, _canonical.MAX_STEPS)
        self.plan(self.together, min(steps or _STEPS_TOGETHER, _STEPS_TOGETHER))

    @staticmethod
    def together(task: Task, regime: Regime, c: Community) -> Result:
        endless = np.array([np.inf])
        plan = _canonical.Plan(endless, task.steps, _canonical.ACCURACY, task.options.judged)
        path = _canonical.integrate_canonical(regime, c, plan)
        return path._replace(times=path.times[:0], _readings=path._readings[:0])

    def alone(self, regime: Regime, c: Community) -> Result:
        return _canonical.follow_canonical(regime, c, self.options["steps"], patience=0)

    def unfinished(self, result: Any) -> np.ndarray:
        cut_short = (self.options["steps"] or np.inf) > _STEPS_TOGETHER
        cut_short &= result._code == Status.MAX_STEPS
        return super().unfinished(result) | cut_short | self.misses_kinks
