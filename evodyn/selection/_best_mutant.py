"""The fittest mutant anywhere in a species' trait space, by multistart ascent.

Candidates need values only. The best of each stratum then climbs, so that a low, distant peak is
not crowded out by the resident's neighbours.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import concatenate, largest, total, xp
from .._numerics.rprop import Rprop, stride
from .._types import Array, Phenotypes, Scalar
from ..ecology._orbit import Window
from ..model.community._layout import Block
from ..model.traits._constraints import constraint_on, obeys
from ._candidates import PER_STRATUM, REACH, integer_phenotypes, on_a_line, scatter
from ._fitness import growth_rates, resident_rate

_MAX_STEPS = 100
_FIRST_STEP = 0.02
_ROUNDING = 1e-15  # of fitness
_FLAT = 1e-13  # the gain from a step of one scale, below which there is nowhere to climb to
_FINEST_STEP = 1e-9  # rounding hides a peak's place within the root of its own size
# A climber that has closed in this far, and can gain only this share of its deficit, gives up.
_CLOSED_IN, _HOPELESS = 5e-3, 0.01
NEAR = 0.1  # of the scale; nearer mutants share the resident's leftover gradient
_MET = 0.02  # of the scale
_HOME = 5e-3  # of the scale; a loser this close to a resident is only finding it again


class Landscape(NamedTuple):
    """Fitness for one species' mutants, on one window of the orbit."""

    window: Window
    scale: Array
    # The gradient that a rounding or sampling error in the residents leaves. It is taken out.
    leftover: Phenotypes
    baseline: Scalar


class Peaks(NamedTuple):
    phenotypes: Phenotypes
    fitness: Array


def nearest_resident(residents: Phenotypes, scale: Array, mutants: Phenotypes) -> tuple[Any, Any]:
    """Find each mutant's nearest resident, and how far off it is."""
    gaps = (xp.abs(mutants[:, None] - residents[:, :, None]) / scale[:, None]).max(axis=0)
    return xp.argmax(-gaps, axis=0), gaps.min(axis=0)


def leftover_at(
    block: Block, residents: Phenotypes, scale: Array, leftover: Phenotypes, mutants: Phenotypes
) -> tuple[Array, Phenotypes]:
    """Give what the leftover gradient adds to the mutants' fitness, and to its gradient."""
    if block.morphs > 1:
        parent, gap = nearest_resident(residents, scale, mutants)
        residents = xp.take_along_axis(residents, parent[None], axis=1)
        leftover = xp.take_along_axis(leftover, parent[None], axis=1)
        leftover = xp.where(gap < NEAR, leftover, 0.0)
    return total(leftover * (mutants - residents)), leftover


def _fitness(
    land: Landscape, block: Block, mutants: Phenotypes, slopes: bool, wanted: Array | None = None
) -> tuple[Array, Phenotypes | None]:
    """Give fitness, which is minus infinity where a mutant is not allowed or the model fails."""
    c, x = land.window[:2]
    value, gradient = growth_rates(land.window, block, mutants, slopes, wanted)
    added, leftover = leftover_at(block, block.by_trait(x), land.scale, land.leftover, mutants)
    value = value - land.baseline - added
    value = xp.where(obeys(c, block, mutants, x) & ~xp.isnan(value), value, -np.inf)
    return value, gradient - leftover if slopes else None


def find_peaks(window: Window, block: Block, leftover: Phenotypes, along: Array | None) -> Peaks:
    """Give the ends of the climbs, and then every combination of the integer traits.

    `along` a line through the residents there is no need to climb, and all candidates are given.
    """
    c, x, window = window.c, window.x, window._replace(start=None)  # a rough fitness will do
    scale = block.by_trait(c.space.scale(x))[:, :1]
    land = Landscape(window, scale, leftover * window.orbit.closed, resident_rate(window, block))
    if along is not None:
        candidates = on_a_line(c, block, x, along)
        return Peaks(candidates, _fitness(land, block, candidates, False)[0])
    found = []
    if not block.discrete.all():
        candidates = scatter(c, block, x, scale)
        strata = candidates.shape[1] // PER_STRATUM
        fitness = _fitness(land, block, candidates, False)[0].reshape(strata, PER_STRATUM, -1)
        best = xp.argmax(fitness, axis=1) + PER_STRATUM * np.arange(strata)[:, None]
        found.append(_climb(land, block, xp.take_along_axis(candidates, best[None], axis=1)))
    if (listed := integer_phenotypes(c, block, x)) is not None:
        found.append(Peaks(listed, _fitness(land, block, listed, False)[0]))
    return Peaks(*[concatenate(list(parts), axis=-2) for parts in zip(*found, strict=True)])


