"""The search for a singular strategy at equilibrium: up to three walks, each from the start."""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, choose, first_true, largest, xp
from .._progress import doing
from .._status import Status
from .._types import Array, Densities
from ..ecology._densities import evolving_lost, held_by_empty_share, lost, reintroduce
from ..ecology._equilibrium import follow, is_saddle
from ..ecology._settling import LONGEST_BURN_IN, burn_in, find_equilibrium
from ..model.community._community import Community
from ..model.traits._constraints import project, slacks
from ..selection._regimes import regime_for
from ..selection._shifts import Strides, has_shifted
from ._conditions import Candidate
from ._optimizer import approach
from ._steps import SHORT, distance_run
from ._walk import EXACT_STEPS, Plan, Position, Walk, settle, walk

DEFAULT_TOLERANCE = 2e-3


class Attempt(enum.IntEnum):
    BOLD = 0
    CAUTIOUS = 1
    NEWTON = 2  # where selection only runs away


class Options(NamedTuple):
    """How to search, in any regime, and how much to say of the answer."""

    tolerance: float = DEFAULT_TOLERANCE  # the standard error to reach in chaos or noise, in scales
    attempt: Attempt = Attempt.BOLD  # Newton's means that the answer is expected close by
    optimizer: Any = None
    judged: bool = True
    distant: bool = True  # whether the verdicts include the search for distant invaders
    derivatives: bool = True  # whether a traced answer can be differentiated


DEFAULTS, NEARBY = Options(), Options(attempt=Attempt.NEWTON)


_PLANS = Plan(
    max_steps=np.array([250, 1500, 150]),
    max_radius=np.array([0.5, 0.03, 0.5]),
    follows_selection=np.array([True, True, False]),
)
_FAR = 30  # times its scale at the start: a trait that has gone this far is running away
_FADED = 1e-13  # a slope of the gradient, in scales, that is rounding error
_DWINDLED, _SWOLLEN = 1e-3, 1e3  # times its density at the start of the walk
_MOST_FOLDS = 6
_CLEAR_OF_THE_EDGE = 1e-3  # scales; the populations leave a state only slowly, just as it vanishes


class _Outcome(NamedTuple):
    z: Candidate
    lost_at: Array
    code: Array
    attempt: Array  # the next one
    strides: Strides


class Found(NamedTuple):
    z: Candidate
    code: Array
    evolved: Array  # the start was viable, so an extinction is evolution's doing
    strides: Strides


class _Stretch(NamedTuple):
    found: Found
    left: Array  # how many more may follow


@doing("searching")
def search(c: Community, first_attempt: Attempt) -> Found:
    """Find a singular strategy, or give where the search for one ended."""
    c = c.uncorrelated()
    root, code = find_equilibrium(c, c.n0, c.x0)
    viable = root.solved & ~evolving_lost(c, root.n)
    per_simplex = np.zeros((len(c.layout.simplexes), 1))
    z = Candidate(root.n, c.x0, 0 * slacks(c, c.x0).slack, per_simplex)
    strides = Strides.none(root.n, c.x0)
    first = _Stretch(Found(z, code, viable, strides), viable * _MOST_FOLDS)
    return iterate(
        functools.partial(_to_an_edge, first_attempt), lambda s: s.left > 0, (c,), first
    ).found


def _to_an_edge(first_attempt: Attempt, c: Community, last: _Stretch) -> _Stretch:
    """Search for as long as the equilibrium lasts. Any that it folds to is the next start."""
    z, strides = last.found.z, last.found.strides
    first = _Outcome(z, z.x, int(Status.PENDING), int(first_attempt), strides)
    start = settle(c, z.n, z.x, z.multipliers)
    end = iterate(_attempt, lambda o: o.attempt < len(Attempt), (c, start, strides), first)
    usual = xp.where(end.code == Status.CONVERGED, end.z.n, z.n), end.z.x, end.code
    n, x, code = when(end.code == Status.STALLED, _beyond_the_edge, (c, end, z.n), usual)
    folded = (code == Status.PENDING) & (last.left > 1)
    strides = choose(folded, end.strides.after(c, end.z[:2], (n, x), end.z.n), end.strides)
    # Traits that go from fold to fold and back never come to rest.
    code = xp.where(code == Status.PENDING, Status.EVOLUTIONARY_CYCLE, code)
    found = Found(end.z._replace(n=n, x=x), code, last.found.evolved, strides)
    return _Stretch(found, folded * (last.left - 1))


