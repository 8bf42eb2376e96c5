"""The model kernels at fixed densities: all that the algorithms at equilibrium know of a model.

Each compiled function has a plain one beside it, which is the one to call.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.drivers import when
from ..._engine.kernels import kernel
from ..._engine.lanes import xp
from ..._numerics.autodiff import over_rows, value_and_gradient, value_and_jacobian
from ..._types import Array, Densities, Function, Phenotype, Phenotypes, Scalar, Traits
from ._community import Community
from ._equations import Equations, each
from ._layout import Block
from ._padding import padded, trim

_FORWARD_INPUTS = 12  # with more, a gradient is worth taking in reverse mode
_FUSED = 8  # arrays smaller than this are not kept in memory
_MUTANTS_AT_ONCE = 32
_MUTANT_VALUES = 2**16  # fewer are taken at once if their matrices would hold more than this

Weights = tuple[Array, ...] | None  # left and right eigenvectors, for a species with stages

State = tuple[Densities, Traits]

_rates = kernel(Equations.rates)
_rates_and_jacobian = kernel(lambda e, n, x: value_and_jacobian(lambda n: e.rates(n, x), n, e.size))
_rates_by_traits = kernel(lambda e, n, x: value_and_jacobian(lambda x: e.rates(n, x), x, e.size)[1])
_mean_payoff = kernel(lambda e, species, n, x: e.mean_payoff(e.layout[species], n, x))


def rates(c: Community, n: Densities, x: Traits) -> Densities:
    """Give the next densities, or dn/dt."""
    return trim(c, _rates(c.equations, *padded(c, n, x)), "n")


def rates_and_jacobian(c: Community, n: Densities, x: Traits) -> tuple[Densities, Array]:
    """Give the rates, and their derivatives by the densities."""
    value, jacobian = _rates_and_jacobian(c.equations, *padded(c, n, x))
    return trim(c, value, "n"), trim(c, jacobian, "nn")


def mean_payoff(c: Community, block: Block, n: Densities, x: Traits) -> Scalar:
    return _mean_payoff(c.equations, block.name, *padded(c, n, x))


# Mutants


def log_growth(equations: Equations, growth: Array) -> Array:
    """Turn a growth factor or a per-capita rate into fitness."""
    return growth if equations.definition.continuous else xp.log(xp.where(growth < 0, 0.0, growth))


def _fitness(
    equations: Equations, block: Block, y: Phenotype, weights: Weights, n: Densities, x: Traits
) -> Scalar:
    """Give fitness. With stages, u'Av has the value and slopes of the dominant eigenvalue."""
    growth = equations.growth(block, y, n, x)
    if weights is not None:
        growth = jnp.sum(weights[0] * jnp.sum(growth * weights[1], axis=1))
    return log_growth(equations, growth)


