"""The conditions for a singular strategy on a cycle, by single shooting, as a system to continue.

The unknown densities are one point of the cycle. A free period is solved for at each evaluation,
and the Jacobian is by differences, since the orbit is never differentiated.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import concatenate, largest, total
from ..._numerics.continuation import Point, StepLimits
from ..._numerics.linear_algebra import determinant, identity, transpose
from ..._status import Status
from ..._types import Array, Densities, Traits
from ...ecology import _cycle
from ...ecology._chart import move
from ...ecology._cycle import Cycle, Polished, ReturnMap, attracts, free_running, transverse
from ...ecology._densities import DORMANT, present
from ...ecology._orbit import Measure, averaged
from ...model.community._community import Community
from ...model.traits._constraints import slacks
from ...selection._fitness import gradient_on
from ...selection._regimes import AnyAttractor
from .._assemble import assemble
from .._conditions import Candidate, candidate, trait_conditions, trait_jacobian
from .._strategy import traits_of
from ._at_equilibrium import Judged, SingularCurve

_PROBE = 1e-5  # in the chart, and in scales: the root of the solver's tolerance
_TIMED = 1e-4  # a change of the period whose square no longer matters
_TIMINGS = 6
_STALE = 3e-4  # a Jacobian serves until the unknowns have moved this far
_AT_A_BOUND = 1e-2  # in scales


class _Measured(NamedTuple):
    gap: Array
    gradient: Traits
    regime: Any
    circuit: ReturnMap


@dataclasses.dataclass
class CycleCurve(SingularCurve):
    regime: Any = None  # the last, for its period
    differences: Any = None  # the last, and where they were taken

    halvings = 13

    @property
    def limits(self) -> StepLimits:
        return super().limits._replace(corrected=5e-8, difference=_PROBE, shortest=1e-4)

    def _first_candidate(self) -> Candidate:
        c, x = self.first._community, traits_of(self.first)
        self.regime = AnyAttractor.of(self.first._long_run)
        n = np.where(self.regime.n <= DORMANT, 0.0, self.regime.n)
        return candidate(c, n, x, self._measured(c, n, x).gradient, slacks(c, x))

    def may_resume(self, last: Point) -> bool:
        """Say whether another attractor may take over: not after a turn or if the cycle repels."""
        onwards = last.tangent is None or last.tangent[-1] * (self.bounds[1] - self.bounds[0]) > 0
        return bool(onwards and last.found.strategy._long_run.stable)

    def round_the_corner(self, here: Point) -> Point | None:
        """Turn only at a bound. Where a cycle shrinks to a point, the curve just doubles back."""
        c, x = self.at(here.value), self._candidate(here.place).x
        clearance = np.minimum(x - c.space.low, c.space.high - x) / c.space.scale(x)
        return super().round_the_corner(here) if (clearance < _AT_A_BOUND).any() else None

    def corrected(
        self,
        guess: Array,
        normal: Array,
        towards: Any = None,
        origin: Any = None,
        step: float = np.inf,
    ) -> Point | None:
        self.regime = AnyAttractor.of(origin.found.strategy._long_run) if origin else self.regime
        return super().corrected(guess, normal, towards, origin, step)

    def _measured(self, c: Community, n: Densities, x: Traits) -> _Measured:
        last, x = self.regime, c.space.inside(x)
        cycle = Cycle(np.array([True]), n, last.intervals, last.dt, np.ones(1))
        for _ in range(_TIMINGS):
            circuit = _cycle.once_round(c, cycle, x, last.t)
            if not free_running(c):
                gap = circuit.gap
                break
            change = np.clip(_cycle.retiming(circuit), -0.2, 0.2)
            gap = (circuit.gap - circuit.matrix[:, -1] * change)[:-1]
            cycle = cycle._replace(dt=cycle.dt * np.exp(change))
            if not np.abs(change).max() > _TIMED:
                break
        stable, repels = attracts(c, circuit.monodromy, n, x)
        regime = _cycle.on_cycle(c, last, Polished(cycle, circuit.monodromy, stable, repels))[0]
        gradient = averaged(c, x, regime, Measure(gradient_on, (len(x),)), 1)[0]
        return _Measured(gap, gradient, regime, circuit)

    def conditions(self, c: Community, z: Candidate, here: _Measured | None = None) -> Array:
        here = here or self._measured(c, z.n, z.x)
        return concatenate([here.gap, trait_conditions(c, z, here.gradient, slacks(c, z.x))])

    def _derivatives(self, c: Community, z: Candidate, here: _Measured) -> list[Array]:
        """Differentiate the gap and the gradient, each by the densities and then the traits."""
        size, scale = len(z.n), c.space.scale(z.x)
        place = concatenate([np.log(c.layout.totals(z.n) + DORMANT), z.x / scale])
        if self.differences is None or not largest(place - self.differences[0]) < _STALE:
            inwards = np.where(z.x + _PROBE * scale > c.space.high, -scale, scale)
            steps = _PROBE * np.vstack([1 + 0 * z.n, inwards])
            nudges = np.diag(steps[:, 0])
            near = self._measured(c, move(c.layout, z.n, nudges[:size]), z.x + nudges[size:])
            changes = np.vstack([near.gap - here.gap, near.gradient - here.gradient])
            self.differences = place, (changes / steps.T)[..., None]
        slopes = self.differences[1]
        living = present(c, z.n)
        held = -identity(size) * ~living
        by_densities = np.where(living[:, None] & living, slopes[:size, :size], held)
        if free_running(c):  # the phase is held
            along = here.circuit.matrix[-1, :-1]
            by_densities = by_densities - along[:, None] * along / total(along**2)
        return [by_densities, slopes[:size, size:], slopes[size:, :size], slopes[size:, size:]]

    def system(self, c: Community, z: Candidate) -> tuple[Array, Array]:
        here = self._measured(c, z.n, z.x)
        self.regime = here.regime if np.isfinite(here.regime.dt).all() else self.regime
        by_densities, by_traits, felt, own = self._derivatives(c, z, here)
        none = np.zeros((len(z.n), len(z.multipliers) + len(z.mean_gradients), 1))
        felt = concatenate([np.where(c.space.free(z.n)[:, None], felt, 0.0), transpose(none)])
        top = concatenate([by_densities, by_traits, none], 1)
        bottom = concatenate([felt, trait_jacobian(c, z, own, slacks(c, z.x))], 1)
        return self.conditions(c, z, here), concatenate([top, bottom])

    def judged(self, c: Community, z: Candidate, x: Traits, origin: Point | None) -> Judged | None:
        here = self._measured(c, z.n, x)
        circuit, before = here.circuit, origin and origin.found.halfway
        # Through a Hopf point or a flip the curve would double back on itself, half a period on.
        doubled = before is not None and total(circuit.halfway * before) < 0
        # Only past a fold is an unstable cycle followed. Elsewhere another attractor takes over.
        folded = determinant(identity(len(z.n)) - transverse(c, circuit.monodromy, z.n, x)) < 0
        if doubled or circuit.least < 1 or not (here.regime.stable or folded):
            return None
        regime = here.regime
        found = assemble(c, np.array([Status.CONVERGED]), x, regime, (0 * x, regime.slopes(c, x)))
        return Judged(found, circuit.halfway)
