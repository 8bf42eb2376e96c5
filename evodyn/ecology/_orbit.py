"""The residents' orbit as weighted samples, and time averages over it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._numerics.arrays import choose, concatenate, total, xp
from .._numerics.drivers import in_groups, iterate, when
from .._status import AttractorKind
from .._types import Array, Densities, Scalar, Traits
from ..model._clock import Noise
from ..model._community import Community
from ..model._readings import readings
from ..model._room import unpadded
from ._averages import LEGS, bump, window_noise
from ._kernels import WINDOW, lanes_at_once, observed_along, stretch
from ._regime import Regime
from ._step import stiff_if_needed

T = TypeVar("T")
DEFAULT_BLOCKS = 32
_TORUS_BLOCKS = 3  # weighted averages on a torus are exact to rounding within a window or two


class Orbit(NamedTuple):
    n: Array  # (samples, densities)
    t: Array
    noise: Noise
    weight: Array
    dt: Scalar
    closed: Array

    @property
    def at_rest(self) -> bool:
        return len(self.n) == 1

    def mean(self, values: Array) -> Array:
        if self.at_rest:
            return values[0]
        weight = self.weight[:, None]
        return total(xp.where(weight > 0, weight * values, 0.0))


class Residents(NamedTuple):
    """All that a measurement on one window of the orbit is given."""

    c: Community
    x: Traits
    orbit: Orbit


def standing(n: Densities) -> Orbit:
    one = np.ones((1, 1))
    return Orbit(n[None], 0 * one, {}, one, one[0], one[0] > 0)


def record(c: Community, x: Traits, regime: Regime) -> tuple[Orbit, Regime]:
    """One window of the orbit, and the regime at its end."""
    dt, once_round, t = regime.dt, regime.legs > LEGS, regime.t
    if c.continuous:  # spread the samples over one period
        dt, once_round = xp.where(regime.closed, regime.legs * dt / WINDOW, dt), LEGS >= 0
    noise = window_noise(c, t, dt)
    seen = stiff_if_needed(stretch, unpadded(c), regime.n, x, t, dt, noise)
    weight = xp.where(regime.closed, once_round, bump((LEGS + 0.5) / WINDOW))
    times = t + (LEGS + 0.5 * c.continuous) * dt
    orbit = Orbit(seen.samples, times, noise, weight / total(weight), dt, regime.closed)
    return orbit, choose(regime.closed, regime, regime.but(n=seen.n, t=t + WINDOW * dt))


def over_windows(
    c: Community,
    x: Traits,
    regime: Regime,
    fold: Callable[[Residents, Any, Array, T], T],
    given: Any,
    start: T,
    blocks: Any,
) -> tuple[T, Regime]:
    """Reduce `fold(residents, given, count, so_far)` over successive windows of the orbit.

    Also gives the regime at the end. An equilibrium or a cycle needs one window.
    """

    def at_rest(all_given: tuple[Any, ...]) -> T:
        c, x, regime, given, start, _ = all_given
        return fold(Residents(c, x, standing(regime.n)), given, np.zeros(1, dtype=int), start)

    def window(context: tuple[Any, ...], state: tuple[Any, ...]) -> tuple[Any, ...]:
        (c, x, given), (so_far, regime, done, wanted) = context, state
        orbit, regime = record(c, x, regime)
        return fold(Residents(c, x, orbit), given, done, so_far), regime, done + 1, wanted

    def moving(all_given: tuple[Any, ...]) -> tuple[Any, ...]:
        c, x, regime, given, start, blocks = all_given
        smooth = regime.kind == AttractorKind.QUASIPERIODIC
        wanted = xp.where(smooth, xp.minimum(blocks, _TORUS_BLOCKS), blocks)
        first = (start, regime, 0, xp.where(regime.closed, 1, wanted) * regime.fluctuates)
        return in_groups(
            lambda both: iterate(window, lambda state: state[2] < state[3], *both)[:2],
            ((c, x, given), first),
            lanes_at_once(regime.n),
        )

    all_given = (c, x, regime, given, start, blocks)
    if regime.at_rest:
        return at_rest(all_given), regime
    found = when(~regime.fluctuates, at_rest, all_given, start)
    return when(regime.fluctuates, moving, all_given, (found, regime))  # type: ignore[return-value]


def averaged(
    c: Community,
    x: Traits,
    regime: Regime,
    function: Callable[[Residents, Any], Array],
    shape: tuple[int, ...],
    blocks: Any,
    given: Any = None,
) -> tuple[Array, Array, Regime]:
    """The mean of `function(residents, given)`, its standard error, and the regime at the end.

    The error is that of batch means, and zero at an equilibrium or on a cycle.
    """
    zeros = np.broadcast_to(0.0, (*shape, 1))
    if regime.at_rest:
        return function(Residents(c, x, standing(regime.n)), given), zeros, regime

    def welford(residents: Residents, given: Any, count: Array, state: Any) -> Any:
        mean, scatter, _ = state
        value = function(residents, given)
        # Minus infinity, which is certain death, must stay what it is.
        new = xp.where(xp.isfinite(mean + value), mean + (value - mean) / (count + 1), mean + value)
        return new, scatter + (value - mean) * (value - new), count + 1

    (mean, scatter, count), end = over_windows(
        c, x, regime, welford, given, (zeros, zeros, 0), blocks
    )
    variance = xp.abs(xp.nan_to_num(scatter)) / xp.maximum(count * (count - 1), 1)
    return mean, xp.sqrt(variance), end


def readings_along(residents: Residents) -> Array:
    """With shape (samples, readings)."""
    c, x, orbit = residents
    if orbit.at_rest:
        return readings(c, orbit.n[0], x)[None]
    parts = [orbit.n, xp.broadcast_to(x, (len(orbit.n), *x.shape))]
    if c.definition.observables:
        parts.append(observed_along(unpadded(c), orbit.n, x, orbit.t, orbit.noise))
    return concatenate(parts, axis=1)


class Spread(NamedTuple):
    """Of the readings over time."""

    mean: Array
    min: Array
    max: Array


def orbit_spread(c: Community, x: Traits, regime: Regime, blocks: Any) -> Spread:
    now = readings(c, regime.n, x)
    if regime.at_rest:
        return Spread(now, now, now)

    def extend(residents: Residents, _: None, count: Array, so_far: Spread) -> Spread:
        values = readings_along(residents)
        return Spread(
            so_far.mean + (residents.orbit.mean(values) - so_far.mean) / (count + 1),
            xp.minimum(so_far.min, values.min(axis=0)),
            xp.maximum(so_far.max, values.max(axis=0)),
        )

    zeros = xp.zeros_like(now)
    spread, _ = over_windows(
        c, x, regime, extend, None, Spread(zeros, zeros + np.inf, zeros - np.inf), blocks
    )
    return spread._replace(mean=xp.where(spread.min == spread.max, spread.min, spread.mean))
