"""What the residents do in the long run, in a form from which their orbit can be replayed."""

import dataclasses
from typing import Any

import numpy as np

from .._engine.lanes import column, lane_count, total, with_lanes, xp
from .._engine.records import Record, static
from .._numerics.linear_algebra import eigenvalues
from .._status import CLOSED, FLUCTUATING, AttractorKind, Status
from .._types import Array, Densities, Scalar
from ..model.community._community import Community
from ._densities import present
from ._equilibrium import Root, stability
from ._kernels import MAX_EXPONENTS
from ._totals import neutral_count


class Regime(Record):
    code: Array
    kind: Array
    n: Densities  # a point on it
    t: Scalar
    memory: dict[str, Array]  # of the noise, at that time
    dt: Scalar  # the length of an interval
    intervals: Array  # in one period of a cycle
    stable: Array
    usable: Array  # time averages on it mean something, for the morphs that are left
    matrix: Array  # similar to the Jacobian at an equilibrium, or to the monodromy matrix
    exponents: Array
    # Known not to be an orbit whatever its values, which spares a trace the code for orbits.
    at_rest: bool = static()

    def but(self, **changes: Any) -> "Regime":
        typed: Any = {
            k: v if k == "memory" else xp.asarray(v, dtype=getattr(self, k).dtype)
            for k, v in changes.items()
        }
        changed = dataclasses.replace(self, **typed)
        return with_lanes(changed, lane_count(changed))

    def known_at_rest(self, at_rest: bool) -> "Regime":
        return dataclasses.replace(self, at_rest=at_rest)

    @property
    def closed(self) -> Array:
        return CLOSED.has(self.kind)

    @property
    def fluctuates(self) -> Array:
        return FLUCTUATING.has(self.kind)

    @property
    def period(self) -> Scalar:
        return xp.where(self.kind == AttractorKind.CYCLE, self.intervals * self.dt, np.nan)

    @property
    def measurable(self) -> Array:
        """The status of a measurement. An orbit that is steady but has no name has averages."""
        return self.code * ~(self.usable & (self.code == Status.UNDECIDED))


def unknown_regime(n: Densities) -> Regime:
    return Regime(
        code=np.array([Status.UNDECIDED]),
        kind=np.array([AttractorKind.UNDECIDED]),
        n=n,
        t=np.zeros(1),
        memory={},
        dt=np.ones(1),
        intervals=np.ones(1, dtype=int),
        stable=np.array([False]),
        usable=np.array([False]),
        matrix=np.zeros((len(n), len(n), 1)),
        exponents=np.full((min(len(n), MAX_EXPONENTS), 1), np.nan),
        at_rest=False,
    )


def resting(c: Community, root: Root, code: Any) -> Regime:
    matrix, stable = stability(c, root)
    regime = unknown_regime(root.n).but(
        code=code,
        kind=xp.where(root.solved, AttractorKind.EQUILIBRIUM, AttractorKind.NONE),
        stable=stable & root.solved,
        usable=root.solved,
        matrix=xp.where(root.solved, matrix, 0.0),
    )
    return regime.known_at_rest(True)


def spectrum(c: Community, regime: Regime) -> Array:
    """Eigenvalues or Floquet multipliers, dominant first. Absent morphs and totals have NaN."""
    values = eigenvalues(regime.matrix)
    rates = c.continuous & (regime.kind == AttractorKind.EQUILIBRIUM)
    rank = -xp.where(rates, values.real, xp.abs(values))
    places = column(np.arange(len(values)), values)
    neutral = neutral_count(c, regime.n)
    if c.conserved:  # the pull towards each total stands in for its neutral direction
        nearness = xp.argsort(xp.argsort(xp.abs(values + c.conserved.pull), axis=0), axis=0)
        rank = xp.where(rates & (nearness < neutral), np.inf, rank)
    order = xp.argsort(rank, axis=0, stable=True)
    known = places < total(present(c, regime.n)) - neutral
    values = xp.take_along_axis(values, order, axis=0)
    return xp.where(known & regime.closed, values, complex(np.nan, np.nan))
