"""Tracing by leaves alone. JAX's caches keep the structure of a pytree, which may hold a model."""

from typing import Any

import jax

from .._types import Function


def trace(function: Function, *args: Any) -> tuple[Any, Any]:
    """Give a function's program, and the shapes of its result."""
    (leaves, tree), trees = jax.tree.flatten(args), []

    def of_leaves(leaves: list[Any]) -> list[Any]:
        trees.append(jax.tree.structure(result := function(*jax.tree.unflatten(tree, leaves))))
        return jax.tree.leaves(result)

    program, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(leaves)
    return program, jax.tree.unflatten(trees[0], shapes)
