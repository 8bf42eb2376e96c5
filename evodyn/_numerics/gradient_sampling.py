"""Blurring a kink however it is written, by mixing the gradients at points around it.

Each gradient counts by how well its tangent fits the value at the centre, as in bundle methods
(Kiwiel 1985). The mixture then passes smoothly from one side of the kink to the other.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY, constant
from .._types import Array, Function, Scalar
from .autodiff import value_and_jacobian

_SHARPNESS = 6  # e-foldings of a gradient's weight, as the kink moves out of reach
_KINKED = 2e-3  # of the change of slope: a larger misfit of a cubic is no smooth function's
_SAME_SIDE = 0.3  # of the largest difference between two gradients; less is smooth curvature
_ROUNDING = 1e-14  # of the value


def with_sampled_gradient(function: Function, at: Array, reach: Array) -> Array:
    """Give `function(at, 0)`, with a gradient that is blurred over `reach` along each axis.

    Its second argument moves by the same steps, but is not differentiated.
    """

    def mixture(centre: Array) -> Array:
        def sample(step: Array) -> tuple[Array, Array, Array]:
            value, gradient = value_and_jacobian(lambda y: function(y, step), centre + step)
            _, rise = jax.jvp(lambda s: function(centre + step, s), (step,), (step,))
            return value.ravel(), (gradient @ step + rise).ravel(), gradient

        axes = jnp.diag(reach)
        found = jax.vmap(sample)(jnp.vstack([0 * reach, axes, -axes]))
        (value, values), (_, rises), (gradient, gradients) = ((v[0], v[1:]) for v in found)
        sound = jnp.isfinite(values + rises).all(axis=1)
        values, rises = (jnp.where(sound[:, None], v, 0.0) for v in (values - value, rises))
        gradients = jnp.where(sound.reshape(-1, *[1] * gradient.ndim), gradients - gradient, 0.0)
        rounding = _ROUNDING * jnp.abs(value).sum() + TINY**0.5
        turns = (gradients * reach).reshape(len(sound), -1)  # of the slope, over one step
        spread = constant(jnp.abs(turns).sum(axis=1).max() + rounding)
        misfit = jnp.abs(values - rises).sum(axis=1) / spread
        weights = sound * jnp.maximum(jnp.exp(-_SHARPNESS * misfit) - np.exp(-_SHARPNESS), 0.0)
        # The centre is one more sample. Each side of the kink counts once, however many lie on it.
        weights = jnp.append(weights, 1 - np.exp(-_SHARPNESS))
        sides = constant(jnp.vstack([turns, 0 * turns[0]])) / spread
        alike = jnp.exp(-((jnp.abs(sides[:, None] - sides).sum(axis=2) / _SAME_SIDE) ** 8))
        weights = weights / (alike @ jnp.append(sound, True))
        blurred = jnp.tensordot(weights[:-1], gradients, 1) / weights.sum()
        kinked = _has_kink(values, rises, turns, sound, rounding)
        return gradient + jnp.where(kinked, blurred, 0.0)

    # The midpoint rule, which has the mixture as its gradient and that one's slope as its Hessian.
    here = constant(at)
    slope = mixture((at + here) / 2)
    return function(here, 0 * reach) + jnp.where(jnp.isfinite(slope), slope, 0.0) @ (at - here)


def _has_kink(values: Array, rises: Array, turns: Array, sound: Array, rounding: Scalar) -> Array:
    """Test each axis for values that no smooth function with these slopes would have."""
    (above, below), (ahead, behind) = jnp.split(values, 2), jnp.split(rises, 2)
    even = jnp.abs(above + below - (ahead + behind) / 2).sum(axis=1)
    # A kink halfway to a sample leaves that at zero, but the slope then turns on one side alone.
    up, down = jnp.split(turns, 2)
    lopsided = jnp.abs(up + down).sum(axis=1) > (jnp.abs(up - down).sum(axis=1)) / 2 + rounding
    uneven = even > _KINKED * jnp.abs(ahead + behind).sum(axis=1) + rounding
    return ((uneven | lopsided) & jnp.split(sound, 2)[0] & jnp.split(sound, 2)[1]).any()
