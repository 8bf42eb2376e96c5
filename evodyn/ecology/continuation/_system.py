"""Pseudo-arclength continuation of the ecology alone: the predictor and the corrector.

Lengths are measured in plain densities, so that a species reaches zero in a finite arc. The curve
there turns onto the branch without it, and turns back where it can invade.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._types import Array, Densities
from ...model._model import Model
from ...model.community._community import Community, Laws
from ...strategy.continuation._at_equilibrium import community_at
from .._densities import present
from .._orbit import Spread, orbit_spread
from ._steady_states import Character, Guess, arrival, character, faint, system

_MAX_CORRECTIONS = 12
# A last Newton step in the chart. The next would be rounding error, or the solver's.
_CORRECTED, _CORRECTED_ROUND = 1e-8, 1e-6
_DIFFERENCE = 1e-6  # of the range
_LOCATED = 1e-8
_KEPT = 0.01  # of a density, by a step that would more than empty it
_WITH_IT = 1e4  # times faint: what falls this low as another species leaves has left too
_PEAK = 1e6  # times faint: what comes back to this was only in a trough
_PERIOD_UNIT = 4.0  # in its logarithm, which then counts as much as the parameter's range


class Point(NamedTuple):
    value: float
    orbit: Guess
    tangent: Array  # of `place`
    character: Character
    invaded: bool

    @property
    def place(self) -> Array:
        return np.append(self.orbit.n, [self.orbit.log_period, self.value])

    @property
    def signature(self) -> tuple[int, bool]:
        return self.character.unstable, self.invaded

    @property
    def period(self) -> float:
        return self.character.regime.period.item()

    def ahead(self, length: float) -> Array:
        guess = self.place + length * self.tangent
        return np.append(np.maximum(guess[:-2], _KEPT * self.orbit.n[:, 0]), guess[-2:])

    def spread(self) -> Spread:
        """Of the densities."""
        c, n = self.orbit[:2]
        return Spread(*[v[: len(n), 0] for v in orbit_spread(c, c.x0, self.character.regime, 1)])


@dataclasses.dataclass
class Branches:
    model: Model
    name: str
    bounds: tuple[float, float]
    laws: Laws | None
    typical: Densities  # the most that each has been
    turns: int  # as in `Guess`

    def at(self, value: float) -> Community:
        return community_at(self.model, self.name, value, self.laws)

    @property
    def span(self) -> float:
        return abs(self.bounds[1] - self.bounds[0])

    @property
    def _units(self) -> Array:
        return np.append(2 * self.typical, [_PERIOD_UNIT, self.span])

    def _orbit(self, place: Array) -> Guess:
        return Guess(self.at(place[-1]), place[:-2, None], self.turns, place[-2])

    def corrected(self, guess: Array, normal: Array, towards: Array = None) -> Point | None:
        """The root in the plane through `guess`. Its tangent goes `towards`, or with the normal."""
        place, last = guess, np.eye(len(guess))[-1]
        nudge = _DIFFERENCE * np.sign(np.mean(self.bounds) - guess[-1] or 1)
        for _ in range(_MAX_CORRECTIONS):
            residual, jacobian = system(orbit := self._orbit(place))
            column = (system(self._orbit(place + nudge * self.span * last))[0] - residual) / nudge
            chart = np.append(orbit.c.layout.totals(orbit.n), [1.0, self.span])
            weight = 1 / np.abs(normal * chart).max()
            matrix = np.vstack([np.column_stack([jacobian, column]), weight * normal * chart])
            miss = np.append(residual, weight * normal @ (place - guess))
            try:
                step, tangent = np.linalg.solve(matrix, np.stack([-miss, last], axis=1)).T
            except np.linalg.LinAlgError:
                return None
            if not (np.isfinite(step).all() and abs(step[-2]) < 1):
                return None
            place = np.maximum(place + step * chart, np.append(_KEPT * orbit.n, [-np.inf] * 2))
            if np.abs(step).max() < (_CORRECTED_ROUND if orbit.free else _CORRECTED):
                tangent = tangent * chart / np.linalg.norm(tangent * chart / self._units)
                side = 1 if towards is None else np.sign(tangent @ (towards / self._units**2))
                orbit = self._orbit(place)
                invaded = arrival(orbit, self.typical).grows
                return Point(place[-1], orbit, side * tangent, character(orbit), invaded)
        return None

    def at_value(self, guess: Array, towards: Array) -> Point | None:
        return self.corrected(guess, np.eye(len(guess))[-1], towards)

    def along(self, origin: Point, length: float) -> Point | None:
        guess = origin.ahead(length)
        found = self.corrected(guess, origin.tangent / self._units**2)
        strayed = found and np.linalg.norm((found.place - guess) / self._units) > length
        return None if strayed else found

    def leaving(self, origin: Point, length: float) -> Point | None:
        """The transcritical point, if a morph is about to reach zero, on the branch without it."""
        (c, n), layout = origin.orbit[:2], origin.orbit.c.layout
        totals, falls = layout.totals(n)[:, 0], layout.totals(origin.tangent[:-2, None])[:, 0]
        left = np.where((falls < 0) & (totals > 0), totals / -falls, np.inf)
        least, first = faint(c, self.typical)[:, 0], np.argmin(left)
        if not left[first] < length or self._peak(origin)[first] > _PEAK * totals[first]:
            return None
        guess, going = origin.ahead(left[first]), left < (1 + _KEPT) * left[first]
        guess[:-2][going] = n[going, 0] * least[first] / totals[first]
        last = self.corrected(guess, _total_of(c, first), origin.tangent)
        if last is None or not min(self.bounds) < last.value < max(self.bounds):
            return None
        if self._peak(last)[first] > _PEAK * least[first]:
            return None
        guess, onwards = last.place, np.eye(len(guess))[-1]
        guess[:-2][layout.totals(last.orbit.n)[:, 0] < _WITH_IT * least] = 0.0
        # The way on is that in which it stays out.
        beside = self.at_value(guess + _DIFFERENCE * self.span * onwards, onwards)
        found = beside and self.at_value(guess, -onwards if beside.invaded else onwards)
        return found and found._replace(invaded=False)

    def _peak(self, point: Point) -> Array:
        n = point.spread().max[:, None] if self.turns else point.orbit.n
        return point.orbit.c.layout.totals(n)[:, 0]

    def arriving(self, origin: Point) -> Point | None:
        """The same point, on the branch with the newcomer."""
        c, n = origin.orbit.c, arrival(origin.orbit, self.typical).densities
        total = _total_of(c, np.argmax(np.where(present(c, origin.orbit.n), 0.0, n / self.typical)))
        found = self.corrected(np.append(n, origin.place[-2:]), total)
        return found and self.along(found, _DIFFERENCE)

    def located(self, origin: Point, length: float, end: Point) -> tuple[Point, Point]:
        """By bisection, the points on either side of the first change."""
        low, high, before = 0.0, length, origin
        while high - low > _LOCATED and (middle := self.along(origin, (low + high) / 2)):
            if middle.signature == origin.signature:
                low, before = (low + high) / 2, middle
            else:
                high, end = (low + high) / 2, middle
        return before, end


def _total_of(c: Community, density: Array) -> Array:
    """The normal of the planes in which this density's morph keeps its total."""
    morphs = c.layout.morph_of_density
    return np.append(morphs == morphs[density], [0.0, 0.0])
