"""An equilibrium or a cycle along a parameter, as a system to continue.

Lengths are measured in plain densities, so that a species reaches zero in a finite arc. The curve
there turns onto the branch without it, and turns back where it can invade.
"""

import dataclasses
import math

import numpy as np

from ..._numerics import continuation
from ..._numerics.bisection import End, bisect
from ..._numerics.continuation import MAX_CURVE_POINTS, Branch, Linearisation, Point, StepLimits
from ..._types import Array, Densities
from ...model._model import Model
from ...model.checks._known import community_at
from ...model.community._community import Community
from .._chart import KEPT_BY_A_STEP
from .._cycle import free_running
from .._densities import present
from ._bifurcations import Change, Steady, bifurcation_at
from ._steady_states import Guess, arrival, character, faint, system

_DIFFERENCE = 1e-6  # of the range
_LOCATED = 1e-8  # likewise
_SHORTEST, _SHORTEST_ON_A_CYCLE = 1e-9, 1e-5  # step; single shooting only creeps with less
_WITH_IT = 1e4  # times faint: what falls this low as another species leaves has left too
_PEAK = 1e6  # times faint: what comes back to this was only in a trough
_PERIOD_UNIT = 4.0  # in its logarithm, which then counts as much as the parameter's range
_UNBOUNDED = 1e12  # times the start
_MERGED = 1e-2  # in the chart: the two halves of a round are closing in on each other
_TOO_UNSTABLE = np.log(1e6)  # a round then magnifies the solver's error beyond what Newton bears
_STANDING = 1e-5  # of the range: the parameter moves less as the period grows by a factor e
_LONG = 2  # times the least period of the branch


