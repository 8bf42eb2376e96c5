"""Testing a strategy by values of fitness alone, which share no derivative with the search.

Mutants lie on both sides of each morph, at distances a factor of ten apart.
"""

from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import column, concatenate, total, xp
from .._fields import Variables
from .._types import Array, Phenotypes, Traits
from ..ecology._orbit import Window
from ..model.community._community import Community
from ..model.community._layout import Block, Layout
from ..model.traits._constraints import allowed, constraint_on, obeys
from ._fitness import gradient_on, growth_rates
from ._regime import Regime

DISTANCES = 10.0 ** np.arange(-7, -1)  # in scales
_FURTHEST = 0.3
_CLEAR_OF_BLUR = 30  # a blurred optimum is off its kink by about the blur
_MOST_AXES, _OBLIQUE = 16, 8  # with more traits than the first, so many directions stand in


class Probes(NamedTuple):
    """Of one species. The mutants' axes are distance, side, direction and morph."""

    resident: Array  # the fitness of each morph
    mutants: Phenotypes
    fitness: Array  # NaN where a mutant is not allowed
    gain: Array  # over its morph, less what an error in the residents' traits accounts for


Evidence = dict[str, Probes]


def _axes(block: Block) -> np.ndarray:
    if block.width <= _MOST_AXES:
        return np.eye(block.width)
    return np.random.default_rng(0).uniform(-1, 1, (block.width, _OBLIQUE))


def _shape(block: Block) -> tuple[int, ...]:
    return len(DISTANCES), 2, _axes(block).shape[1] + 2, block.morphs


def no_evidence(layout: Layout) -> Evidence:
    def blank(block: Block) -> Probes:
        shapes = (block.morphs,), (block.width, *_shape(block)), _shape(block), _shape(block)
        return Probes(*[np.broadcast_to(np.nan, (*shape, 1)) for shape in shapes])

    return {block.name: blank(block) for block in layout.with_traits}


def net_selection(c: Community, n: Array, x: Traits, gradient: Traits) -> Traits:
    """Give the part of a gradient that bounds, simplexes and constraints do not take up."""
    c, free = c.uncorrelated(), c.space.free(n)
    response = allowed(c, c.space.respond(xp.where(free, gradient, 0.0)), x)
    return xp.where(free, response / c.space.variance, 0.0)


def gather(
    c: Community, x: Traits, regime: Regime, leftover: Traits, suspects: Any, axes: bool = True
) -> Evidence:
    """Measure fitness along two directions that the verdicts rest on, and along the traits' `axes`.

    `leftover` is the gradient that is left. If NaN, or on an open orbit, the window's is used.
    """

    def on_window(here: Window, leftover: Traits, suspects: list[Traits], axes: bool) -> Evidence:
        unknown = xp.isnan(leftover).any(axis=0) | ~here.orbit.closed
        leftover = when(unknown, _own_leftover, (here,), leftover)
        mutants = {b: _mutants(here, b, suspects, axes) for b in c.layout.with_traits}
        return {b.name: _probe(here, b, leftover, y) for b, y in mutants.items()}

    blank = no_evidence(c.layout)
    return regime.on_one_window(c.uncorrelated(), x, on_window, (leftover, suspects, axes), blank)


def _own_leftover(here: Window) -> Traits:
    return net_selection(here.c, here.orbit.n[0], here.x, gradient_on(here))


def _mutants(here: Window, block: Block, suspects: list[Traits], axes: bool) -> Phenotypes:
    c, x = here.c, here.x
    space, y = c.space.species[block.name], block.by_trait(x)
    units = axes * _axes(block)[..., None, None] * block.by_trait(c.space.scale(x))[:, None]
    if block.width > _MOST_AXES:  # a trait that is pressed to its bound would mask the others
        spared = column(np.arange(_OBLIQUE) > 0, y)
        units = xp.where(block.by_trait(c.space.on_bound(x))[:, None] & spared, 0.0, units)
    more = [block.by_trait(v)[:, None] for v in suspects]
    directions = xp.nan_to_num(concatenate([units, *more], axis=1)) * space.heritable[:, None]
    distances = DISTANCES[:, None] * xp.maximum(1, _CLEAR_OF_BLUR * c.blur / DISTANCES[0])
    steps = xp.minimum(distances, _FURTHEST)[:, None] * np.array([[-1], [1]])
    moved = y[:, None, None, None] + steps[:, :, None, None] * directions[:, None, None]
    moved = moved.reshape(block.width, -1, moved.shape[-1])
    moved = block.alone.normalised(xp.minimum(xp.maximum(moved, space.low), space.high))
    constraint = constraint_on(c, block, x)
    return space.project(moved, constraint) if constraint else moved


def _probe(here: Window, block: Block, leftover: Traits, mutants: Phenotypes) -> Probes:
    c, x = here.c, here.x
    y, shape = block.by_trait(x), (*_shape(block), -1)
    values = growth_rates(here, block, concatenate([y, mutants], axis=1))[0]
    resident, fitness = values[: block.morphs], values[block.morphs :]
    fitness = xp.where(obeys(c, block, mutants, x), fitness, np.nan).reshape(shape)
    mutants = mutants.reshape(block.width, *shape)
    own, leftover = (v[:, None, None, None] for v in (y, block.by_trait(leftover)))
    accounted = total(xp.where(mutants == own, 0.0, leftover * (mutants - own)))
    return Probes(resident, mutants, fitness, fitness - resident - accounted)


def shown_evidence(layout: Layout, evidence: Evidence) -> dict[str, dict[str, Any]]:
    """Arrange the evidence as a result gives it, without lanes."""

    def of(block: Block, probes: Probes) -> dict[str, Any]:
        batch = probes.resident.shape[:-1]
        mutants = probes.mutants.reshape(*batch, block.width, -1).swapaxes(-1, -2)
        named, fitness = block.named(mutants), probes.fitness.reshape(*batch, -1)
        return {"resident_fitness": probes.resident, "mutants": named, "fitness": fitness}

    return {name: of(layout[name], probes) for name, probes in evidence.items()}


def evidence_variables(evidence: Evidence) -> Variables:
    """Give the least neutral resident, and the fittest mutant at each distance and side."""
    variables: Variables = {}
    for name, probes in evidence.items():
        best = np.fmax.reduce(np.asarray(probes.fitness), axis=(-2, -1))
        resident = np.asarray(probes.resident)
        worst = np.take_along_axis(resident, np.abs(resident).argmax(-1)[..., None], -1)[..., 0]
        variables[f"{name}_resident_fitness"] = ((), worst)
        variables[f"{name}_nearby_fitness"] = (("distance", "side"), best)
    return variables
