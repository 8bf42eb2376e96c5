"""Compilation, and small helpers for pytrees inside compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function. Arrays are traced; anything else is part of the compiled program."""
    return eqx.filter_jit(function)  # type: ignore[return-value]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choose(condition: Any, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def first_true(cases: list[tuple[Any, Any]], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, dtype=int)
    for holds, value in reversed(cases):
        code = jnp.where(holds, jnp.asarray(value, dtype=int), code)
    return code


def join(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


def largest(values: Array) -> Array:
    """The largest magnitude, with NaN counted as infinite: XLA's max may skip a NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), initial=0.0)


def value_and_jacobian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(at)
    return value, jacobian
