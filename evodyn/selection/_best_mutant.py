"""The fittest mutant anywhere in a species' trait space.

A scatter of candidates covers the space and every distance from the resident. The best of each
stratum then climbs, so that a low, distant peak is not crowded out by the resident's neighbours.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics.kernel import under_trace
from .._types import Phenotype, Scalar, Traits
from ..model._community import Community
from ..model._layout import Block, Layout
from . import _ascent

MAX_INTEGER_PHENOTYPES = 100_000
_REACH = 1000  # how many times its own scale an unbounded trait is searched
_STRATA, _PER_STRATUM = 24, 16


class Peaks(NamedTuple):
    phenotypes: Array
    fitness: Array


def integer_phenotypes(c: Community, block: Block, x: Traits) -> np.ndarray | None:
    """Every combination of the integer traits, with the other traits as in the first morph."""
    whole = np.flatnonzero(block.is_kind("integer"))
    if not len(whole):
        return None
    if under_trace():
        raise InputError("Integer traits are searched value by value, so not under jit or vmap.")
    space, y = jax.device_get(c.spaces[block.name]), block.phenotypes(np.asarray(x))[0]
    ends = [(space.low[k], space.high[k]) if space.variance[k] > 0 else (y[k], y[k]) for k in whole]
    count = math.prod(high - low + 1 for low, high in ends)
    if count > MAX_INTEGER_PHENOTYPES:
        raise InputError(
            f"The integer traits of {block.name} have {count:,.0f} combinations; the limit is "
            f"{MAX_INTEGER_PHENOTYPES:,}. Narrow their bounds, or use ed.Interval."
        )
    grid = np.meshgrid(*[np.arange(low, high + 1) for low, high in ends])
    phenotypes = np.tile(y, (int(count), 1))
    phenotypes[:, whole] = np.stack([values.ravel() for values in grid], axis=1)
    return phenotypes


def find_peaks(
    c: Community,
    block: Block,
    x: Traits,
    fitness: Callable[[Phenotype], Scalar],
    listed: Array | None,
    at_rest: bool,
) -> Peaks:
    """The ends of the climbs, and then the `listed` phenotypes as they are."""
    slack = c.slack(block, x)

    def score(y: Phenotype) -> Scalar:
        value = fitness(y)
        feasible = jnp.all(slack(y) >= -1e-9) if slack else True
        return jnp.where(feasible & ~jnp.isnan(value), value, -jnp.inf)

    def scores(phenotypes: Array) -> Array:
        # On an orbit one phenotype is already thousands of evaluations.
        return jax.vmap(score)(phenotypes) if at_rest else jax.lax.map(score, phenotypes)

    found = [] if listed is None else [listed]
    if not block.is_kind("integer").all():
        strata = _STRATA
        scale = block.phenotypes(c.scale(x))[0]
        candidates = _scatter(c, block, x, scale, strata * _PER_STRATUM)
        best = jnp.argmax(scores(candidates).reshape(strata, -1), axis=1)
        starts = candidates.reshape(strata, _PER_STRATUM, -1)[jnp.arange(strata), best]
        found.insert(0, jax.vmap(lambda y: _climb(c, block, x, scale, fitness, y))(starts))
    phenotypes = jnp.concatenate(found)
    return Peaks(phenotypes, scores(phenotypes))


def _scatter(c: Community, block: Block, x: Traits, scale: Array, count: int) -> Array:
    space, width, half = c.spaces[block.name], block.width, count // 2
    rng = np.random.default_rng(0)
    parents = block.phenotypes(x)[np.arange(count) % block.morphs]
    # Half lie at every distance from a resident, ordered by side and distance.
    direction = rng.normal(size=(half, width))
    direction[:, 0] = np.abs(direction[:, 0]) * np.repeat([-1, 1], half // 2)
    direction /= np.abs(direction).max(axis=1, keepdims=True)
    near = jnp.minimum(0.1 * scale, jnp.sqrt(space.variance) + 1e-6 * scale) / 4
    far = jnp.minimum(_REACH * scale, space.high - space.low)
    level = np.tile(np.linspace(0, 1, half // 2), 2)[:, None]
    around = parents[:half] + direction * near * (far / near) ** level
    # Half fill the box, its faces included. Where there is none, they fill the neighbourhood.
    share = rng.uniform(size=(half, width))
    share[:, 0] = np.linspace(0, 1, half)
    share = np.clip(1.1 * share - 0.05, 0, 1)
    low = jnp.where(jnp.isfinite(space.low), space.low, parents[half:] - 10 * scale)
    high = jnp.where(jnp.isfinite(space.high), space.high, parents[half:] + 10 * scale)
    shares = rng.exponential(size=(half, width)) ** rng.uniform(1, 6, size=(half, 1))
    across = jnp.where(block.is_kind("simplex"), shares, low + share * (high - low))
    y = jnp.clip(jnp.concatenate([around, across]), space.low, space.high)
    y = jnp.where(block.is_kind("integer"), jnp.round(y), y)
    y = jnp.where(space.variance > 0, y + 1e-300 * block.is_kind("simplex"), parents)
    sums, slack = Layout.of([space.block]).simplex_rows, c.slack(block, x)
    y = jax.vmap(lambda y: _ascent.normalise(y, sums))(y)
    return jax.vmap(lambda y: space.project(y, slack))(y) if slack else y


def _climb(
    c: Community,
    block: Block,
    x: Traits,
    scale: Array,
    fitness: Callable[[Phenotype], Scalar],
    start: Phenotype,
) -> Phenotype:
    space, slack = c.spaces[block.name], c.slack(block, x)
    sums = Layout.of([space.block]).simplex_rows
    centre = block.phenotypes(x)[0]

    def step(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, optimiser, best, best_value = state
        gradient, value = jax.jacfwd(lambda y: (fitness(y),) * 2, has_aux=True)(space.inside(y))
        better = value >= best_value - 1e-15
        best, best_value = jnp.where(better, y, best), jnp.where(better, value, best_value)
        direction = _ascent.uphill(jnp.where(space.free, gradient, 0.0), y, sums)
        if slack:
            direction = space.allowed(space.respond(direction), y, slack)
        move, optimiser = _ascent.propose(optimiser, jnp.nan_to_num(direction))
        y = _ascent.stride(y, move, space.low, space.high, scale, sums)
        y = jnp.clip(y, centre - _REACH * scale, centre + _REACH * scale)
        y = jnp.where(space.free, space.project(y, slack) if slack else y, start)
        return y, optimiser, best, best_value

    first = (start, _ascent.begin(jnp.full_like(start, 0.02)), start, jnp.array(-jnp.inf))
    return jax.lax.fori_loop(0, 100, step, first)[2]
