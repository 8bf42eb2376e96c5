"""Who persists after an invasion, and cannot be re-entered by a loser."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import column, first_true, total, xp
from .._numerics.linear_algebra import apply
from .._status import AttractorKind, Status
from .._types import Array, Densities, Scalar, Traits
from ..ecology._attractor_search import find_attractor
from ..ecology._cycle import cycle_near
from ..ecology._densities import evolving_lost, lost, present, reintroduce
from ..ecology._equilibrium import Root, can_invade, is_saddle, newton
from ..ecology._long_run import LongRun, resting
from ..ecology._orbit import averaged
from ..ecology._settling import LONGEST_BURN_IN, burn_in, find_equilibrium
from ..model.community._community import Community
from ..model.community._layout import Layout
from ._fitness import invasion_of
from ._shifts import has_shifted
from ._value_tests import pace

_COLLAPSED = 1e-6  # of a species' density before the invasion
_NEUTRAL_ON_A_CYCLE = 1e-9  # of the pace: a smaller fitness is the solver's error


def _species_of_morph(layout: Layout) -> np.ndarray:
    return np.repeat(np.arange(len(layout.blocks)), [block.morphs for block in layout])


def _by_morph(layout: Layout, n: Densities) -> Array:
    return xp.concatenate([total(block.by_stage(n)) for block in layout])


def _removals(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the outcomes to try, in order: whether the parent dies, and at most two other morphs."""
    others = [dead for size in range(3) for dead in itertools.combinations(range(count), size)]
    listed = np.array([np.isin(np.arange(count), dead) for dead in others])
    return np.tile([True, False], len(others)), np.repeat(listed, 2, axis=0)


class _Invasion(NamedTuple):
    c: Community
    n: Densities  # with the invader as common as its parent
    x: Traits
    parent: Array  # which morph it is, as a mask
    place: Array  # and which the invader takes
    conspecific: Array  # and which are of their species


class _Trial(NamedTuple):
    found: Any
    holds: Array
    untried: Array


def _placed(c: Community, n: Densities, x: Traits, parent: Array, mutant: Traits) -> _Invasion:
    """Put the invader in a vacant place of its parent's species."""
    layout, species = c.layout, _species_of_morph(c.layout)
    morphs = column(np.arange(len(species)), n)
    conspecific = column(species, n) == xp.take(species, parent)
    place = xp.argmax(conspecific & (_by_morph(layout, n) == 0), axis=0)
    x = xp.where(column(layout.morph_of_trait, x) == place, mutant, x)
    n = _copied(layout, n, parent, place)
    return _Invasion(c, n, x, morphs == parent, morphs == place, conspecific)


def _copied(layout: Layout, n: Densities, source: Array, target: Array) -> Densities:
    of_density = column(layout.morph_of_density, n)
    shift = xp.argmax(of_density == source, axis=0) - xp.argmax(of_density == target, axis=0)
    places = column(np.arange(len(n)), n) + shift * (of_density == target)
    return xp.take_along_axis(n, places, axis=0)


def _outcome(settle: Callable[..., Any], given: _Invasion, last: Any) -> tuple[Any, Array]:
    """Find the first survivors that hold. `settle` gets their densities, and who is gone."""
    living = _by_morph(given.c.layout, given.n) > 0
    rivals = given.conspecific & living & ~given.parent & ~given.place
    parent_dies, others = _removals(len(rivals))

    def try_next(invasion: _Invasion, last: Any, tried: _Trial) -> _Trial:
        c, n, parent = invasion.c, invasion.n, invasion.parent
        choice = xp.argmax(tried.untried, axis=0)
        dies = xp.take(parent_dies, choice)
        gone = (xp.take(others.T, choice, axis=1) | (parent & dies))[c.layout.morph_of_density]
        shared = ((parent | invasion.place) & ~dies)[c.layout.morph_of_density]
        guess = xp.where(gone, 0.0, xp.where(shared, n / 2, n))
        found, holds = settle(c, last, guess, invasion.x, gone)
        return _Trial(found, holds, tried.untried & (column(np.arange(len(others)), n) != choice))

    first = _Trial(last, False, ~(others[..., None] & ~rivals).any(axis=1))
    return iterate(try_next, lambda t: ~t.holds & t.untried.any(axis=0), (given, last), first)[:2]


def _crowding(given: _Invasion, n: Densities) -> Array:
    crowded = ~(given.conspecific & (_by_morph(given.c.layout, n) == 0)).any(axis=0)
    return xp.where(crowded, Status.MAX_MORPHS, Status.CONVERGED)


def survivors_at_equilibrium(
    c: Community, n: Densities, x: Traits, parent: Array, mutant: Traits
) -> tuple[Traits, LongRun]:
    """Find who is left at equilibrium once a mutant has invaded."""
    given = _placed(c, n, x, parent, mutant)
    root, holds = _outcome(_at_equilibrium, given, Root.unsolved(n))
    holds &= ~can_invade(c, root.n, given.x, lost(c, root.n) & c.bystanders & holds)
    root, holds = when(~holds, _after_a_shift, (given,), (root, holds))
    code = when(~holds, _why_nothing_holds, (c, given.n, given.x, holds), _crowding(given, root.n))
    return given.x, resting(c, root, code)


