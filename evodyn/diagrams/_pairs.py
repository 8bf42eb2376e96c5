"""The result of `coexistence`."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.records import static
from .._fields import ROWS, axes, lines, listed, shown, variable
from .._result import Result
from .._types import Array
from ..strategy._strategy import Strategy, traits_of


class Pairs(NamedTuple):
    """The last axes are the two traits' values."""

    coexist: Array
    stable: Array
    differentiable: Array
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

    _rows = "first", "second"
    _shown = shown("traits", coexisting_share=lambda r: r.coexist.mean(), coalitions="_coalitions")
    _fields = (
        axes("values"),
        *[variable(k, "resident", ROWS) for k in ("fitness", "densities", "gradient", "curvature")],
        variable("trait", "resident", of=lambda r: np.array(r.traits, dtype=object)),
        variable("variance", "resident", of=lambda r: r._community.space.variance[[*r._entries]]),
        variable("coexist", ROWS),
        variable("ecologically_stable", ROWS, of="_pairs.stable"),
        variable("coalition_traits", "coalition", "resident", of="_points"),
        variable("coalition_kind", "coalition", of=listed("_coalitions", "kind")),
        lines("path_traits", "path", "step", "resident", of="paths"),
        lines("outline_points", "outline", "resident", of="_outlines"),
    )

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
        """The curvature of fitness around each. An isocline is a maximum where it is negative."""
        return self._pairs.curvature

    def _warnings(self) -> list[str]:
        unstable = np.sum(self.coexist & ~self._pairs.stable)
        message = f"For {unstable} of the pairs the equilibrium is unstable, but was assumed."
        return [message] * bool(unstable)

    @property
    def _points(self) -> Array:
        points = [traits_of(found)[[*self._entries]] for found in self.coalitions]
        return np.reshape(points, (-1, 2))

    @property
    def _coalitions(self) -> list[dict[str, Any]]:
        pairs = zip(self._points, self.coalitions, strict=True)
        return [{"values": point, "kind": found.kind} for point, found in pairs]
