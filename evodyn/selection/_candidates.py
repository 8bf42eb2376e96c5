"""Trial mutants that cover a species' trait space, and every distance from its residents."""

import functools
import math

import numpy as np

from .._engine.lanes import under_trace, xp
from .._errors import InputError
from .._types import Array, Phenotypes, Traits
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.traits._constraints import constraint_on, obeys

MAX_INTEGER_PHENOTYPES = 100_000
REACH = 1000  # how many times its own scale an unbounded trait is searched
PER_STRATUM = 16
_STRATA, _FEWER_STRATA = 24, 8
_MANY_STAGES = 256  # beyond this every candidate is a costly eigenproblem, and there are fewer
_NEIGHBOURHOOD = 10  # scales, which stand in for the box of an unbounded trait
_NEAREST = 0.025, 1e-6  # of the scale: the most and the least for the closest candidates


@functools.cache
def _pattern(width: int, strata: int) -> tuple[np.ndarray, ...]:
    """Give one pattern of candidates for every search, so that no verdict depends on a seed."""
    rng, half = np.random.default_rng(0), strata * PER_STRATUM // 2
    direction = rng.normal(size=(half, width))
    direction[:, 0] = np.abs(direction[:, 0]) * np.repeat([-1, 1], half // 2)
    direction /= np.abs(direction).max(axis=1, keepdims=True)
    distance = np.tile(np.linspace(0, 1, half // 2), 2)[:, None]
    place = rng.uniform(size=(half, width))
    place[:, 0] = np.linspace(0, 1, half)
    shares = rng.exponential(size=(half, width)) ** rng.uniform(1, 6, size=(half, 1))
    parts = direction, distance, np.clip(1.1 * place - 0.05, 0, 1), shares
    return tuple(part.T[..., None] for part in parts)


def scatter(c: Community, block: Block, x: Traits, scale: Array) -> Phenotypes:
    """Scatter candidates in order, so that each stratum holds those of one region."""
    strata = _STRATA if math.prod(block.stages) <= _MANY_STAGES else _FEWER_STRATA
    direction, distance, place, shares = _pattern(block.width, strata)
    space, half = c.space.species[block.name], direction.shape[1]
    parents = block.by_trait(x)
    parents = parents[:, np.arange(half) % block.morphs] if block.morphs > 1 else parents
    # Half lie at every distance from a resident, ordered by side and distance.
    near = xp.minimum(_NEAREST[0] * scale, (xp.sqrt(space.variance) + _NEAREST[1] * scale) / 4)
    far = xp.minimum(REACH * scale, space.high - space.low)
    around = parents + direction * near * xp.exp(xp.log(far / near) * distance)
    # Half fill the box, its faces included.
    across = space.scatter(place, shares, parents, _NEIGHBOURHOOD * scale)
    y = xp.concatenate([space.snapped(around, parents), across], axis=1)
    constraint = constraint_on(c, block, x)
    return space.project(y, constraint) if constraint else y


def on_a_line(c: Community, block: Block, x: Traits, along: Phenotypes) -> Phenotypes:
    """Give mutants on both sides of each morph, at every distance in one direction."""
    steps = np.outer([-1, 1], np.geomspace(_NEAREST[0], _NEIGHBOURHOOD, PER_STRATUM)).ravel()
    space, y = c.space.species[block.name], block.by_trait(x)[:, None]
    mutants = y + along[:, None] * steps[:, None, None]
    flat = block.width, -1, mutants.shape[-1]
    return space.snapped(mutants.reshape(flat), xp.broadcast_to(y, mutants.shape).reshape(flat))


def integer_phenotypes(c: Community, block: Block, x: Traits) -> Phenotypes | None:
    """List every combination of the integer traits, with the others as in the first morph."""
    whole = np.flatnonzero(block.discrete)
    if not len(whole):
        return None
    if under_trace():
        raise InputError("Integer traits are searched value by value, so not under jit or vmap.")
    space, y = c.space.species[block.name], block.by_trait(x)[:, :1]
    low, high = (np.where(space.variance > 0, v, y)[whole].ravel() for v in (space.low, space.high))
    if (count := math.prod(high - low + 1)) > MAX_INTEGER_PHENOTYPES:
        raise InputError(
            f"The integer traits of {block.name} have {count:,.0f} combinations; the limit is "
            f"{MAX_INTEGER_PHENOTYPES:,}. Narrow their bounds, or use ed.Interval."
        )
    phenotypes = np.repeat(y, int(count), axis=1)
    grid = np.meshgrid(*[np.arange(first, last + 1) for first, last in zip(low, high, strict=True)])
    phenotypes[whole] = np.reshape(grid, (len(whole), -1, 1))
    return phenotypes


def neighbours(c: Community, block: Block, x: Traits) -> tuple[Phenotypes, Array]:
    """Move each morph by one in each integer trait, and say which of these are allowed."""
    space, units = c.space.species[block.name], np.eye(block.width)[:, block.discrete]
    steps = np.tile(np.hstack([units, -units]), block.morphs)[..., None]
    mutants = np.repeat(block.by_trait(x), 2 * units.shape[1], axis=1) + steps
    within = (mutants >= space.low) & (mutants <= space.high)
    within &= (steps == 0) | (space.variance > 0)
    mutants = np.clip(mutants, space.low, space.high)
    return mutants, within.all(axis=0) & obeys(c, block, mutants, x)
