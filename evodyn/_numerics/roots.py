"""A scalar root inside a bracket, for models that solve for a behaviour in every generation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

Equation = Callable[[Array, Any], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def falling_root(equation: Equation, args: Any, low: Array, high: Array, guess: Array) -> Array:
    """Where a decreasing `equation(z, args)` is zero, given that this lies between the bounds.

    Newton's method, which bisects whenever a step leaves the bracket. optimistix has Newton and
    bisection but not the two together, and bisection alone takes ten times the steps.
    """

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, low, high, _, count = state
        value, slope = jax.jvp(lambda z: equation(z, args), (z,), (jnp.ones_like(z),))
        low, high = jnp.where(value > 0, z, low), jnp.where(value > 0, high, z)
        newton = z - value / slope
        inside = (newton >= low) & (newton <= high)
        # Newton's error is the square of its step; bisection's is the width of the bracket.
        error = jnp.where(inside, (newton - z) ** 2, high - low)
        return jnp.where(inside, newton, (low + high) / 2), low, high, error, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[3] > 1e-16) & (state[4] < 100)

    start = (jnp.clip(guess, low, high), low, high, jnp.asarray(high - low), jnp.zeros(()))
    return jax.lax.while_loop(unfinished, improve, start)[0]


@falling_root.defjvp
def _implicit_derivative(equation: Equation, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = falling_root(equation, *primals)
    _, by_args = jax.jvp(lambda args: equation(root, args), primals[:1], tangents[:1])
    _, slope = jax.jvp(lambda z: equation(z, primals[0]), (root,), (jnp.ones_like(root),))
    return root, -by_args / slope
