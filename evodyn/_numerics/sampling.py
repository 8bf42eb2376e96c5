"""Exact Poisson, binomial and multinomial draws for a vector of clones, inside a kernel.

jax.random has these, but draws a whole new vector of bits in every pass of its loops. Here each
entry has a SplitMix64 stream of its own, so a draw does not depend on the vector's length either.
Small means are drawn by inversion, and others by Hormann's (1993) transformed rejection.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import xp
from .._engine.vector_math import log, log1p
from .._types import Array, Function

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SMALL_MEAN = 10  # the rejection methods hold from here on
_MOST_BY_INVERSION = 64  # the chance of more is below rounding error


def subkey(key: Array, number: Any) -> Array:
    z = key + _GOLDEN * xp.asarray(number + 1).astype(np.uint64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def keys_for(key: Array, shape: tuple[int, ...]) -> Array:
    return subkey(key, jnp.arange(np.prod(shape, dtype=int)).reshape(shape))


def uniform(keys: Array) -> Array:
    """Draw numbers strictly between zero and one."""
    return ((keys >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52


def normal(keys: Array) -> Array:
    return np.sqrt(2) * jax.lax.erf_inv(2 * uniform(keys) - 1)


def running_sum(values: Array) -> Array:
    """Sum in a loop, which compiles and runs sooner than `cumsum` on a CPU."""
    return jax.lax.scan(lambda so_far, v: (so_far + v,) * 2, jnp.zeros((), values.dtype), values)[1]


def _by_inversion(keys: Array, first: Array, ratio: Callable[[Array], Array]) -> Array:
    """Draw by inversion, from the chance of zero and the ratio of that of k + 1 to that of k."""

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, left, chance, count = state
        chance = chance * ratio(k)
        return k + 1, left - chance, chance, count + ((left > 0) & (chance > 0))

    start = jnp.zeros(()), uniform(keys) - first, first, jnp.zeros_like(first)
    end = jax.lax.while_loop(lambda s: (s[1].max() > 0) & (s[0] < _MOST_BY_INVERSION), climb, start)
    return end[3]


def _by_rejection(
    keys: Array, wanted: Array, hat: tuple[Array, ...], log_chance: Function
) -> Array:
    a, b, centre, height = hat

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = state
        u, v = uniform(subkey(keys, number)) - 0.5, uniform(subkey(keys, number + 1))
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + centre)
        accepted = (k >= 0) & (log(v * height / (a / edge**2 + b)) <= log_chance(k))
        return number + 2, jnp.where((found < 0) & accepted, k, found)

    start = jnp.zeros((), dtype=int), jnp.where(wanted, -1.0, 0.0)
    return jax.lax.while_loop(lambda state: state[1].min() < 0, attempt, start)[1]


def _stirling_tail(k: Array) -> Array:
    """Give what Stirling's formula at k + 1 leaves of log k!."""
    z = 1 / (k + 1)
    return z * (1 / 12 - z * z * (1 / 360 - z * z / 1260))


def poisson(keys: Array, mean: Array) -> Array:
    """Draw Poisson numbers, whose means must be finite."""
    large = mean >= _SMALL_MEAN
    few, many = jnp.where(large, 0.0, mean), jnp.where(large, mean, _SMALL_MEAN)
    b = 0.931 + 2.53 * jnp.sqrt(many)
    hat = -0.059 + 0.02483 * b, b, many + 0.43, 1.1239 + 1.1328 / (b - 3.4)

    def log_chance(k: Array) -> Array:
        gap = many - k - 1
        return k * log1p(gap / (k + 1)) - gap - log(2 * np.pi * (k + 1)) / 2 - _stirling_tail(k)

    small = _by_inversion(keys, jnp.exp(-few), lambda k: few * (1 / (k + 1)))
    return small + _by_rejection(keys, large, hat, log_chance)


def binomial(keys: Array, count: Array, chance: Array) -> Array:
    rarer = jnp.clip(jnp.minimum(chance, 1 - chance), 0.0, 0.5)
    large = count * rarer >= _SMALL_MEAN
    few = jnp.where(large, 0.0, count)
    odds = rarer / (1 - rarer)
    none = jnp.exp(few * log1p(-rarer))
    small = _by_inversion(keys, none, lambda k: (few - k) * odds * (1 / (k + 1)))

    n, p = jnp.where(large, count, 2 * _SMALL_MEAN), jnp.where(large, rarer, 0.5)
    spread, mode, r = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p), p / (1 - p)
    b = 1.15 + 2.53 * spread
    hat = -0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5, (2.83 + 5.1 / b) * spread
    fixed = (mode + 0.5) * log((mode + 1) / (r * (n - mode + 1)))
    fixed += _stirling_tail(mode) + _stirling_tail(n - mode)

    def log_chance(k: Array) -> Array:
        """Give the log of a number's chance, relative to that of the mode."""
        own = (n + 1) * log1p((k - mode) / (n - k + 1)) + (k + 0.5) * log(r * (n - k + 1) / (k + 1))
        return jnp.where(k > n, -np.inf, fixed + own - _stirling_tail(k) - _stirling_tail(n - k))

    found = small + _by_rejection(keys, large, hat, log_chance)
    return jnp.where(chance > 0.5, count - found, found)


def multinomial(key: Array, count: Array, weights: Array) -> Array:
    """Draw by halving: every entry of a group makes the same draw of the group's left half."""
    places, sums = jnp.arange(len(weights)), jnp.append(0.0, running_sum(weights))
    levels = max(len(weights) - 1, 1).bit_length()

    def halve(done: Array, counts: Array) -> Array:
        level = levels - 1 - done
        first = places >> (level + 1) << (level + 1)
        low, middle, high = (jnp.take(sums, first + (k << level), mode="clip") for k in range(3))
        share = jnp.where(high > low, (middle - low) / (high - low), 0.0)
        left = binomial(subkey(subkey(key, level), first), counts, share)
        return jnp.where(places < first + (1 << level), left, counts - left)

    return jax.lax.fori_loop(0, levels, halve, jnp.full(len(weights), count, dtype=float))
