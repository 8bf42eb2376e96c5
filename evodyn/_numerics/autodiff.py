"""Derivatives inside kernels.

Forward mode is the default. It passes through a while loop in the user's model, and does not pick
up a NaN from the unused branch of a `where`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._types import Array, Function, T

_VALUES_AT_ONCE = 2**22  # 32 MiB for each intermediate array
NO_DERIVATIVE = NotImplementedError, TypeError, ValueError  # the ways in which JAX says so


def over_rows(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Map over rows, in batches that fit in memory if each row needs arrays of this size."""
    count = len(jax.tree.leaves(rows)[0])
    if count * size <= _VALUES_AT_ONCE:
        return jax.vmap(function)(rows)
    # A batch that divides the rows leaves no remainder to compile separately.
    batch = next(k for k in range(max(_VALUES_AT_ONCE // size, 1), 0, -1) if count % k == 0)
    return jax.lax.map(function, rows, batch_size=batch)


def value_and_jacobian(function: Function, at: Array, size: int = 1) -> tuple[Array, Array]:
    """Differentiate in forward mode. `size` is that of the function's largest array."""
    if len(at) * size <= _VALUES_AT_ONCE:
        jacobian, value = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(at)
        return value, jacobian
    value, linear = jax.linearize(function, at)
    return value, jnp.moveaxis(over_rows(linear, jnp.eye(len(at)), size), 0, -1)


def value_and_gradient(function: Function, at: T, reverse: bool, size: int = 1) -> tuple[Array, T]:
    """Differentiate by some vectors, in reverse mode if that is asked for and possible."""
    if reverse:
        try:
            return jax.value_and_grad(function)(at)
        except (ValueError, NotImplementedError):
            pass  # a while loop, or a rule that cannot be transposed
    flat, unflatten = ravel_pytree(at)
    value, gradient = value_and_jacobian(lambda flat: function(unflatten(flat)), flat, size)
    return value, unflatten(gradient)
