"""Logs and powers from plain arithmetic.

XLA's CPU backend calls the C library for these one number at a time, at up to twenty times the
cost of its own vectorised exp. These stay within a few rounding errors of it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .special import polynomial

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)


def _twice_atanh(s: Array) -> Array:
    return 2 * s + s**3 * polynomial(s * s, [2 / (2 * k + 3) for k in range(9)])


def log(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    atanh = _twice_atanh((mantissa - 1) / (mantissa + 1))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + atanh, edge)


def log1p(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.25, _twice_atanh(x / (2 + x)), log(1 + x))


def power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, jnp.exp(y * log(jnp.abs(x))))
    whole, odd = jnp.floor(y) == y, jnp.abs(y - 2 * jnp.floor(y / 2)) == 1
    undefined = (x < 0) & (x > -jnp.inf) & ~whole
    return jnp.where(undefined, jnp.nan, jnp.where(jnp.signbit(x) & odd, -size, size))
