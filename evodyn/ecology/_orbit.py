"""The residents' orbit as weighted samples, and time averages over it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import by_shape, choose, join, kernel, under_trace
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


def _windows_needed(regime: Regime, blocks: Any) -> Array:
    """Weighted averages on a torus are exact to rounding within a window or two."""
    smooth = regime.kind == AttractorKind.QUASIPERIODIC
    return jnp.where(regime.closed, 1, jnp.where(smooth, jnp.minimum(blocks, 3), blocks))


@kernel
def _recorded(c: Community, x: Traits, regime: Regime) -> Regime:
    def window(here: Regime, k: Array) -> tuple[Regime, Orbit]:
        def blank() -> tuple[Orbit, Regime]:
            zeros = jnp.zeros(WINDOW)
            return Orbit(jnp.zeros((WINDOW, len(here.n))), zeros, zeros, here.dt, here.closed), here

        return jax.lax.cond(
            k < _windows_needed(regime, DEFAULT_BLOCKS), lambda: record(c, x, here), blank
        )[::-1]

    return dataclasses.replace(
        regime, recording=jax.lax.scan(window, regime, jnp.arange(DEFAULT_BLOCKS))[1]
    )


def replayable(c: Community, x: Traits, regime: Regime) -> Regime:
    """Outside jit, store the orbit, so that a measurement need not compile the dynamics."""
    if under_trace() or regime.at_rest or regime.recording is not None:
        return regime
    if regime.kind == AttractorKind.EQUILIBRIUM or regime.kind > AttractorKind.UNDECIDED:
        return regime.compiled_as(at_rest=True)
    return _recorded(c, x, regime)


def _over_windows(
    c: Community,
    x: Traits,
    regime: Regime,
    fold: Callable[[Any, Any, Orbit], T],
    start: T,
    blocks: Any,
) -> tuple[T, Regime]:
    """Reduce `fold(k, so_far, orbit)` over successive windows. Also gives the regime at the end."""
    if regime.at_rest:
        return fold(0, start, standing(regime.n)), regime
    count = _windows_needed(regime, blocks)
    if (stored := regime.recording) is not None:

        def replay(k: Array, so_far: T) -> T:
            return fold(k, so_far, jax.tree.map(lambda v: v[k], stored))

        return jax.lax.fori_loop(0, jnp.minimum(count, DEFAULT_BLOCKS), replay, start), regime

    def live(k: Array, state: tuple[T, Regime]) -> tuple[T, Regime]:
        orbit, here = record(c, x, state[1])
        return fold(k, state[0], orbit), here

    return jax.lax.cond(
        regime.kind == AttractorKind.EQUILIBRIUM,
        lambda: (fold(0, start, standing(regime.n)), regime),
        lambda: jax.lax.fori_loop(0, count, live, (start, regime)),
    )


def on_orbit(c: Community, x: Traits, regime: Regime, function: Callable[[Orbit], T]) -> T:
    """Apply a function to one window of the orbit."""
    if regime.at_rest:
        return function(standing(regime.n))
    if regime.recording is not None:
        return function(jax.tree.map(lambda v: v[0], regime.recording))
    return jax.lax.cond(
        regime.kind == AttractorKind.EQUILIBRIUM,
        lambda: function(standing(regime.n)),
        lambda: function(record(c, x, regime)[0]),
    )


def averaged(
    c: Community,
    x: Traits,
    regime: Regime,
    function: Callable[[Orbit], Array],
    shape: Any,
    blocks: Any,
) -> tuple[Array, Array, Regime]:
    """The mean of a function over successive windows, its standard error, and the end state.

    An equilibrium or a cycle needs one window, and has no sampling error.
    """
    if regime.at_rest:
        return function(standing(regime.n)), jnp.zeros(shape), regime

    def welford(k: Any, state: tuple[Any, ...], orbit: Orbit) -> tuple[Any, ...]:
        mean, scatter, count = state
        value = function(orbit)
        # Minus infinity, which is certain death, must stay what it is.
        new = jnp.where(jnp.isfinite(mean + value), mean + (value - mean) / (k + 1), mean + value)
        return new, scatter + (value - mean) * (value - new), count + 1

    start: tuple[Any, ...] = (jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(()))
    (mean, scatter, count), end = _over_windows(c, x, regime, welford, start, blocks)
    return (
        mean,
        jnp.sqrt(jnp.abs(jnp.nan_to_num(scatter)) / jnp.maximum(count * (count - 1), 1)),
        end,
    )


def readings(c: Community, n: Densities, x: Traits) -> Array:
    """Every density, trait and observable, as one vector."""
    return join([n, x, *c.observe(n, x).values()])


@by_shape
def _reading_shapes(c: Community) -> tuple[int, int, list[Any]]:
    batch = c.n0.ndim - 1
    single = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[batch:], v.dtype), c)
    observed = jax.eval_shape(lambda c: list(c.observe(c.n0, c.x0).values()), single)
    return single.n0.size, single.n0.size + single.x0.size, observed


def split_readings(c: Community, values: Any) -> dict[str, Any]:
    """Undo `readings`, along the last axis. The keys suit `state_variables`."""
    first, end, shapes = _reading_shapes(c)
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
    now = readings(c, regime.n, x)
    if regime.at_rest:
        return Spread(now, now, now)

    def extend(k: Any, so_far: Spread, orbit: Orbit) -> Spread:
        values = orbit.map(c, lambda c, n: readings(c, n, x))
        return Spread(
            so_far.mean + (orbit.mean(values) - so_far.mean) / (k + 1),
            jnp.minimum(so_far.min, values.min(axis=0)),
            jnp.maximum(so_far.max, values.max(axis=0)),
        )

    zeros = jnp.zeros_like(now)
    spread, _ = _over_windows(
        c, x, regime, extend, Spread(zeros, zeros + jnp.inf, zeros - jnp.inf), blocks
    )
    return spread._replace(mean=jnp.where(spread.min == spread.max, spread.min, spread.mean))
