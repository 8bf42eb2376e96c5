"""The result of `continuation` with the traits held fixed, and how it is put together."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.lanes import only_lane
from .._errors import InputError
from .._fields import listed, shown, state, variable
from .._numerics.continuation import Branch, Point
from .._progress import doing
from .._status import CURVE_ENDS, AttractorKind, Status
from .._types import Array, BySpecies
from ..ecology._attractor import attractor_from_start
from ..ecology._densities import nudged
from ..ecology._kernels import WINDOW
from ..ecology._long_run import LongRun
from ..ecology._orbit import Spread
from ..ecology.continuation._cycles import follow_cycles
from ..ecology.continuation._system import SteadyStates
from ..model._model import Model
from ..model.community._community import Community
from ..selection._regimes import regime_for
from ._curve import CHANGES, AlongAParameter

_STEPS = 8 * WINDOW  # in which to find the attractor; close to a bifurcation it stays undecided
_CYCLE_OF_CHANGE = listed("changes", "cycle", int, lambda k: -1 if k is None else k)


class _Cycles(NamedTuple):
    """The points of all branches, end to end."""

    branch: Array
    value: Array
    stable: Array
    period: Array
    spread: Spread
    ends: Array  # one for each branch
    missed: Array

    @classmethod
    def of(cls, cycles: list[Branch], missed: list[float], size: int) -> "_Cycles":
        points = [point for cycle in cycles for point in cycle.points]
        spreads = np.reshape([point.found.spread() for point in points], (len(points), 3, size))
        return cls(
            np.repeat(np.arange(len(cycles)), [len(cycle.points) for cycle in cycles]),
            np.array([point.value for point in points]),
            np.array([not point.found.character.unstable for point in points], bool),
            np.array([point.found.period for point in points]),
            Spread(*spreads.swapaxes(0, 1)),
            np.array([cycle.end for cycle in cycles], object),
            np.array(missed),
        )


class EcologicalCurve(AlongAParameter):
    """An equilibrium, or a cycle that repeats with the seasons, along a parameter.

    Attributes:
        parameter: Its name.
        values: Its value at each point, in order along the curve. They turn back at a fold.
        stable: Whether each point attracts.
        changes: Dicts with `"value"`, `"what"`, `"before"`, `"after"` and `"cycle"`. `"what"` is
            `"fold"`, `"transcritical"`, `"hopf"`, `"flip"`, `"neimark-sacker"`, `"pitchfork"`,
            `"corner"` for a change of stability at a kink, or `"branch-point"`
            for another crossing of branches. At a transcritical point, `"before"` and `"after"`
            name the species. `"cycle"` is a place in `cycles`, or None on the curve itself.
    """

    stable: np.ndarray
    changes: list[dict[str, Any]]
    _n: Array
    _kinds: Array
    _spread: Spread
    _cycles: _Cycles

    _shown = shown("parameter", "changes", "values", "densities", "stable", "attractor", "cycles")
    _fields = (
        *AlongAParameter._fields,
        state("", "point", n="_n"),
        *[state(f"_{k}", "point", n=f"_spread.{k}") for k in Spread._fields],
        *[state(f"_cycle_{k}", "cycle_point", n=f"_cycles.spread.{k}") for k in Spread._fields],
        *[variable(f"cycle_{k}", "cycle_point", of=f"_cycles.{k}") for k in _Cycles._fields[:4]],
        variable("stable", "point"),
        variable("attractor", "point"),
        *CHANGES,
        variable("change_cycle", "change", of=_CYCLE_OF_CHANGE),
        variable("cycle_end", "cycle", of="_cycles.ends"),
    )

    @property
    def densities(self) -> BySpecies:
        """The densities, with the points as a first axis. With seasons, the time mean."""
        return self._layout.densities(self._n)

    @property
    def attractor(self) -> Any:
        """The kind that the populations reach from beside each point."""
        return AttractorKind.words(self._kinds)

    @property
    def minima(self) -> BySpecies:
        """The least densities on that attractor."""
        return self._layout.densities(self._spread.min)

    @property
    def maxima(self) -> BySpecies:
        """The greatest densities on that attractor."""
        return self._layout.densities(self._spread.max)

    @property
    def cycles(self) -> list[dict[str, Any]]:
        """The branches of cycles that the populations make themselves, stable or not.

        Each has `"values"`, `"stable"`, `"period"`, the mean `"densities"`, `"minima"` and
        `"maxima"` along it. Its `"end"` is `"range"`; `"merges"`, at a Hopf point or a flip;
        `"long-period"`, where the period grows while the parameter stands, as at a homoclinic loop
        or a canard; `"runaway"`; `"too-long"`; or `"lost"`.
        """
        every, found, names = self._cycles, [], ("densities", "minima", "maxima")
        for k, end in enumerate(every.ends):
            own = every.branch == k
            n = {
                k: self._layout.densities(v[own]) for k, v in zip(names, every.spread, strict=True)
            }
            along = {k: getattr(every, k.rstrip("s"))[own] for k in ("values", "stable", "period")}
            found.append(along | n | {"end": end})
        return found

    def _warnings(self) -> list[str]:
        ended = [cycle for cycle in self.cycles if cycle["end"] in ("lost", "too-long")]
        lost = [cycle["values"][-1] for cycle in ended if cycle["stable"][-1]]
        values = ", ".join(f"{value:.6g}" for value in sorted([*lost, *self._cycles.missed]))
        message = f"A cycle could not be followed on from {self.parameter} = {values}. "
        message += "It may have bifurcations that are not listed."
        return [message] * bool(values)


@doing("following the attractors")
def _attractor_beside(point: Point) -> tuple[Array, LongRun, Spread]:
    """Give the mean densities, and the attractor beside them with its spread."""
    (c, n), own = point.found.guess[:2], point.found.spread()
    if not point.found.character.unstable:
        return own.mean, point.found.character.long_run, own
    found = attractor_from_start(c.starting_from(nudged(n), c.x0), _STEPS)
    return own.mean, found._long_run, Spread(*[v[: len(n), 0] for v in found._spread])


def _at_the_edges(
    states: SteadyStates, main: Branch, beside: list[LongRun]
) -> list[tuple[float, LongRun]]:
    """Give the attractors that are reached there from the model's start, and from the curve."""
    edges = [(v, attractor_from_start(states.at(v), _STEPS)._long_run) for v in states.bounds]
    ends = (0, -1) if main.end == "range" else (0,)
    return edges + [(main.points[k].value, beside[k]) for k in ends]