def search_with(c: Community, optimizer: Any) -> Found:
    """Let an optimizer make the approach, and search only where it has led."""
    c = c.uncorrelated()
    start = regime_for(c, "equilibrium").at_start(c)
    led = approach(c, c.x0, start, optimizer)
    there = c.starting_from(reintroduce(c, led.here.regime.n), led.x)
    found = search(there, Attempt.NEWTON)
    # Newton's method may not find its way onto a kink or a bound.
    missed = (found.code != Status.CONVERGED) | ~led.has_led_to(found.z.x)
    found = when(missed, search, (there, Attempt.CAUTIOUS), found)
    arrived = (found.code == Status.CONVERGED) & led.has_led_to(found.z.x)
    viable = start.code == Status.CONVERGED
    code = first_true([(arrived, Status.CONVERGED), (viable, Status.OPTIMIZER_FAILED)], start.code)
    z = found.z._replace(n=xp.where(viable | arrived, found.z.n, start.n))
    return Found(z, code, viable, found.strides.after(c, (start.n, c.x0), z[:2], start.n))


def _attempt(c: Community, start: Position, strides: Strides, last: _Outcome) -> _Outcome:
    w = walk(c, start, Plan(*[xp.take(setting, last.attempt) for setting in _PLANS]), strides)
    unreal = _has_faded(c, w) | held_by_empty_share(c, w.here.z.n, w.here.z.x)
    code = xp.where((w.code == Status.CONVERGED) & unreal, Status.DIVERGED, w.code)
    at_an_edge = (code == Status.STALLED) & (largest(distance_run(c, w.here.z.x)) < _FAR)
    done = (code == Status.CONVERGED) | (at_an_edge & (last.attempt == Attempt.CAUTIOUS))
    # If Newton finds nothing either, what selection did is the thing to report.
    telling = (last.attempt != Attempt.NEWTON) | done | (last.code == Status.PENDING)
    kept = choose(telling, _Outcome(w.here.z, w.lost_at, code, last.attempt, w.strides), last)
    return kept._replace(attempt=xp.where(done, len(Attempt), last.attempt + 1))


def _has_faded(c: Community, w: Walk) -> Array:
    """Say whether selection has only died away, as when a logistic trait runs off to infinity."""
    z, size = w.here.z, len(c.x0)
    slope = xp.abs(w.here.jacobian[:size]).max(axis=1) * c.space.scale(z.x) ** 2
    # A flat optimum has no slope either, but Newton's steps towards it shrink.
    flat = ((slope < _FADED) & (w.exact_steps > EXACT_STEPS)) | (slope == 0)
    far = c.space.free(z.n) & (distance_run(c, z.x) > 1)
    return (far & flat).any(axis=0) & (w.last_step > SHORT)


def _beyond_the_edge(c: Community, end: _Outcome, at_start: Densities) -> tuple[Any, ...]:
    """Tell why a walk could not go on, from what the populations do just beyond.

    Give densities, traits and a status, which is pending if they rest in another state there.
    """
    steps = LONGEST_BURN_IN * (end.code == Status.STALLED)
    way = end.lost_at - end.z.x
    x = project(
        c, end.z.x + _CLEAR_OF_THE_EDGE * way / (largest(way / c.space.scale(end.z.x)) + TINY)
    )
    beyond, why = burn_in(c, reintroduce(c, end.z.n), x, steps)
    root = follow(c, beyond, x)
    dwindled = c.layout.totals(end.z.n) < _DWINDLED * c.layout.totals(at_start)
    persists = root.solved & ~is_saddle(c, root) & ~evolving_lost(c, root.n)
    folded = persists & has_shifted(c, end.z.n, root.n)
    causes = [
        (largest(distance_run(c, end.z.x)) > _FAR, Status.DIVERGED),
        (why != Status.CONVERGED, why),
        ((end.z.n > _SWOLLEN * at_start).any(axis=0) & ~dwindled.any(axis=0), Status.DIVERGED),
        (folded, Status.PENDING),
        ((lost(c, beyond) | dwindled).any(axis=0), Status.EXTINCT),
    ]
    code = first_true(causes, Status.NO_EQUILIBRIUM)
    failure = xp.where(dwindled, 0.0, beyond), end.z.x, code
    return choose(code == Status.PENDING, (root.n, x, code), failure)
