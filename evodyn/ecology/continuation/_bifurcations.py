"""Following one branch of equilibria or cycles, and naming the bifurcations along it."""

from typing import Any, NamedTuple

import numpy as np

from ..._progress import doing, report
from ._system import Branches, Point

_MAX_POINTS, _CYCLE_POINTS = 5000, 20  # the second for each that is asked for
_SHORTEST_STEP, _SHORTEST_ON_A_CYCLE = 1e-9, 1e-5  # single shooting only creeps with less
_RUNAWAY = 1e12  # times the start
_REAL = 1e-5  # of the fastest rate, or in radians: a smaller imaginary part is none
_MERGED = 1e-2  # in the chart: the two halves of a round are closing in on each other
_TOO_UNSTABLE = np.log(1e6)  # a round then magnifies the solver's error beyond what Newton bears
_STANDING = 1e-5  # of the range: the parameter moves less as the period grows by a factor e
_LONG = 2  # times the least period of the branch


class Change(NamedTuple):
    what: str
    before: Point
    after: Point

    def described(self) -> dict[str, Any]:
        states = [_state(self.what, point) for point in self[1:]]
        return {
            "value": float(self.after.value),
            "what": self.what,
            "before": states[0],
            "after": states[1],
        }


class Branch(NamedTuple):
    points: list[Point]
    changes: list[Change]
    end: str  # "range", "merges", "long-period", "runaway", "too-long" or "lost"


def _state(what: str, point: Point) -> str:
    c, n = point.orbit[:2]
    if what == "transcritical":
        return ", ".join(b.name for b in c.layout if n[b.density_span].any()) or "none"
    return "unstable" if point.character.unstable else "stable"


def critical_rate(point: Point) -> complex:
    rates = point.character.rates
    return rates[np.argmin(np.abs(rates.real))]


def _named(after: Point, origin: Point, end: Point) -> str:
    turning, flows = abs(critical_rate(after).imag), after.orbit.c.continuous
    flows = flows and not after.orbit.turns
    if turning > _REAL * (np.abs(after.character.rates).max() if flows else 1):
        return "hopf" if flows else "flip" if np.pi - turning < _REAL else "neimark-sacker"
    return "fold" if origin.tangent[-1] * end.tangent[-1] < 0 else "branch-point"


def _continues(here: Point, new: Point) -> bool:
    """Newton may also find the orbit that this one was born from, or this one at another phase."""
    if not (old := here.character.halfway).any():
        return True
    if here.tangent[-1] * new.tangent[-1] < 0 and here.signature == new.signature:
        return False
    return new.character.halfway @ old > old @ old / 10


def _step(branches: Branches, here: Point, length: float) -> tuple[Point | None, float, bool]:
    """The next point, how far along it lies, and whether it is at the edge of the range."""
    (low, high), ahead = sorted(branches.bounds), here.ahead(length)[-1]
    if ends := not low < ahead < high:
        edge = float(np.clip(ahead, low, high))
        length = (edge - here.value) / here.tangent[-1]
        new = branches.at_value(np.append(here.ahead(length)[:-1], edge), here.tangent)
    else:
        new = branches.along(here, length)
    good = new is not None and (ends or low < new.value < high) and _continues(here, new)
    return new if good else None, length, ends


def _end_of_a_cycle(branches: Branches, points: list[Point]) -> str | None:
    last = points[-2:]
    swings = [np.abs(point.character.halfway).max() for point in points]
    if swings[-1] < min(swings[-2], _MERGED, max(swings) / 10):
        return "merges"
    if last[1].character.rates.real.max(initial=0) > _TOO_UNSTABLE:
        return "lost"
    standing = all(abs(p.tangent[-1]) < _STANDING * branches.span * p.tangent[-2] for p in last)
    return "long-period" if standing and _is_long(points) else None


def _is_long(points: list[Point]) -> bool:
    return points[-1].period > _LONG * min(point.period for point in points)


@doing("following the curve")
def follow_branch(branches: Branches, here: Point, count: int, cycle: bool = False) -> Branch:
    """A `cycle` is one that the populations make themselves."""
    points, length = [here], 1 / count
    changes: list[Change] = []
    most = _CYCLE_POINTS * max(count, _CYCLE_POINTS) if cycle else _MAX_POINTS
    shortest = _SHORTEST_ON_A_CYCLE if cycle else _SHORTEST_STEP
    while len(points) < most and length > shortest:
        report(f"at {branches.name} = {here.value:.4g}")
        if new := branches.leaving(here, length):
            changes.append(Change("transcritical", here, new))
            points.append(here := new)
            continue
        new, length, ends = _step(branches, here, length)
        if new is None:
            length /= 3
            continue
        if not new.character.sure:
            return Branch(points, changes, "long-period" if _is_long(points) else "lost")
        if new.signature != here.signature:
            before, after = branches.located(here, length, new)
            if after.invaded and not before.invaded:
                if (new := branches.arriving(after)) is None:
                    break
                changes.append(Change("transcritical", before, new._replace(value=after.value)))
                points.append(before)
                ends = False
            elif after.invaded == before.invaded:
                changes.append(Change(_named(after, here, new), before, after))
                points.append(before)
                if after.signature != new.signature:  # another change lies in the same step
                    new, ends = after, False
        points.append(here := new)
        c, n = here.orbit[:2]
        branches.typical = np.maximum(branches.typical, c.layout.totals(n))
        if ends or np.any(n > _RUNAWAY * c.n0.max()):
            return Branch(points, changes, "range" if ends else "runaway")
        if cycle and (end := _end_of_a_cycle(branches, points)):
            return Branch(points, changes, end)
        length = min(2 * max(length, shortest), 1 / count)
    return Branch(points, changes, "too-long" if len(points) >= most else "lost")
