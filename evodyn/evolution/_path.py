"""The result of `canonical`."""

from typing import Any

from .._status import AttractorKind
from .._types import Array
from ..ecology._regime import Regime
from ..ecology._residents import UNSTABLE_WARNING
from ..ecology._trajectory import Trajectory


class EvolutionaryPath(Trajectory):
    """A `Trajectory` in evolutionary time, with one row for each step of the solver."""

    _regime: Regime
    _always_stable: Array
    _dying: Array

    @property
    def attractor(self) -> Any:
        """The kind of resident state at the end."""
        return AttractorKind.words(self._regime.kind)

    @property
    def ecologically_stable(self) -> Array:
        """Whether the resident state attracted all along the path."""
        return self._always_stable

    def _warnings(self) -> list[str]:
        passed = "On part of the path the ecological equilibrium is unstable, but was assumed."
        unstable = passed if self._regime.stable else UNSTABLE_WARNING
        return super()._warnings() + [unstable] * (not self._always_stable)

    def _outcome(self) -> dict[str, Any]:
        return super()._outcome() | {
            "attractor": ((), self.attractor),
            "ecologically_stable": ((), self._always_stable),
        }

    def _summary(self) -> dict[str, Any]:
        summary = super()._summary()
        ends = {"attractor": self.attractor, "ecologically_stable": self._always_stable}
        return summary | {"densities": summary["final_densities"]} | ends
