"""What the residents do in the long run, in a form from which their orbit can be replayed."""

from typing import Any, Self

import numpy as np

from .._engine.lanes import column, lane_count, total, with_lanes, xp
from .._engine.records import Record
from .._numerics.linear_algebra import eigenvalues
from .._status import CLOSED, FLUCTUATING, AttractorKind, Status
from .._types import Array, Densities, Params, Scalar, Traits
from ..model.community._community import Community
from ._chart import linearise
from ._densities import present
from ._equilibrium import Root, stability
from ._kernels import MAX_EXPONENTS
from ._totals import neutral_count

UNSTABLE_WARNING = (
    "The ecological equilibrium is unstable. This answer assumes that the populations rest "
    "there, which they do not."
)


class LongRun(Record):
    code: Array
    kind: Array
    n: Densities  # a point on it
    t: Scalar
    memory: dict[str, Array]  # of the noise, at that time
    dt: Scalar  # the length of an interval
    intervals: Array  # in one period of a cycle
    factor: Array  # by which a window is longer than `WINDOW` intervals
    stable: Array
    usable: Array  # time averages on it mean something, for the morphs that are left
    matrix: Array  # similar to the Jacobian at an equilibrium, or to the monodromy matrix
    exponents: Array

    def but(self, **changes: Any) -> Self:
        arrays = [name for name in changes if name != "memory"]
        typed = changes | {k: xp.asarray(changes[k], dtype=getattr(self, k).dtype) for k in arrays}
        changed = self._replace(**typed)
        return with_lanes(changed, lane_count(changed))

    @property
    def plain(self) -> "LongRun":
        """The same state without a subclass's methods, so that it can be stacked with any other."""
        return LongRun(**vars(self))

    @property
    def assumed(self) -> Array:
        """Where this is an unstable equilibrium, at which the populations would not stay."""
        return (self.kind == AttractorKind.EQUILIBRIUM) & ~self.stable

    @property
    def closed(self) -> Array:
        return CLOSED.has(self.kind)

    @property
    def kind_name(self) -> Any:
        return AttractorKind.words(self.kind)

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


def unknown_long_run(n: Densities) -> LongRun:
    no, undecided = np.array([False]), np.array([AttractorKind.UNDECIDED])
    one = np.ones(1, dtype=int)
    time = {"t": np.zeros(1), "dt": np.ones(1), "intervals": one, "factor": one}
    matrix = np.zeros((len(n), len(n), 1))
    exponents = np.full((min(len(n), MAX_EXPONENTS), 1), np.nan)
    known: Params = {"stable": no, "usable": no, "matrix": matrix, "exponents": exponents, **time}
    return LongRun(np.array([Status.UNDECIDED]), undecided, n, memory={}, **known)


def resting(c: Community, root: Root, code: Any) -> LongRun:
    matrix, stable = stability(c, root)
    kind = xp.where(root.solved, AttractorKind.EQUILIBRIUM, AttractorKind.NONE)
    found = unknown_long_run(root.n).but(code=code, kind=kind, usable=root.solved)
    return found.but(stable=stable & root.solved, matrix=xp.where(root.solved, matrix, 0.0))


def spectrum(c: Community, long_run: LongRun) -> Array:
    """Give eigenvalues or Floquet multipliers, dominant first. Absent morphs and totals are NaN."""
    values = eigenvalues(long_run.matrix)
    rates = c.continuous & (long_run.kind == AttractorKind.EQUILIBRIUM)
    rank = -xp.where(rates, values.real, xp.abs(values))
    places = column(np.arange(len(values)), values)
    neutral = neutral_count(c, long_run.n)
    if c.conserved:  # the pull towards each total stands in for its neutral direction
        nearness = xp.argsort(xp.argsort(xp.abs(values + c.conserved.pull), axis=0), axis=0)
        rank = xp.where(rates & (nearness < neutral), np.inf, rank)
    order = xp.argsort(rank, axis=0, stable=True)
    # An equilibrium has no say about a stage that is never reached.
    there = xp.where(
        long_run.kind == AttractorKind.EQUILIBRIUM, long_run.n > 0, present(c, long_run.n)
    )
    known = places < total(there) - neutral
    values = xp.take_along_axis(values, order, axis=0)
    return xp.where(known & long_run.closed, values, complex(np.nan, np.nan))


def resting_at(c: Community, n: Densities, x: Traits, code: np.ndarray) -> LongRun:
    return resting(c, Root(n, code == Status.CONVERGED, *linearise(c, n, x)[1:]), code)
