"""Quantitative-genetic dynamics: densities and mean traits change on the same time scale."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from .._numerics.autodiff import value_and_jacobian
from .._numerics.ode import integrate
from .._result import deliver, verb
from .._types import Array, Densities, Params, Scalar, Traits
from ..ecology._densities import cull
from ..ecology._run import DEFAULT_STEPS, Process, State
from ..ecology._simulate import run
from ..ecology._step import DENSITY_ATOL, tidy, velocity
from ..ecology._trajectory import Trajectory
from ..model._checks import prepare
from ..model._clock import at_time
from ..model._community import Community
from ..model._constraints import allowed, project
from ..model._equations import GHOST, each, join
from ..model._layout import Block
from ..model._model import Model
from ..model._switches import either_side, switches

_TRAIT_ATOL, _LAG_ATOL = 1e-12, 1e-10  # of a trait's scale, and of a share of the stages


def _lag_shape(block: Block) -> tuple[int, ...]:
    return (block.morphs, block.stages[0] if block.stages else 0, block.width)


def _growth_and_slope(c: Community, block: Block, n: Densities, x: Traits) -> tuple[Array, Array]:
    """Half of a narrow distribution lies on each side of a switch at its mean."""

    def grow(y: Array) -> tuple[Array, Array]:
        return value_and_jacobian(lambda y: c.equations.growth(block, y, n, x), y)

    if block.name not in switches(c).against_residents:
        return each(grow, block.phenotypes(x))
    both = each(grow, jnp.concatenate([y.T for y in either_side(c, block, x)]))
    growth, slope = ((v[: block.morphs] + v[block.morphs :]) / 2 for v in both)
    return growth, slope


def _selection(c: Community, n: Densities, x: Traits, lag: Array) -> tuple[Traits, Array]:
    """This moment's gradient, and the next value (or rate of change) of the lag.

    With stages, a mutant lineage also differs in its stage distribution, and that decides its
    later growth. The lag is the derivative of the distribution by the traits. Carrying it makes
    the time mean of the gradient that of invasion fitness, however the populations fluctuate.
    """
    gradients, lags, used, continuous = [], [], 0, c.continuous
    for block in c.layout.with_traits:
        growth, slope = _growth_and_slope(c, block, n, x)
        if not block.stages:
            gradients.append(slope if continuous else slope / growth[:, None])
            continue
        shape = _lag_shape(block)
        own = lag[used : (used := used + math.prod(shape))].reshape(shape)
        share = jnp.maximum(block.densities(n), GHOST)
        share /= share.sum(axis=1, keepdims=True)
        grown = jnp.sum(growth * share[:, None], axis=2)[..., None]
        change = jnp.sum(growth[..., None] * own[:, None] + slope * share[:, None, :, None], axis=2)
        total, gain = grown.sum(axis=1, keepdims=True), change.sum(axis=1, keepdims=True)
        if continuous:
            gradients.append(gain)
            lags.append(change - share[..., None] * gain - total * own)
        else:
            gradients.append(gain / total)
            lags.append((change - grown * gain / total) / total)
    return join(gradients), join(lags)


def _response(c: Community, n: Densities, gradient: Traits) -> Traits:
    return c.space.respond(jnp.where(c.layout.abundance(n) > 0, gradient, 0.0))


def _step(c: Community, state: State, t: Scalar, dt: Scalar, stiff: bool) -> State:
    if c.continuous:
        return _flow(c, state, t, dt, stiff)
    x = c.space.inside(state.x)
    n = cull(c, c.equations.rates(state.n, x))
    gradient, lag = _selection(c, state.n, x, state.lag)
    return state._replace(n=n, x=project(c, state.x + _response(c, n, gradient), state.x), lag=lag)


def _flow(c: Community, state: State, t: Scalar, dt: Scalar, stiff: bool) -> State:
    sections = np.cumsum([len(state.n), len(state.x)])

    def field(t: Scalar, y: Array) -> Array:
        n, x, lag = jnp.split(y, sections)
        now, x = at_time(c.equations, t), project(c, x)
        gradient, lag = _selection(dataclasses.replace(c, equations=now), n, c.space.inside(x), lag)
        response = allowed(c, _response(c, n, gradient), x)
        return join([velocity(now, n, c.space.inside(x)), response, lag])

    floors = (
        DENSITY_ATOL + 0 * c.n0,
        _TRAIT_ATOL * c.space.scale(c.x0),
        jnp.full_like(state.lag, _LAG_ATOL),
    )
    y, reached = integrate(field, join(list(state[:3])), t, dt, join(list(floors)), stiff)
    n, x, lag = jnp.split(y, sections)
    return State(tidy(c.equations, n), project(c, x), lag, reached)


def _lag_size(c: Community) -> int:
    return sum(math.prod(_lag_shape(block)) for block in c.layout)


LANDE = Process("lande", _lag_size, _step)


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
    return deliver(run(LANDE, prepare(model, params, start, dense=False), steps, every, dt), throw)
