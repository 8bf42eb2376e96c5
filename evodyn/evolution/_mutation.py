"""Random mutants, and which of them is the next to escape drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._engine.kernels import kernel
from .._engine.lanes import concatenate, pick, total, xp
from .._numerics.linear_algebra import symmetric_eigenpairs
from .._types import Array, Densities, Phenotypes, Scalar, Traits
from ..model.community._community import Community
from ..model.community._equations import Equations
from ..model.community._layout import Block
from ..model.environment._noise import MUTATION, stream
from ..model.traits._constraints import constraint_on
from ..selection._fitness import mutant_fitness
from ..selection._regime import Regime

_DRAWS, _DRAWS_IN_NOISE = 32, 8  # tried at once; most are lost to drift
_MEDIAN_DEVIATE = 0.67  # a normal draw exceeds this in half of all mutants, which then step by one


@kernel
def first_keys(_: Equations, seed: Array, replicate: Array) -> Array:
    return jax.random.key_data(jax.random.fold_in(stream(seed, MUTATION), replicate))


class _Draws(NamedTuple):
    key: Array  # for the next round
    parents: Array
    deviates: Array
    survival: Array
    waits: Array


@kernel
def _drawn(equations: Equations, key: Array, draws: int) -> _Draws:
    key, now = jax.random.split(jax.random.wrap_key_data(key))
    keys, shape = jax.random.split(now, 4), equations.layout.morph_of_trait.shape
    parents, survival = (jax.random.uniform(keys[k], (draws,)) for k in (0, 2))
    deviates = jax.vmap(lambda key: jax.random.normal(key, shape))(jax.random.split(keys[1], draws))
    waits = jnp.cumsum(jax.random.exponential(keys[3], (draws,)))
    return _Draws(jax.random.key_data(key), parents, deviates.T, survival, waits)


class Invader(NamedTuple):
    found: Array
    wait: Scalar
    parent: Array  # among all morphs of the community
    traits: Traits  # at every morph of the parent's species
    key: Array


def next_invader(
    c: Community, x: Traits, regime: Regime, mean: Densities, key: Array, size: Scalar
) -> Invader:
    """Draw one round of mutants, and find the first that escapes drift."""
    drawn = _drawn(c.equations, key, _DRAWS_IN_NOISE if c.definition.noise else _DRAWS)
    mutable = {k: (space.variance > 0).any(axis=0) for k, space in c.space.species.items()}
    abundance = concatenate([total(b.by_stage(mean)) * mutable.get(b.name, 0) for b in c.layout])
    parents = total(drawn.parents * total(abundance) > xp.cumsum(abundance, axis=0)[:, None])

    mutants, fitness = [], 0.0
    for block in c.layout.with_traits:
        own = parents - c.layout.morph_of_trait[block.first_trait]
        parent = xp.clip(own, 0, block.morphs - 1)
        mutants.append(_mutate(c, block, x, parent, drawn.deviates, size))
        value = mutant_fitness(c, block, mutants[-1], x, regime, 1)[0]
        fitness = xp.where((own >= 0) & (own < block.morphs), value, fitness)

    # Haldane's 2s, saturating. With a rate of 1 / size^2 the mean path is the canonical equation.
    survives = drawn.survival < -xp.expm1(-2 * fitness)
    found = survives.any(axis=0)
    first = xp.where(found, xp.argmax(survives, axis=0), len(survives) - 1)
    pairs = zip(c.layout.with_traits, mutants, strict=True)
    everywhere = [xp.repeat(pick(y, first)[:, None], b.morphs, axis=1) for b, y in pairs]
    wait = pick(drawn.waits, first) * size**2 / total(abundance)
    return Invader(found, wait, pick(parents, first), c.layout.join(everywhere), drawn.key)


def _mutate(
    c: Community, block: Block, x: Traits, parents: Array, deviates: Array, size: Scalar
) -> Phenotypes:
    space = c.space.species[block.name]
    y = xp.take_along_axis(block.by_trait(x), parents[None], axis=1)
    deviate = xp.take_along_axis(block.by_trait(deviates), parents[None, None], axis=1)[:, 0]
    step = xp.sqrt(space.variance) * deviate
    if space.covariance is not None:
        values, vectors = symmetric_eigenpairs(space.matrix[:, :, 0])
        root = vectors * xp.sqrt(xp.maximum(values, 0))
        step = xp.where(space.heritable, (root[:, :, None] * deviate).sum(axis=1), step)
    leaps = xp.abs(deviate) > _MEDIAN_DEVIATE
    return space.mutate(y, size * step, leaps, constraint_on(c, block, x))
