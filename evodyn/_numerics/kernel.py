"""Compilation, and small helpers for pytrees inside compiled code."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


_disk: Any = None


def use_disk_cache(cache: Any) -> None:
    global _disk
    _disk = cache


def kernel(function: F) -> F:
    """Compile a function. Arrays are traced; anything else is part of the compiled program.

    Outside jit the results are NumPy arrays, because every slice of a JAX array is compiled too.
    """
    jitted = eqx.filter_jit(function)
    loaded: dict[Any, Any] = {}

    def from_disk(args: tuple[Any, ...]) -> Any:
        leaves, tree = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        key = tree, tuple((a.shape, str(a.dtype)) if eqx.is_array(a) else a for a in leaves)

        def make() -> tuple[Any, Any]:
            skeleton = []

            def flat(*traced: Array) -> list[Array]:
                given = iter(traced)
                out = function(*tree.unflatten([next(given) if eqx.is_array(a) else a for a in leaves]))
                skeleton.append(jax.tree.map(lambda v: ... if eqx.is_array(v) else v, out))
                return [leaf for leaf in jax.tree.leaves(out) if eqx.is_array(leaf)]

            return jax.jit(flat).lower(*arrays).compile(), skeleton[0]

        if key not in loaded:
            described = re.sub(r" at 0x[0-9a-f]+", "", f"{function.__module__}.{function.__name__} {key}")
            loaded[key] = _disk.fetch(described, make)
        executable, skeleton = loaded[key]
        results = iter(executable(*arrays))
        return jax.tree.map(lambda v: next(results) if v is ... else v, skeleton)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_traced(args) or under_trace():
            return jitted(*args)
        out = jitted(*args) if _disk is None else from_disk(args)
        return jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, out)

    return call  # type: ignore[return-value]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_trace() -> bool:
    """Whether the caller is inside jit, vmap or grad, even with arguments that are not traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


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
