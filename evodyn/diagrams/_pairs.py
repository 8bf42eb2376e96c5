"""The result of `coexistence`."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.records import static
from .._numerics.contours import padded
from .._result import Result, Variables
from .._types import Array
from ..strategy._strategy import Strategy, traits_of


class Pairs(NamedTuple):
    """The last axes are the two traits' values."""

    coexist: Array
    stable: Array
    fluctuates: Array
    densities: Array
    gradient: Array
    curvature: Array


class Coexistence(Result):
    """Two morphs of one species, or two species, across a plane of their traits.

    Arrays have the first resident's values and then the second's as their last axes. A leading
    axis of two says which resident is meant. They are NaN where the pair does not coexist.

    Attributes:
        traits: The names of the two axes.
        values: Their values, with shape (2, points).
        fitness: For one species, that of each resident when it is rare among the other.
        coalitions: The singular strategies in the plane. For one species, each pair is listed once.
        paths: For two species, some paths of the canonical equation, each with shape (steps, 2).
    """

    values: Array
    fitness: Array
    coalitions: list[Strategy]
    paths: list[Array]
    _pairs: Pairs
    _outlines: list[Array]  # of where two species coexist
    _entries: tuple[int, ...] = static()
    traits: tuple[str, ...] = static()

    @property
    def coexist(self) -> Array:
        """Where both persist. For one species, each must also invade the other."""
        return self._pairs.coexist

    @property
    def densities(self) -> Array:
        """Each resident's total; the time mean where they fluctuate."""
        return self._pairs.densities

    @property
    def gradient(self) -> Array:
        """The selection gradient on each. It is zero on that resident's isocline."""
        return self._pairs.gradient

    @property
    def curvature(self) -> Array:
        """Of fitness around each. An isocline is a maximum where this is negative."""
        return self._pairs.curvature

    def _warnings(self) -> list[str]:
        unstable = np.sum(self.coexist & ~self._pairs.stable)
        return [
            f"For {unstable} of the pairs the equilibrium is unstable, but was assumed."
        ] * bool(unstable)

    def _rows(self) -> tuple[str, ...]:
        return ("first", "second")

    def _points(self) -> Array:
        return np.reshape(
            [traits_of(found)[list(self._entries)] for found in self.coalitions], (-1, 2)
        )

    def _variables(self) -> Variables:
        rows, variance = self._rows(), self._community.space.variance[list(self._entries)]
        variables: Variables = {row: ((row,), v) for row, v in zip(rows, self.values, strict=True)}
        variables |= {
            k: (("resident", *rows), getattr(self, k))
            for k in ("fitness", "densities", "gradient", "curvature")
        }
        return variables | {
            "trait": (("resident",), np.array(self.traits, dtype=object)),
            "variance": (("resident",), variance),
            "coexist": (rows, self.coexist),
            "ecologically_stable": (rows, self._pairs.stable),
            "coalition_traits": (("coalition", "resident"), self._points()),
            "coalition_kind": (
                ("coalition",),
                np.array([v.kind for v in self.coalitions], dtype=object),
            ),
            "path_traits": (("path", "step", "resident"), padded(self.paths)),
            "outline_points": (("outline", "outline_point", "resident"), padded(self._outlines)),
        }

    def _summary(self) -> dict[str, Any]:
        listed = zip(self._points(), self.coalitions, strict=True)
        return {
            "traits": list(self.traits),
            "coexisting_share": self.coexist.mean(),
            "coalitions": [{"values": point, "kind": found.kind} for point, found in listed],
        }
