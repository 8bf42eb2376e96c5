"""Following a singular strategy along a parameter, by pseudo-arclength continuation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, whole_number
from .._numerics.kernel import join, kernel, under_trace, value_and_jacobian
from .._result import deliver
from .._status import Status
from .._types import On, Params, Traits
from ..ecology._chart import offset
from ..ecology._equilibrium import Root, linearise
from ..ecology._regime import Regime, resting
from ..ecology._residents import resolve_on
from ..model._build import build
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from ..model._varying import check_varied, with_values
from ._conditions import Candidate, balanced, conditions
from ._curve import Curve
from ._ess import singular_strategy
from ._solve import listed_phenotypes
from ._strategy import assemble

_MAX_POINTS = 5000


class Point(NamedTuple):
    value: float
    strategy: Any
    z: Any = None
    tangent: Any = None


@kernel
def _equations(model: Model, name: str, value: Array, z: Candidate) -> tuple[Array, Array, Array]:
    """The conditions with complementarity at bounds, their Jacobian, and the metric's weights."""

    def residual(step: Array) -> Array:
        c, here = build(with_values(model, {name: value + step[-1]})), z.moved(base, step[:-1])
        growth, net, slack, excess = jnp.split(conditions(c, here), z.sections)
        free = c.free(z.n)
        target = jnp.clip(here.x + 0.01 * scale**2 * net, c.tiled("low"), c.tiled("high"))
        return join(
            [
                jnp.where(c.totals(z.n) > 0, growth, step[: len(z.n)]),
                (jnp.where(free, target, c.x0) - here.x) / scale,
                jnp.where(slack <= here.forces, slack, here.forces),
                jnp.where(c.layout.simplex_rows @ free > 0, excess, here.levels),
            ]
        )

    base = build(with_values(model, {name: value}))
    scale = base.scale(z.x)
    weights = join([0.1 + 0 * z.n, 0.5 / scale, 0 * z.forces, 0 * z.levels])
    return *value_and_jacobian(residual, jnp.zeros(len(weights) + 1)), weights


@kernel
def _moved(model: Model, z: Candidate, step: Array) -> Candidate:
    return z.moved(build(model), step)


@kernel
def _gap(model: Model, z: Candidate, origin: Candidate) -> Array:
    rest = [a - b for a, b in zip(z[1:], origin[1:], strict=True)]
    return join([offset(build(model), z.n, origin.n), *rest])


@kernel
def _resting(
    model: Model, name: str, value: Array, z: Candidate
) -> tuple[Community, Traits, Regime]:
    c = build(with_values(model, {name: value}))
    x = z.x
    for bound in (c.tiled("low"), c.tiled("high")):
        x = jnp.where(jnp.abs(x - bound) < 1e-12 * c.scale(x), bound, x)
    return c, x, resting(c, Root(z.n, jnp.array(True), linearise(c, z.n, x)[1]), Status.CONVERGED)


class Arclength:
    """Predictor and corrector, in a metric in which the parameter's range has length one."""

    def __init__(self, model: Model, name: str, span: float, listed: dict[str, Any]) -> None:
        self.model, self.name, self.span, self.listed = model, name, span, listed

    def _linear(self, value: float, z: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual, jacobian, weights = jax.device_get(
            _equations(self.model, self.name, np.asarray(value), z)
        )
        return residual, jacobian, np.append(weights, 1 / abs(self.span)) ** 2

    def first(self, value: float, z: Candidate) -> Point | None:
        along = np.append(np.zeros(sum(map(len, z))), self.span)
        return self.advance(Point(value, None, z, along), 0.0, value)

    def part_way(self, origin: Point, length: float, share: float) -> Point | None:
        return self.advance(origin, share * length)

    def advance(self, origin: Point, length: float, exactly: float | None = None) -> Point | None:
        """The point this far along, or at an exact value. None if Newton fails."""
        step = length * origin.tangent
        value, z = origin.value, origin.z
        for _ in range(12):
            value, z = value + step[-1], _moved(self.model, z, step[:-1])
            residual, jacobian, metric = self._linear(value, z)
            normal = metric * origin.tangent
            gap = np.append(_gap(self.model, z, origin.z), value - origin.value)
            last_row, miss = normal, normal @ (gap - length * origin.tangent)
            if exactly is not None:
                last_row, miss = np.eye(len(gap))[-1], value - exactly
            try:
                step = -np.linalg.solve(np.vstack([jacobian, last_row]), np.append(residual, miss))
                tangent = np.linalg.solve(np.vstack([jacobian, normal]), np.eye(len(gap))[-1])
            except np.linalg.LinAlgError:
                return None
            if not np.sqrt(metric @ (gap + step) ** 2) <= 2 * length + 1e-6:
                return None  # it has left for another branch
            if np.sqrt(metric @ step**2) < 1e-10:
                value = value + step[-1] if exactly is None else exactly
                z = _moved(self.model, z, step[:-1])
                c, x, regime = _resting(self.model, self.name, np.asarray(value), z)
                found = assemble(c, regime.code, x, 0 * x, regime, None, self.listed)
                return Point(value, found, z, tangent / np.sqrt(metric @ tangent**2))
        return None


def _labels(point: Point) -> dict[str, Any]:
    found = point.strategy
    labels = {k: getattr(found, k) for k in ("kind", "uninvadable", "attractor")}
    # Between strict and invadable lies a sliver that is weak only to within the tolerance.
    labels["uninvadable"] = {"strict": "yes", "weak": "yes"}.get(
        labels["uninvadable"], labels["uninvadable"]
    )
    labels["ecologically_stable"] = bool(found.ecologically_stable)
    if point.tangent is not None:
        labels["fold"] = "rising" if point.tangent[-1] > 0 else "falling"
    return labels


def _locate_changes(
    left: Point, right: Point, between: Callable[[float], Point | None], halvings: int
) -> list[dict[str, Any]]:
    """Bisect for each label that differs. `between` gives the point at a share of the way."""
    changes, before, after, seen = [], _labels(left), _labels(right), {}
    for what in [key for key in before if before[key] != after[key]]:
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
            p.strategy.uninvadable if what == "uninvadable" else _labels(p)[what]
            for p in (left, right)
        )
        changes.append(
            (low, {"value": float(np.mean(ends)), "what": what, "before": was, "after": now})
        )
    return [change for _, change in sorted(changes, key=lambda pair: pair[0])]


