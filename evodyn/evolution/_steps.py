"""The two kinds of step that the search for a singular strategy takes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import join, largest
from .._numerics.linear import solve
from .._types import Densities, Scalar, Traits
from ..model._community import Community
from ..model._space import TRACE
from ..selection import _ascent
from ._conditions import Candidate, normals


def first_steps(c: Community) -> Array:
    return jnp.clip(jnp.sqrt(c.tiled("variance")) / c.scale(c.x0), 1e-4, 0.05)


def distance_run(c: Community, x: Traits) -> Array:
    """How far each trait has gone in a direction in which it has no bound."""
    open_ended = jnp.isinf(jnp.where(x > c.x0, c.tiled("high"), c.tiled("low")))
    open_ended &= ~c.layout.is_kind("simplex")
    return jnp.where(open_ended, jnp.abs(x - c.x0) / c.scale(c.x0), 0.0)


def gradient_step(
    c: Community, n: Densities, x: Traits, gradient: Traits, optimiser: Any
) -> tuple[Traits, Any, Array]:
    """A step of optax's Rprop. Also gives its state, and whether some trait has overshot.

    Past that point coevolving traits would spiral outwards, so the caller changes method.
    """
    sums, free = c.layout.simplex_rows, c.free(n)
    low, high = c.tiled("low"), c.tiled("high")
    direction = _ascent.uphill(jnp.where(free, gradient, 0.0), x, sums)
    blocked = ((x <= low) & (direction < 0)) | ((x >= high) & (direction > 0))
    direction = jnp.where(blocked | ~free, 0.0, direction)
    overshot = jnp.any(direction * optimiser.prev_updates < 0) | jnp.all(direction == 0)
    step, optimiser = _ascent.propose(optimiser, direction)
    moved = jnp.where(free, _ascent.stride(x, step, low, high, c.scale(c.x0), sums), x)
    return moved, optimiser, overshot


class Proposal(NamedTuple):
    z: Candidate
    length: Scalar  # of the whole step, before it was cut to the radius
    backwards: Array  # straight against selection, towards a repeller
    negligible: Array
    residual: Scalar


def mobility(c: Community, x: Traits, net: Traits) -> Traits:
    """How fast each trait answers selection. It slows near a bound, as in replicator dynamics."""
    below, above = x - c.tiled("low"), c.tiled("high") - x
    leaving = jnp.where(below < above, net > 0, net < 0)
    clearance = jnp.minimum(jnp.minimum(below, above) / c.scale(x), 1.0)
    floor = jnp.where(c.layout.is_kind("simplex"), 1e-6, 1.0)
    return c.tiled("variance") * jnp.where(leaving, jnp.maximum(clearance, floor), clearance)


def implicit_step(
    c: Community, z: Candidate, value: Array, jacobian: Array, time: Scalar, radius: Scalar
) -> Proposal:
    """A backward Euler step of the trait dynamics, which becomes Newton's as `time` grows.

    Unlike an explicit step it damps spirals. Each gradient is also weighted by the distance to the
    bound that it points at (Coleman and Li 1996). The product is zero at every kind of answer, on
    a bound or not, and its Jacobian stays regular where fitness is linear.
    """
    growth, net, slack, excess = jnp.split(value, z.sections)
    low, high, scale, sums = c.tiled("low"), c.tiled("high"), c.scale(z.x), c.layout.simplex_rows
    room = jnp.where(net > 0, high - z.x, z.x - low)
    pinned = ~c.free(z.n) | (room <= 0)
    loose = (slack > z.forces + 1e-12) | (jnp.abs(normals(c, z.x)) @ ~pinned == 0)
    held = join([c.totals(z.n) == 0, pinned, loose, sums @ ~pinned == 0])

    def spread(on_traits: Array, elsewhere: float) -> Array:
        return jnp.pad(
            on_traits, (len(growth), len(slack) + len(excess)), constant_values=elsewhere
        )

    speed = mobility(c, z.x, net)
    damping = spread(jnp.abs(net) / room + 1 / (time * speed), 0.0)
    unknown = np.arange(len(held)) < z.sections[1]
    jacobian = jnp.where(held[:, None] | (held & unknown), 0.0, jacobian)
    units = spread(scale, 1.0)
    ridge = 1e-14 * jnp.max(jnp.abs(jacobian * units), axis=1) / units + 1e-100
    matrix = jnp.diag(jnp.where(held, 1.0, damping + ridge)) - jacobian
    release = jnp.pad(-z.forces, (z.sections[1], len(excess)))
    step = solve(matrix, jnp.where(held, release, value))
    dx = jnp.where(pinned, 0.0, jnp.split(step, z.sections)[1])

    length, net = largest(dx / scale), jnp.where(pinned, 0.0, net)
    new = z.moved(
        c, jnp.where(unknown, jnp.clip(step * jnp.minimum(1, radius / length), -units, units), step)
    )
    # A step may cover most of the way to a bound, but lands on it only from very close by.
    x = jnp.clip(new.x, z.x - 0.95 * (z.x - low), z.x + 0.95 * (high - z.x))
    close = jnp.where(c.layout.is_kind("simplex"), TRACE, 1e-7) * scale
    lands = (room < close) & (jnp.sign(net) * dx > 0.3 * room)
    x = jnp.where(pinned, z.x, jnp.where(lands, jnp.where(net > 0, high, low), x))

    clearance = jnp.minimum(jnp.minimum(z.x - low, high - z.x), scale)
    along = jnp.sum(dx * net) / jnp.sqrt(
        jnp.sum(dx**2 / (speed + 1e-300)) * jnp.sum(speed * net**2)
    )
    return Proposal(
        z=new._replace(x=_ascent.normalise(x, sums)),
        length=length,
        backwards=along < -0.9,
        negligible=jnp.all(jnp.abs(dx) <= 1e-9 * clearance + 1e-15 * scale),
        residual=largest(join([net * scale, jnp.where(loose, z.forces, slack), excess])),
    )
