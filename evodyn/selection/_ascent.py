"""Steps uphill that suit any trait space and any units."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

_AT_BOUND = 1e-12


def optimiser() -> Any:
    """Rprop uses only the sign of a gradient, so weak and strong selection move alike."""
    import optax

    return optax.scale_by_rprop(1.0, min_step_size=1e-14, max_step_size=1.0)


def begin(first_steps: Array) -> Any:
    return optimiser().init(first_steps)._replace(step_sizes=first_steps)


def propose(state: Any, direction: Array) -> tuple[Array, Any]:
    _, state = optimiser().update(jnp.sign(direction), state)
    # The update that optax returns lags a step behind; its state has the current one.
    return state.prev_updates, state


def uphill(gradient: Array, y: Array, sums: Any) -> Array:
    """On a simplex, a share grows if its gradient beats the mean, as in replicator dynamics."""
    for row in sums:
        gradient -= row * jnp.sum(jnp.where(row > 0, y * gradient, 0.0))
    return gradient


def stride(y: Array, step: Array, low: Array, high: Array, scale: Array, sums: Any) -> Array:
    """Move by `step` on a logit, log or asinh scale, as the trait has two bounds, one or none.

    Shares of 1e-8 and of 0.5 then move at the same relative speed, and no step crosses a bound.
    """
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    below = jnp.where((y <= low) & (step > 0), 1e-4 * scale, y - low)
    above = jnp.where((y >= high) & (step < 0), 1e-4 * scale, high - y)
    factor = jnp.exp(step)
    between = low + (high - low) * below * factor / (below * factor + above)
    unbounded = y + step * jnp.sqrt(y**2 + scale**2)
    moved = jnp.where(
        has_low,
        jnp.where(has_high, between, low + below * factor),
        jnp.where(has_high, high - above / factor, unbounded),
    )
    moved = jnp.where((step < 0) & (moved - low < _AT_BOUND * scale), low, moved)
    moved = jnp.where((step > 0) & (high - moved < _AT_BOUND * scale), high, moved)
    return normalise(jnp.where((step == 0) | (low == high), y, moved), sums)


def normalise(y: Array, sums: Any) -> Array:
    for row in sums:
        y = jnp.where(row > 0, y / jnp.sum(row * y), y)
    return y
