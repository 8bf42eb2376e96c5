"""One leap of a finite population in continuous time, inside a kernel."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY, choose
from .._status import Status
from .._types import Array, Scalar
from ..ecology._flow import EquationsAt, below_floor
from ..model.community._community import Community
from ..model.community._equations import Equations
from ..model.environment._calendar import Calendar
from ..model.environment._noise import at_time, equations_at, remembered
from ._life_cycle import Replicate, Scale, at_once, populations, take_turn, vital_of
from ._vital_rates import Assemblage, Vital, fault_in

_OVERSHOOT = 1.5  # a leap that proves this much too long is taken again
_USUAL_SHARE = 0.01  # of its start: a density without traits is not followed closely far below it
_SHORTEST_LEAP = 1e-12  # of the time so far
# Butcher's tables. Where time matters the ends are sampled too, since a stop may be a pulse's peak.
_MIDPOINT = np.array([[0, 0], [0.5, 0], [0, 1]])
_KUTTA = np.array([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0], [1 / 6, 2 / 3, 1 / 6]])
_TERMS = 4  # of the exponential's series, for a species with stages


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
        growth, births = vitals[name] = vital_of(assemblage, name)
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
        after = take_turn(c, assemblage, replicate, vitals, faults, others, scale.size)
        for event, due in zip(now.events, calendar.due(t, arrival), strict=True):
            jump = functools.partial(at_once, c, at_time(event, due), size=scale.size)
            after = jax.lax.cond(due < np.inf, jump, lambda same: same, after)
        whole = jnp.floor(arrival + calendar.resolution(arrival)) > jnp.floor((t + arrival) / 2)
        memory = choose(whole, remembered(drawn.environment, replicate.memory), replicate.memory)
        return after._replace(t=arrival, memory=memory)

    after = jax.lax.cond(length * speed > _OVERSHOOT * scale.leap, lambda: replicate, taken)
    following = jnp.minimum(scale.leap / (speed + TINY), 2 * jnp.maximum(length, replicate.leap))
    following = jnp.where(after.t > t, following, jnp.maximum(following, length / 4))
    stuck = (following < _SHORTEST_LEAP * t + TINY) & (after.code == Status.PENDING)
    return after._replace(leap=following, code=jnp.where(stuck, Status.DIVERGED, after.code))
