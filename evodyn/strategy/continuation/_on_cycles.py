"""Pseudo-arclength continuation of a singular strategy on a cycle, by single shooting.

The unknown densities are one point of the cycle. A free period is solved for at each evaluation,
and the Jacobian is by differences, since the orbit is never differentiated.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import concatenate, largest, total
from ..._numerics.linear_algebra import determinant, identity, product, solve, transpose
from ..._status import Status
from ..._types import Array, Densities, Traits
from ...ecology._chart import move
from ...ecology._cycle import (
    Cycle,
    Polished,
    ReturnMap,
    attracts,
    free_running,
    on_cycle,
    once_round,
    retiming,
    transverse,
)
from ...ecology._densities import DORMANT, present
from ...ecology._long_run import Regime
from ...ecology._orbit import averaged
from ...model.community._community import Community
from ...model.traits._constraints import slacks
from ...selection._fitness import gradient_and_hessian_on, gradient_on
from .._assemble import assemble
from .._conditions import Candidate, candidate, trait_conditions, trait_jacobian
from .._freedom import Slopes
from .._strategy import Strategy, traits_of
from ._at_equilibrium import Arclength, Point

_PROBE = 1e-5  # in the chart, and in scales: the root of the solver's tolerance
_TIMED = 1e-4  # a change of the period whose square no longer matters
_TIMINGS = 6
_STALE = 3e-4  # a Jacobian serves until the unknowns have moved this far


class _Measured(NamedTuple):
    gap: Array
    gradient: Traits
    regime: Regime
    circuit: ReturnMap


@dataclasses.dataclass
class CycleArclength(Arclength):
    regime: Any = None  # the last, for its period
    differences: Any = None  # the last, and where they were taken

    corrected, difference, shortest, halvings = 1e-8, _PROBE, 1e-4, 13

    def begin(self, found: Strategy, value: float) -> Point | None:
        c, x, self.regime = found._community, traits_of(found), found._regime
        n = np.where(self.regime.n <= DORMANT, 0.0, self.regime.n)
        return self.first(candidate(c, n, x, self._measured(c, n, x).gradient, slacks(c, x)), value)

    def advance(self, origin: Point, length: float, exactly: float | None = None) -> Point | None:
        self.regime = origin.strategy._regime if origin.strategy else self.regime
        return super().advance(origin, length, exactly)

    def _measured(self, c: Community, n: Densities, x: Traits) -> _Measured:
        last, x = self.regime, c.space.inside(x)
        cycle = Cycle(np.array([True]), n, last.intervals, last.dt, np.ones(1))
        for _ in range(_TIMINGS):
            circuit = once_round(c, cycle, x, last.t)
            if not free_running(c):
                gap = circuit.gap
                break
            change = np.clip(retiming(circuit), -0.2, 0.2)
            gap = (circuit.gap - circuit.matrix[:, -1] * change)[:-1]
            cycle = cycle._replace(dt=cycle.dt * np.exp(change))
            if not np.abs(change).max() > _TIMED:
                break
        stable, repels = attracts(c, circuit.monodromy, n, x)
        regime = on_cycle(c, last, Polished(cycle, circuit.monodromy, stable, repels))[0]
        return _Measured(gap, averaged(c, x, regime, gradient_on, (len(x),), 1)[0], regime, circuit)

    def _conditions(self, c: Community, z: Candidate, here: _Measured | None = None) -> Array:
        here = here or self._measured(c, z.n, z.x)
        return concatenate([here.gap, trait_conditions(c, z, here.gradient, slacks(c, z.x))])

    def _derivatives(
        self, c: Community, z: Candidate, here: _Measured, stale: float
    ) -> list[Array]:
        """Of the gap and of the gradient, each by the densities and then the traits."""
        size, scale = len(z.n), c.space.scale(z.x)
        place = concatenate([np.log(c.layout.totals(z.n) + DORMANT), z.x / scale])
        if self.differences is None or not largest(place - self.differences[0]) < stale:
            steps = _PROBE * np.vstack(
                [1 + 0 * z.n, np.where(z.x + _PROBE * scale > c.space.high, -scale, scale)]
            )
            nudges = np.diag(steps[:, 0])
            near = self._measured(c, move(c.layout, z.n, nudges[:size]), z.x + nudges[size:])
            changes = np.vstack([near.gap - here.gap, near.gradient - here.gradient])
            self.differences = place, (changes / steps.T)[..., None]
        slopes = self.differences[1]
        living = present(c, z.n)
        by_densities = np.where(
            living[:, None] & living, slopes[:size, :size], -identity(size) * ~living
        )
        if free_running(c):  # the phase is held
            along = here.circuit.matrix[-1, :-1]
            by_densities = by_densities - along[:, None] * along / total(along**2)
        return [by_densities, slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]]

    def _system(self, c: Community, z: Candidate) -> tuple[Array, Array]:
        here = self._measured(c, z.n, z.x)
        self.regime = here.regime if np.isfinite(here.regime.dt).all() else self.regime
        by_densities, by_traits, felt, own = self._derivatives(c, z, here, _STALE)
        none = np.zeros((len(z.n), len(z.multipliers) + len(z.mean_gradients), 1))
        felt = concatenate([np.where(c.space.free(z.n)[:, None], felt, 0.0), transpose(none)])
        top = concatenate([by_densities, by_traits, none], 1)
        bottom = concatenate([felt, trait_jacobian(c, z, own, slacks(c, z.x))], 1)
        return self._conditions(c, z, here), concatenate([top, bottom])

    def _judged(
        self, c: Community, z: Candidate, x: Traits, origin: Point
    ) -> tuple[Strategy, Any] | None:
        here, size = self._measured(c, z.n, x), len(x)
        # Through a Hopf point or a flip the curve would double back on itself, half a period on.
        doubled = origin.shape is not None and total(here.circuit.halfway * origin.shape) < 0
        # Only past a fold is an unstable cycle followed. Elsewhere another attractor takes over.
        folded = determinant(identity(len(z.n)) - transverse(c, here.circuit.monodromy, z.n, x)) < 0
        if doubled or here.circuit.least < 1 or not (here.regime.stable or folded):
            return None
        by_densities, by_traits, felt, own = self._derivatives(c, z, here, _PROBE)
        jacobian = own - product(felt, solve(by_densities, by_traits))
        both = averaged(c, x, here.regime, gradient_and_hessian_on, (size + 1, size), 1)[0]
        slopes = Slopes.exact(both[0], both[1:], jacobian)
        found = assemble(c, np.array([Status.CONVERGED]), x, here.regime, (0 * x, slopes))
        return found, here.circuit.halfway
