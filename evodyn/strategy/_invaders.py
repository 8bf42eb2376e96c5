"""Which mutants can invade a strategy, judged by values of fitness."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.lanes import concatenate, largest, pick, xp
from .._types import Array, Phenotype, Phenotypes, Scalar, Traits
from ..ecology._orbit import DEFAULT_WINDOWS, Window
from ..ecology._windows import season_factor
from ..model.community._community import Community
from ..model.community._layout import Block
from ..selection._best_mutant import NEAR, find_peaks, leftover_at, nearest_resident
from ..selection._candidates import neighbours
from ..selection._fitness import mutant_fitness
from ..selection._regime import SIGNIFICANT, Regime
from ..selection._value_tests import pace

_DISTINCT = 0.02  # of the scale: a neutral mutant this far off makes the strategy weak
_ON_THE_WAY = 0.2, 0.05  # shares of the way to the best mutant
_LONG = 4  # times the shortest window: one that is worth compiling another length for


class Mutant(NamedTuple):
    phenotype: Phenotype
    fitness: Scalar
    error: Scalar


class Invaders(NamedTuple):
    best: Mutant  # a resident, if none invades
    found: Array
    tied: Array  # some distant mutant is neutral
    on_the_way: Array  # mutants between the resident and the best one invade too


def find_invaders(
    c: Community,
    block: Block,
    x: Traits,
    regime: Regime,
    leftover: Traits,
    band: Array,
    along: Array,
    fall: Scalar,
) -> Invaders:
    """Search one species' mutants. `fall` is a downward curvature at the resident, or zero."""
    residents, leftover = block.by_trait(x), block.by_trait(leftover)
    scale = block.by_trait(c.space.scale(x))[:, :1]
    band = band + 10 * regime.exact * largest(largest(leftover * scale))

    def explore(here: Window, leftover: Traits, scale: Traits, band: Array, line: Array) -> Any:
        """Give the top peak and the best distant one; and whether any distinct one is neutral."""
        y, fitness = find_peaks(here, block, leftover, line)
        gaps = nearest_resident(block.by_trait(here.x), scale, y)[1]
        # One window's noise makes a small peak beside the resident, which may hide a real one.
        chosen = [xp.argmax(f, axis=0) for f in (fitness, xp.where(gaps > NEAR, fitness, -np.inf))]
        tied = ((gaps > _DISTINCT) & (xp.abs(fitness) < band)).any(axis=0)
        return xp.stack([pick(y, k) for k in chosen], axis=1), tied

    nothing = np.zeros((block.width, 2, 1)), False
    given = leftover, scale, band, None if along is None else block.by_trait(along)
    # A short window shows where the peaks are. They are then measured on long ones.
    shortest = season_factor(c, regime.dt)
    rough = regime.but(factor=xp.where(regime.factor > _LONG * shortest, shortest, regime.factor))
    peaks, tied = rough.on_one_window(c, x, explore, given, nothing)
    top = peaks[:, :1]
    parent = pick(residents, nearest_resident(residents, scale, top)[0][0])[:, None]
    probes = concatenate([peaks, *[parent + share * (top - parent) for share in _ON_THE_WAY]], 1)
    value, error = mutant_fitness(c, block, probes, x, regime, DEFAULT_WINDOWS)
    value = value - leftover_at(block, residents, scale, leftover, probes)[0]
    sure = xp.where(xp.isnan(value), -np.inf, value - SIGNIFICANT * error)
    found, winner = (sure[:2] > band).any(axis=0), xp.argmax(sure[:2], axis=0)
    fitness = [xp.where(found, pick(v, winner), 0.0) for v in (value, error)]
    # On an open orbit, a distant mutant whose fitness is within its error of zero is a tie.
    # That is no news of one that lies on the resident's own peak.
    gaps, doubt = nearest_resident(residents, scale, peaks)[1], band + SIGNIFICANT * error[:2]
    distinct = (gaps > NEAR) & ((fall == 0) | (fall * gaps**2 / 2 > 3 * doubt))
    level = xp.abs(value[:2]) < doubt
    tied = tied | ((distinct & level).any(axis=0) & ~regime.exact)
    best = Mutant(xp.where(found, pick(probes, winner), parent[:, 0]), *fitness)
    smooth = not block.discrete.any()
    return Invaders(best, found, tied, found & (sure[2:] > 0).all(axis=0) & smooth)


class Neighbours(NamedTuple):
    mutants: Phenotypes
    allowed: Array
    fitness: Array
    invades: Array


def invading_neighbours(c: Community, block: Block, x: Traits, regime: Regime) -> Neighbours:
    """Measure the steps of one in each integer trait, and say which of them win."""
    mutants, allowed = neighbours(c, block, x)
    fitness, error = mutant_fitness(c, block, mutants, x, regime, DEFAULT_WINDOWS)
    band = regime.accuracy(c).neutral * pace(c, regime) + SIGNIFICANT * error
    return Neighbours(mutants, allowed, fitness, allowed & (fitness > band))
