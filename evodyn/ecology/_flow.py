"""Populations in continuous time, as systems for the ODE solver, inside a kernel."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.linear_algebra import oblique
from .._numerics.ode.step_control import TOLERANCE, Step
from .._types import Array, Densities, Phenotype, Phenotypes, Scalar, Traits
from ..model.community._equations import DENSITY_FLOOR, FLOOR_RATE, Equations, each, join
from ..model.community._layout import Block
from ..model.environment._calendar import Calendar
from ..model.environment._noise import at_time
from ._densities import DEEPEST, LEAST_THRESHOLD, healthy

EquationsAt = Callable[[Scalar], Equations]  # the equations at a time, with that time's noise
Mutants = dict[str, Phenotypes]  # by species

_UNDERSHOOT = 1e-9  # of a density, which a step may leave below zero as it empties
_FAINT_STAGE = 1e-15  # of its morph; a stage with less need not be followed as closely
_FOR_DIFFERENCES = 1e-3  # of the tolerance, for mutants whose growth rates are to be subtracted
# Than the state. The implicit method lacks their exact Jacobian, and gains little from short steps.
_LOOSER_TANGENTS = {False: 30, True: 3000}


def below_floor(n: Densities, rates: Densities) -> Densities:
    """Scale rates that only multiply down from the least density that the model sees."""
    multiplies = (n < DENSITY_FLOOR) & (jnp.abs(rates) < FLOOR_RATE)
    return jnp.where(multiplies, rates * (n / DENSITY_FLOOR), rates)


class Flow:
    """The densities, at fixed traits. Their error is relative, however deep a trough."""

    longest: Scalar = np.inf  # step
    tolerance: Scalar = TOLERANCE

    def __init__(
        self,
        environment: EquationsAt,
        calendar: Calendar,
        n: Densities,
        x: Traits,
        interval: Scalar,
    ) -> None:
        self.environment, self.calendar, self.interval = environment, calendar, interval
        equations, self.x = environment(0.0), x
        self.layout, self.definition, self.count = equations.layout, equations.definition, len(n)
        self.shape, self.threshold = (1, len(n)), _thresholds(equations, n, self.x)

    def parts(self, y: Array) -> tuple[Densities, Traits]:
        return y, self.x

    def rates(self, equations: Equations, y: Array) -> Array:
        return below_floor(y, equations.rates(y, self.x))

    def jump(self, event: Equations, y: Array) -> Array:
        return self.culled(below_floor(y, event.rates(y, self.x)))

    def tidy(self, step: Step, before: Array, n: Array) -> Array:
        """Drop what is below the threshold, unless an inflow is filling it."""
        totals = self.layout.totals
        n = jnp.where((n < 0) & (n > -_UNDERSHOOT * totals(before) - self.threshold), 0.0, n)
        return jnp.where((totals(n) > totals(before)) & (step.t > 0), n, self.culled(n))

    def culled(self, n: Densities) -> Densities:
        return jnp.where(jnp.abs(self.layout.totals(n)) < self.threshold, 0.0, n)

    def size(self, y: Array) -> Array:
        n = jnp.abs(y)
        faint = _FAINT_STAGE * self.layout.totals(n) if self.layout.has_stages else 0.0
        return n + faint + self.threshold

    def field(self, t: Scalar, y: Array) -> Array:
        return self.rates(self.environment(t), y)

    def resolution(self, t: Scalar) -> Scalar:
        return self.calendar.resolution(t)

    def horizon(self, t: Scalar) -> tuple[Scalar, Scalar]:
        stop, longest = self.calendar.horizon(t, self.definition.noise is not None)
        return stop, jnp.minimum(longest, self.longest)

    def land(self, step: Step) -> Array:
        return self.landed(step, step.start, step.end)

    def landed(self, step: Step, start: Array, end: Array) -> Array:
        y = self.tidy(step, start, end)
        events = self.environment(step.time(1.0)).events
        for event, due in zip(events, self.calendar.due(step.t, step.t + step.h), strict=True):
            fires = due < np.inf
            y = jnp.where(fires, self.jump(at_time(event, jnp.where(fires, due, step.t)), y), y)
        return y

    def sound(self, y: Array) -> Array:
        return healthy(y[: self.count])


def _thresholds(equations: Equations, n: Densities, x: Traits) -> Array:
    """Give each density's threshold. Only one that just multiplies may go below the stand-in."""
    d, layout = equations.definition, equations.layout
    if d.extinction >= LEAST_THRESHOLD:
        return d.extinction
    multiplies = layout.densities_where(lambda b: not b.stages and (b.slots or not d.dynamics))
    if (unknown := ~multiplies & ~layout.staged).any():
        alone = np.eye(len(n))[unknown] > 0
        without_each = jnp.where(alone, 0.0, n + FLOOR_RATE**0.4)
        inflow = jax.vmap(equations.rates, (0, None))(without_each, x)
        multiplies = multiplies | (alone & (jnp.abs(inflow) < FLOOR_RATE)).any(axis=0)
    return jnp.where(multiplies, max(d.extinction, DEEPEST), LEAST_THRESHOLD)


