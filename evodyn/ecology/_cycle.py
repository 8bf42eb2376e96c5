"""Spotting a cycle in a stretch of orbit, and polishing it by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import largest
from .._numerics.linear import log_spectral_radius, solve
from .._types import Densities, Scalar, Traits
from ..model._community import Community
from ._chart import growth_residual, move, offset
from ._step import advance_with_tangents

_NEUTRAL = 1e-6  # a multiplier this close to the unit circle decides nothing


class Cycle(NamedTuple):
    found: Array
    n: Densities
    legs: Array
    dt: Scalar
    monodromy: Array
    stable: Array
    unstable: Array


def free_running(c: Community) -> bool:
    """Whether the period is a real number that has to be solved for."""
    return c.continuous and c.definition.period is None


def spot_return(
    c: Community, x: Traits, samples: Array, dt: Scalar, stride: Array, longer_than: Scalar
) -> tuple[Array, Array, Scalar, Scalar]:
    """The first return to `samples[0]`: whether there is one, its legs and their length, and the
    distance that Newton may move without leaving for another orbit."""
    path = jax.vmap(lambda n: offset(c, n, samples[0]))(samples)
    legs = jnp.arange(len(samples))
    if not free_running(c):
        returns = (jax.vmap(largest)(path) < 1e-4) & (legs % stride == 0)
        returns &= (legs * dt > longer_than) & (legs <= len(samples) // 3)
        return returns.any(), jnp.maximum(jnp.argmax(returns), 1), dt, jnp.array(1e-2)
    amplitude = largest(path)
    height = jnp.sum(path * _heading(c, samples[0], x), axis=1)
    share = height[:-1] / (height[:-1] - height[1:])
    gap = jax.vmap(largest)(path[:-1] + share[:, None] * (path[1:] - path[:-1]))
    times = (legs[:-1] + share) * dt
    returns = (height[:-1] < 0) & (height[1:] >= 0) & (gap < 0.02 * amplitude)
    returns &= (times > 1.2 * longer_than) & (amplitude > 1e-6)
    first = jnp.argmax(returns)
    count = 6 * (first // 6 + 1)  # so that a half or a third of the period ends on a leg
    return returns.any(), count, jnp.where(returns.any(), times[first] / count, dt), 0.1 * amplitude


def _heading(c: Community, n: Densities, x: Traits) -> Array:
    return jnp.where(c.totals(n) > 0, growth_residual(c, n, x), 0.0)


def polish(c: Community, start: Cycle, x: Traits, t: Scalar, stride: Array, reach: Scalar) -> Cycle:
    """Newton on the return map, if `start.found`. The period is reduced to the least one."""
    size = len(start.n)
    identity = jnp.eye(size)
    tolerance = 1e-8 if c.continuous else 1e-10

    def once_round(cycle: Cycle) -> tuple[Densities, Array, Array]:
        def leg(k: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            n, tangents, least = state
            n, tangents, _ = advance_with_tangents(c, n, x, t + k * cycle.dt, cycle.dt, tangents)
            back = largest(offset(c, n, cycle.n)) < jnp.minimum(10 * tolerance, reach * 1e-2)
            back &= ((k + 1) % stride == 0) & (cycle.legs % (k + 1) == 0)
            return n, tangents, jnp.where(back, jnp.minimum(least, k + 1), least)

        n, tangents, least = jax.lax.fori_loop(0, cycle.legs, leg, (cycle.n, identity, cycle.legs))
        return n, tangents.T, least

    def iterate(state: tuple[Cycle, Array, Array]) -> tuple[Cycle, Array, Array]:
        cycle, _, count = state
        end, monodromy, least = once_round(cycle)
        gap, matrix = offset(c, end, cycle.n), (1 + 1e-13) * identity - monodromy
        if free_running(c):
            drift = _heading(c, end, x) * cycle.legs * cycle.dt
            phase = _heading(c, cycle.n, x)
            matrix = jnp.block([[matrix, -drift[:, None]], [phase[None], jnp.zeros((1, 1))]])
            gap = jnp.append(gap, 0.0)
        step = solve(matrix, gap)
        # On a neutral family of cycles the step is rounding error over nearly nothing.
        step = jnp.where(
            (largest(gap) < tolerance / 10) & (largest(step) > 1e3 * tolerance), 0, step
        )
        n = move(c, cycle.n, step[:size])
        dt = cycle.dt * jnp.exp(step[-1]) if free_running(c) else cycle.dt
        near = (largest(offset(c, n, start.n)) < reach) & (jnp.abs(jnp.log(dt / start.dt)) < 0.2)
        done = (largest(step) < tolerance) & (least == cycle.legs)
        return (
            cycle._replace(found=near, n=n, legs=least, dt=dt, monodromy=monodromy),
            done,
            count + 1,
        )

    cycle, done, _ = jax.lax.while_loop(
        lambda s: s[0].found & ~s[1] & (s[2] < 15), iterate, (start, jnp.array(False), jnp.array(0))
    )
    transverse = cycle.monodromy
    if free_running(c):  # remove the multiplier 1 that belongs to motion along the cycle
        along = _heading(c, cycle.n, x)
        transverse -= jnp.outer(along, along @ transverse) / jnp.sum(along**2)
    growth, found = log_spectral_radius(transverse), cycle.found & done
    stable = growth < -_NEUTRAL
    # A neutral cycle counts only if the populations were on it already.
    already = largest(offset(c, cycle.n, start.n)) < (1e-4 * reach if free_running(c) else 1e-7)
    return cycle._replace(
        found=found & (stable | ((growth < _NEUTRAL) & already)),
        stable=stable,
        unstable=found & (growth >= _NEUTRAL),
    )