class _Climb(NamedTuple):
    y: Phenotypes
    rprop: Rprop
    best: Peaks
    climbing: Array
    count: Array


def _climb(land: Landscape, block: Block, starts: Phenotypes) -> Peaks:
    everyone = np.ones((starts.shape[1], 1), dtype=bool)
    rprop = Rprop.begin(_FIRST_STEP + 0 * starts)
    first = _Climb(starts, rprop, Peaks(starts, -np.inf * everyone), everyone, 0)

    def unfinished(s: _Climb) -> Array:
        return s.climbing.any(axis=0) & (s.count < _MAX_STEPS)

    return iterate(functools.partial(_step, block), unfinished, (land,), first).best


def _step(block: Block, land: Landscape, s: _Climb) -> _Climb:
    (c, x), y = land.window[:2], s.y
    space, layout = c.space.species[block.name], block.alone
    value, gradient = _fitness(land, block, space.inside(y), True, s.climbing)
    better = s.climbing & (value >= s.best.fitness - _ROUNDING)
    best = Peaks(xp.where(better, y, s.best.phenotypes), xp.where(better, value, s.best.fitness))

    direction = layout.above_simplex_means(xp.where(space.heritable, gradient, 0.0), y)
    blocked = ((y <= space.low) & (direction < 0)) | ((y >= space.high) & (direction > 0))
    pull = direction = xp.where(blocked | xp.isnan(direction), 0.0, direction)
    if constraint := constraint_on(c, block, x):
        direction = space.allowed(space.respond(direction), y, constraint)
    rprop = s.rprop.towards(direction)
    climbing = s.climbing & _worth_climbing(land, block, y, value, pull, rprop.sizes)

    if block.stages or not land.window.orbit.at_rest:  # every step is costly
        climbing &= ~_outdone(y, best.fitness, land.scale)

    moved = layout.normalised(
        stride(y, rprop.step, space.low, space.high, space.origin, land.scale)
    )
    centre = block.by_trait(x)[:, :1]
    moved = xp.clip(moved, centre - REACH * land.scale, centre + REACH * land.scale)
    moved = space.project(moved, constraint) if constraint else moved
    moved = xp.where(space.heritable & climbing, moved, y)
    return _Climb(moved, rprop, best, climbing, s.count + 1)


def _outdone(y: Phenotypes, fitness: Array, scale: Array) -> Array:
    """Say which climbers have met a fitter one, and so are on the same peak."""
    met = (xp.abs(y[:, :, None] - y[:, None]) < _MET * scale[:, None]).all(axis=0)
    return (met & (fitness[:, None] > fitness)).any(axis=0)


def _worth_climbing(
    land: Landscape, block: Block, y: Phenotypes, value: Array, pull: Phenotypes, sizes: Array
) -> Array:
    origin = land.window.c.space.species[block.name].origin
    gains = xp.abs(pull) * xp.maximum(xp.abs(y - origin), land.scale)
    longest = largest(xp.where(pull != 0, sizes, 0.0))
    hopeless = (longest < _CLOSED_IN) & (total(gains * sizes) < -_HOPELESS * value)
    gap = nearest_resident(block.by_trait(land.window.x), land.scale, y)[1]
    finest = xp.where(land.window.orbit.closed, _FINEST_STEP, _CLOSED_IN / 10)
    lost = (value < 0) & (hopeless | (gap < _HOME))
    return (total(gains) > _FLAT) & (longest > finest) & ~lost
