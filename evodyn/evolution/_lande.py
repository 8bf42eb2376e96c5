"""Quantitative-genetic dynamics: densities and mean traits change on the same time scale."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import join
from .._numerics.ode import integrate
from .._result import deliver
from .._types import Densities, Params, Scalar, Traits
from ..ecology._run import DEFAULT_STEPS, Process, State
from ..ecology._step import DENSITY_ATOL, tidy, velocity
from ..ecology._trajectory import Trajectory, run
from ..model._checks import prepare
from ..model._community import GHOST, Community
from ..model._layout import Block
from ..model._model import Model


def _lag_shape(block: Block) -> tuple[int, ...]:
    return (block.morphs, block.stages[0] if block.stages else 0, block.width)


def _selection(c: Community, n: Densities, x: Traits, lag: Array) -> tuple[Traits, Array]:
    """This moment's gradient, and the next value (or rate of change) of the lag.

    With stages, a mutant lineage also differs in its stage distribution, and that decides its
    later growth. The lag is the derivative of the distribution by the traits. Carrying it makes
    the time mean of the gradient that of invasion fitness, however the populations fluctuate.
    """
    gradients, lags, used = [], [], 0
    for block in c.layout.with_traits:

        def grow(y: Array, block: Block = block) -> tuple[Array, Array]:
            return (c.growth(block, y, n, x),) * 2

        slope, growth = c.each_morph(block, jax.jacfwd(grow, has_aux=True), x)
        if not block.stages:
            gradients.append(slope if c.continuous else slope / growth[:, None])
            continue
        shape = _lag_shape(block)
        own = lag[used : (used := used + int(np.prod(shape)))].reshape(shape)
        share = jnp.maximum(block.densities(n), GHOST)
        share /= share.sum(axis=1, keepdims=True)
        grown = jnp.sum(growth * share[:, None], axis=2)[..., None]
        change = jnp.sum(growth[..., None] * own[:, None] + slope * share[:, None, :, None], axis=2)
        total, gain = grown.sum(axis=1, keepdims=True), change.sum(axis=1, keepdims=True)
        if c.continuous:
            gradients.append(gain)
            lags.append(change - share[..., None] * gain - total * own)
        else:
            gradients.append(gain / total)
            lags.append((change - grown * gain / total) / total)
    return join(gradients), join(lags)


def _step(c: Community, state: State, t: Scalar, dt: Scalar) -> State:
    if c.continuous:
        return _flow(c, state, t, dt)
    now, x = c.at(t), c.inside(state.x)
    n = c.cull(now.rates(state.n, x))
    gradient, lag = _selection(now, state.n, x, state.lag)
    response = c.respond(jnp.where(c.abundance(n) > 0, gradient, 0.0))
    return state._replace(n=n, x=c.project(state.x + response, state.x), lag=lag)


def _flow(c: Community, state: State, t: Scalar, dt: Scalar) -> State:
    now, sizes = c.at(t + dt / 2), [len(state.n), len(state.x), len(state.lag)]

    def field(t: Scalar, y: Array) -> Array:
        n, x, lag = jnp.split(y, np.cumsum(sizes)[:2])
        x = c.project(x)
        gradient, lag = _selection(now.clock(t), n, c.inside(x), lag)
        response = c.respond(jnp.where(c.abundance(n) > 0, gradient, 0.0))
        return join([velocity(now.clock(t), n, c.inside(x)), c.allowed(response, x), lag])

    atol = join(
        [jnp.full(sizes[0], DENSITY_ATOL), 1e-12 * c.scale(c.x0), jnp.full(sizes[2], 1e-10)]
    )
    y, reached = integrate(field, join(list(state[:3])), t, dt, atol)
    n, x, lag = jnp.split(y, np.cumsum(sizes)[:2])
    return State(tidy(c, n), c.project(x), lag, reached)


def _begin(c: Community) -> State:
    lag = jnp.zeros(sum(int(np.prod(_lag_shape(block))) for block in c.layout))
    return State(c.n0, c.x0, lag, jnp.array(True))


LANDE = Process("lande", _begin, _step)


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
    return deliver(run(LANDE, prepare(model, params, start), steps, every, dt), throw)
