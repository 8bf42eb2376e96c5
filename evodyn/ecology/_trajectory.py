"""The result of `simulate`, and of the evolutionary dynamics."""

from typing import Any, ClassVar

import numpy as np

from .._engine.records import static
from .._fields import ROWS, Field, all_readings, state, variable
from .._result import Result
from .._status import OUTCOMES
from .._types import Array, BySpecies, ByTrait
from ..model.community._readings import split_readings
from ._attractor import SPREAD
from ._densities import extinct_species
from ._orbit import Spread
from ._stop import Stop

HELD_FIXED = "Integer traits have no gradient, so they are held fixed. Use find_ess for them."


class Trajectory(Result):
    """Densities and traits through time.

    The status is `"converged"` if they came to rest, `"max_steps"` if they were still changing at
    the end, and `"extinct"` if a morph died out while the others went on.

    Attributes:
        times: The saved times. They are NaN past the end of a run that stopped early.
    """

    times: Array
    _readings: Array
    _final: Array
    _spread: Spread
    _lost_at: Array
    _rests: Array
    _job: str = static()
    _stop: Stop | None

    _answers = OUTCOMES
    _fields: ClassVar[tuple[Field, ...]] = (
        variable("time", ROWS, of=lambda r: r.times[..., r._sound], only="file"),
        all_readings("", ROWS, of=lambda r: r._readings[..., r._sound, :], only="file"),
        *SPREAD,
        all_readings("_final", of="_final"),
        state("_extinction_time", n="_lost_at"),
    )

    @property
    def densities(self) -> BySpecies:
        """The densities by species, with shape (times, morphs) or (times, morphs, stages)."""
        return self._layout.densities(self._parts(self._readings)["n"])

    @property
    def traits(self) -> ByTrait:
        """The traits by species and name, with shape (times, morphs, ...)."""
        return self._layout.traits(self._parts(self._readings)["x"])

    @property
    def observables(self) -> dict[str, Array]:
        """The observables by name, with time as the first axis."""
        return self._parts(self._readings)["observed"]

    @property
    def final_densities(self) -> BySpecies:
        """The densities at the end of the run."""
        return self._layout.densities(self._parts(self._final)["n"])

    @property
    def final_traits(self) -> ByTrait:
        """The traits at the end of the run."""
        return self._layout.traits(self._parts(self._final)["x"])

    @property
    def mean_densities(self) -> BySpecies:
        """The mean densities over the second half of the run."""
        return self._layout.densities(self._parts(self._spread.mean)["n"])

    @property
    def extinction_times(self) -> BySpecies:
        """The time at which each morph died out. NaN for one that did not."""
        times = self._layout.densities(self._lost_at)
        return {b.name: times[b.name][..., 0] if b.stages else times[b.name] for b in self._layout}

    def _parts(self, values: Array) -> dict[str, Any]:
        return split_readings(self._community, values)

    def _reason(self) -> str:
        saved = np.asarray(self.times)[np.isfinite(self.times)]
        when = f" The last sound state was at time {saved[-1]:g}." if len(saved) else ""
        why = f" {self._stop.describe(self._community)}" if self._stop else ""
        return super()._reason() + why + when

    def _warnings(self) -> list[str]:
        if self._job == "ecology" or not self._layout.discrete.any():
            return []
        return [HELD_FIXED]

    @property
    def _by_differences(self) -> bool:
        return self._job != "ecology" and self._community.equations.differences is not None

    def _attributes(self) -> dict[str, str]:
        unit = "time" if self._community.continuous else "generation"
        unit = "evolutionary time" if self._job == "canonical" else unit
        return {"job": self._job, "time_unit": unit}

    @property
    def _rows(self) -> tuple[str, ...]:
        return ("time",) if self.times.ndim == 1 else ("sample",)

    @property
    def _sound(self) -> slice:
        """The rows before a failure. Those of a batch differ, so it keeps them all."""
        return slice(None if np.ndim(self._code) else int(np.isfinite(self.times).sum()))

    def _summary(self) -> dict[str, Any]:
        c, final = self._community, self._parts(self._final)
        typical = final if self._rests else self._parts(self._spread.mean)
        # A morph that died in the second half has a mean, but it is not there at the end.
        n = np.where(c.layout.totals(final["n"]) == 0, 0.0, typical["n"])
        summary = {
            "traits": c.layout.traits(final["x"]),
            "densities": c.layout.densities(n),
            "final_densities": c.layout.densities(final["n"]),
            "observables": typical["observed"],
            "at_rest": self._rests,
            "time": np.nanmax(self.times, initial=0),
        }
        times = self.extinction_times
        gone = [k for k in extinct_species(c, final["n"]) if np.isfinite(times[k]).any()]
        return summary | {"extinction_times": {name: times[name] for name in gone}}
