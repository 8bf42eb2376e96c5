"""A scalar root inside a bracket, for models that solve for a behaviour in every generation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_ACCURACY = 1e-12  # of the bracket's width
_MAX_STEPS = 100  # bisection alone needs 40
_UNROLLED = 3  # in a batch a step outside the loop costs half as much, and most roots need three


class _Bracket(NamedTuple):
    z: Array
    low: Array
    high: Array
    error: Array
    steps: Array

    def unfinished(self) -> Array:
        return (self.error > _ACCURACY) & (self.steps < _MAX_STEPS)


def falling_root(
    equation: Callable[[Array], Array],
    low: ArrayLike,
    high: ArrayLike,
    guess: ArrayLike | None = None,
    *,
    tolerance: float = 0.0,
) -> Array:
    """Find where a decreasing function of one number is zero, for use inside a model.

    Newton's method, which bisects whenever a step leaves the bracket. The root is accurate to about
    1e-12 of the bracket's width, and its derivatives are those of the implicit function theorem.

    Args:
        equation: The function. It may use anything that the model is given.
        low: Where it is positive.
        high: Where it is negative. If it does not fall through zero between them, the root is NaN.
        guess: Where to start; by default in the middle.
        tolerance: A value that counts as zero, for a function that can be nearly flat.
    """
    ends = jax.lax.stop_gradient((jnp.asarray(low, dtype=float), jnp.asarray(high, dtype=float)))
    width = ends[1] - ends[0]

    def solve(equation: Callable[[Array], Array], start: Array) -> Array:
        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def improve(b: _Bracket) -> _Bracket:
            value, slope = jax.jvp(equation, (b.z,), (jnp.ones_like(b.z),))
            low, high = jnp.where(value > 0, b.z, b.low), jnp.where(value > 0, b.high, b.z)
            newton, zero = b.z - value / slope, jnp.abs(value) <= tolerance
            inside = (newton >= low) & (newton <= high)
            # Newton's error is the square of its step; bisection's is the width of the bracket.
            step, bracketed = (newton - b.z) * (1 / width), (high - low) * (1 / width)
            error = jnp.where(inside, step**2, bracketed)
            unbracketed = ~inside & ((low == ends[0]) | (high == ends[1])) & (error <= _ACCURACY)
            z = jnp.where(inside, newton, jnp.where(zero, b.z, (low + high) / 2))
            z = jnp.where((unbracketed & ~zero) | jnp.isnan(value), jnp.nan, z)
            return _Bracket(z, low, high, jnp.where(zero | jnp.isnan(z), 0.0, error), b.steps + 1)

        bracket = _Bracket(start, *ends, jnp.ones(()), jnp.zeros(()))
        for _ in range(_UNROLLED):
            bracket = improve(bracket)
        return jax.lax.while_loop(_Bracket.unfinished, improve, bracket).z

    start = ends[0] + width / 2 if guess is None else jnp.clip(jax.lax.stop_gradient(guess), *ends)
    return jax.lax.custom_root(equation, start, solve, lambda linear, y: y / linear(jnp.ones(())))