def mutants_at_once(block: Block) -> int:
    return int(np.clip(_MUTANT_VALUES // math.prod(block.stages) ** 2, 1, _MUTANTS_AT_ONCE))


@kernel
def _growth(equations: Equations, species: str, mutants: Array, n: Densities, x: Traits) -> Array:
    block = equations.layout[species]
    growth = jnp.moveaxis(each(lambda y: equations.growth(block, y, n, x), mutants.T), 0, -1)
    return growth if block.stages else log_growth(equations, growth)


def mutant_growth(c: Community, block: Block, mutants: Array, n: Densities, x: Traits) -> Array:
    """Give the mutants' fitness or, with stages, their projection matrices."""
    return _growth(c.equations, block.name, mutants, *padded(c, n, x))


@kernel
def _pairwise(equations: Equations, species: str, mutants: Phenotypes, n: Array, x: Array) -> Array:
    def against(residents: tuple[Densities, Traits]) -> Array:
        block = equations.layout[species]
        growth = each(lambda y: equations.growth(block, y, *residents), mutants.T)
        return log_growth(equations, growth)

    return over_rows(against, (n.T, x.T), mutants.shape[1] * (equations.size // _FUSED))


def pairwise_fitness(c: Community, block: Block, mutants: Array, n: Densities, x: Traits) -> Array:
    """Give the fitness of mutants without stages, where lanes differ only in their residents."""
    single = c.batched(False).equations
    return _pairwise(single, block.name, mutants, n[..., None], x[..., None])[..., 0].T


@kernel
def _slopes(
    equations: Equations, species: str, mutants: Array, weights: Weights, at: State, reverse: bool
) -> tuple[Array, Array]:
    def one(y: Phenotype, *weights: Array) -> tuple[Array, Array]:
        def fitness(y: Phenotype) -> Scalar:
            return _fitness(equations, equations.layout[species], y, weights or None, *at)

        return value_and_gradient(fitness, y, reverse, equations.size)

    value, gradient = each(one, *[part.T for part in (mutants, *(weights or ()))])
    return value, gradient.T


def mutant_slopes(
    c: Community, block: Block, mutants: Phenotypes, weights: Weights, n: Densities, x: Traits
) -> tuple[Array, Phenotypes]:
    """Give the mutants' fitness, and its gradient."""
    arguments = (c.equations, block.name, mutants, weights, padded(c, n, x))
    return _reverse_if_sound(_slopes, arguments, block.width > _FORWARD_INPUTS)


def _reverse_if_sound(compiled: Function, arguments: tuple[Any, ...], reverse: bool) -> Any:
    """Use reverse mode, unless it finds a NaN, as it can in the unused branch of a `where`.

    The first result is a value of fitness, and the others are its derivatives.
    """
    found = compiled(*arguments, reverse)
    if not reverse:
        return found
    value, *slopes = jax.tree.leaves(found)
    sums = functools.reduce(xp.add, [v.sum(axis=tuple(range(v.ndim - 2))) for v in slopes])
    spoilt = (xp.isfinite(value) & xp.isnan(sums)).any(axis=0)
    return when(spoilt, compiled, (*arguments, False), found)


# Residents


class Curvature(NamedTuple):
    """Fitness near each resident of a species. Arrays end in (traits, morphs)."""

    fitness: Array  # (morphs,)
    gradient: Phenotypes
    by_mutant: Array  # the derivatives of the gradient, on a first axis
    by_densities: Array
    by_residents: Array
    by_weights: Weights


@kernel
def _curvature(
    equations: Equations,
    species: str,
    mutants: Phenotypes,
    weights: Weights,
    turning: Weights,
    state: State,
    reverse: bool,
) -> Curvature:
    block = equations.layout[species]

    def of_morph(y: Phenotype, *vectors: Array) -> tuple[Array, ...]:
        def fitness(inputs: tuple[Array, ...]) -> Scalar:
            y, n, x, *weights = inputs
            return _fitness(equations, block, y, tuple(weights) or None, n, x)

        def slopes(y: Phenotype, *weights: Array) -> tuple[Scalar, tuple[Array, ...]]:
            return value_and_gradient(fitness, (y, *state, *weights), reverse, equations.size)

        def along(direction: tuple[Array, ...]) -> tuple[Array, ...]:
            (value, gradient), (_, rows) = jax.jvp(slopes, (y, *vectors[:2]), direction)
            return value, gradient[0], *rows

        # As one of the mutant's traits changes, its eigenvectors turn with it.
        value, gradient, *rows = over_rows(along, (np.eye(len(y)), *vectors[2:]), equations.size)
        return value[0], gradient[0], *rows

    vectors = [part.T for part in (*(weights or ()), *(turning or ()))]
    parts = [part.T for part in each(of_morph, mutants.T, *vectors)]
    return Curvature(parts[0], parts[1], parts[2], parts[3], parts[4], tuple(parts[5:]) or None)


def curvature(
    c: Community, block: Block, y: Array, weights: Weights, turning: Weights, n: Array, x: Traits
) -> Curvature:
    """Differentiate at a mutant `y` of each morph, given how the eigenvectors are `turning`."""
    places = np.arange(c.equations.layout[block.name].morphs)
    places *= places < block.morphs
    by_place = jax.tree.map(lambda v: v[..., places, :], (y, weights, turning))
    arguments = (c.equations, block.name, *by_place, state := padded(c, n, x))
    # In a batch the time is in the kernel, where forward mode twice takes three times as long.
    reverse = c.equations.in_batch or block.width + sum(map(len, state)) > _FORWARD_INPUTS
    found = _reverse_if_sound(_curvature, arguments, reverse)
    if len(places) > block.morphs:
        found = jax.tree.map(lambda v: v[..., : block.morphs, :], found)
    by_densities, by_residents = trim(c, found.by_densities, "n"), trim(c, found.by_residents, "x")
    return found._replace(by_densities=by_densities, by_residents=by_residents)


def rates_by_traits(c: Community, n: Densities, x: Traits) -> Array:
    """Give the derivatives of the rates by the residents' traits."""
    return trim(c, _rates_by_traits(c.equations, *padded(c, n, x)), "nx")