def _round_folds(
    arc: Arclength, here: Point, stop: float, count: int
) -> tuple[list[Point], list[Any], Status]:
    points, longest = [here], 1 / count
    changes: list[Any] = []
    low, high = sorted((here.value, stop))
    length, peak = longest, np.asarray(here.z.n)
    while len(points) < _MAX_POINTS:
        ahead = here.value + length * here.tangent[-1]
        edge = None if low <= ahead <= high else float(np.clip(ahead, low, high))
        if edge is not None:  # the model may not be defined beyond it
            length = (edge - here.value) / here.tangent[-1]
        new = arc.advance(here, length, edge)
        if new is not None and not low <= new.value <= high:
            new = arc.advance(here, length, edge := float(np.clip(new.value, low, high)))
        if new is None:
            if (length := length / 3) < 1e-9:
                faint = np.any(here.z.n < 1e-4 * peak)
                return points, changes, Status.EXTINCT if faint else Status.STALLED
            continue
        changes += _locate_changes(here, new, functools.partial(arc.part_way, here, length), 32)
        points.append(here := new)
        peak = np.maximum(peak, here.z.n)
        if edge is not None:
            return points, changes, Status.CONVERGED
        if np.any(here.strategy._community.totals(here.z.n) < 1e-6 * peak):
            return points, changes, Status.EXTINCT
        if np.max(np.abs(here.z.x) / points[0].strategy._community.scale(points[0].z.x)) > 1e6:
            return points, changes, Status.DIVERGED
        length = min(2 * length, longest)
    return points, changes, Status.MAX_STEPS


def _step_by_step(
    model: Model, name: str, here: Point, stop: float, count: int, on: On
) -> tuple[list[Point], list[Any], Status]:
    """Where there is no smooth system to continue, each search starts from the last answer."""

    def search(origin: Point, value: float) -> Point:
        c = prepare(with_values(model, {name: value}))
        x = jnp.where(c.tiled("variance") > 0, c.project(origin.strategy._x), c.x0)
        return Point(
            value, singular_strategy(c.starting_from(jnp.asarray(origin.strategy._regime.n), x), on)
        )

    points = [here]
    changes: list[Any] = []
    for value in np.linspace(here.value, stop, count + 1)[1:]:
        new = search(here, value)
        if not new.strategy.converged:
            return points, changes, Status(int(new.strategy._code))

        def between(share: float, a: Point = here, b: Point = new) -> Point | None:
            point = search(a, a.value + share * (b.value - a.value))
            return point if point.strategy.converged else None

        changes += _locate_changes(here, new, between, 6)
        points.append(here := new)
    return points, changes, Status.CONVERGED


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
) -> Curve:
    """Follow a singular strategy along a parameter, and locate where its verdicts change.

    At equilibrium the curve is followed round folds until it leaves the range, and changes are
    located to about 1e-8 of it. On attractors, and for integer traits, the search is repeated at
    evenly spaced values; changes are located to 1/64 of a step, and folds are not passed.

    Args:
        model: The model.
        parameter: Its name, or one entry of a vector, as in `"lam[2]"`.
        bounds: The value to start from, and the one to go towards.
        points: About how many points to take.
        params: Parameters that differ from the model's.
        start: Where the first search starts. Several morphs give a coalition.
        on: The resident state: see `find_ess`. A model with noise or seasons has only attractors.
        throw: Whether to raise `NoAnswer` if the curve is lost. Its `result` is the curve so far.
    """
    model = model.replace(params=params, start=start)
    first, stop = map(float, bounds)
    if first == stop or not np.isfinite(stop - first) or under_trace():
        raise InputError("continuation needs two different, finite bounds, outside jit and vmap.")
    check_varied(model, parameter, np.array([first, stop]), starts_too=False)
    count = whole_number("points", points, 2, _MAX_POINTS // 5)
    c = prepare(with_values(model, {parameter: first}))
    on = resolve_on(c, on if c.definition.autonomous else "attractor")
    here = Point(first, singular_strategy(c, on))
    found, code = [here], Status(int(here.strategy._code))
    changes: list[Any] = []
    if code == Status.CONVERGED and (on != "equilibrium" or c.layout.is_kind("integer").any()):
        found, changes, code = _step_by_step(model, parameter, here, stop, count, on)
    elif code == Status.CONVERGED:
        n, x = here.strategy._regime.n, here.strategy._x
        arc = Arclength(model, parameter, stop - first, listed_phenotypes(c, x))
        begun = arc.first(first, balanced(c, n, x))
        found, changes, code = (
            _round_folds(arc, begun, stop, count) if begun else (found, [], Status.STALLED)
        )
    return deliver(Curve.of(c, code, parameter, [point[:2] for point in found], changes), throw)
