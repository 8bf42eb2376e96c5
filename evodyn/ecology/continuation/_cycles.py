"""The populations' own cycles: born at a Hopf point or a flip, or met at an edge of the range."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._engine.lanes import TINY
from ..._numerics.continuation import Branch, Point
from ..._status import OUTCOMES, AttractorKind
from ..._types import Array, Densities
from ...model.community._community import Community
from .._cycle import free_running
from .._long_run import LongRun
from .._orbit import record
from ._bifurcations import Change
from ._steady_states import system
from ._system import SteadyStates

_MAX_CYCLES = 12
_POINTS = 20  # of a cycle, at most, for each that is asked for
_MAX_DOUBLINGS = 3  # of a cascade, whose later flips lie too close together to draw
_LONGEST = 64  # generations or seasons, of a cycle that is met at an edge
_SWINGS = 1e-2, 1e-3, 1e-4  # at birth, in the chart: the first that stays close is taken
_CLOSE = 2e-3  # of the range
_SAME = 0.02  # in the logs of two periods, or in two means as a share of the range


class _Seed(NamedTuple):
    states: SteadyStates
    point: Point
    doublings: int


def _mode(point: Point, eigenvalue: complex) -> Array:
    """Give the long axis of a mode of the system's Jacobian, in the chart and across the flow."""
    jacobian = system(point.found.guess)[1]
    values, vectors = np.linalg.eig(jacobian[:-1, :-1])
    vector = vectors[:, np.argmin(np.abs(values - eigenvalue))]
    vector = (vector * np.exp(-0.5j * np.angle(vector @ vector))).real
    if point.found.guess.free:
        along = jacobian[-1, :-1]
        vector = vector - along * (along @ vector) / (along @ along)
    return vector / np.abs(vector).max()


def _born(parent: SteadyStates, change: Change) -> tuple[SteadyStates, Point] | None:
    point, rate = change.after, change.after.found.critical_rate
    (c, n, turns, log_period), hopf = point.found.guess, change.what == "hopf"
    mode, totals = _mode(point, rate if hopf else -2), c.layout.totals(n)[:, 0]
    if free_running(c):
        turns = 1
        log_period = np.log(2 * np.pi / abs(rate.imag)) if hopf else log_period + np.log(2)
    else:
        turns = 2 * max(turns, 1)
    states = dataclasses.replace(parent, turns=turns, own_cycle=True)
    away = np.append(mode * totals, [0.0, 0.0])
    normal = np.append(np.where(totals > 0, mode / totals, 0.0), [0.0, 0.0])
    normal[-1] = -normal @ point.tangent / point.tangent[-1]  # so that the plane misses the parent
    for swing in _SWINGS:
        guess = np.append(n, [log_period, point.value]) + swing * away
        born = states.corrected(guess, normal) if (guess[:-2] >= 0).all() else None
        new = born and np.abs(born.found.character.halfway).max() > swing / 2
        if born and new and abs(born.value - point.value) < _CLOSE * parent.span:
            return states, born
    return None


def _births(parent: SteadyStates, branch: Branch, doublings: int) -> Iterator[_Seed | Change]:
    """Start the cycles that a branch gives rise to. A change stands for one that failed to."""
    for change in branch.changes:
        count = doublings + (change.what == "flip")
        if change.what in ("hopf", "flip") and count <= _MAX_DOUBLINGS:
            born = _born(parent, change)
            yield _Seed(*born, count) if born else change


def _out_of_troughs(c: Community, long_run: LongRun) -> Densities:
    """Choose a point of the cycle. In a trough it would move too quickly with the parameter."""
    samples = record(c, c.x0, long_run)[0].n
    depths = np.log(c.layout.totals(samples[..., 0].T) + TINY)
    return samples[np.argmax(depths.sum(axis=0))]


def _met(parent: SteadyStates, value: float, long_run: LongRun) -> _Seed | None:
    """Give the attractor at an edge of the range, if it is a cycle of the populations' own."""
    if long_run.kind != AttractorKind.CYCLE or not OUTCOMES.has(long_run.code):
        return None
    c, period = parent.at(value), long_run.period.item()
    turns = 1 if free_running(c) else round(period / c.period.item())
    if not parent.turns < turns <= _LONGEST:
        return None
    n = _out_of_troughs(c, long_run) if free_running(c) else long_run.n
    typical = np.maximum(parent.typical, c.layout.totals(n))
    states = dataclasses.replace(parent, turns=turns, typical=typical, own_cycle=True)
    guess = np.append(n, [np.log(period) * free_running(c), value])
    point = states.at_value(guess, np.eye(len(guess))[-1] * (np.mean(parent.bounds) - value))
    return point and _Seed(states, point, 0)


def _is_known(seed: _Seed, cycles: list[Branch]) -> bool:
    """Say whether a branch has ended, or begun, where this one would begin."""
    own, typical = seed.point.found.spread().mean, seed.states.typical[:, 0]

    def is_here(end: Point) -> bool:
        near = abs(end.value - seed.point.value) < 2 * _CLOSE * seed.states.span
        near = near and abs(np.log(end.found.period / seed.point.found.period)) < _SAME
        return near and (np.abs(end.found.spread().mean - own) < _SAME * typical).all()

    return any(is_here(cycle.points[k]) for cycle in cycles for k in (0, -1))


def follow_cycles(
    states: SteadyStates, main: Branch, edges: list[tuple[float, LongRun]], count: int
) -> tuple[list[Branch], list[float]]:
    """Follow the cycles, and list the values at which one was born or met but not followed."""
    met = [found for edge in edges if (found := _met(states, *edge))]
    waiting = [*_births(states, main, 0), *sorted(met, key=lambda seed: seed.point.found.period)]
    cycles: list[Branch] = []
    missed = []
    while waiting:
        seed = waiting.pop(0)
        if isinstance(seed, Change):
            missed.append(seed.after.value)
        elif _is_known(seed, cycles):
            continue
        elif len(cycles) == _MAX_CYCLES:
            missed.append(seed.point.value)
        else:
            cycles.append(seed.states.follow(seed.point, count, _POINTS * max(count, _POINTS)))
            waiting[:0] = _births(seed.states, cycles[-1], seed.doublings)
    return cycles, missed