@dataclasses.dataclass
class SteadyStates(continuation.Continuation):
    """The unknowns are the densities, and the logarithm of a free period."""

    model: Model
    start: Community  # at one value, for its shapes and its conservation laws
    typical: Densities  # the most that each has been
    turns: int  # as in `Guess`
    own_cycle: bool = False  # whether it is one that the populations make themselves

    def at(self, value: float) -> Community:
        return community_at(self.model, self.name, value, self.start)

    def _guess(self, place: np.ndarray) -> Guess:
        return Guess(self.at(place[-1]), place[:-2, None], self.turns, place[-2])

    def _totals(self, place: np.ndarray) -> np.ndarray:
        return self.start.layout.totals(place[:-2, None])[:, 0]

    @property
    def limits(self) -> StepLimits:
        corrected = 1e-6 if self.turns and free_running(self.start) else 1e-8
        shortest = _SHORTEST_ON_A_CYCLE if self.own_cycle else _SHORTEST
        return StepLimits(corrected, _DIFFERENCE, shortest)

    def linearised(self, place: np.ndarray) -> Linearisation:
        return Linearisation(
            *system(self._guess(place)), lambda v: system(self._guess(np.append(place[:-1], v)))[0]
        )

    def units(self, place: np.ndarray) -> np.ndarray:
        return np.append(self._totals(place), [1.0, self.span])

    def weights(self, place: np.ndarray) -> np.ndarray:
        return 1 / np.append(2 * self.typical, [_PERIOD_UNIT, self.span])

    def moved(self, place: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move without emptying a density. A period that changes e-fold is another orbit's."""
        moved = np.maximum(place + step, np.append(KEPT_BY_A_STEP * place[:-2], [-np.inf] * 2))
        return moved if abs(step[-2]) < 1 else np.append(np.nan * moved[:-1], place[-1])

    def examined(self, place: np.ndarray, origin: Point | None) -> Steady:
        guess = self._guess(place)
        return Steady(guess, character(guess), arrival(guess, self.typical).grows)

    def turning(self, here: Point, length: float) -> Branch | None:
        """Find the transcritical point at which a morph leaves, on the branch without it."""
        totals, falls = self._totals(here.place), self._totals(here.tangent)
        left = np.where((falls < 0) & (totals > 0), totals / -falls, np.inf)
        least, first = faint(self.start, self.typical)[:, 0], np.argmin(left)
        if not left[first] < length or self._peak(here)[first] > _PEAK * totals[first]:
            return None
        guess = self.moved(here.place, left[first] * here.tangent)
        going = left < (1 + KEPT_BY_A_STEP) * left[first]
        guess[:-2][going] = here.place[:-2][going] * least[first] / totals[first]
        last = self.corrected(guess, self._keeping_total(first), here.tangent)
        inside = last and min(self.bounds) < last.value < max(self.bounds)
        if not (last and inside) or self._peak(last)[first] > _PEAK * least[first]:
            return None
        guess, onwards = last.place.copy(), np.eye(len(guess))[-1]
        guess[:-2][self._totals(guess) < _WITH_IT * least] = 0.0
        # The way on is that in which it stays out.
        beside = self.at_value(guess + _DIFFERENCE * self.span * onwards, onwards)
        new = beside and self.at_value(guess, -onwards if beside.found.invaded else onwards)
        new = new and new._replace(found=new.found._replace(invaded=False))
        return new and Branch([new], [Change("transcritical", here, new)])

    def _peak(self, point: Point) -> np.ndarray:
        highest = np.append(point.found.spread().max, [0, 0]) if self.turns else point.place
        return self._totals(highest)

    def _keeping_total(self, density: Array) -> np.ndarray:
        """Give the normal of the planes in which this density's morph keeps its total."""
        morphs = self.start.layout.morph_of_density
        return np.append(morphs == morphs[density], [0.0, 0.0])

    def _with_newcomer(self, origin: Point) -> Point | None:
        guess = origin.found.guess
        n = arrival(guess, self.typical).densities
        newcomer = np.argmax(np.where(present(guess.c, guess.n), 0.0, n / self.typical))
        found = self.corrected(np.append(n, origin.place[-2:]), self._keeping_total(newcomer))
        return found and self.along(found, _DIFFERENCE)

    def passed(self, here: Point, new: Point, length: float) -> Branch | None:
        turns_back = here.tangent[-1] * new.tangent[-1] < 0
        same = here.found.signature == new.found.signature
        # Newton may also find the orbit that this one was born from, or this one at another phase.
        old, now = here.found.character.halfway, new.found.character.halfway
        if old.any() and ((turns_back and same) or not now @ old > old @ old / 10):
            return None
        if not new.found.character.sure:
            return Branch([], [], "unsure")
        self.typical = np.maximum(self.typical, self._totals(new.place)[:, None])
        if not same:
            return self._first_change(here, new, length, turns_back)
        if (value := self.pitchfork_between(here, new, length)) is None:
            return Branch([new], [])
        vertex = new._replace(place=np.append(new.place[:-1], value))
        return Branch([new], [Change("pitchfork", here, vertex)])

    def cornered(self, here: Point, new: Point) -> Branch:
        if here.found.character.unstable == new.found.character.unstable:
            return Branch([new], [])
        what = "fold" if here.tangent[-1] * new.tangent[-1] < 0 else "corner"
        return Branch([new], [Change(what, here, here._replace(found=new.found))])

    def _first_change(self, here: Point, new: Point, length: float, turns_back: bool) -> Branch:
        def unchanged(middle: float, *_: End) -> tuple[bool, Point] | None:
            point = self.along(here, middle)
            return point and (point.found.signature == here.found.signature, point)

        halvings = math.ceil(math.log2(max(length / _LOCATED, 1)))
        ends = bisect(unchanged, End(0.0, here), End(length, new), halvings)
        before, after = (end.found for end in ends)
        if after.found.invaded and not before.found.invaded:
            if (joined := self._with_newcomer(after)) is None:
                return Branch([], [], "lost")
            at_change = joined._replace(place=np.append(joined.place[:-1], after.value))
            return Branch([before, joined], [Change("transcritical", before, at_change)])
        if after.found.invaded != before.found.invaded:
            return Branch([new], [])
        change = Change(bifurcation_at(after.found, turns_back), before, after)
        # Another change may lie in the same step.
        reached = new if after.found.signature == new.found.signature else after
        return Branch([before, reached], [change])

    def ending(self, points: list[Point]) -> str:
        last = points[-1].found
        if np.any(last.guess.n > _UNBOUNDED * last.guess.c.n0.max()):
            return "runaway"
        if not self.own_cycle:
            return ""
        swings = [np.abs(point.found.character.halfway).max() for point in points]
        if swings[-1] < min(swings[-2], _MERGED, max(swings) / 10):
            return "merges"
        if last.character.rates.real.max(initial=0) > _TOO_UNSTABLE:
            return "lost"
        slowest = _STANDING * self.span
        standing = all(abs(p.tangent[-1]) < slowest * p.tangent[-2] for p in points[-2:])
        return "long-period" * (standing and _is_long(points))

    def follow(self, first: Point, count: int, most: int = MAX_CURVE_POINTS) -> Branch:
        branch = super().follow(first, count, most)
        unsure = "long-period" if _is_long(branch.points) else "lost"
        return branch._replace(end=unsure) if branch.end == "unsure" else branch


def _is_long(points: list[Point]) -> bool:
    return points[-1].found.period > _LONG * min(point.found.period for point in points)
