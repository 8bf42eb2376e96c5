"""Who persists at equilibrium after an invasion, and cannot be re-entered by a loser."""

import itertools
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import column, first_true, total, xp
from .._numerics.drivers import iterate, when
from .._numerics.linear import apply
from .._status import Status
from .._types import Array, Densities, Traits
from ..ecology._densities import present
from ..ecology._equilibrium import Root, can_invade, is_saddle, newton
from ..ecology._regime import Regime, resting
from ..ecology._settling import LONGEST_BURN_IN, burn_in
from ..model._community import Community
from ..model._layout import Layout

_COLLAPSED = 1e-6  # of a species' density before the invasion


def _species_of_morph(layout: Layout) -> np.ndarray:
    return np.repeat(np.arange(len(layout.blocks)), [block.morphs for block in layout])


def _by_morph(layout: Layout, n: Densities) -> Array:
    return xp.concatenate([total(block.by_stage(n)) for block in layout])


def _removals(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes to try, in order: whether the parent dies, and at most two other morphs."""
    others = [
        (),
        *itertools.combinations(range(count), 1),
        *itertools.combinations(range(count), 2),
    ]
    listed = np.array([np.isin(np.arange(count), dead) for dead in others])
    return np.tile([True, False], len(others)), np.repeat(listed, 2, axis=0)


class _Invasion(NamedTuple):
    c: Community
    n: Densities  # with the invader as common as its parent
    x: Traits
    parent: Array  # which morph it is, as a mask
    place: Array  # and which the invader takes


class _Trial(NamedTuple):
    root: Root
    holds: Array
    untried: Array


def after_invasion(
    c: Community, n: Densities, x: Traits, parent: Array, mutant: Traits
) -> tuple[Traits, Regime]:
    """The invader takes a vacant place of its parent's species."""
    layout, species = c.layout, _species_of_morph(c.layout)
    morphs, of_density = column(np.arange(len(species)), n), column(layout.morph_of_density, n)
    living, kin = _by_morph(layout, n) > 0, column(species, n) == xp.take(species, parent)
    place = xp.argmax(kin & ~living, axis=0)
    shift = xp.argmax(of_density == parent, axis=0) - xp.argmax(of_density == place, axis=0)
    source = column(np.arange(len(n)), n) + shift * (of_density == place)
    x = xp.where(column(layout.morph_of_trait, x) == place, mutant, x)
    given = _Invasion(
        c, xp.take_along_axis(n, source, axis=0), x, morphs == parent, morphs == place
    )

    possible = ~(_removals(len(species))[1][..., None] & ~(kin & living & ~given.parent)).any(
        axis=1
    )
    first = _Trial(Root.unsolved(n), False, possible)
    root, holds, _ = iterate(_try_next, lambda t: ~t.holds & t.untried.any(axis=0), given, first)
    crowded = ~(kin & (_by_morph(layout, root.n) == 0)).any(axis=0)
    code = xp.where(crowded, Status.MAX_MORPHS, Status.CONVERGED)
    return x, resting(c, root, when(~holds, _why_nothing_holds, (given, holds), code))


def _try_next(given: _Invasion, last: _Trial) -> _Trial:
    c, n, x, parent, place = given
    choice, (parent_dies, others) = xp.argmax(last.untried, axis=0), _removals(len(parent))
    dies = xp.take(parent_dies, choice)
    gone = (xp.take(others.T, choice, axis=1) | (parent & dies))[c.layout.morph_of_density]
    shared = ((parent | place) & ~dies)[c.layout.morph_of_density]
    root = newton(c, xp.where(gone, 0.0, xp.where(shared, n / 2, n)), x, False)
    holds = root.solved & (present(c, root.n) | gone | ~present(c, n)).all(axis=0)
    holds &= ~can_invade(c, root.n, x, gone & holds) & ~is_saddle(root)
    return _Trial(root, holds, last.untried & (column(np.arange(len(others)), n) != choice))


def _why_nothing_holds(given: tuple[_Invasion, Array]) -> Array:
    """What the populations do says why."""
    (c, n, x, *_), holds = given
    together, why = burn_in(c, n, x, LONGEST_BURN_IN * ~holds)
    species = _species_of_morph(c.layout)[c.layout.morph_of_density]
    members = (species[:, None] == species)[..., None]
    died = (apply(members, together) < _COLLAPSED * apply(members, n)).any(axis=0)
    return first_true(
        [(why != Status.CONVERGED, why), (died, Status.EXTINCT)], Status.NO_EQUILIBRIUM
    )
