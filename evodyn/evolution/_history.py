"""Trait substitution sequences, one in each lane."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import concatenate, put, under_trace, xp
from .._engine.records import Record, static
from .._progress import doing, report
from .._status import MAY_GO_ON, Status
from .._types import Array, Densities, Scalar, Traits
from ..ecology._orbit import Measure
from ..model.community._community import Community
from ..selection._regime import Regime
from ._mutation import Invader, first_keys, next_invader

_MAX_ROUNDS = 2_000_000
_UNCOMPILED_ROUNDS = 1500  # which take about as long as compiling the rest would


class Plan(Record):
    duration: Scalar
    mutation_size: Scalar

    saves: int = static()
    vacancies: bool = static()  # whether the community has vacant places


class Present(NamedTuple):
    x: Traits
    regime: Regime
    mean: Densities
    stable: Array  # so far
    code: Array


class History(NamedTuple):
    now: Present
    t: Scalar
    key: Array
    rounds: Array
    saved: Array
    rows: Array  # mean densities and traits


def _settled(c: Community, x: Traits, regime: Regime, stable: Array) -> Present:
    goes_on = MAY_GO_ON.has(regime.code)
    stable = stable & ~(regime.assumed & goes_on)
    mean = regime.average(c, x, Measure(lambda w: w.orbit.mean(w.orbit.n), (len(c.n0),)), 1).mean
    return Present(x, regime, mean, stable, xp.where(goes_on, Status.PENDING, regime.code))


def _substitute(c: Community, plan: Plan, now: Present, invader: Invader) -> Present:
    x, regime = now.regime.after_invasion(c, now.x, invader.parent, invader.traits, plan.vacancies)
    return _settled(c, x, regime, now.stable)


def _round(c: Community, plan: Plan, h: History) -> History:
    now = h.now
    if not under_trace():
        report(f"drawing mutants, {(h.t / plan.duration).min():.0%} of the time")
    invader = next_invader(c, now.x, now.regime, now.mean, h.key, plan.mutation_size)
    # Waiting times have no memory, so a mutant that comes after the next save is simply not there.
    end = h.saved * (plan.duration / (plan.saves - 1))
    t = xp.minimum(h.t + invader.wait, end)
    invades = invader.found & (h.t + invader.wait <= end)
    now = when(invades, _substitute, (c, plan, now, invader), now)
    saves = (t >= end) & (now.code == Status.PENDING)
    code = xp.where(saves & (h.saved + 1 == plan.saves), Status.COMPLETED, now.code)
    code = xp.where((code == Status.PENDING) & (h.rounds >= _MAX_ROUNDS), Status.MAX_STEPS, code)
    rows = put(h.rows, h.saved, xp.where(saves, concatenate([now.mean, now.x]), np.nan))
    return History(now._replace(code=code), t, invader.key, h.rounds + 1, h.saved + saves, rows)


def _unfinished(h: History) -> Array:
    return h.now.code == Status.PENDING


@doing("drawing mutants")
def histories(regime: Regime, c: Community, plan: Plan, replicates: Array) -> tuple[Array, ...]:
    """Give the saved rows, a status, and whether every equilibrium on the way was stable."""
    now = _settled(c, c.x0, regime.at_start(c), np.array([True]))
    first = xp.where(now.code == Status.PENDING, concatenate([now.mean, now.x]), np.nan)
    rows = concatenate([first[None], np.full((plan.saves - 1, len(first), 1), np.nan)])
    start = History(now, 0.0, first_keys(c.equations, c.seed, replicates), 0, 1, rows)
    patience = _UNCOMPILED_ROUNDS if regime.effort.cheap else np.inf
    end = iterate(_round, _unfinished, (c, plan), start, compile_after=patience)
    return end.rows, end.now.code, end.now.stable