def _at_equilibrium(
    c: Community, _: Root, n: Densities, x: Traits, gone: Array
) -> tuple[Root, Array]:
    root = newton(c, n, x, False)
    holds = root.solved & (present(c, root.n) | ~present(c, n)).all(axis=0)
    return root, holds & ~can_invade(c, root.n, x, gone & holds) & ~is_saddle(c, root)


def _after_a_shift(given: _Invasion) -> tuple[Root, Array]:
    """Let the invader replace its parent, while bystanders come or go and the state may fold."""
    c, x = given.c, given.x
    n = reintroduce(c, xp.where(given.parent[c.layout.morph_of_density], 0.0, given.n))
    root = find_equilibrium(c := c.starting_from(n, x), n, x)[0]
    persists = root.solved & ~is_saddle(c, root) & ~evolving_lost(c, root.n)
    return root, persists & has_shifted(c, xp.where(c.bystanders, given.n, n), root.n)


def _on_a_cycle(
    c: Community, last: LongRun, n: Densities, x: Traits, gone: Array
) -> tuple[LongRun, Array]:
    long_run, found = cycle_near(c, last, n, x)
    returns = when(found & gone.any(axis=0), _comes_back, (c, x, long_run, gone), False)
    return long_run, found & ~returns


def _comes_back(c: Community, x: Traits, long_run: LongRun, gone: Array) -> Array:
    found, least = np.array([False]), _NEUTRAL_ON_A_CYCLE * pace(c, long_run)
    for block in c.layout.with_traits:
        fitness = averaged(c, x, long_run, invasion_of(block, block.by_trait(x)), 1).mean
        found = found | (block.by_stage(gone)[0] & (fitness > least)).any(axis=0)
    return found


def survivors_on_attractor(
    c: Community, last: LongRun, x: Traits, parent: Array, mutant: Traits, steps: int
) -> tuple[Traits, LongRun]:
    """Find who is left. Unless the residents rest or cycle, the invader replaces its parent."""
    given, layout = _placed(c, last.n, x, parent, mutant), c.layout
    of_parent = given.parent[layout.morph_of_density]

    def at_rest(given: _Invasion, last: LongRun) -> tuple[LongRun, Array]:
        root, holds = _outcome(_at_equilibrium, given, Root.unsolved(last.n))
        long_run = resting(given.c, root, Status.CONVERGED)
        return long_run, holds & long_run.stable

    found = last, np.array([False])
    on_a_cycle = functools.partial(_outcome, _on_a_cycle)
    found = when(last.kind == AttractorKind.CYCLE, on_a_cycle, (given, last), found)
    if c.definition.autonomous:
        found = when(last.kind == AttractorKind.EQUILIBRIUM, at_rest, (given, last), found)
    # If nothing holds, the attractor has changed in kind, and the populations must show how.
    together = xp.where(of_parent | given.place[layout.morph_of_density], given.n / 2, given.n)
    n = xp.where(last.closed, together, xp.where(of_parent, 0.0, given.n))
    follow = functools.partial(_followed, steps)
    long_run = when(~found[1], follow, (c, n, given.x, last.t), found[0])
    code = xp.where(long_run.code == Status.CONVERGED, _crowding(given, long_run.n), long_run.code)

    # An invader that has replaced its parent takes its place.
    replaced = ~(given.parent & (_by_morph(layout, long_run.n) > 0)).any(axis=0)
    moved = _copied(layout, long_run.n, xp.argmax(given.place, axis=0), parent)
    n = xp.where(replaced, xp.where(given.place[layout.morph_of_density], 0.0, moved), long_run.n)
    x = xp.where(replaced & given.parent[layout.morph_of_trait], mutant, given.x)
    return x, long_run.but(code=code, n=n)


def _followed(steps: int, c: Community, n: Densities, x: Traits, t: Scalar) -> LongRun:
    """Follow the populations. Morphs may die out, so long as their species goes on."""
    n = reintroduce(c, n)
    long_run = find_attractor(c.starting_from(n, x), n, x, t, steps, n < 0)
    survives = (apply(_conspecific(c.layout), long_run.n) > 0) | (n == 0) | c.bystanders
    lives_on = (long_run.code == Status.EXTINCT) & survives.all(axis=0)
    named = xp.where(long_run.kind == AttractorKind.UNDECIDED, Status.UNDECIDED, Status.CONVERGED)
    return long_run.but(code=xp.where(lives_on, named, long_run.code))


def _conspecific(layout: Layout) -> np.ndarray:
    """Say which pairs of densities are of one species."""
    species = _species_of_morph(layout)[layout.morph_of_density]
    return (species[:, None] == species)[..., None]


def _why_nothing_holds(c: Community, n: Densities, x: Traits, holds: Array) -> Array:
    """Tell why no survivors hold, from what the populations do."""
    together, why = burn_in(c, n, x, LONGEST_BURN_IN * ~holds)
    members = _conspecific(c.layout)
    died = (apply(members, together) < _COLLAPSED * apply(members, n)).any(axis=0)
    cases = [(why != Status.CONVERGED, why), (died, Status.EXTINCT)]
    return first_true(cases, Status.NO_EQUILIBRIUM)
