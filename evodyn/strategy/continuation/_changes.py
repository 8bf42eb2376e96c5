"""Locating where the verdicts on a strategy change, between two points of its curve."""

import functools
from collections.abc import Callable
from typing import Any

from ..._engine.lanes import only_lane
from ..._numerics.bisection import End, bisect
from ..._numerics.continuation import Point


def _labels(point: Point) -> dict[str, Any]:
    found = only_lane(point.found.strategy)
    labels = {k: getattr(found, k) for k in ("kind", "uninvadable", "attractor")}
    # Between strict and invadable lies a sliver that is weak only to within the tolerance.
    labels["uninvadable"] = "yes" if found.uninvadable in ("strict", "weak") else found.uninvadable
    labels["ecologically_stable"] = bool(found.ecologically_stable)
    labels["species"] = ", ".join(name for name, n in found.densities.items() if n.any())
    if point.tangent is not None:
        labels["fold"] = "rising" if point.tangent[-1] > 0 else "falling"
    return labels


def changes_between(
    left: Point, right: Point, between: Callable[[float], Point | None], halvings: int
) -> list[dict[str, Any]]:
    """Bisect for each label that differs. `between` gives the point at a share of the way."""

    def unchanged(what: str, share: float, *_: End) -> tuple[bool, float] | None:
        point = at(share)
        return point and (_labels(point)[what] == before[what], point.value)

    changes, before, after, at = [], _labels(left), _labels(right), functools.cache(between)
    for what in [key for key in before if before[key] != after.get(key, before[key])]:
        ends = End(0.0, left.value), End(1.0, right.value)
        low, high = bisect(functools.partial(unchanged, what), *ends, halvings)
        was, now = (
            p.found.strategy.uninvadable.item() if what == "uninvadable" else _labels(p)[what]
            for p in (left, right)
        )
        change = {"value": float(low.found + high.found) / 2, "what": what}
        changes.append((low.place, change | {"before": was, "after": now}))
    return [change for _, change in sorted(changes, key=lambda pair: pair[0])]


def turn_at(point: Point, what: str, value: float) -> dict[str, Any]:
    """Describe where the curve turns back, just after this point."""
    before, after = ("rising", "falling")[:: 1 if point.tangent[-1] > 0 else -1]
    return {"value": float(value), "what": what, "before": before, "after": after}
