"""Finding out what the populations settle on, in rounds that double in length."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import Context, in_groups, iterate, when
from .._engine.lanes import choose, column, first_true, largest, total, xp
from .._progress import doing
from .._status import NAMED, AttractorKind, Status
from .._types import Array, Densities, Function, Scalar, Traits
from ..model.community._community import Community
from ..model.community._equations import DENSITY_FLOOR
from ..model.environment._memory import settled_memory
from ._averages import Averages, name_orbit, observe, window_factor
from ._chart import linearise, move, offset, restored
from ._cycle import Cycle, cycle_near, free_running, on_cycle, polish, spot_return
from ._densities import DORMANT, fault, held_by_empty_share, lost, present, stranded
from ._equilibrium import follow
from ._kernels import WINDOW, lanes_at_once
from ._long_run import LongRun, resting, unknown_long_run
from ._schedule import INTERVALS_PER_SEASON, memory_factor, noisy_interval
from ._settling import fastest_rate
from ._totals import restraint
from ._windows import MAX_SLOWNESS, largest_factor, power_of_two, season_factor

ATTRACTOR_STEPS = 128 * WINDOW
# A start that lies on an unstable orbit, or where two species are equal, must leave it.
_PERTURBATION, _LARGE_PERTURBATION = 1e-8, 1e-3
_LAST_SAMPLES = 50
_NEAR_REST = 1e-3  # a stable equilibrium this close to those samples is where they are going
_AT_REST = 1e-7  # a neutral one counts only if they are on it already
_NEUTRAL_STRETCH = 1e-6  # over a window
_FADING = 1e-6  # of its start: such a morph need not have reached zero
_CHAOTIC_STRETCH = 0.5  # over a near return, which in chaos is common and means nothing
_ATTRACTING = 1e-3  # the least contraction over a long return
_TURNS = 30, 100, 300  # the fewest, best and most swings of a flow in one window
_MAX_RETUNINGS = 12
_PATIENT = 4  # in noise, the budget grows with the factor of a window beyond this


class _Search(NamedTuple):
    long_run: LongRun
    decided: Array
    last: Averages
    windows: Array  # of the next round
    spent: Array
    budget: Array
    retunings: Array
    rejected_period: Scalar  # of the longest cycle known to repel
    perturbation: Scalar
    refilled: Array  # which densities have come back from zero in the last window


def _interval_length(c: Community, n: Densities, x: Traits) -> Scalar:
    if not c.continuous:
        return 1.0
    if c.definition.noise is not None:
        return noisy_interval(c)
    if c.definition.period is not None:
        return c.period / INTERVALS_PER_SEASON
    return 0.1 / fastest_rate(c, linearise(c, n, x))


@doing("following the populations")
def find_attractor(
    c: Community, n: Densities, x: Traits, t: Any, steps: Any, needed: Array
) -> LongRun:
    """Follow the populations for at most about `steps` intervals.

    The run ends early if a morph marked in `needed` dies out.
    """

    def unfinished(s: _Search) -> Array:
        factor = s.long_run.factor * (c.definition.noise is not None)
        budget = s.budget * xp.where(factor <= MAX_SLOWNESS, xp.maximum(factor / _PATIENT, 1), 1)
        return ~s.decided & ((s.spent == 0) | (s.spent + s.windows * WINDOW <= budget))

    def search(context: Context, start: _Search) -> LongRun:
        end = iterate(_round, unfinished, context, start)
        dormant = end.refilled & (end.long_run.n == 0)
        return end.long_run.but(n=xp.where(dormant, DORMANT, end.long_run.n))

    n = restored(c, xp.where(n <= DORMANT, 0.0, n), x)
    long_run = unknown_long_run(n).but(t=t, dt=_interval_length(c, n, x))
    least = season_factor(c, long_run.dt)
    long_run = long_run.but(memory=settled_memory(c, long_run.t), factor=least)
    windows = xp.maximum(memory_factor(c), least)
    unseen = Averages(n * np.nan, n * np.nan, long_run.exponents, 0.0, n < 0, False, n * np.nan)
    budget = steps * windows
    start = _Search(long_run, False, unseen, windows, 0, budget, 0, 0.0, _PERTURBATION, n < 0)
    long_run = in_groups(search, ((c, x, needed), start), lanes_at_once(n))
    long_run = _if_it_fits(c, long_run, least)
    gone = lost(c, long_run.n)
    missed = (gone & needed).any(axis=0)
    followed = long_run.usable | (long_run.code == Status.UNDECIDED)
    code = xp.where(gone.any(axis=0) & followed, Status.EXTINCT, long_run.code)
    kind = xp.where(missed & long_run.usable, AttractorKind.EXTINCTION, long_run.kind)
    return long_run.but(code=code, kind=kind, usable=long_run.usable & ~missed)


def _if_it_fits(c: Community, long_run: LongRun, least: Array) -> LongRun:
    """Settle the length of a window. An orbit that needs too long a one has no averages."""
    named = NAMED.has(long_run.kind) & ~long_run.closed
    factor = xp.where(named | (c.definition.noise is not None), long_run.factor, least)
    of_a_cycle = power_of_two(long_run.intervals / WINDOW) if not c.continuous else 1
    factor = xp.where(long_run.closed, of_a_cycle, factor)
    too_long = long_run.fluctuates & (factor > largest_factor(c))
    too_long |= (
        ~named & long_run.fluctuates & ~long_run.closed & (factor > xp.maximum(least, MAX_SLOWNESS))
    )
    unknown = long_run.but(code=Status.UNDECIDED, kind=AttractorKind.UNDECIDED, usable=False)
    return choose(too_long, unknown.but(factor=1), long_run.but(factor=factor))


def _round(c: Community, x: Traits, needed: Array, s: _Search) -> _Search:
    deviate = xp.sin(column(np.arange(1.0, len(c.n0) + 1) ** 2, c.n0) * (1 + s.spent))
    deviate = deviate - restraint(c, s.long_run.n, x).across(deviate) if c.conserved else deviate
    deviate = xp.where(s.long_run.n > 0, deviate, 0.0)
    start = s.long_run.but(n=move(c.layout, s.long_run.n, s.perturbation * deviate))
    long_run, now, (_, reached, samples, *_) = observe(c, start, x, s.windows)
    if not c.continuous:
        top = samples.max(axis=0)
        stuck = stranded(c, top) & (top < 10 * samples.min(axis=0))
        long_run = long_run.but(n=xp.where(stuck, 0.0, long_run.n))
    code = fault(c, long_run.n, x, reached)
    code = xp.where(held_by_empty_share(c, samples.max(axis=0), x), Status.DIVERGED, code)
    refilled = ((samples[:-1] == 0) & (samples[1:] > 0))[WINDOW // 2 :].any(axis=0)
    refilled &= ~column(c.layout.staged, refilled)
    dead = (lost(c, long_run.n) & needed).any(axis=0) | ((long_run.n == 0) & ~refilled).all(axis=0)
    ended = (code != Status.CONVERGED) | dead

    now = now._replace(remembers=now.remembers & ~_fading(c, long_run.n))
    long_run, decided = name_orbit(c, long_run, s.last, now, s.windows)
    long_run = long_run.but(factor=window_factor(c, long_run, now, s.windows))
    windows, spent = xp.where(s.spent == 0, s.windows, 2 * s.windows), s.spent + s.windows * WINDOW
    after = s._replace(long_run=long_run, decided=decided, last=now, windows=windows, spent=spent)
    after = after._replace(perturbation=_PERTURBATION + 0 * s.perturbation, refilled=refilled)
    if c.definition.noise is None:
        alive = ~ended
        if not c.continuous:  # the next round will show whether it is stuck
            alive &= ~stranded(c, samples[-WINDOW // 3 :].max(axis=0)).any(axis=0)
        after = _closed_if_it_is(c, after, x, samples, alive)
        after = _retuned(after, samples, s.windows) if free_running(c) else after
    long_run = choose(ended, _failure(long_run, code, dead), after.long_run)
    return after._replace(long_run=long_run, decided=after.decided | ended)


def _failure(long_run: LongRun, code: Array, dead: Array) -> LongRun:
    cases = [(code == Status.DIVERGED, AttractorKind.DIVERGENCE), (dead, AttractorKind.EXTINCTION)]
    code = xp.where(code == Status.CONVERGED, Status.EXTINCT, code)
    kind, unknown = first_true(cases, AttractorKind.NONE), np.nan * long_run.exponents
    return long_run.but(code=code, kind=kind, stable=False, usable=False, exponents=unknown)


def _closed_if_it_is(c: Community, s: _Search, x: Traits, samples: Array, alive: Array) -> _Search:
    """Look for an equilibrium close by, and then for a cycle."""
    if c.definition.autonomous:
        late = samples[-_LAST_SAMPLES:].swapaxes(0, 1)
        still = _furthest(c, s.long_run.n, late, _fading(c, s.long_run.n)) < 3 * _NEAR_REST
        s, rests = when(alive & still, _at_equilibrium, (c, s, x, late), (s, False))
        alive &= ~rests
    guess = spot_return(c, x, samples, s.long_run.dt, s.rejected_period)
    # A return beyond this window counts only if it could attract. A torus has many that cannot.
    returned, top = s.last.returned, s.long_run.exponents[0]
    late_one = ~guess.found & (returned > s.rejected_period)
    late_one &= (top * returned < -_ATTRACTING) | (c.definition.period is not None)
    guess = choose(late_one, guess._replace(found=late_one, intervals=returned), guess)
    period = guess.intervals * guess.dt
    plausible = ~(top * period >= _CHAOTIC_STRETCH) | (period <= 2)
    guess = guess._replace(found=guess.found & alive & plausible)
    return when(guess.found, _on_cycle, (c, s, x, guess), s)


def _fading(c: Community, n: Densities) -> Array:
    return c.layout.totals(n) < _FADING * c.layout.totals(c.n0)


def _furthest(c: Community, n: Densities, samples: Array, ignored: Array) -> Scalar:
    return largest(largest(xp.where(ignored[:, None], 0.0, offset(c.layout, n[:, None], samples))))


def _at_equilibrium(c: Community, s: _Search, x: Traits, late: Array) -> tuple[_Search, Array]:
    long_run, root = s.long_run, follow(c, s.long_run.n, x)
    rest = resting(c, root, Status.CONVERGED).but(t=long_run.t)
    gap = _furthest(c, root.n, late, ~present(c, root.n) & _fading(c, long_run.n))
    neutral = xp.abs(long_run.exponents[0]) * WINDOW * long_run.dt < _NEUTRAL_STRETCH
    rests = root.solved & ((rest.stable & (gap < _NEAR_REST)) | (neutral & (gap < _AT_REST)))
    return s._replace(long_run=choose(rests, rest, long_run), decided=s.decided | rests), rests


def _on_cycle(c: Community, s: _Search, x: Traits, guess: Cycle) -> _Search:
    begun = s.long_run.t - WINDOW * s.long_run.dt
    cycle, _, _, repels = polished = polish(c, guess, x, begun)
    closed, found = on_cycle(c, s.long_run.but(t=begun), polished)
    found &= ((present(c, s.long_run.n) == present(c, cycle.n)) | s.refilled).all(axis=0)
    return s._replace(
        long_run=choose(found, closed, s.long_run),
        decided=s.decided | found,
        rejected_period=xp.where(repels, cycle.intervals * cycle.dt, s.rejected_period),
        perturbation=xp.where(repels, _LARGE_PERTURBATION, s.perturbation),
    )


def _retuned(s: _Search, samples: Array, windows: Array) -> _Search:
    """Change a flow's interval so that a window holds some tens of oscillations."""
    logs = xp.log(xp.maximum(samples, DENSITY_FLOOR))
    travel = total(xp.abs(xp.diff(logs, axis=0)))
    turns = (travel / (xp.ptp(logs, axis=0) + _FADING)).max(axis=0)
    fewest, best, most = _TURNS
    retune = ~s.decided & ~((turns > fewest) & (turns < most)) & (s.retunings < _MAX_RETUNINGS)
    factor = xp.where(retune, xp.clip(best / turns, 1 / 8, 16), 1.0)
    long_run = s.long_run.but(dt=s.long_run.dt * factor)
    windows = xp.where(retune, windows, s.windows)
    return s._replace(long_run=long_run, windows=windows, retunings=s.retunings + retune)


def attractor_near(
    c: Community, last: LongRun, n: Densities, x: Traits, afresh: Function, steps: Any, stable: bool
) -> LongRun:
    """Continue the cycle of other residents if there is one, and else call `afresh`."""

    def as_patiently(c: Community, last: LongRun, n: Densities, x: Traits, steps: Any) -> LongRun:
        """Allow as long as the others needed, and keep windows as long as theirs."""
        slowness = xp.where(last.closed, 1, last.factor // season_factor(c, last.dt))
        found = afresh(c, n, x, last.t, steps * xp.maximum(slowness, 1))
        unnamed = (found.kind == AttractorKind.UNDECIDED) & ~last.closed
        return found.but(factor=xp.where(unnamed, last.factor, found.factor))

    if c.definition.noise is not None:
        return as_patiently(c, last, n, x, steps)
    given, cycles = (c, last, n, x, stable), last.kind == AttractorKind.CYCLE
    long_run, found = when(cycles, cycle_near, given, (last, False))
    code = xp.where(lost(c, long_run.n).any(axis=0), Status.EXTINCT, long_run.code)
    return when(~found, as_patiently, (c, last, n, x, steps), long_run.but(code=code))
