"""The residents' orbit as weighted samples, and time averages over it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import choose, join
from .._status import AttractorKind
from .._types import Densities, Scalar, Traits
from ..model._community import Community
from ._attractor_search import WINDOW, bump
from ._regime import Regime
from ._step import advance, healthy

T = TypeVar("T")
DEFAULT_BLOCKS = 32


class Orbit(NamedTuple):
    n: Array  # (samples, densities)
    t: Array
    weight: Array
    dt: Scalar
    closed: Array

    @property
    def at_rest(self) -> bool:
        return len(self.n) == 1

    def map(self, c: Community, function: Callable[[Community, Densities], T]) -> T:
        """`function(community, densities)` at every sample."""
        if self.at_rest:
            return jax.tree.map(lambda value: value[None], function(c, self.n[0]))
        return jax.vmap(lambda n, t: function(c.at(t), n))(self.n, self.t)

    def mean(self, values: Array) -> Array:
        if self.at_rest:
            return values[0]
        weight = self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(jnp.where(weight > 0, weight * values, 0.0), axis=0)


def standing(n: Densities) -> Orbit:
    return Orbit(n[None], jnp.zeros(1), jnp.ones(1), jnp.ones(()), jnp.array(True))


def record(c: Community, x: Traits, regime: Regime) -> tuple[Orbit, Regime]:
    """One window of the orbit, and the regime at its end."""
    k = jnp.arange(WINDOW)
    dt, once_round = regime.dt, k < regime.legs
    if c.continuous:  # spread the samples over one period, each in the middle of its leg
        dt, once_round = jnp.where(regime.closed, regime.legs * dt / WINDOW, dt), k >= 0
    parts = 2 if c.continuous else 1

    def part(n: Densities, t: Scalar) -> tuple[Densities, Densities]:
        following, reached = advance(c, n, x, t, dt / parts * healthy(n))
        return jnp.where(reached, following, jnp.nan), n

    times = regime.t + jnp.arange(parts * WINDOW) * (dt / parts)
    end, samples = jax.lax.scan(part, regime.n, times)
    weight = jnp.where(regime.closed, once_round, bump((k + 0.5) / WINDOW))
    middle = slice(parts - 1, None, parts)
    orbit = Orbit(samples[middle], times[middle], weight / weight.sum(), dt, regime.closed)
    return orbit, choose(regime.closed, regime, regime.but(n=end, t=regime.t + WINDOW * dt))


def on_orbit(c: Community, x: Traits, regime: Regime, function: Callable[[Orbit], T]) -> T:
    """Apply a function to one window of the orbit."""
    if regime.at_rest:
        return function(standing(regime.n))
    return jax.lax.cond(
        regime.kind == AttractorKind.EQUILIBRIUM,
        lambda: function(standing(regime.n)),
        lambda: function(record(c, x, regime)[0]),
    )


def averaged(
    c: Community, x: Traits, regime: Regime, function: Callable[[Orbit], T], blocks: Any
) -> tuple[T, T, Regime]:
    """The mean of a function over successive windows, its standard error, and the end state.

    An equilibrium or a cycle needs one window, and has no sampling error.
    """

    def exact() -> tuple[T, T, Regime]:
        value = function(standing(regime.n))
        return value, jax.tree.map(jnp.zeros_like, value), regime

    def sampled() -> tuple[T, T, Regime]:
        def block(k: Array, state: tuple[Any, Any, Regime]) -> tuple[Any, Any, Regime]:
            mean, scatter, here = state
            orbit, here = record(c, x, here)
            value = function(orbit)
            # Welford's update, except that minus infinity (certain death) must stay what it is.
            new = jax.tree.map(
                lambda m, v: jnp.where(jnp.isfinite(m + v), m + (v - m) / (k + 1), m + v), mean, value
            )
            scatter = jax.tree.map(lambda s, v, a, b: s + (v - a) * (v - b), scatter, value, mean, new)
            return new, scatter, here

        count = jnp.where(regime.closed, 1, blocks)
        shapes = jax.eval_shape(lambda: function(standing(regime.n)))
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape), shapes)
        mean, scatter, end = jax.lax.fori_loop(0, count, block, (zeros, zeros, regime))
        pairs = jnp.maximum(count * (count - 1), 1)
        return mean, jax.tree.map(lambda s: jnp.sqrt(jnp.nan_to_num(s) / pairs), scatter), end

    if regime.at_rest:
        return exact()
    return jax.lax.cond(regime.kind == AttractorKind.EQUILIBRIUM, exact, sampled)


def readings(c: Community, n: Densities, x: Traits) -> Array:
    """Every density, trait and observable, as one vector."""
    return join([n, x, *c.observe(n, x).values()])


def split_readings(c: Community, values: Any) -> dict[str, Any]:
    """Undo `readings`, along the last axis. The keys suit `state_variables`."""
    single = jax.tree.map(lambda leaf: leaf[(0,) * (c.n0.ndim - 1)], c)
    shapes = jax.eval_shape(lambda c: list(c.observe(c.n0, c.x0).values()), single)
    first, end = len(single.n0), len(single.n0) + len(single.x0)
    parts = {"n": values[..., :first], "x": values[..., first:end], "observed": {}}
    for name, shape in zip(c.definition.observables, shapes, strict=True):
        first, end = end, end + shape.size
        parts["observed"][name] = values[..., first:end].reshape(values.shape[:-1] + shape.shape)
    return parts


class Spread(NamedTuple):
    """Of the readings over time."""

    mean: Array
    min: Array
    max: Array


def orbit_spread(c: Community, x: Traits, regime: Regime, blocks: Any) -> Spread:
    def values(orbit: Orbit) -> Array:
        return orbit.map(c, lambda now, n: readings(now, n, x))

    def extremes(orbit: Orbit) -> tuple[Array, Array]:
        return values(orbit).min(axis=0), values(orbit).max(axis=0)

    mean = averaged(c, x, regime, lambda orbit: orbit.mean(values(orbit)), blocks)[0]
    return Spread(mean.at[len(regime.n) : len(regime.n) + len(x)].set(x), *on_orbit(c, x, regime, extremes))
