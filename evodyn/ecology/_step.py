"""One leg of population dynamics, inside a kernel: a generation, or a stretch of time.

The equations carry the leg's noise already.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import under_trace
from .._numerics.drivers import when
from .._numerics.ode import integrate
from .._types import Array, Densities, Scalar, Traits
from ..model._clock import at_time
from ..model._equations import GHOST, GHOSTLY, Equations
from ._densities import cull

DENSITY_ATOL = 1e-32  # troughs are followed at full relative accuracy
_TANGENT_ATOL = 1e-9  # displacements are of order one
_UNDERSHOOT = 1e-9, 1e-30  # what a solver may leave below zero: relative, and absolute

T = TypeVar("T")


def velocity(equations: Equations, n: Densities, x: Traits) -> Densities:
    """dn/dt, without the trickle that the stand-in density of an extinct morph would give."""
    return _without_ghosts(n, equations.rates(n, x))


def _without_ghosts(n: Densities, rates: Densities) -> Densities:
    return jnp.where((n <= GHOST) & (jnp.abs(rates) < GHOSTLY), 0.0, rates)


def advance(
    equations: Equations, n: Densities, x: Traits, t: Scalar, dt: Scalar, stiff: bool
) -> tuple[Densities, Array]:
    """The densities one leg later, and whether the integration got there."""
    if not equations.definition.continuous:
        return cull(equations, at_time(equations, t).rates(n, x)), jnp.array(True)

    def field(t: Scalar, n: Densities) -> Densities:
        return velocity(at_time(equations, t), n, x)

    n, reached = integrate(field, n, t, dt, DENSITY_ATOL, stiff)
    return tidy(equations, n), reached


def tidy(equations: Equations, n: Densities) -> Densities:
    """Cull, after removing what an ODE solver leaves just below zero."""
    least = -_UNDERSHOOT[0] * jnp.abs(equations.layout.totals(n)) - _UNDERSHOOT[1]
    return cull(equations, jnp.where((n < 0) & (n > least), 0.0, n))


def advance_with_tangents(
    equations: Equations,
    n: Densities,
    tangents: Array,
    x: Traits,
    t: Scalar,
    dt: Scalar,
    stiff: bool,
) -> tuple[Densities, Array, Array]:
    """Also carry small displacements (rows), measured relative to each morph's density."""
    totals, count = equations.layout.totals, len(n)

    def push(t: Scalar, n: Densities, tangents: Array) -> tuple[Densities, Array]:
        def one(v: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda n: at_time(equations, t).rates(n, x), (n,), (v * totals(n),))

        return jax.vmap(one, out_axes=(None, 0))(tangents)

    if not equations.definition.continuous:
        following, pushed = push(t, n, tangents)
        following = cull(equations, following)
        size = totals(following)
        return (
            following,
            jnp.where(size > 0, pushed / jnp.maximum(size, GHOST), 0.0),
            jnp.array(True),
        )

    def field(t: Scalar, y: Array) -> Array:
        n, v = y[:count], y[count:].reshape(tangents.shape)
        rates, pushed = push(t, n, v)
        rates, size = _without_ghosts(n, rates), jnp.maximum(totals(n), GHOST)
        # Below the solver's tolerance a density is noise, and so would be its displacement.
        change = jnp.where(size > DENSITY_ATOL, (pushed - v * totals(rates)) / size, 0.0)
        return jnp.concatenate([rates, change.ravel()])

    atol = np.repeat([DENSITY_ATOL, _TANGENT_ATOL], [count, tangents.size])
    y, reached = integrate(field, jnp.concatenate([n, tangents.ravel()]), t, dt, atol, stiff)
    return tidy(equations, y[:count]), y[count:].reshape(tangents.shape), reached


def stiff_if_needed(compiled: Callable[..., T], equations: Equations, *arguments: Any) -> T:
    """Call a kernel whose last argument is `stiff`, and whose result says if it `reached` its end.

    The implicit solver is then compiled only for a model that needs it.
    """
    continuous, given = equations.definition.continuous, (equations, *arguments)
    if under_trace() or not continuous:
        return compiled(*given, continuous)
    found: Any = compiled(*given, False)
    return when(~found.reached, lambda given: compiled(*given, True), given, found)
