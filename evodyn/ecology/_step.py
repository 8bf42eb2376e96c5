"""One leg of population dynamics: a generation, or a stretch of continuous time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import first_true
from .._numerics.ode import integrate
from .._status import Status
from .._types import Densities, Scalar, Traits
from ..model._community import CEILING, GHOST, Community

DENSITY_ATOL = 1e-32  # troughs are followed at full relative accuracy


def velocity(c: Community, n: Densities, x: Traits) -> Densities:
    """dn/dt, without the trickle that the stand-in density of an extinct morph would give."""
    rates = c.rates(n, x)
    return jnp.where((n <= GHOST) & (jnp.abs(rates) < 1e30 * GHOST), 0.0, rates)


def advance(
    c: Community, n: Densities, x: Traits, t: Scalar, dt: Scalar
) -> tuple[Densities, Array]:
    """The densities one leg later, and whether the integration got there."""
    if not c.continuous:
        return c.cull(c.at(t).rates(n, x)), jnp.array(True)
    now = c.at(t + dt / 2)
    n, reached = integrate(lambda t, n: velocity(now.clock(t), n, x), n, t, dt, DENSITY_ATOL)
    return tidy(c, n), reached


def tidy(c: Community, n: Densities) -> Densities:
    """Cull, after removing what an ODE solver leaves just below zero."""
    return c.cull(jnp.where((n < 0) & (n > -1e-9 * jnp.abs(c.totals(n)) - 1e-30), 0.0, n))


def advance_with_tangents(
    c: Community, n: Densities, x: Traits, t: Scalar, dt: Scalar, tangents: Array
) -> tuple[Densities, Array, Array]:
    """Also carry small displacements (rows), measured relative to each morph's density."""

    def size(n: Densities) -> Densities:
        return jnp.maximum(c.totals(n), GHOST)

    def push(now: Community, n: Densities, tangents: Array) -> tuple[Densities, Array]:
        def one(v: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda n: now.rates(n, x), (n,), (v * c.totals(n),))

        return jax.vmap(one, out_axes=(None, 0))(tangents)

    if not c.continuous:
        following, pushed = push(c.at(t), n, tangents)
        following = c.cull(following)
        relative = jnp.where(c.totals(following) > 0, pushed / size(following), 0.0)
        return following, relative, jnp.array(True)

    now, count = c.at(t + dt / 2), len(n)

    def field(t: Scalar, y: Array) -> Array:
        n, v = y[:count], y[count:].reshape(tangents.shape)
        rates, pushed = velocity(now.clock(t), n, x), push(now.clock(t), n, v)[1]
        # Below the solver's tolerance a density is noise, and so would be its displacement.
        change = jnp.where(size(n) > DENSITY_ATOL, (pushed - v * c.totals(rates)) / size(n), 0.0)
        return jnp.concatenate([rates, change.ravel()])

    atol = np.repeat([DENSITY_ATOL, 1e-9], [count, tangents.size])
    y, reached = integrate(field, jnp.concatenate([n, tangents.ravel()]), t, dt, atol)
    return tidy(c, y[:count]), y[count:].reshape(tangents.shape), reached


def healthy(n: Densities) -> Array:
    return jnp.all((n >= 0) & (n < CEILING))


def fault(c: Community, n: Densities, x: Traits, reached: Array) -> Array:
    """What is wrong with a state. Zero, which is `Status.CONVERGED`, if nothing is."""
    # An ODE that reaches infinity in finite time stops the solver long before the ceiling.
    blown_up = ~reached & (jnp.max(n) > 1e9 * (1 + jnp.max(c.n0)))
    return first_true(
        [
            (jnp.any(n >= CEILING) | jnp.any(jnp.abs(x) >= CEILING) | blown_up, Status.DIVERGED),
            (jnp.any(jnp.isnan(n)) | jnp.any(jnp.isnan(x)), Status.NON_FINITE),
            (jnp.any(n < 0), Status.NEGATIVE_DENSITY),
            (~reached, Status.INTEGRATION_FAILED),
        ],
        Status.CONVERGED,
    )


def lost(c: Community, n: Densities) -> Array:
    """Which densities belong to a morph that was there at the start and is gone."""
    return (c.totals(c.n0) > 0) & (c.totals(n) == 0)


def stranded(c: Community, n: Densities) -> Array:
    """Which densities are so low that, if they rest there, only rounding error holds them up.

    A user's 1 - exp(-aP) moves in steps of 1e-16, and a dying parasitoid can stick on the last few.
    """
    return (c.totals(n) > 0) & (c.totals(n) < 1e-11 * c.totals(c.n0))


def has_traits(c: Community) -> np.ndarray:
    """Which densities belong to a species with traits."""
    return c.layout.densities_where(lambda block: block.slots)


def reintroduce(c: Community, n: Densities) -> Densities:
    """Offer lost species without traits a way back, as the traits around them change."""
    return jnp.where(lost(c, n) & ~has_traits(c), 1e-7 * c.n0, n)


def extinct_species(c: Community, n: Densities) -> list[str]:
    """The species that have lost a morph."""
    before, after = np.asarray(c.n0), np.asarray(n)

    def alive(densities: np.ndarray) -> np.ndarray:
        return densities.reshape(len(densities), -1).sum(axis=1) != 0

    return [b.name for b in c.layout if any(alive(b.densities(before)) > alive(b.densities(after)))]
