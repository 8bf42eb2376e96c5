"""Following a singular strategy along a parameter, and locating where its verdicts change."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.lanes import only_lane, under_trace
from .._errors import InputError, whole_number
from .._progress import doing, report
from .._result import deliver, verb
from .._status import AttractorKind, Status
from .._types import On, Params
from ..ecology._residents import resolve_on
from ..model._model import Model
from ..model._varied_names import check_varied, with_values
from ..model.checks._prepare import prepare
from ..model.community._conserved_totals import laws_of
from ..model.traits._constraints import project
from ..strategy._conditions import balanced
from ..strategy._ess import singular_strategy
from ..strategy._kinks import may_have_kinks
from ..strategy._strategy import traits_of
from ..strategy.continuation._at_equilibrium import Arclength, Point
from ..strategy.continuation._on_cycles import CycleArclength
from ._curve import Curve
from ._ecological_curve import ecological_curve

_MAX_POINTS = 5000
_HALVINGS = {True: 32, False: 6}  # of a step, to locate a change: where it is sharp, and where not
_FAINT, _VANISHED = 1e-4, 1e-6  # of a morph's highest density: where the curve stalls, or not
_RUNAWAY = 1e6  # scales


def _labels(point: Point) -> dict[str, Any]:
    found = only_lane(point.strategy)
    labels = {k: getattr(found, k) for k in ("kind", "uninvadable", "attractor")}
    # Between strict and invadable lies a sliver that is weak only to within the tolerance.
    labels["uninvadable"] = {"strict": "yes", "weak": "yes"}.get(
        labels["uninvadable"], labels["uninvadable"]
    )
    labels["ecologically_stable"] = bool(found.ecologically_stable)
    if point.tangent is not None:
        labels["fold"] = "rising" if point.tangent[-1] > 0 else "falling"
    return labels


def _abundance(point: Point) -> np.ndarray:
    return point.strategy._layout.totals(point.strategy._spread.mean[: len(point.z.n)])


def _locate_changes(
    left: Point, right: Point, between: Callable[[float], Point | None], halvings: int
) -> list[dict[str, Any]]:
    """Bisect for each label that differs. `between` gives the point at a share of the way."""
    changes, before, after, seen = [], _labels(left), _labels(right), {}
    for what in [key for key in before if before[key] != after.get(key, before[key])]:
        low, high, ends = 0.0, 1.0, [left.value, right.value]
        for _ in range(halvings):
            middle = (low + high) / 2
            if middle not in seen:
                seen[middle] = between(middle)
            if (point := seen[middle]) is None:
                break
            same = _labels(point)[what] == before[what]
            low, high = (middle, high) if same else (low, middle)
            ends[not same] = point.value
        was, now = (
            p.strategy.uninvadable.item() if what == "uninvadable" else _labels(p)[what]
            for p in (left, right)
        )
        changes.append(
            (low, {"value": float(np.mean(ends)), "what": what, "before": was, "after": now})
        )
    return [change for _, change in sorted(changes, key=lambda pair: pair[0])]


@doing("following the curve")
def _round_folds(arc: Arclength, here: Point, count: int) -> tuple[list[Point], list[Any], Status]:
    points, longest = [here], 1 / count
    changes: list[Any] = []
    low, high = sorted(arc.bounds)
    length, peak = longest, _abundance(here)
    while len(points) < _MAX_POINTS:
        report(f"at {arc.name} = {here.value:.4g}")
        ahead = here.value + length * here.tangent[-1]
        edge = None if low <= ahead <= high else float(np.clip(ahead, low, high))
        if edge is not None:  # the model may not be defined beyond it
            length = (edge - here.value) / here.tangent[-1]
        new = arc.advance(here, length, edge)
        if new is not None and not low <= new.value <= high:
            new = arc.advance(here, length, edge := float(np.clip(new.value, low, high)))
        if new is None:
            if (length := length / 3) < arc.shortest:
                faint = np.any(_abundance(here) < _FAINT * peak)
                return points, changes, Status.EXTINCT if faint else arc.failure
            continue
        changes += _locate_changes(
            here, new, functools.partial(arc.part_way, here, length), arc.halvings
        )
        points.append(here := new)
        peak = np.maximum(peak, _abundance(here))
        if edge is not None:
            return points, changes, Status.CONVERGED
        if np.any(_abundance(here) < _VANISHED * peak):
            return points, changes, Status.EXTINCT
        if (
            np.max(np.abs(here.z.x) / points[0].strategy._community.space.scale(points[0].z.x))
            > _RUNAWAY
        ):
            return points, changes, Status.DIVERGED
        length = min(2 * length, longest)
    return points, changes, Status.MAX_STEPS


@doing("following the curve")
def _step_by_step(
    model: Model, name: str, here: Point, stop: float, count: int, on: On
) -> tuple[list[Point], list[Any], Status]:
    """Where there is no smooth system to continue, each search starts from the last answer."""

    def search(origin: Point, value: float) -> Point:
        c = prepare(with_values(model, {name: value}))
        x = np.where(c.space.variance > 0, project(c, traits_of(origin.strategy)), c.x0)
        return Point(value, singular_strategy(c.starting_from(origin.strategy._regime.n, x), on))

    points, smooth = [here], not here.strategy._layout.discrete.any()
    changes: list[Any] = []
    for value in np.linspace(here.value, stop, count + 1)[1:]:
        report(f"at {name} = {value:.4g}")
        new = search(here, value)
        if not new.strategy.converged:
            return points, changes, Status(new.strategy._code.item())

        def between(share: float, a: Point = here, b: Point = new) -> Point | None:
            point = search(a, a.value + share * (b.value - a.value))
            return point if point.strategy.converged else None

        changes += _locate_changes(here, new, between, _HALVINGS[on == "equilibrium" and smooth])
        points.append(here := new)
    return points, changes, Status.CONVERGED


def _on_attractors(
    model: Model, name: str, here: Point, stop: float, count: int, on: On
) -> tuple[list[Point], list[Any], Status]:
    """A cycle is continued for as long as it lasts. The search carries on from there."""
    bounds, points, c = (here.value, stop), [here], here.strategy._community
    changes: list[Any] = []
    grid = np.linspace(*bounds, count + 1)
    smooth = not (may_have_kinks(c) or c.layout.discrete.any())
    while True:
        here, arc = points[-1], CycleArclength(model, name, bounds, laws_of(c))
        cycles = smooth and here.strategy._regime.kind == AttractorKind.CYCLE
        if cycles and (begun := arc.begin(here.strategy, here.value)):
            found, more, code = _round_folds(arc, begun, count)
            points, changes, here = points[:-1] + found, changes + more, found[-1]
            onwards = here.tangent[-1] * (stop - bounds[0]) > 0 and here.strategy._regime.stable
            if code != Status.STALLED or not onwards:
                return points, changes, code
        ahead = grid[(grid - here.value) * (stop - bounds[0]) > 0]
        found, more, code = _step_by_step(model, name, Point(*here[:2]), ahead[0], 1, on)
        points, changes = points + found[1:], changes + more
        if code != Status.CONVERGED or points[-1].value == stop:
            return points, changes, code


def _at_equilibrium(
    model: Model, name: str, here: Point, stop: float, count: int
) -> tuple[list[Point], list[Any], Status]:
    """At a kink there is no smooth system to continue, and the search takes over."""
    c, (blur, n, x, _) = here.strategy._community, here.strategy._kink
    arc = Arclength(model, name, (here.value, stop), laws_of(c))
    begun = arc.first(balanced(c, n, x), here.value) if blur == 0 else None
    found, changes, code = _round_folds(arc, begun, count) if begun else ([here], [], arc.failure)
    if code != arc.failure or not may_have_kinks(c):
        return found, changes, code
    left = math.ceil(count * (stop - found[-1].value) / (stop - here.value))
    last = Point(*found[-1][:2])
    more, later, code = _step_by_step(model, name, last, stop, left, "equilibrium")
    return found + more[1:], changes + later, code


@verb
def continuation(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    points: int = 50,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "equilibrium",
    throw: bool = True,
    evolve: bool = True,
) -> Any:
    """Follow a singular strategy along a parameter, and locate where its verdicts change.

    At an equilibrium or on a cycle, the curve is followed round folds until it leaves the range.
    Changes are located to about 1e-8 of it at an equilibrium, and 1e-5 on a cycle. On other
    attractors, at kinks and for integer traits, the search is repeated at evenly spaced values;
    changes are located to 1/64 of a step, and folds are not passed.

    Args:
        model: The model.
        parameter: Its name, or one entry of a vector, as in `"lam[2]"`.
        bounds: The value to start from, and the one to go towards.
        points: About how many points to take.
        params: Parameters that differ from the model's.
        start: Where the first search starts. Several morphs give a coalition.
        on: The resident state: see `find_ess`. A model with noise or seasons has only attractors.
        throw: Whether to raise `NoAnswer` if the curve is lost. Its `result` is the curve so far.
        evolve: If false, or if there are no traits, the ecology is followed with the traits at
            their start, and so are the cycles that it makes. The result is then an
            `EcologicalCurve`, and otherwise a `Curve`.
    """
    model = model.replace(params=params, start=start)
    first, stop = map(float, bounds)
    if first == stop or not np.isfinite(stop - first) or under_trace():
        raise InputError("continuation needs two different, finite bounds, outside jit and vmap.")
    check_varied(model, parameter, np.array([first, stop]), starts_too=False)
    count = whole_number("points", points, 2, _MAX_POINTS // 5)
    c = prepare(with_values(model, {parameter: first}))
    if not (evolve and c.layout.with_traits):
        return deliver(ecological_curve(model, c, parameter, (first, stop), count), throw)
    on = resolve_on(c, on if c.definition.autonomous else "attractor")
    here = Point(first, singular_strategy(c, on))
    found, code = [here], Status(here.strategy._code.item())
    changes: list[Any] = []
    if code == Status.CONVERGED and on != "equilibrium":
        found, changes, code = _on_attractors(model, parameter, here, stop, count, on)
    elif code == Status.CONVERGED and c.layout.discrete.any():
        found, changes, code = _step_by_step(model, parameter, here, stop, count, on)
    elif code == Status.CONVERGED:
        found, changes, code = _at_equilibrium(model, parameter, here, stop, count)
    return deliver(Curve.of(c, code, parameter, [point[:2] for point in found], changes), throw)
