"""One generation or event in a finite population, inside a kernel.

Identical individuals are one *clone*, so the cost follows the number of phenotypes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY, first_true
from .._engine.vector_math import with_quick_exp
from .._numerics import sampling
from .._numerics.sampling import keys_for, subkey
from .._status import Status
from .._types import Array, Scalar
from ..ecology._densities import CEILING
from ..ecology._flow import below_floor
from ..model.community._community import Community
from ..model.community._equations import Equations
from ..model.community._layout import Block
from ..model.environment._noise import Noise, equations_at, remembered
from ..model.traits._constraints import constraint_on
from ._vital_rates import Assemblage, Population, Vital, fault_in

MAX_COUNT = 1e15  # whole numbers are exact in floating point up to here
_MUTANTS_AT_ONCE = 16


class Clones(NamedTuple):
    counts: Array  # (capacity, stages); a place with none is vacant
    traits: Array
    origin: Array  # the place of each one's ancestor at the last census


class Replicate(NamedTuple):
    """One replicate."""

    clones: dict[str, Clones]
    others: dict[str, Array]  # the densities of the species without traits
    t: Scalar
    leap: Scalar  # the next to try
    turns: Array  # taken so far
    key: Array
    memory: Noise
    lost_at: Array  # by species
    code: Array
    fault: Array  # which of `FAULTS`, and in which species
    wanted: Array  # by species with traits, the places that the next turn needs


class Scale(NamedTuple):
    size: Scalar
    leap: Scalar  # the most events that an individual can expect in one
    until_extinction: Array


def populations(replicate: Replicate, size: Scalar) -> dict[str, Population]:
    found = {name: Population(v.counts / size, v.traits) for name, v in replicate.clones.items()}
    return found | {name: Population(v, jnp.zeros((1, 0))) for name, v in replicate.others.items()}


def vital_of(assemblage: Assemblage, name: str) -> Vital:
    return with_quick_exp(lambda: assemblage.vital(name))


def _survivors(key: Array, counts: Array, survival: Array) -> Array:
    """Draw each individual's next stage or its death, as a multinomial, stage by stage."""

    def stage(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (left, chance_left), (k, chance) = state, row
        share = jnp.where(left > 0, chance / jnp.maximum(chance_left, TINY), 0.0)
        moved = sampling.binomial(keys_for(subkey(key, k), left.shape), left, share)
        return (left - moved, chance_left - chance), moved.sum(axis=1)

    rows = jnp.arange(counts.shape[1]), survival.swapaxes(0, 1)
    return jax.lax.scan(stage, (counts, jnp.ones_like(counts)), rows)[1].T


def _mutated(assemblage: Assemblage, c: Community, block: Block, key: Array, y: Array) -> Array:
    assert c.mutation is not None
    space, step = c.space.species[block.name], c.mutation.step[block.name]
    step = step * sampling.normal(keys_for(key, y.shape))
    all_species = c.space._replace(layout=assemblage.equations.layout)
    among = c._replace(equations=assemblage.equations, space=all_species)
    constraint = constraint_on(among, among.layout[block.name], _living_traits(assemblage))
    return space.mutate(y.T, step.T, True, constraint).T


def _living_traits(assemblage: Assemblage) -> Array:
    """Fill vacant places with living traits, since a constraint sees no densities."""
    parts = []
    for block in assemblage.equations.layout:
        densities, traits = assemblage.populations[block.name]
        weight = densities.sum(axis=1, keepdims=True)
        parts.append(jnp.where(weight > 0, traits, traits[jnp.argmax(weight)]).ravel())
    return jnp.concatenate(parts)


def _renewed(
    assemblage: Assemblage,
    c: Community,
    block: Block,
    key: Array,
    old: Clones,
    vital: Vital,
    size: Any,
) -> tuple[Clones, Array]:
    """Apply survival, births and mutation. Also give the number of places that these need."""
    assert c.mutation is not None
    (survival, births), rate = vital.parts, c.mutation.rate[block.name]
    counts = jnp.zeros_like(old.counts)
    counts = counts if vital.births is None else _survivors(subkey(key, 0), old.counts, survival)
    expected = jnp.where(old.counts[:, None] > 0, births * old.counts[:, None], 0.0).sum(axis=2)
    expected = jnp.clip(jnp.nan_to_num(expected), 0.0, 2 * MAX_COUNT)
    reach = sampling.running_sum(expected.ravel())
    if c.definition.is_game:
        newborn = (size - counts.sum()) * (reach[-1] > 0)
        mutants = sampling.binomial(subkey(key, 1), newborn, rate)
        counts += sampling.multinomial(subkey(key, 2), newborn - mutants, expected[:, 0])[:, None]
    else:
        means = jnp.append(rate * reach[-1], (1 - rate) * expected.ravel())
        drawn = sampling.poisson(keys_for(subkey(key, 1), means.shape), means)
        mutants, counts = drawn[0], counts + drawn[1:].reshape(counts.shape)

    vacancies = sampling.running_sum((counts.sum(axis=1) == 0) * 1.0)

    def settle(state: tuple[Array, Clones]) -> tuple[Array, Clones]:
        """Put some more mutants in the next vacant places."""
        numbers, new = state[0] + np.arange(_MUTANTS_AT_ONCE), state[1]
        places = jnp.searchsorted(vacancies, numbers + 1.0)
        places = jnp.where(numbers < mutants, places, len(counts))
        lots = sampling.uniform(subkey(subkey(key, 3), numbers)) * reach[-1]
        drawn = jnp.minimum(jnp.searchsorted(reach, lots), len(reach) - 1)
        parent, stage = jnp.divmod(drawn, counts.shape[1])
        own_key = subkey(subkey(key, 4), state[0])
        traits = _mutated(assemblage, c, block, own_key, old.traits[parent])
        return state[0] + _MUTANTS_AT_ONCE, Clones(
            new.counts.at[places, stage].set(1.0, mode="drop"),
            new.traits.at[places].set(traits, mode="drop"),
            new.origin.at[places].set(old.origin[parent], mode="drop"),
        )

    start = jnp.zeros((), dtype=int), old._replace(counts=counts)
    placed = jnp.minimum(mutants, vacancies[-1])
    new = jax.lax.while_loop(lambda state: state[0] < placed, settle, start)[1]
    return new, len(counts) - vacancies[-1] + mutants


def take_turn(
    c: Community,
    assemblage: Assemblage,
    replicate: Replicate,
    vitals: Any,
    faults: list[Array],
    others: Any,
    size: Scalar,
) -> Replicate:
    """Take a turn, from each species' chances and the next densities of those without traits."""
    clones, wanted, finite = {}, [], jnp.array(True)
    for k, block in enumerate(c.layout.with_traits):
        old, vital = replicate.clones[block.name], vitals[block.name]
        key = subkey(subkey(replicate.key, replicate.turns), k)
        clones[block.name], places = _renewed(assemblage, c, block, key, old, vital, size)
        wanted.append(places)

        finite &= jnp.isfinite(jnp.where(old.counts[:, None] > 0, sum(vital.parts), 0.0)).all()
    threshold, culprit = c.definition.extinction, jnp.argmax(jnp.array(faults) > 0)
    others = {name: jnp.where(jnp.abs(v).sum() < threshold, 0.0, v) for name, v in others.items()}
    densities = jnp.concatenate([jnp.zeros(1), *[v.ravel() for v in others.values()]])
    most = jnp.array([v.counts.max() for v in clones.values()]).max()
    endings = [
        (~finite | jnp.isnan(densities).any(), Status.NON_FINITE),
        (jnp.array(faults).any(), Status.INVALID_RATES),
        ((most > MAX_COUNT) | (densities.max() > CEILING), Status.DIVERGED),
        (densities.min() < 0, Status.NEGATIVE_DENSITY),
    ]
    pending, turns = replicate.code == Status.PENDING, replicate.turns + 1
    code = jnp.where(pending, first_true(endings, Status.PENDING), replicate.code)
    fault = jnp.where(pending, jnp.array([jnp.array(faults)[culprit], culprit]), replicate.fault)
    after = replicate._replace(clones=clones, others=others, turns=turns, code=code, fault=fault)
    return after._replace(wanted=jnp.maximum(replicate.wanted, jnp.array(wanted)))


def at_once(c: Community, equations: Equations, replicate: Replicate, size: Scalar) -> Replicate:
    """Take a generation, or an event."""
    assemblage = Assemblage(equations, populations(replicate, size))
    vitals = {name: vital_of(assemblage, name) for name in replicate.clones}
    others = {k: below_floor(v, assemblage.change_of(k)) for k, v in replicate.others.items()}
    faults = [fault_in(vitals[k], v.counts > 0, False) for k, v in replicate.clones.items()]
    return take_turn(c, assemblage, replicate, vitals, faults, others, size)


def generation(c: Community, replicate: Replicate, scale: Scale, _: Scalar) -> Replicate:
    now = equations_at(c, replicate.t, replicate.memory)
    after = at_once(c, now, replicate, scale.size)
    return after._replace(t=replicate.t + 1, memory=remembered(now.environment, replicate.memory))
