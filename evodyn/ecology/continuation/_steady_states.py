"""Equilibria and cycles as the roots of one system, in one lane."""

from typing import NamedTuple

import numpy as np

from ..._engine.lanes import TINY, largest
from ..._numerics.linear_algebra import eigenvalues, identity
from ..._status import Status
from ..._types import Array, Densities
from ...model.community import _kernels
from ...model.community._community import Community
from ...model.community._equations import FLOOR_RATE
from .. import _cycle
from .._chart import linearise
from .._cycle import Cycle, Polished, ReturnMap, attracts, free_running, on_cycle, once_round
from .._densities import lost, present
from .._long_run import LongRun, resting_at, spectrum, unknown_long_run
from .._schedule import intervals_per_season

FAINT = 1e-9  # of a typical density: a species at the point of arriving or leaving
_NEUTRAL = 1e-12  # of the fastest rate
_NEUTRAL_ROUND = 1e-7  # in a round of free period, whose multipliers carry the solver's error
_SURE = 0.01  # a larger error in the one known multiplier leaves the others in doubt
_FREE_INTERVALS = 60  # of such a round, which then gives its extremes to about 1e-4 of its range


class Guess(NamedTuple):
    """A guess at an equilibrium or a cycle."""

    c: Community
    n: Densities
    turns: int  # generations or seasons in a round; one if its period is free; zero at rest
    log_period: float = 0.0  # if that is free

    @property
    def free(self) -> bool:
        return self.turns > 0 and free_running(self.c)

    @property
    def cycle(self) -> Cycle:
        period = self.c.period
        intervals = intervals_per_season(self.c) * np.ones(1)
        if self.free:
            period, intervals = np.exp([self.log_period]), np.array([_FREE_INTERVALS])
        count = (self.turns * intervals).astype(int)
        return Cycle(np.array([True]), self.n, count, period / intervals, np.ones(1))

    def circuit(self) -> ReturnMap:
        return once_round(self.c, self.cycle, self.c.x0, np.zeros(1))


def system(guess: Guess) -> tuple[Array, Array]:
    """Give the residual and its Jacobian in the chart. The last unknown is a free log period."""
    c, n = guess[:2]
    if guess.turns:
        circuit = guess.circuit()
        kept = (present(c, circuit.n) == present(c, n)).all()
        residual, jacobian = np.where(kept, circuit.gap, np.nan), -circuit.matrix
    else:
        residual, jacobian = linearise(c, n, c.x0)[:2]
    whole = np.eye(len(n) + 1)
    whole[: len(residual), : len(residual)] = jacobian[..., 0]
    return np.append(residual, [0.0] * (not guess.free)), whole


class Character(NamedTuple):
    long_run: LongRun
    rates: np.ndarray  # the eigenvalues as complex growth rates; a flip has the imaginary part pi
    unstable: int  # how many of them grow
    halfway: Array  # the offset of the opposite point; zero if a round has none
    sure: bool  # whether a free round has a multiplier of one, as it must


def character(guess: Guess) -> Character:
    (c, n), halfway, sure = guess[:2], 0 * guess.n, True
    if guess.turns:
        circuit = guess.circuit()
        found = Polished(guess.cycle, circuit.monodromy, *attracts(c, circuit.monodromy, n, c.x0))
        long_run, halfway = on_cycle(c, unknown_long_run(n), found)[0], circuit.halfway
        values = spectrum(c, long_run.but(matrix=_cycle.transverse(c, circuit.monodromy, n, c.x0)))
        if guess.free:
            sure = np.abs(eigenvalues(circuit.monodromy) - 1).min() < _SURE
    else:
        long_run = resting_at(c, n, c.x0, np.array([Status.CONVERGED]))
        values = spectrum(c, long_run)
    values = values[np.isfinite(values)]
    rates = values if c.continuous and not guess.turns else np.log(values + TINY)
    least = _NEUTRAL_ROUND if guess.free else _NEUTRAL * np.abs(rates).max(initial=0)
    return Character(long_run, rates, int(np.sum(rates.real > least)), halfway[:, 0], sure)


class Arrival(NamedTuple):
    grows: bool
    densities: Densities  # with the newcomer faint


def faint(c: Community, typical: Densities) -> Densities:
    return np.maximum(FAINT * typical, 1e3 * c.definition.extinction)


def arrival(guess: Guess, typical: Densities) -> Arrival:
    """Say whether what has been lost would come back, and in which proportions."""
    c, n = guess[:2]
    if not (gone := lost(c, n)).any():
        return Arrival(False, n)
    index = np.flatnonzero(gone)
    seeded: Densities = np.where(gone, faint(c, typical), n)
    if not guess.turns:
        matrix = _kernels.rates_and_jacobian(c, seeded, c.x0)[1]
        matrix = matrix - identity(len(n)) * (not c.continuous)
    else:
        circuit = guess._replace(n=seeded).circuit()
        matrix = c.layout.totals(circuit.n)[:, None] * circuit.monodromy
        matrix = matrix / (c.layout.totals(seeded) + TINY) - identity(len(n))
    values, vectors = np.linalg.eig(matrix[index[:, None], index, 0])
    top = np.argmax(values.real)
    seeded[index, 0] = np.abs(vectors[:, top])
    seeded[index] /= largest(seeded[index] / faint(c, typical)[index])
    # What it feeds, as an infection feeds the recovered, comes with it.
    fed = (c.layout.totals(seeded) == 0) & (_kernels.rates(c, seeded, c.x0) > FLOOR_RATE)
    return Arrival(bool(values[top].real > 0), np.where(fed, faint(c, typical), seeded))
