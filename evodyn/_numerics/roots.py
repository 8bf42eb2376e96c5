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

    Its terms should be of order one. This is Newton's method, which bisects whenever a step leaves
    the bracket. optimistix has each but not both, and bisection alone takes ten times the steps.
    """

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, low, high, _, count = state
        value, slope = jax.jvp(lambda z: equation(z, args), (z,), (jnp.ones_like(z),))
        low, high = jnp.where(value > 0, z, low), jnp.where(value > 0, high, z)
        newton = z - value / slope
        inside = (newton >= low) & (newton <= high)
        # Newton's error is the square of its step; bisection's is the width of the bracket.
        error = jnp.where(inside, (newton - z) ** 2, high - low)
        # Where the equation is nearly flat, rounding error would keep the steps from shrinking.
        unfinished = (error > 1e-12) & (jnp.abs(value) > 1e-15) & (count < 100)
        z = jnp.where(inside, newton, jnp.where(unfinished, (low + high) / 2, z))
        return z, low, high, unfinished, count + 1

    start = (jnp.clip(guess, low, high), low, high, jnp.array(True), jnp.zeros(()))
    # In a batch, a step outside the loop costs half as much, and most roots need three.
    return jax.lax.while_loop(lambda state: state[3], improve, improve(improve(improve(start))))[0]


@falling_root.defjvp
def _implicit_derivative(equation: Equation, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = falling_root(equation, *primals)
    _, by_args = jax.jvp(lambda args: equation(root, args), primals[:1], tangents[:1])
    _, slope = jax.jvp(lambda z: equation(z, primals[0]), (root,), (jnp.ones_like(root),))
    return root, -by_args / slope
