"""Sweeps that solve for something at each point: an ESS, an evolutionary path, an attractor."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.drivers import when
from .._engine.lanes import one_lane, only_lane, shared_where_equal, take_lanes
from .._result import Result, Variables
from .._status import AttractorKind, Status
from .._types import On
from ..ecology._attractor import attractor_from_start
from ..evolution import _canonical
from ..model._model import Model
from ..model.checks._conservation_laws import find_laws, may_conserve
from ..model.checks._environment import with_environment
from ..model.community._at_points import Values, communities, with_own_seeds
from ..model.community._community import Community
from ..model.community._conserved_totals import laws_of, with_totals
from ..model.traits._switches import switches
from ..strategy._ess import singular_strategy
from ..strategy._search import Attempt
from ..strategy._solve import solve_at_equilibrium
from ._chunks import Workers, on_cpu

_VALUES_AT_ONCE = 2**22  # of a chunk's Jacobians; smaller chunks spend longer in Python
_VERDICT_BULK = 4  # a verdict's derivatives and trial mutants take so many times the capacity
# On this many points, a search of many short steps repays compiling it whole. In a larger
# community the time goes into arithmetic, and nothing is saved.
_WORTH_COMPILING, _SMALL_COMMUNITY = 200_000, 8
_NEARLY_NEUTRAL = 1e-5  # far above the error of an eigenvalue, even a repeated one
_STEPS_TOGETHER = 200  # of the canonical equation; a longer path is quicker compiled and alone


@dataclasses.dataclass(frozen=True)
class Task:
    """What all points do together, before any is taken by itself."""

    job: str
    steps: int | None
    judged: bool
    needs_stability: bool


def solve_lanes(task: Task, c: Community) -> Any:
    if task.job == "attractor":
        return attractor_from_start(c, task.steps)
    if task.job == "ess":
        return solve_at_equilibrium(c, Attempt.BOLD, task.judged, derivatives=False)
    assert task.steps is not None
    plan = _canonical.Plan(
        np.array([np.inf]),
        "equilibrium",
        task.steps,
        _canonical.ACCURACY,
        task.needs_stability,
        task.judged,
    )
    path = _canonical.integrate_canonical(c, plan)
    return dataclasses.replace(path, times=path.times[:0], _readings=path._readings[:0])


def _solve_whole(task: Task, c: Community) -> Any:
    if not on_cpu():
        return solve_lanes(task, c)
    # In a vector, all points would wait for the slowest and take every branch.
    rows = jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), c)
    found = jax.lax.map(lambda row: only_lane(solve_lanes(task, one_lane(row))), rows)
    return jax.tree.map(lambda v: jnp.moveaxis(v, 0, -1), found)


def _fields(result: Result) -> Variables:
    """Of a result in lanes, which become the rows."""
    result = jax.tree.map(lambda v: np.moveaxis(v, -1, 0), result)
    return {"status": ((), result.status)} | getattr(result, "_outcome", result._variables)()


@dataclasses.dataclass
class SolveJob:
    model: Model
    community: Community  # at one point, for its shapes
    name: str
    on: On
    steps: int | None
    classify: bool
    tolerance: float
    points: int  # in the whole sweep

    @property
    def _size(self) -> int:
        return len(self.community.n0) + len(self.community.x0)

    @property
    def _traced(self) -> bool:
        many = self.points >= _WORTH_COMPILING and self._size <= _SMALL_COMMUNITY
        return not on_cpu() or (many and self.name == "ess")

    @property
    def _one_by_one(self) -> bool:
        """Searches on attractors and over integers adapt their effort to each point."""
        integers = self.name == "ess" and self.community.layout.discrete.any()
        return self.name != "attractor" and (self.on == "attractor" or bool(integers))

    @property
    def lanes(self) -> int:
        if self._one_by_one:
            return 1
        if self._traced:
            return 4096 if self.name == "ess" else 512
        most = {"ess": 16_384, "canonical": 256, "attractor": 16}[self.name]
        bulk = _VERDICT_BULK if self.name == "ess" and self.classify else 1
        return int(np.clip(_VALUES_AT_ONCE // (bulk * self._size**2), 1, most))

    @property
    def tile(self) -> int:
        return self.lanes * (8 if self.lanes < 256 else 2)

    @property
    def _task(self) -> Task:
        steps = self.steps
        if self.name == "canonical":  # the few long paths are then taken again, each by itself
            steps = min(steps or np.inf, _STEPS_TOGETHER)  # type: ignore[assignment]
        return Task(self.name, steps, self.classify, self.on == "auto")

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = communities(self.model, values)
        c = with_totals(with_environment(c), laws_of(self.community))
        variables: Variables = {}
        pending = np.ones_like(valid)
        if not self._one_by_one:
            if self._traced:
                result = workers.compiled(_solve_whole, self._task, (), c, self.lanes)
            else:
                lean = dataclasses.replace(shared_where_equal(c), n0=c.n0)  # which counts the lanes
                solve = functools.partial(solve_lanes, self._task)
                result = workers.chunked(solve, lean, self.lanes)
            variables = {name: (dims, np.array(v)) for name, (dims, v) in _fields(result).items()}
            pending = valid & (self._unfinished(result) | self._has_other_laws(c, result))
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
        for name, (_, column) in variables.items():
            word = {"status": Status.INVALID_START.word, "attractor": AttractorKind.NONE.word}
            column[~valid] = {"f": np.nan, "b": False, "O": word.get(name, "unknown")}[
                column.dtype.kind
            ]
        return variables

    def _unfinished(self, result: Any) -> np.ndarray:
        if self.name == "attractor":
            return np.array([False])
        unsettled = ~result.ecologically_stable | (result._code == Status.NO_EQUILIBRIUM)
        cut_short = (result._code == Status.MAX_STEPS) & (self._task.steps != self.steps)
        # A compiled search does not close in on kinks.
        kinked = self._traced and bool(switches(self.community).anywhere)
        missed = kinked & ((result._code != Status.CONVERGED) | (self.name == "canonical"))
        return (unsettled & (self.on == "auto")) | cut_short | missed

    def _has_other_laws(self, c: Community, result: Any) -> np.ndarray:
        """A total that was missed shows as a neutral direction, and a false one as a failure."""
        doubtful = ~result._regime.stable
        if self.name == "ess":
            rates = np.abs(result._spectrum - (not c.continuous))
            fastest = np.fmax.reduce(rates) if c.continuous else 1.0
            doubtful &= (rates <= _NEARLY_NEUTRAL * fastest).any(axis=0)
        doubtful |= result._code != Status.CONVERGED
        return doubtful if c.conserved else when(doubtful, may_conserve, (c,), np.array([False]))

    def _one(self, c: Community) -> Variables:
        c = dataclasses.replace(c, conserved=None)
        c = with_totals(c, find_laws(c))
        if self.name == "attractor":
            return _fields(attractor_from_start(c, self.steps))
        if self.name == "canonical":
            return _fields(_canonical.follow_canonical(c, self.on, self.steps, None, patience=0))
        return _fields(singular_strategy(c, self.on, self.tolerance))
