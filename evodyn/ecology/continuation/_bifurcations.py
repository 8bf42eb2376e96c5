"""What is found at a point of a branch of equilibria or cycles, and bifurcations between two."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.continuation import Point
from .._orbit import Spread, orbit_spread
from ._steady_states import Character, Guess

_REAL = 1e-5  # of the fastest rate, or in radians: a smaller imaginary part is none


class Steady(NamedTuple):
    guess: Guess
    character: Character
    invaded: bool

    @property
    def signature(self) -> tuple[int, bool]:
        """What changes at a bifurcation."""
        return self.character.unstable, self.invaded

    @property
    def period(self) -> float:
        return self.character.long_run.period.item()

    @property
    def critical_rate(self) -> complex:
        return self.character.rates[np.argmin(np.abs(self.character.rates.real))]

    def spread(self) -> Spread:
        """Give the mean and extremes of the densities."""
        c = self.guess.c
        readings = orbit_spread(c, c.x0, self.character.long_run, 1)
        return Spread(*[v[: len(c.n0), 0] for v in readings])

    def described(self, what: str) -> str:
        if what != "transcritical":
            return "unstable" if self.character.unstable else "stable"
        present = [b.name for b in self.guess.c.layout if self.guess.n[b.density_span].any()]
        return ", ".join(present) or "none"


class Change(NamedTuple):
    what: str
    before: Point
    after: Point

    def described(self) -> dict[str, Any]:
        states = {k: getattr(self, k).found.described(self.what) for k in ("before", "after")}
        return {"value": float(self.after.value), "what": self.what} | states


def bifurcation_at(found: Steady, turns_back: bool) -> str:
    """Name a change of stability by its critical eigenvalue."""
    turning = abs(found.critical_rate.imag)
    flows = found.guess.c.continuous and not found.guess.turns
    if turning > _REAL * (np.abs(found.character.rates).max() if flows else 1):
        return "hopf" if flows else "flip" if np.pi - turning < _REAL else "neimark-sacker"
    return "fold" if turns_back else "branch-point"
