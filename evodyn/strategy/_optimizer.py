"""Approaching a singular strategy with an optax optimizer, in any regime.

The optimizer gets minus the selection gradient, as it would the gradient of a loss. It only says
where to look: the search that follows finds the singular point there, or there is no answer.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.drivers import iterate
from .._engine.kernels import kernel
from .._engine.lanes import TINY, choose, is_key, largest, without_keys, xp
from .._engine.records import Static
from .._errors import InputError
from .._jaxpr.internals import Program
from .._jaxpr.tracing import trace
from .._progress import doing
from .._types import Array, ByTrait, Scalar, Traits
from ..ecology._densities import evolving_lost, reintroduce
from ..ecology._orbit import Measure
from ..model.community._community import Community
from ..model.community._equations import Equations, join
from ..model.community._layout import Layout
from ..model.traits._constraints import project
from ..model.user_code._tracebacks import call_user
from ..selection._evidence import net_selection
from ..selection._fitness import gradient_on
from ..selection._orbit_jacobian import settling_steps
from ..selection._regime import SIGNIFICANT, Regime
from ._steps import RUNAWAY, distance_run

_FIRST_ROUND, _MOST_STEPS = 32, 8000  # the rounds double in length
_STILL = 1e-3  # scales: a round that gets no further, nor further than the last, has arrived
_CIRCLING = 0.1  # and so has one whose ends are apart by this share of its way
_REACH = 0.05  # scales, beyond the range of the last round: as far as the search may then go
_LEAST_SHARE = 1e-12  # of the optimizer's step, which is cut while it loses the residents
_FIRST_DISTANCE = 0.1  # scales, to the minimum of the first quadratic model


def check_optimizer(optimizer: Any) -> None:
    usable = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if optimizer is not None and (not usable or isinstance(optimizer, type)):
        wanted = "an optax GradientTransformation, such as optax.adam(0.01)"
        raise InputError(f"optimizer must be {wanted}, not {optimizer!r}.")


def _joined(layout: Layout, traits: ByTrait) -> Traits:
    by_slot = [(b.morphs, [traits[b.name][s.name] for s in b.slots]) for b in layout.with_traits]
    return join([jnp.hstack([v.reshape(morphs, -1) for v in values]) for morphs, values in by_slot])


@kernel
def _init(_: Equations, layout: Layout, optimizer: Static, x: Traits) -> Any:
    return without_keys(call_user("The optimizer", optimizer.value.init, layout.traits(x)))


@kernel
def _update(_: Equations, layout: Layout, optimizer: Static, state: Any, at: Any) -> Any:
    """Give the optimizer's step and state.

    Selection has no loss. A method that asks for one, as a line search does, gets a quadratic model
    with this gradient and curvature.
    """
    import optax

    x, descent, curvature = at

    def loss(traits: ByTrait, **_: Any) -> Scalar:
        return jnp.sum((descent + curvature * (_joined(layout, traits) - x)) ** 2) / (2 * curvature)

    def update(state: Any) -> Any:
        extra = {"value": loss(traits), "grad": slopes, "value_fn": loss}
        return optax.with_extra_args_support(optimizer.value).update(slopes, state, traits, **extra)

    def typed(like: Any, value: Array) -> Array:
        return jax.random.wrap_key_data(value) if is_key(like) else value

    traits, slopes = layout.traits(x), layout.traits(descent)
    state = jax.tree.map(typed, trace(optimizer.value.init, traits)[1], state)
    step, state = call_user("The optimizer", update, state)
    return _joined(layout, step).astype(float), without_keys(state)


def optimizer_program(c: Community, optimizer: Any) -> Program:
    """Trace one step, which tells two optimizers apart, and raises if this one cannot be used."""

    def step(c: Community) -> Any:
        given = c.equations, c.layout, Static(optimizer)
        return _update(*given, _init(*given, c.x0), (c.x0, c.x0, c.period))

    return trace(step, c)[0]


class _Iterate(NamedTuple):
    x: Traits
    regime: Regime
    descent: Traits  # minus the part of the gradient that can be followed; NaN without residents
    curvature: Scalar
    state: Any


class _Round(NamedTuple):
    here: _Iterate
    share: Scalar
    left: Array  # steps
    summed: Traits
    low: Traits
    high: Traits
    way: Scalar


def _descent(c: Community, x: Traits, regime: Regime) -> tuple[Traits, Regime]:
    found = regime.average(c, x, Measure(gradient_on, (len(x),)), 1)
    persists = (regime.closed | regime.fluctuates) & xp.isfinite(x).all(axis=0)
    persists &= ~evolving_lost(c, regime.n)
    return xp.where(persists, -net_selection(c, regime.n, x, found.mean), np.nan), found.end


def _step(optimizer: Static, c: Community, r: _Round) -> _Round:
    here, last = r.here, r.here.regime
    given = here.state, (here.x, here.descent, here.curvature)
    step, state = _update(c.equations, c.layout, optimizer, *given)
    x = project(c, here.x + xp.where(c.space.free(last.n), r.share * step, 0.0))
    regime = last.settle(c, reintroduce(c, last.n), x, settling_steps(last), like=last)
    descent, regime = _descent(c, x, regime)
    secant = largest(descent - here.descent) / largest(x - here.x)
    curvature = xp.where((secant > 0) & (secant < np.inf), secant, here.curvature)
    taken = xp.isfinite(descent).all(axis=0)
    new = choose(taken, _Iterate(x, regime, descent, curvature, state), here)
    share = xp.where(taken, xp.minimum(2 * r.share, 1.0), r.share / 4)
    way = r.way + largest((new.x - here.x) / c.space.scale(c.x0))
    low, high = xp.minimum(r.low, new.x), xp.maximum(r.high, new.x)
    return _Round(new, share, r.left - 1, r.summed + new.x, low, high, way)


class Approach(NamedTuple):
    """Where an optimizer has led."""

    here: _Iterate
    x: Traits  # the mean of its last round
    reach: Traits
    advance: Scalar  # in that round
    steps: Array  # of the next; zero if there is none

    def has_led_to(self, x: Traits, error: Traits | float = 0.0) -> Array:
        return (xp.abs(x - self.x) <= self.reach + SIGNIFICANT * error).all(axis=0)


def _round(optimizer: Static, c: Community, last: Approach) -> Approach:
    def unfinished(r: _Round) -> Array:
        return (r.left > 0) & (r.share > _LEAST_SHARE)

    x, scale = last.here.x, c.space.scale(c.x0)
    first = _Round(last.here, 1.0, last.steps, 0 * x, x, x, 0.0)
    end = iterate(functools.partial(_step, optimizer), unfinished, (c,), first)
    advance = largest((end.here.x - x) / scale)
    arrived = (advance <= xp.minimum(last.advance, _STILL)) | (advance < _CIRCLING * end.way)
    spent = 2 * last.steps >= min(last.here.regime.effort.steps, _MOST_STEPS)
    lost = (end.left > 0) | (largest(distance_run(c, end.here.x)) > RUNAWAY)
    mean = project(c, end.summed / (last.steps - end.left))
    x = xp.where(arrived & c.space.heritable, mean, end.here.x)
    reach = _REACH * xp.maximum(scale, c.space.scale(mean)) + arrived * (end.high - end.low)
    steps = xp.where(arrived | spent | lost, 0, 2 * last.steps)
    return Approach(end.here, x, reach, advance, steps)


@doing("following the optimizer")
def approach(c: Community, x: Traits, regime: Regime, optimizer: Any) -> Approach:
    """Follow the optimizer from settled residents, until it stops advancing."""
    descent, regime = _descent(c, x, regime)
    curvature = largest(descent / c.space.scale(x)) / _FIRST_DISTANCE + TINY**0.5
    state = _init(c.equations, c.layout, Static(optimizer), x)
    steps = _FIRST_ROUND * xp.isfinite(descent).all(axis=0)
    first = Approach(_Iterate(x, regime, descent, curvature, state), x, 0 * x, 0.0, steps)
    return iterate(functools.partial(_round, Static(optimizer)), lambda a: a.steps > 0, (c,), first)
