"""Finding traits at which every species can persist, where those of the start will not do."""

import functools
from collections.abc import Callable

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import choose, concatenate, largest, pick, xp
from .._status import AttractorKind, Status
from .._types import Array, Densities, Phenotypes, Traits
from ..ecology._densities import evolving_lost, lost
from ..ecology._orbit import Window
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.traits._constraints import obeys, project
from ..model.traits._species_space import Space
from ..selection._best_mutant import find_peaks
from ..selection._candidates import scatter
from ..selection._fitness import growth_rates
from ..selection._regime import Regime
from ._strategy import Strategy, traits_of

Search = Callable[[Community], Strategy]
_FIT_ENOUGH = 0.5  # of the best growth rate when rare; less may lie at the very edge of viability


def _absent_species(c: Community, n: Densities) -> Array:
    """Mark the evolving species that are wholly lost. A morph that its own kind exclude is not."""
    gone = [xp.broadcast_to(~b.by_stage(n).any(axis=(0, 1)), b.by_stage(n).shape) for b in c.layout]
    return c.layout.join(gone) & lost(c, n) & ~c.bystanders


def _invading_traits(window: Window, movable: Traits) -> Traits:
    """Give each absent species the nearest traits at which it grows well when rare, if any."""
    c, x = window.c, window.x

    def of(block: Block, _: Space, y: Phenotypes, moves: Array, scale: Phenotypes) -> Phenotypes:
        if not moves.any():
            return y
        peaks = find_peaks(window, block, 0 * y, None)
        tried = scatter(c, block, x, scale[:, :1])
        mutants = concatenate([y[:, :1], tried, peaks.phenotypes], axis=1)
        fitness = growth_rates(window, block, mutants)[0]
        fitness = np.where(obeys(c, block, mutants, x) & ~np.isnan(fitness), fitness, -np.inf)
        # Where fitness rises without bound, it is enough to grow as fast as the start declines.
        enough = np.minimum(_FIT_ENOUGH * fitness.max(axis=0), np.abs(fitness[0]))
        distance = largest((mutants - y[:, :1]) / scale[:, :1])
        nearest = np.where((fitness > 0) & (fitness >= enough), distance, np.inf).argmin(axis=0)
        return np.where(moves, y + (pick(mutants, nearest) - y[:, 0])[:, None], y)

    return project(c, c.space.by_species(of, x, movable, c.space.scale(x)))


def _viable_traits(regime: Regime, c: Community, x: Traits, n: Densities, held: Array) -> Traits:
    """Move the absent species to traits at which they can invade those that are left."""
    absent = _absent_species(c, n)
    others = c.starting_from(np.where(absent, 0.0, c.n0), x)
    left = regime.at_start(others)
    # With nobody left there is no attractor to name, but the environment goes on.
    empty = ~left.n.any(axis=0) | ~(left.closed | left.fluctuates)
    kind = AttractorKind.EQUILIBRIUM if c.definition.autonomous else AttractorKind.STOCHASTIC
    left = left.but(kind=np.where(empty, kind, left.kind), n=np.where(absent | empty, 0.0, left.n))
    movable = (c.layout.abundance(absent) > 0) & (c.space.variance > 0) & ~held
    spaces = {
        k: space._replace(variance=space.variance * c.layout[k].by_trait(movable)[:, :1])
        for k, space in c.uncorrelated().space.species.items()
    }
    return left.on_one_window(c.with_spaces(spaces), x, _invading_traits, (movable,), x)


def from_viable_start(
    regime: Regime, search: Search, c: Community, found: Strategy, held: Array = np.False_
) -> Strategy:
    """Search again in the lanes whose start was not viable. The traits that are `held` stay.

    The species that persist evolve first. Failing that, the others must invade them as they are.
    """

    def attempt(first_evolve: bool, c: Community, found: Strategy) -> Strategy:
        x, n = c.x0, found._long_run.n
        others = c.starting_from(np.where(_absent_species(c, n), 0.0, c.n0), x)
        if first_evolve:
            evolves = (others.space.free(others.n0) & ~held).any(axis=0)
            evolved = when(evolves, search, (others,), found)
            x = np.where(evolved.converged & ~held, traits_of(evolved), x)
        for _ in c.layout.with_traits:  # a food chain comes back one level at a time
            if not (lacking := _absent_species(c, n).any(axis=0)).any():
                break
            x = when(lacking, functools.partial(_viable_traits, regime), (c, x, n, held), x)
            n = regime.settle(c, c.n0, x).n
        viable = ~evolving_lost(c, n) & (x != c.x0).any(axis=0)
        new = when(viable, search, (c.starting_from(c.n0, x),), found)
        return choose(viable & new.converged, new._replace(_start_moved=viable), found)

    for first_evolve in (True, False)[: len(c.layout.with_traits)]:
        unviable = (found._code == Status.EXTINCT) & np.isnan(found._end).all(axis=0)
        unviable &= _absent_species(c, found._long_run.n).any(axis=0)
        found = when(unviable, functools.partial(attempt, first_evolve), (c, found), found)
    return found
