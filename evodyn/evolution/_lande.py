"""Quantitative-genetic dynamics: densities and mean traits change on the same time scale."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import under_trace
from .._errors import InputError, whole_number
from .._numerics.autodiff import value_and_jacobian
from .._numerics.ode.step_control import Step
from .._result import deliver, verb
from .._types import Array, Densities, Params, Phenotype, Traits
from ..ecology._densities import cull
from ..ecology._flow import below_floor
from ..ecology._run import DEFAULT_STEPS, LEAST_TRAIT, Process, ProcessFlow, State, duration_of
from ..ecology._simulate import run, step_length
from ..ecology._trajectory import Trajectory
from ..model._model import Model
from ..model.checks._derivatives import jump_ranges
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._differences import gains_over
from ..model.community._equations import Equations, each, join
from ..model.community._kernels import log_growth
from ..model.community._layout import Block
from ..model.environment._pulses import between, has_pulses
from ..model.traits._constraints import allowed, project
from ..model.traits._switches import either_side, switches

_ARRIVED, _TINY_STEP = 1e-8, 1e-6  # of a trait's size, and of an interval
_JUMP_WITH_STAGES = (
    "The traits of {name!r} set a time at which its rate jumps, and it has stages, so selection at "
    "one moment has no meaning. Use ed.find_ess or ed.canonical, or make the switch smooth, as in "
    "jax.nn.sigmoid((time - trait) / width); the width may be small."
)


def _slope_shape(block: Block) -> tuple[int, ...]:
    return (block.morphs, block.stages[0] if block.stages else 0, block.width)


def _growth_and_slope(c: Community, block: Block, n: Densities, x: Traits) -> tuple[Array, Array]:
    """Give growth and its slope. Half of a narrow morph lies on each side of a switch."""

    def grow(y: Array) -> tuple[Array, Array]:
        return value_and_jacobian(lambda y: c.equations.growth(block, y, n, x), y)

    if block.name in c.moving_jumps and not block.stages:
        return each(functools.partial(_across_jumps, c, block, n, x), block.phenotypes(x))
    if block.name not in switches(c).against_residents:
        return each(grow, block.phenotypes(x))
    both = each(grow, jnp.concatenate([y.T for y in either_side(c, block, x)]))
    growth, slope = ((v[: block.morphs] + v[block.morphs :]) / 2 for v in both)
    return growth, slope


def _across_jumps(
    c: Community, block: Block, n: Densities, x: Traits, y: Phenotype
) -> tuple[Array, Array]:
    """Give growth, and a slope that counts the individuals whom a threshold passes."""
    assert c.equations.differences is not None
    points = c.equations.differences.across_jumps(block.name, y[:, None], False, c.continuous)
    mutants = y + points.offsets * np.eye(len(y))
    grow = functools.partial(c.equations.growth, block, n=n, x=x)
    fitness, growth = log_growth(c.equations, jax.vmap(jax.vmap(grow))(mutants)), grow(y)
    slope = jnp.sum(points.first[..., 0] * gains_over(fitness, log_growth(c.equations, growth)), 0)
    return growth, slope if c.continuous else slope * growth


def _selection(c: Community, n: Densities, x: Traits, structure_slope: Array) -> tuple[Array, ...]:
    """Give this moment's gradient, and the next value (or rate) of `structure_slope`.

    With stages, a mutant lineage also differs in its stage distribution, and that decides its
    later growth. That is the derivative of the distribution by the traits. Carrying it makes
    the time mean of the gradient that of invasion fitness, however the populations fluctuate.
    """
    gradients, structure_slopes, used, continuous = [], [], 0, c.continuous
    for block in c.layout.with_traits:
        growth, slope = _growth_and_slope(c, block, n, x)
        if not block.stages:
            gradients.append(slope if continuous else slope / growth[:, None])
            continue
        shape = _slope_shape(block)
        own = structure_slope[used : (used := used + math.prod(shape))].reshape(shape)
        share = jnp.maximum(block.densities(n), 0.0)
        share = jnp.where(share.sum(axis=1, keepdims=True) > 0, share, 1.0)
        share /= share.sum(axis=1, keepdims=True)
        grown = jnp.sum(growth * share[:, None], axis=2)[..., None]
        change = jnp.sum(growth[..., None] * own[:, None] + slope * share[:, None, :, None], axis=2)
        total, gain = grown.sum(axis=1, keepdims=True), change.sum(axis=1, keepdims=True)
        if continuous:
            gradients.append(gain)
            structure_slopes.append(change - share[..., None] * gain - total * own)
        else:
            gradients.append(gain / total)
            structure_slopes.append((change - grown * gain / total) / total)
    return join(gradients), join(structure_slopes)


def _response(c: Community, n: Densities, gradient: Traits) -> Traits:
    return c.space.respond(jnp.where(c.layout.abundance(n) > 0, gradient, 0.0))


def _generation(c: Community, state: State) -> State:
    n = cull(c, c.equations.rates(state.n, c.space.inside(state.x)))
    return _after_selection(c, state, n)


def _after_selection(c: Community, state: State, n: Densities) -> State:
    """Apply the selection in a generation or an event, which leads to the densities `n`."""
    gradient, structure_slope = _selection(c, state.n, c.space.inside(state.x), state.auxiliary)
    x = project(c, state.x + _response(c, n, gradient), state.x)
    return state._replace(n=n, x=x, auxiliary=structure_slope)


class _LandeFlow(ProcessFlow):
    def packed(self, state: State) -> Array:
        return join(list(state[:3]))

    def unpacked(self, y: Array) -> State:
        n, x, structure_slope = jnp.split(y, np.cumsum([self.count, len(self.x)]))
        return self.first._replace(n=n, x=x, auxiliary=structure_slope)

    def parts(self, y: Array) -> tuple[Densities, Traits]:
        n, x, *_ = self.unpacked(y)
        return n, jnp.clip(x, self.c.space.low, self.c.space.high)

    def rates(self, equations: Equations, y: Array) -> Array:
        c = self.c._replace(equations=equations)
        n, x, structure_slope, *_ = self.unpacked(y)
        inside = c.space.inside(x := project(c, x))
        gradient, structure_slope = _selection(c, n, inside, structure_slope)
        response = allowed(c, _response(c, n, gradient), x)
        return join([below_floor(n, equations.rates(n, inside)), response, structure_slope])

    def jump(self, event: Equations, y: Array) -> Array:
        c, state = self.c._replace(equations=event), self.unpacked(y)
        n = self.culled(below_floor(state.n, event.rates(state.n, c.space.inside(state.x))))
        return self.packed(_after_selection(c, state, n))

    def tidy(self, step: Step, before: Array, y: Array) -> Array:
        """Land on a bound. Speed jumps there, so the steps shrink and might never quite arrive."""
        c = self.c._replace(equations=self.environment(step.t))
        n, x, structure_slope, *_ = self.unpacked(y)
        last, near = self.unpacked(before).x, _ARRIVED * self.unpacked(self.size(y)).x
        speed = self.unpacked(step.slopes[0][: len(y)]).x
        for bound in (c.space.low, c.space.high):
            due = jnp.abs(bound - last) < step.h * jnp.abs(speed)
            due |= step.h < _TINY_STEP * self.interval
            lands = due & (jnp.abs(x - bound) < near) & (speed * (bound - last) > 0)
            x = jnp.where(lands, bound, x)
        return join([super().tidy(step, before[: self.count], n), project(c, x), structure_slope])

    def size(self, y: Array) -> Array:
        n, x, structure_slope, *_ = self.unpacked(y)
        least = LEAST_TRAIT * self.c.space.scale(self.c.x0)
        return join([super().size(n), jnp.abs(x) + least, jnp.abs(structure_slope) + 1])


def _slope_size(c: Community) -> int:
    return sum(math.prod(_slope_shape(block)) for block in c.layout)


LANDE = Process("lande", _generation, _LandeFlow, _slope_size)


def with_selection_through(c: Community, steps: int, dt: float) -> Community:
    """Look for jumps whose time a trait sets over the whole run, if there are no seasons."""
    if not under_trace() and c.definition.drifts and has_pulses(c):
        end = duration_of(c, steps, dt)
        jumps = c.moving_jumps | frozenset(jump_ranges(between(c, 0 * end, end)))
        c = c.with_differences(c.doubts._replace(moving_jumps=jumps))
    for name in () if c.definition.autonomous else sorted(c.moving_jumps):
        if c.layout[name].stages:
            raise InputError(_JUMP_WITH_STAGES.format(name=name))
    return c


@verb
def lande(
    model: Model,
    steps: int = DEFAULT_STEPS,
    *,
    params: Params | None = None,
    start: Params | None = None,
    every: int = 1,
    dt: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Let densities and mean traits change together (Lande 1976, 1979).

    In each generation the traits move by the genetic covariance matrix times the selection
    gradient of that generation, and are then brought back within their bounds and constraints.
    The arguments are those of `simulate`.
    """
    c = prepare(model, params, start, dense=False)
    c = with_selection_through(c, whole_number("steps", steps), step_length(c, dt))
    return deliver(run(LANDE, c, steps, every, dt), throw)
