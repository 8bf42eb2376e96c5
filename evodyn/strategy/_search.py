"""The search for a singular strategy at equilibrium: up to three walks, each from the start."""

import enum
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import choose, first_true, largest, xp
from .._progress import doing
from .._status import Status
from .._types import Array, Densities
from ..ecology._densities import evolving_lost, lost, reintroduce
from ..ecology._settling import LONGEST_BURN_IN, burn_in, find_equilibrium
from ..model.community._community import Community
from ..model.traits._constraints import slacks
from ..selection._regimes import regime_for
from ._conditions import Candidate
from ._optimizer import approach
from ._steps import SHORT, distance_run
from ._walk import EXACT_STEPS, Plan, Position, Walk, settle, walk

DEFAULT_TOLERANCE = 2e-3
GOAL = 0.7  # the share of the tolerance that a search aims for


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


class _Outcome(NamedTuple):
    z: Candidate
    lost_at: Array
    code: Array
    attempt: Array  # the next one


class Found(NamedTuple):
    z: Candidate
    code: Array
    evolved: Array  # the start was viable, so an extinction is evolution's doing


@doing("searching")
def search(c: Community, first_attempt: Attempt) -> Found:
    """Find a singular strategy, or give where the search for one ended."""
    c = c.uncorrelated()
    root, code = find_equilibrium(c, c.n0, c.x0)
    viable = root.solved & ~evolving_lost(c, root.n)
    per_simplex = np.zeros((len(c.layout.simplexes), 1))
    none = Candidate(root.n, c.x0, 0 * slacks(c, c.x0).slack, per_simplex)

    def from_equilibrium(c: Community, z: Candidate, viable: Array) -> tuple[Candidate, Array]:
        attempt = xp.where(viable, first_attempt, len(Attempt))
        first = _Outcome(z, c.x0, int(Status.PENDING), attempt)
        start = settle(c, z.n, z.x, z.multipliers)
        end = iterate(_attempt, lambda o: o.attempt < len(Attempt), (c, start), first)
        found = end.code == Status.CONVERGED
        code = xp.where(found & lost(c, end.z.n).any(axis=0), Status.EXTINCT, end.code)
        usual = xp.where(found, end.z.n, z.n), code
        n, code = when(end.code == Status.STALLED, _beyond_the_edge, (c, end, z.n), usual)
        return end.z._replace(n=n), code

    found = when(viable, from_equilibrium, (c, none, viable), (none, code))
    return Found(*found, evolved=code == Status.CONVERGED)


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
    return Found(found.z._replace(n=xp.where(viable | arrived, found.z.n, start.n)), code, viable)


def _attempt(c: Community, start: Position, last: _Outcome) -> _Outcome:
    w = walk(c, start, Plan(*[xp.take(setting, last.attempt) for setting in _PLANS]))
    code = xp.where((w.code == Status.CONVERGED) & _has_faded(c, w), Status.DIVERGED, w.code)
    at_an_edge = (code == Status.STALLED) & (largest(distance_run(c, w.here.z.x)) < _FAR)
    done = (code == Status.CONVERGED) | (at_an_edge & (last.attempt == Attempt.CAUTIOUS))
    # If Newton finds nothing either, what selection did is the thing to report.
    telling = (last.attempt != Attempt.NEWTON) | done | (last.code == Status.PENDING)
    kept = choose(telling, _Outcome(w.here.z, w.lost_at, code, last.attempt), last)
    return kept._replace(attempt=xp.where(done, len(Attempt), last.attempt + 1))


def _has_faded(c: Community, w: Walk) -> Array:
    """Say whether selection has only died away, as when a logistic trait runs off to infinity."""
    z, size = w.here.z, len(c.x0)
    slope = xp.abs(w.here.jacobian[:size]).max(axis=1) * c.space.scale(z.x) ** 2
    # A flat optimum has no slope either, but Newton's steps towards it shrink.
    flat = ((slope < _FADED) & (w.exact_steps > EXACT_STEPS)) | (slope == 0)
    far = c.space.free(z.n) & (distance_run(c, z.x) > 1)
    return (far & flat).any(axis=0) & (w.last_step > SHORT)


def _beyond_the_edge(c: Community, end: _Outcome, at_start: Densities) -> tuple[Densities, Array]:
    """Tell why a walk could not go on, from what the populations do just beyond."""
    steps = LONGEST_BURN_IN * (end.code == Status.STALLED)
    beyond, why = burn_in(c, end.z.n, end.lost_at, steps)
    dwindled = c.layout.totals(end.z.n) < _DWINDLED * c.layout.totals(at_start)
    causes = [
        (largest(distance_run(c, end.z.x)) > _FAR, Status.DIVERGED),
        (why != Status.CONVERGED, why),
        ((lost(c, beyond) | dwindled).any(axis=0), Status.EXTINCT),
        ((end.z.n > _SWOLLEN * at_start).any(axis=0), Status.DIVERGED),
    ]
    return xp.where(dwindled, 0.0, beyond), first_true(causes, Status.NO_EQUILIBRIUM)
