"""Functions with a removable singularity, exact in value and derivatives on both sides of it.

Each derivative has its own formula. Autodiff through a series would triple the program at every
order, and the search for an ESS takes up to three.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._engine.vector_math import polynomial
from .._jaxpr.scopes import smooth_scope

_SERIES_BELOW = 0.03
Family = Callable[[int, Array], Array]


def _quotient(numerator: Family, coefficient: Callable[[int], float], terms: int) -> Family:
    """Derive f(u) / u from the derivatives of f, and from the quotient's Taylor coefficients."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def derivative(order: int, u: Array) -> Array:
        value = numerator(0, u) / u
        for k in range(1, order + 1):
            value = (numerator(k, u) - k * value) / u
        series = [coefficient(k + order) * math.perm(k + order, order) for k in range(terms)]
        return jnp.where(jnp.abs(u) < _SERIES_BELOW, polynomial(u, series), value)

    @derivative.defjvp
    def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return compiled(order, *primals), compiled(order + 1, *primals) * tangents[0]

    compiled = jax.jit(derivative, static_argnums=0)  # traced once for each order
    return compiled


def _log_derivative(k: int, u: Array) -> Array:
    return jnp.log(1 + u) if k == 0 else -((-1) ** k) * math.factorial(k - 1) / (1 + u) ** k


_exprel = _quotient(lambda k, u: jnp.exp(u) - (k == 0), lambda k: 1 / math.factorial(k + 1), 7)
_logrel = _quotient(_log_derivative, lambda k: (-1) ** k / (k + 1), 10)


def exprel(u: ArrayLike) -> Array:
    """Compute `(exp(u) - 1) / u`, which is 1 at zero and has the right derivatives there.

    `exprel(-a * P)` is the hosts killed per attack under random search, `(1 - exp(-aP)) / aP`.
    """
    with smooth_scope():
        return _exprel(0, jnp.asarray(u, dtype=float))


def logrel(u: ArrayLike) -> Array:
    """Compute `log(1 + u) / u`, which is 1 at zero and has the right derivatives there.

    With negative binomial attacks the share that escapes is `exp(-a * P * logrel(a * P / k))`, even
    for an infinite `k`.
    """
    with smooth_scope():
        return _logrel(0, jnp.asarray(u, dtype=float))
