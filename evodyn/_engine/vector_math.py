"""Logs, powers and exponentials from plain arithmetic.

XLA's CPU backend calls the C library for logs and powers one number at a time, at up to twenty
times the cost of its vectorised exp. Over a large array, that exp takes half as long again as the
one here. These stay within a few rounding errors of XLA's.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.internals import Equation, bind, name_of
from .._jaxpr.interpreter import Rules, interpret

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
_LOG_TWO = 0.693147180369123816490, 1.90821492927058770002e-10  # multiples of the first are exact
_EXP_RANGE = -708.0, 709.782712893384
_LARGE = 32**2  # values; on fewer, the longer program costs more than it saves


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


def exp(x: Array) -> Array:
    k = jnp.floor(x / math.log(2) + 0.5)
    rest = x - k * _LOG_TWO[0] - k * _LOG_TWO[1]
    half = jax.lax.bitcast_convert_type((k.astype(jnp.int64) + 1022) << 52, jnp.float64)
    value = polynomial(rest, [2 / math.factorial(n) for n in range(13)]) * half
    return jnp.where(x < _EXP_RANGE[0], 0.0, jnp.where(x > _EXP_RANGE[1], jnp.inf, value))


def power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, jnp.exp(y * log(jnp.abs(x))))
    whole, odd = jnp.floor(y) == y, jnp.abs(y - 2 * jnp.floor(y / 2)) == 1
    undefined = (x < 0) & (x > -jnp.inf) & ~whole
    return jnp.where(undefined, jnp.nan, jnp.where(jnp.signbit(x) & odd, -size, size))


def polynomial(u: Array, coefficients: list[float]) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    total = coefficients[-1] * u + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * u + coefficient
    return total


class _QuickExp(Rules[Any]):
    def constant(self, value: Any, aval: Any) -> Any:
        return value

    def apply(self, equation: Equation, args: list[Any], in_model: bool) -> list[Any]:
        large = name_of(equation) == "exp" and np.size(args[0]) >= _LARGE
        return [exp(*args)] if large and args[0].dtype == np.float64 else bind(equation, args)


def with_quick_exp(function: Callable[[], Any]) -> Any:
    """Run a function with this `exp` on large arrays, which are most of a pairwise model's time."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), interpret(program, _QuickExp(), []))
