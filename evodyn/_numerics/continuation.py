"""Pseudo-arclength continuation (Keller 1977): one corrector and one follower, for any system."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._progress import doing, report
from .._types import Array
from .bisection import End, bisect

_MAX_CORRECTIONS = 12
_SHARP = 0.8  # the cosine of a turn within one step that only a corner or another branch explains
_ROUND_A_CORNER = 1e-5  # the length of the step that leaves one
_PARALLEL = 0.999  # a cosine
_AT_A_CORNER = 1e-8  # a step this short that fails has met one
_TO_A_VERTEX = 10  # halvings; closer in, Newton's method cannot tell the crossing branches apart
MAX_CURVE_POINTS = 5000


class Point(NamedTuple):
    place: np.ndarray  # the unknowns, and then the parameter
    tangent: Any  # of unit length; None for a point that was found in another way
    found: Any  # what the system makes of it
    sign: float = 0.0  # of the Jacobian's determinant, which changes at a fold

    @property
    def value(self) -> float:
        return self.place[-1]


class Branch(NamedTuple):
    points: list[Point]
    changes: list[Any]
    end: str = ""  # "range", "too-long", "lost", or the system's own reason


class Linearisation(NamedTuple):
    residual: np.ndarray
    jacobian: np.ndarray  # by the unknowns, each in its unit
    residual_at: Callable[[float], np.ndarray]  # another value of the parameter


class StepLimits(NamedTuple):
    """How finely a system can be followed."""

    corrected: float  # a last Newton step; the next would be rounding error, or the solver's
    difference: float  # of the parameter's range
    shortest: float  # step, below which the curve is lost
    stray: float = 1.0  # steps, by which the corrector may move a prediction


@dataclasses.dataclass
class Continuation(abc.ABC):
    """The roots of a system along a parameter. A subclass states the system."""

    name: str
    bounds: tuple[float, float]

    @abc.abstractmethod
    def linearised(self, place: np.ndarray) -> Linearisation: ...

    @abc.abstractmethod
    def units(self, place: np.ndarray) -> np.ndarray:
        """Give the size of each unknown, which scales Newton's steps. The last is the span."""

    @abc.abstractmethod
    def weights(self, place: np.ndarray) -> np.ndarray:
        """Give what a change in each entry counts for, where the parameter's range counts one."""

    @abc.abstractmethod
    def moved(self, place: np.ndarray, step: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def examined(self, place: np.ndarray, origin: Point | None) -> Any:
        """Say what there is at a root, or None if it does not continue the curve."""

    @abc.abstractmethod
    def passed(self, here: Point, new: Point, length: float) -> Branch | None:
        """Give the points and changes that a step adds to the curve, or None to shorten it."""

    @abc.abstractmethod
    def cornered(self, here: Point, new: Point) -> Branch:
        """Give the points and changes that a step round a corner adds."""

    @abc.abstractmethod
    def ending(self, points: list[Point]) -> str:
        """Give a reason to stop within the range, if there is one."""

    @property
    @abc.abstractmethod
    def limits(self) -> "StepLimits": ...

    @property
    def span(self) -> float:
        return abs(self.bounds[1] - self.bounds[0])

    def offset(self, place: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Undo `moved`."""
        return place - origin

    def difference(self, value: float) -> float:
        """Give the step for the parameter's column, which only steers and moves no point."""
        return self.limits.difference * self.span

    def turning(self, here: Point, length: float) -> Branch | None:
        """Turn onto another branch, if this one is about to end within the length."""
        return None

    def _by_parameter(self, system: Linearisation, place: np.ndarray, near: float) -> np.ndarray:
        # Inwards, since the model may not be defined beyond the bounds.
        nudge = self.difference(near) * np.sign(np.mean(self.bounds) - near or 1)
        return (system.residual_at(place[-1] + nudge) - system.residual) / nudge * self.span

    def corrected(
        self,
        guess: Array,
        normal: Array,
        towards: Any = None,
        origin: Any = None,
        step: float = np.inf,
    ) -> Point | None:
        """Find the root in the plane through `guess`. Its tangent goes `towards` or the normal.

        Newton's method has left for another branch if it strays by much more than the `step`.
        """
        place, last, weights = guess, np.eye(len(guess))[-1], self.weights(guess)
        reach = self.limits.stray * step + self.limits.corrected**0.6

        for _ in range(_MAX_CORRECTIONS):
            system, units = self.linearised(place), self.units(place)
            column = self._by_parameter(system, place, guess[-1])
            plane = normal / np.abs(normal * units).max()
            matrix = np.vstack([np.column_stack([system.jacobian, column]), plane * units])
            miss = np.append(system.residual, plane @ self.offset(place, guess))
            try:
                move, tangent = np.linalg.solve(matrix, np.stack([-miss, last], axis=1)).T
            except np.linalg.LinAlgError:
                return None
            place = self.moved(place, move * units)
            strayed = np.linalg.norm(weights * self.offset(place, guess))
            if not (strayed <= reach and np.isfinite(place).all()):
                return None
            if np.abs(move[weights > 0]).max() < self.limits.corrected:
                place[-1] = guess[-1] if np.array_equal(normal, last) else place[-1]
                tangent = tangent * units / np.linalg.norm(tangent * units * weights)
                side = 1 if towards is None else np.sign(tangent @ (towards * weights**2))
                found = self.examined(place, origin)
                sign = np.linalg.slogdet(system.jacobian)[0]
                return None if found is None else Point(place, side * tangent, found, sign)
        return None

    def at_value(
        self, guess: Array, towards: Array, origin: Point | None = None, length: float = np.inf
    ) -> Point | None:
        return self.corrected(guess, np.eye(len(guess))[-1], towards, origin, length)

    def along(self, origin: Point, length: float) -> Point | None:
        guess = self.moved(origin.place, length * origin.tangent)
        normal = origin.tangent * self.weights(guess) ** 2
        return self.corrected(guess, normal, None, origin, length)

    def _cosine(self, a: Point, b: Point) -> float:
        one, other = (point.tangent * self.weights(a.place) for point in (a, b))
        return float(one @ other / np.linalg.norm(other))

    def smoothly_along(self, origin: Point, length: float) -> Point | None:
        """Step along the curve, but not round a corner nor onto a branch that crosses it."""
        new = self.along(origin, length)
        return new if new and self._cosine(origin, new) > _SHARP else None

    def round_the_corner(self, here: Point) -> Point | None:
        """Go on from a bound or a kink, at which the curve may turn by any angle.

        Just beyond, the system has the Jacobian of its other piece, and so the new tangent.
        """
        length = max(_ROUND_A_CORNER, 10 * self.limits.shortest)
        beyond = self.moved(here.place, length * here.tangent)
        system, units = self.linearised(beyond), self.units(beyond)
        matrix = np.column_stack([system.jacobian, self._by_parameter(system, beyond, beyond[-1])])
        if not np.isfinite(matrix).all():
            return None
        tangent = np.linalg.svd(matrix)[2][-1] * units
        tangent /= np.linalg.norm(tangent * self.weights(beyond))
        for way in (tangent, -tangent):
            new = self.along(here._replace(tangent=way), length)
            inside = new and min(self.bounds) < new.value < max(self.bounds)
            # On the piece that it came along, the curve would only retrace itself.
            if new and inside and abs(self._cosine(here, new)) < _PARALLEL:
                return new
        return None

    def pitchfork_between(self, here: Point, new: Point, length: float) -> float | None:
        """Locate where the curve turns back without folding, since it crosses another there."""

        def before(middle: float, *_: End) -> tuple[bool, Point] | None:
            point = self.smoothly_along(here, middle)
            return point and (point.tangent[-1] * here.tangent[-1] > 0, point)

        if not (here.tangent[-1] * new.tangent[-1] < 0 < here.sign * new.sign):
            return None
        first, last = bisect(before, End(0.0, here), End(length, new), _TO_A_VERTEX)
        rise, fall = first.found.tangent[-1], last.found.tangent[-1]
        way = last.place - first.place
        return float(first.found.value + way * rise**2 / (2 * (rise - fall)))  # a parabola's vertex

    @doing("following the curve")
    def follow(self, first: Point, count: int, most: int = MAX_CURVE_POINTS) -> Branch:
        """Go on from a point in about `count` steps for the whole range, and round any folds."""
        (low, high), length, branch = sorted(self.bounds), 1 / count, Branch([first], [])
        at_a_corner = max(self.limits.shortest, _AT_A_CORNER)
        while len(branch.points) < most and length > self.limits.shortest:
            here, edge = branch.points[-1], None
            report(f"at {self.name} = {here.value:.4g}")
            if (added := self.turning(here, length)) is None:
                if low < (ahead := here.value + length * here.tangent[-1]) < high:
                    new = self.smoothly_along(here, length)
                    new = new if new and low < new.value < high else None
                else:
                    length = ((value := np.clip(ahead, low, high)) - here.value) / here.tangent[-1]
                    guess = np.append(self.moved(here.place, length * here.tangent)[:-1], value)
                    new = edge = self.at_value(guess, here.tangent, here, length)
                if new is None and length / 3 <= at_a_corner < length * 3:
                    new = self.round_the_corner(here)
                    added = new and self.cornered(here, new)
                    length = _ROUND_A_CORNER if added else length
                else:
                    added = new and self.passed(here, new, length)
                if added is None:
                    length /= 3
                    continue
                length = min(2 * max(length, self.limits.shortest), 1 / count)
            branch.points.extend(added.points)
            branch.changes.extend(added.changes)
            end = added.end or (
                "range" if branch.points[-1] is edge else self.ending(branch.points)
            )
            if end:
                return branch._replace(end=end)
        return branch._replace(end="too-long" if len(branch.points) >= most else "lost")