class _Extended:
    """A flow's state, with more entries after it."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.interval, self.tolerance = flow, flow.interval, flow.tolerance
        self.resolution, self.sound, self.horizon = flow.resolution, flow.sound, flow.horizon
        self.shape, self.width = flow.shape, flow.shape[1]

    def land(self, step: Step) -> Array:
        own = self.flow.landed(step, step.start[: self.width], step.end[: self.width])
        return join([own, step.end[self.width :]])


class WithTangents(_Extended):
    """With small displacements, by the variational equations."""

    def __init__(self, flow: Flow, count: int, stiff: bool) -> None:
        super().__init__(flow)
        self.looser = _LOOSER_TANGENTS[stiff]
        self.shape = (1 + count, self.width)

    def field(self, t: Scalar, y: Array) -> Array:
        return self._pushed(functools.partial(self.flow.field, t), y)

    def land(self, step: Step) -> Array:
        start = step.start[: self.width]
        return self._pushed(functools.partial(self.flow.landed, step, start), step.end)

    def size(self, y: Array) -> Array:
        rows = y.reshape(self.shape)
        own = self.flow.size(rows[0])
        return join([own, self.looser * (jnp.abs(rows[1:]) + self.flow.layout.totals(own))])

    def _pushed(self, function: Callable[[Array], Array], y: Array) -> Array:
        rows = y.reshape(self.shape)
        push = jax.vmap(lambda v: jax.jvp(function, (rows[0],), (v,)), out_axes=(None, 0))
        return join(list(push(rows[1:])))


class WithMutants(_Extended):
    """With the growth of some mutants, so that the steps resolve a pulse which only they feel."""

    def __init__(self, flow: Flow, mutants: Mutants) -> None:
        super().__init__(flow)
        self.mutants = mutants
        differences = flow.environment(0.0).differences
        self.closely = _FOR_DIFFERENCES if differences and differences.doubts.moving_jumps else 1.0

    def field(self, t: Scalar, y: Array) -> Array:
        now, n = self.flow.environment(t), y[: self.width]

        def summed(block: Block, y: Phenotype) -> Scalar:
            growth = jnp.ravel(now.growth(block, y, n, self.flow.x))
            # With equal weights, a shift from one stage to another would not show.
            return jnp.mean(growth * oblique(len(growth)))

        pairs = [(functools.partial(summed, now.layout[k]), y) for k, y in self.mutants.items()]
        growth = [each(rate, y.T) for rate, y in pairs]
        return join([self.flow.field(t, n), jnp.nan_to_num(join(growth), posinf=0, neginf=0)])

    def size(self, y: Array) -> Array:
        own, growth = jnp.split(y, [self.width])
        return join([self.flow.size(own), (1 + jnp.abs(growth)) * self.closely])


class WithIntegrals(_Extended):
    """With the integral of every density, trait and observable."""

    def readings(self, t: Scalar, y: Array) -> Array:
        n, x = self.flow.parts(y[: self.width])
        return join([n, x, *self.flow.environment(t).observe(n, x)])

    def field(self, t: Scalar, y: Array) -> Array:
        return join([self.flow.field(t, y[: self.width]), self.readings(t, y)])

    def size(self, y: Array) -> Array:
        """Exempt the integrals from control, since an observable may be rounding error or NaN."""
        return join([self.flow.size(y[: self.width]), np.full(len(y) - self.width, np.inf)])
