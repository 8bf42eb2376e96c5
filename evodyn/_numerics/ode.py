"""Adaptive integration over one leg of time, inside a kernel.

Importing diffrax takes half as long as importing jax, which a first answer cannot spare. Here the
stages are a loop, so that the model is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Scalar
from .arrays import constant, largest, one_lane, only_lane
from .autodiff import value_and_jacobian
from .extrapolation import extrapolated_step, step_factor

Field = Callable[[Scalar, Array], Array]
Stepper = Callable[[Field, Scalar, Array, Scalar], tuple[Array, Array]]

# Dormand and Prince (1980). The last row gives the new state.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_STIFF_ORDER = 6


def dormand_prince(field: Field, t: Scalar, y: Array, h: Scalar) -> tuple[Array, Array]:
    """One step of order five, and an estimate of its error."""

    # Row k is the state for stage k, less y; the last row is the error.
    def stage(sums: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        k, time, weights = row
        return sums + weights[:, None] * (h * field(t + time * h, y + sums[k])), None

    rows = (np.arange(len(_TIMES)), _TIMES, np.vstack([_STAGES, _ERROR]).T)
    sums, _ = jax.lax.scan(stage, jnp.zeros((len(_TIMES) + 1, len(y))), rows)
    return y + sums[-2], sums[-1]


def linearly_implicit(field: Field, t: Scalar, y: Array, h: Scalar) -> tuple[Array, Array]:
    """One step for a stiff system, and an estimate of its error."""

    def with_time(change: Array) -> Array:
        return jnp.append(field(t + change[-1], y + change[:-1]), 1.0)

    slope, jacobian = value_and_jacobian(with_time, jnp.zeros(len(y) + 1))
    start = one_lane((slope, jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), h))
    each_lane = jax.vmap(with_time, -1, -1)
    best, lower = only_lane(extrapolated_step(lambda _, z: each_lane(z), (), *start, _STIFF_ORDER))
    return y + best[:-1], (best - lower)[:-1]


class Method(NamedTuple):
    step: Stepper
    order: int  # of its error estimate
    tolerance: float
    max_steps: int


# A leg that needs more explicit steps than this is stiff.
_EXPLICIT = Method(dormand_prince, 5, 1e-10, 300)
_IMPLICIT = Method(linearly_implicit, _STIFF_ORDER, 1e-9, 20_000)


class _Progress(NamedTuple):
    y: Array
    done: Scalar  # the share of the leg
    step: Scalar  # as such a share
    count: Array


def integrate(
    field: Field, y: Array, t: Scalar, dt: Scalar, atol: Array, stiff: bool
) -> tuple[Array, Array]:
    """Follow dy/dt = field(t, y) for a time `dt`. Gives the end state, and whether it was reached.

    With `stiff`, an implicit method finishes whatever the explicit one could not.
    """

    def attempt(method: Method, p: _Progress) -> _Progress:
        last = p.step >= 1 - p.done
        share = jnp.where(last, 1 - p.done, p.step)
        new, error = method.step(field, t + p.done * dt, p.y, share * dt)
        allowed = atol + method.tolerance * jnp.maximum(jnp.abs(p.y), jnp.abs(new))
        excess = constant(largest(error / allowed))
        good = excess <= 1
        done = jnp.where(good, jnp.where(last, 1.0, p.done + share), p.done)
        step = share * step_factor(excess, method.order)
        return _Progress(jnp.where(good, new, p.y), done, step, p.count + 1)

    def follow(method: Method, y: Array, done: Scalar) -> _Progress:
        return jax.lax.while_loop(
            lambda p: (p.done < 1) & (p.count < method.max_steps),
            lambda p: attempt(method, p),
            _Progress(y, done, jnp.ones(()), jnp.zeros((), dtype=int)),
        )

    end = follow(_EXPLICIT, y, jnp.where(dt == 0, 1.0, jnp.zeros(())))
    end = follow(_IMPLICIT, end.y, end.done) if stiff else end
    return end.y, end.done == 1