def _without_a_start(c: Community, code: int, name: str, value: float) -> EcologicalCurve:
    none = np.full((1, len(c.n0)), np.nan)
    kinds, cycles = np.array([AttractorKind.NONE]), _Cycles.of([], [], len(c.n0))
    point = only_lane(c), np.asarray(code), name, np.array([value]), np.array([False])
    return EcologicalCurve(*point, [], none, kinds, Spread(none, none, none), cycles)


def ecological_curve(
    model: Model, c: Community, name: str, bounds: tuple[float, float], count: int
) -> EcologicalCurve:
    """Follow the ecology along a parameter, from the community `c` at its first value."""
    if c.definition.noise is not None:
        raise InputError(
            "With noise there is no equilibrium or cycle to follow. "
            "Use ed.sweep with job='attractor'."
        )
    long_run = regime_for(c, "equilibrium", or_attractor=True).at_start(c)
    typical = np.maximum(c.layout.totals(long_run.n), c.layout.totals(c.n0))
    typical, turns = np.where(typical > 0, typical, typical.max()), int(not c.definition.autonomous)
    states = SteadyStates(name, bounds, model, c, typical, turns)
    towards = np.append(0 * long_run.n, [0.0, bounds[1] - bounds[0]])
    first = states.at_value(np.append(long_run.n, [0.0, bounds[0]]), towards)
    if first is None:
        return _without_a_start(c, long_run.code.item() or Status.NO_EQUILIBRIUM, name, bounds[0])
    main = states.follow(first, count)
    n, beside, spreads = map(list, zip(*map(_attractor_beside, main.points), strict=True))
    cycles, missed = follow_cycles(states, main, _at_the_edges(states, main, beside), count)
    branches = [(None, main), *enumerate(cycles)]
    changes = [v.described() | {"cycle": k} for k, branch in branches for v in branch.changes]
    code = np.asarray(int(CURVE_ENDS.get(main.end, Status.STALLED)))
    values = np.array([point.value for point in main.points])
    stable = np.array([not point.found.character.unstable for point in main.points])
    kinds = np.array([long_run.kind[0] for long_run in beside])
    spread, own = Spread(*np.swapaxes(spreads, 0, 1)), _Cycles.of(cycles, missed, len(c.n0))
    curve = only_lane(c), code, name, values, stable, changes
    return EcologicalCurve(*curve, np.array(n), kinds, spread, own)
