"""The model kernels that run the populations: a stretch of orbit, with what is measured on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import largest
from .._numerics.compiling import hot_kernel, kernel
from .._numerics.linear import orthonormalise
from .._types import Array, Densities, Scalar, Traits
from ..model._clock import Noise, at_time
from ..model._equations import Equations
from ..model._readings import observed
from ._chart import offset
from ._densities import healthy
from ._step import advance, advance_with_tangents

WINDOW = 3600  # legs; most simple fractions of a season then end on a sample
MAX_EXPONENTS = 4
_CACHED_VALUES = 2**17
_REVIVAL = 1e-140  # of a direction that a superstable step has wiped out


@kernel
def generations(
    equations: Equations, n: Densities, x: Traits, count: Array
) -> tuple[Densities, Densities]:
    """The densities some generations later, and their sum over those generations."""

    def generation(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, so_far = state
        n = jnp.where(healthy(n), advance(equations, n, x, 0.0, 1.0, False)[0], n)
        return n, so_far + n

    return jax.lax.fori_loop(0, count, generation, (n, jnp.zeros_like(n)))


def first_tangents(size: int) -> np.ndarray:
    """Orthonormal rows in no special direction."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, min(size, MAX_EXPONENTS))))[0].T


def lanes_at_once(n: Densities) -> int:
    """As many windows of orbit as stay in the cache."""
    return max(_CACHED_VALUES // (WINDOW * len(n)), 1)


class Stretch(NamedTuple):
    n: Densities  # at its end
    reached: Array
    samples: Array  # (legs, densities)
    tangents: Any = None
    stretching: Any = None  # of each tangent, in each leg


@hot_kernel
def stretch_with_tangents(
    equations: Equations,
    n: Densities,
    tangents: Array,
    x: Traits,
    t: Scalar,
    dt: Scalar,
    noise: Noise,
    stiff: bool,
) -> Stretch:
    """One window, with the QR method for Lyapunov exponents (Benettin et al. 1980)."""

    def leg(state: tuple[Array, ...], now: tuple[Array, Noise]) -> tuple[Any, Any]:
        (n, tangents, reached), (k, drawn) = state, now
        alive, here = healthy(n) & reached, at_time(equations, t, drawn)
        new, pushed, ok = advance_with_tangents(here, n, tangents, x, t + k * dt, dt * alive, stiff)
        tangents, stretching = orthonormalise(pushed + _REVIVAL * first_tangents(len(n)))
        return (jnp.where(alive, new, n), tangents, reached & (ok | ~alive)), (n, stretching)

    start = (n, tangents, jnp.array(True))
    (n, tangents, reached), seen = jax.lax.scan(leg, start, (jnp.arange(WINDOW), noise))
    return Stretch(n, reached, seen[0], tangents, seen[1])


@hot_kernel
def stretch(
    equations: Equations, n: Densities, x: Traits, t: Scalar, dt: Scalar, noise: Noise, stiff: bool
) -> Stretch:
    """One window. In continuous time each leg is sampled in its middle."""
    parts = 2 if equations.definition.continuous else 1

    def part(state: tuple[Array, Array], now: tuple[Array, Noise]) -> tuple[Any, Densities]:
        (n, reached), (k, drawn) = state, now
        here, length = at_time(equations, t, drawn), dt / parts
        following, ok = advance(here, n, x, t + k * length, length * healthy(n), stiff)
        return (jnp.where(ok, following, jnp.nan), reached & ok), n

    moments = jnp.arange(parts * WINDOW), jax.tree.map(lambda v: jnp.repeat(v, parts, 0), noise)
    (n, reached), samples = jax.lax.scan(part, (n, jnp.array(True)), moments)
    return Stretch(n, reached, samples[parts - 1 :: parts])


class Return(NamedTuple):
    n: Densities
    reached: Array
    monodromy: Array
    least: Array  # the fewest legs that close the orbit and divide those taken


@hot_kernel
def once_round(
    equations: Equations,
    n: Densities,
    x: Traits,
    t: Scalar,
    dt: Scalar,
    legs: Array,
    stride: Array,
    closeness: Scalar,
    stiff: bool,
) -> Return:
    """The return map of a cycle whose legs are a multiple of `stride`."""

    def leg(k: Array, so_far: Return) -> Return:
        length = dt * so_far.reached
        now, tangents, ok = advance_with_tangents(
            equations, so_far.n, so_far.monodromy, x, t + k * dt, length, stiff
        )
        back = largest(offset(equations.layout, now, n)) < closeness
        back &= ((k + 1) % stride == 0) & (legs % (k + 1) == 0)
        least = jnp.where(back, jnp.minimum(so_far.least, k + 1), so_far.least)
        return Return(now, so_far.reached & ok, tangents, least)

    end = jax.lax.fori_loop(0, legs, leg, Return(n, jnp.array(True), jnp.eye(len(n)), legs))
    return end._replace(monodromy=end.monodromy.T)


@kernel
def observed_along(
    equations: Equations, samples: Array, x: Traits, times: Array, noise: Noise
) -> Array:
    return jax.vmap(lambda n, t, drawn: observed(at_time(equations, t, drawn), n, x))(
        samples, times, noise
    )
