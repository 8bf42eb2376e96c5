"""The result of `canonical`."""

from typing import Any

import numpy as np

from .._engine.lanes import largest, one_lane
from .._fields import Field, variable
from .._io.json import strict_json
from .._status import Status
from .._types import Array
from ..ecology._densities import driven_extinct, extinct_species, present
from ..ecology._long_run import UNSTABLE_WARNING, LongRun
from ..ecology._trajectory import Trajectory
from ..selection._evidence import Evidence, evidence_variables, shown_evidence
from ..selection._shifts import JUMP, JUMP_IN_A_SAMPLE, described, log_change, shift_warning

HELD_BACK = (
    "The traits rest only because the covariance leaves no genetic variance in the direction of "
    "selection. This is no singular strategy: mutants off that line would invade. See ed.find_ess."
)
_NO_WAY = 1e-3  # scales: a step across which only a jump changes the densities much
_DWINDLING = 0.01  # of a morph's highest density
_SHIFTS_NAMED = 3


class EvolutionaryPath(Trajectory):
    """A `Trajectory` in evolutionary time, with one row for each step of the solver."""

    _long_run: LongRun
    _always_stable: Array
    _dying: Array
    _evidence: Evidence
    _held_back: Array

    _fields = (
        *Trajectory._fields,
        Field(lambda path: evidence_variables(path._evidence)),
        variable("held_by_covariance", of="_held_back"),
        variable("attractor"),
        variable("ecologically_stable"),
    )

    @property
    def attractor(self) -> Any:
        """The kind of resident state at the end."""
        return self._long_run.kind_name

    @property
    def ecologically_stable(self) -> Array:
        """Whether the resident state attracted all along the path."""
        return self._always_stable

    @property
    def evidence(self) -> dict[str, dict[str, Any]]:
        """The evidence as for a `Strategy`, if the traits came to rest. Otherwise it is NaN."""
        return shown_evidence(self._layout, self._evidence)

    @property
    def shifts(self) -> list[dict[str, Any]]:
        """Where the ecology changed abruptly, as for a `Strategy`, and at which `"time"`."""
        c, parts = one_lane(self._community), self._parts(self._readings[self._sound])
        n, x = np.hstack([c.n0, parts["n"].T]), np.hstack([c.x0, parts["x"].T])
        short = largest(np.diff(x) / c.space.scale(x[:, 1:])) < _NO_WAY
        least = JUMP if self._long_run.closed else JUMP_IN_A_SAMPLE
        jumps = short & (largest(log_change(c, n[:, :-1], n[:, 1:])) > least)
        # A density that dwindles to nothing falls as steeply, but it is no jump.
        totals = c.layout.totals(n)
        dwindling = (totals > 0) & (totals < _DWINDLING * totals.max(axis=1, keepdims=True))
        jumps &= ~dwindling[:, :-1].any(axis=0)
        jumps[:1] = False
        rows = np.flatnonzero(jumps | np.diff(present(c, n) & c.bystanders).any(axis=0))
        return [
            shift | {"time": float(self.times[k])}
            for k in rows
            for shift in described(c, x[:, k + 1], n[:, [k]], n[:, [k + 1]])
            if k or shift["what"] == "lost"
        ]

    def _warnings(self) -> list[str]:
        passed = "On part of the path the ecological equilibrium is unstable, but was assumed."
        unstable = passed if self._long_run.stable else UNSTABLE_WARNING
        found = super()._warnings() + [unstable] * (not self._always_stable)
        found += [HELD_BACK] * bool(self._held_back)
        found += [shift_warning(self._community, s) for s in self.shifts[:_SHIFTS_NAMED]]
        c, last = self._community, self._parts(self._final)
        n = last["n"]
        gone = [name for name in extinct_species(c, n) if not c.layout[name].densities(n).any()]
        evolved = self._code == Status.EXTINCT and np.isfinite(self.times[1:]).any()
        return found + [driven_extinct(c, gone, last["x"])] * bool(evolved and gone)

    @property
    def _by_differences(self) -> bool:
        return self._community.takes_differences(self._long_run.fluctuates)

    def _attributes(self) -> dict[str, str]:
        shifts = [] if np.ndim(self._code) else self.shifts
        return super()._attributes() | ({"shifts": strict_json(shifts)} if shifts else {})

    def _summary(self) -> dict[str, Any]:
        summary = super()._summary()
        ends = {"attractor": self.attractor, "ecologically_stable": self._always_stable}
        ends |= {"shifts": shifts} if (shifts := self.shifts) else {}
        return summary | {"densities": summary["final_densities"]} | ends
