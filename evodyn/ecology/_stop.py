"""Where a flow could go no further, and why."""

from typing import NamedTuple

import numpy as np

from .._engine.lanes import xp
from .._numerics.ode.step_control import Halt
from .._types import Array, Densities, Scalar
from ..model.community._community import Community
from ._run import State

_HALTS = {
    Halt.STUCK: "its rate is NaN or infinite there, or it grows without bound",
    Halt.TOO_MANY_STEPS: "it needs too many steps, as where a switch flips back and forth",
}


class Stop(NamedTuple):
    time: Scalar
    halt: Array
    worst: Array  # among the densities, and then the traits
    n: Densities

    @classmethod
    def of(cls, state: State) -> "Stop | None":
        if state.solver is None:
            return None
        negative = (state.n < 0).any(axis=0)
        worst = xp.where(negative, xp.argmin(state.n, axis=0), state.solver.worst)
        return cls(state.solver.time, state.solver.halt, worst, state.n)

    def describe(self, c: Community) -> str:
        """Say where and why a single run has failed."""
        names = [f"the density of {label}" for label in c.layout.density_labels()]
        names += [f"the trait {label}" for label in c.layout.trait_labels()]
        name = names[self.worst] if self.worst < len(names) else "the stage structure of mutants"
        value = f" ({self.n[self.worst]:.3g})" if self.worst < len(self.n) else ""
        where = f"It stopped at time {self.time:.9g}"
        if int(self.halt) in _HALTS:
            return f"{where}. The trouble is {name}{value}: {_HALTS[Halt(int(self.halt))]}."
        if not np.any(self.n < 0):
            return f"{where}."
        for number, times in enumerate(c.event_times):
            late = (self.time - times) / c.period
            due = 0 if c.definition.period is None else np.round(late)
            if np.isclose(late, due, 0, 1e-9).any():
                cause = f"the effect of event {number + 1}"
                return f"{where}, where {cause} made {name} negative{value}."
        return f"{where}, where {name} was negative{value}."
