"""One generation, leap or event in a finite population, inside a kernel.

Identical individuals are one *clone*, so the cost follows the number of phenotypes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY, choose, first_true
from .._engine.vector_math import with_quick_exp
from .._numerics import sampling
from .._numerics.sampling import keys_for, subkey
from .._status import Status
from .._types import Array, Scalar
from ..ecology._densities import CEILING
from ..ecology._flow import EquationsAt, below_floor
from ..model.community._community import Community
from ..model.community._equations import Equations
from ..model.community._layout import Block
from ..model.environment._calendar import Calendar
from ..model.environment._noise import Noise, at_time, equations_at, remembered
from ..model.traits._constraints import constraint_on
from ._vital_rates import Assemblage, Population, Vital, fault_in

MAX_COUNT = 1e15  # whole numbers are exact in floating point up to here
_MUTANTS_AT_ONCE = 16
_OVERSHOOT = 1.5  # a leap that proves this much too long is taken again
_USUAL_SHARE = 0.01  # of its start: a density without traits is not followed closely far below it
_SHORTEST_LEAP = 1e-12  # of the time so far
# Butcher's tables. Where time matters the ends are sampled too, since a stop may be a pulse's peak.
_MIDPOINT = np.array([[0, 0], [0.5, 0], [0, 1]])
_KUTTA = np.array([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0], [1 / 6, 2 / 3, 1 / 6]])
_TERMS = 4  # of the exponential's series, for a species with stages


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


def _vital(assemblage: Assemblage, name: str) -> Vital:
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


def _turn(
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


def _at_once(c: Community, equations: Equations, replicate: Replicate, size: Scalar) -> Replicate:
    """Take a generation, or an event."""
    assemblage = Assemblage(equations, populations(replicate, size))
    vitals = {name: _vital(assemblage, name) for name in replicate.clones}
    others = {k: below_floor(v, assemblage.change_of(k)) for k, v in replicate.others.items()}
    faults = [fault_in(vitals[k], v.counts > 0, False) for k, v in replicate.clones.items()]
    return _turn(c, assemblage, replicate, vitals, faults, others, size)


def generation(c: Community, replicate: Replicate, scale: Scale, _: Scalar) -> Replicate:
    now = equations_at(c, replicate.t, replicate.memory)
    after = _at_once(c, now, replicate, scale.size)
    return after._replace(t=replicate.t + 1, memory=remembered(now.environment, replicate.memory))


def _own_dynamics(assemblage: Assemblage, name: str) -> tuple[Array, Array]:
    """Give the rates of a species without traits, and how each responds to its own density."""
    own = assemblage.populations[name]

    def rates(densities: Array) -> Array:
        among = assemblage.with_population(name, own._replace(densities=densities[None]))
        return below_floor(densities, among.change_of(name)[0])

    n = own.densities[0]
    return rates(n), jnp.minimum(jnp.diagonal(jax.jacfwd(rates)(n)), 0.0)


class _Rates(NamedTuple):
    """Of a flow, at one moment."""

    vitals: dict[str, Vital]
    others: dict[str, Array]
    speed: Scalar  # the most events per individual, in a unit of time


def _rates(c: Community, replicate: Replicate, assemblage: Assemblage, leap: Scalar) -> _Rates:
    vitals, others, speeds = {}, {}, []
    for name, clones in replicate.clones.items():
        growth, births = vitals[name] = _vital(assemblage, name)
        assert births is not None
        turnover = jnp.abs(births).sum(axis=1) + jnp.abs(jnp.diagonal(growth - births, 0, 1, 2))
        speeds.append(jnp.where(clones.counts.any(axis=1, keepdims=True), turnover, 0.0).max())
    for name, own in replicate.others.items():
        others[name], damping = _own_dynamics(assemblage, name)
        usual = own.sum() + _USUAL_SHARE * c.n0[c.layout[name].density_span].sum()
        usual = jnp.where(usual > 0, usual, c.n0.max())
        speeds.append((jnp.abs(others[name]) / usual + leap * damping).max())
    return _Rates(vitals, others, jnp.array(speeds).max())


def _combined(weights: Array, values: Array) -> Array:
    return jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)


def _mean_rates(
    c: Community, replicate: Replicate, scale: Scale, at: EquationsAt, length: Scalar
) -> _Rates:
    """Average the rates over a leap, along its expected path, by a Runge-Kutta rule.

    Rates from one moment would leave an error that adds up over the seasons. `at` takes a share
    of the leap.
    """
    start = populations(replicate, scale.size)
    rule = _MIDPOINT if not c.definition.timed else _KUTTA

    def stage(slopes: dict[str, Array], row: tuple[Array, ...]) -> tuple[Any, _Rates]:
        k, share, weights = row
        moved = {name: length * _combined(weights, v) for name, v in slopes.items()}
        now = {
            name: v._replace(densities=jnp.maximum(v.densities + moved[name], 0.0))
            for name, v in start.items()
        }
        found = _rates(c, replicate, Assemblage(at(share), now), scale.leap)
        changes = found.others | {
            name: jnp.where(
                now[name].densities[:, None] > 0, v.growth * now[name].densities[:, None], 0.0
            ).sum(axis=2)
            for name, v in found.vitals.items()
        }
        return {name: v.at[k].set(changes[name]) for name, v in slopes.items()}, found

    count = len(rule) - 1
    blank = {name: jnp.zeros((count, *v.densities.shape)) for name, v in start.items()}
    found = jax.lax.scan(stage, blank, (np.arange(count), rule[:-1].sum(axis=1), rule[:-1]))[1]
    mean = jax.tree.map(lambda v: _combined(rule[-1], v), found)
    return mean._replace(speed=found.speed.max())


def _over_a_leap(vital: Vital, length: Scalar) -> Vital:
    """Turn rates into chances of survival and numbers of young, whose means are exact."""

    def exponential(rates: Array) -> Array:
        if rates.shape[1] == 1:
            return jnp.exp(length * rates)
        series = units = np.eye(rates.shape[1])
        for k in range(_TERMS, 0, -1):
            series = units + jnp.einsum("cij,cjk->cik", length * rates / k, series + 0 * rates)
        return series

    growth, survival = exponential(vital.growth), jnp.maximum(exponential(vital.parts[0]), 0.0)
    survival /= jnp.maximum(survival.sum(axis=1, keepdims=True), 1.0)
    births = jnp.maximum(growth - survival, 0.0)
    return Vital(survival + births, births)


def leap(c: Community, replicate: Replicate, scale: Scale, end: Scalar) -> Replicate:
    """Take a tau-leap with binomial deaths. A species without traits follows its rates."""
    calendar, t = Calendar.of(c), replicate.t
    stop, longest = calendar.horizon(t, c.definition.noise is not None)
    stop = jnp.where(stop < end - calendar.resolution(end), stop, end)
    longest = jnp.minimum(longest, np.inf if calendar.period is None else scale.leap * c.period)
    arrival = jnp.minimum(t + jnp.minimum(replicate.leap, longest), stop)
    length, drawn = arrival - t, equations_at(c, (t + arrival) / 2, replicate.memory)
    margin = jnp.minimum(2 * calendar.resolution(arrival), length / 2)  # from a switch at an end

    def at(share: Scalar) -> Equations:
        return at_time(drawn, t + jnp.clip(share * length, margin, length - margin))

    rates, now = _mean_rates(c, replicate, scale, at, length), at(1.0)
    speed = rates.speed

    def taken() -> Replicate:
        assemblage = Assemblage(now, populations(replicate, scale.size))
        vitals = {name: _over_a_leap(vital, length) for name, vital in rates.vitals.items()}
        faults = [
            fault_in(rates.vitals[k], v.counts > 0, True) for k, v in replicate.clones.items()
        ]
        others = {
            k: jnp.maximum(v + length * rates.others[k], 0.0) for k, v in replicate.others.items()
        }
        after = _turn(c, assemblage, replicate, vitals, faults, others, scale.size)
        for event, due in zip(now.events, calendar.due(t, arrival), strict=True):
            jump = functools.partial(_at_once, c, at_time(event, due), size=scale.size)
            after = jax.lax.cond(due < np.inf, jump, lambda same: same, after)
        whole = jnp.floor(arrival + calendar.resolution(arrival)) > jnp.floor((t + arrival) / 2)
        memory = choose(whole, remembered(drawn.environment, replicate.memory), replicate.memory)
        return after._replace(t=arrival, memory=memory)

    after = jax.lax.cond(length * speed > _OVERSHOOT * scale.leap, lambda: replicate, taken)
    following = jnp.minimum(scale.leap / (speed + TINY), 2 * jnp.maximum(length, replicate.leap))
    following = jnp.where(after.t > t, following, jnp.maximum(following, length / 4))
    stuck = (following < _SHORTEST_LEAP * t + TINY) & (after.code == Status.PENDING)
    return after._replace(leap=following, code=jnp.where(stuck, Status.DIVERGED, after.code))
