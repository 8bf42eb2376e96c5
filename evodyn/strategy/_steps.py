"""The two kinds of step that the search for a singular strategy takes."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import TINY, concatenate, largest, total, xp
from .._numerics import linear_algebra
from .._numerics.linear_algebra import RIDGE, determinant_sign, diagonal, plus_diagonal, transpose
from .._numerics.rprop import Rprop, stride
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ._conditions import Candidate

SHORT = 1e-4  # of the scale: rounding spoils the tests of a shorter step, so it is always taken
RUNAWAY = 1e8  # scales: a trait that has gone this far has diverged
_FIRST_STEPS = 1e-4, 0.05  # of the scale: the least and the most
_LOOSE = 1e-12  # a constraint is released once its slack exceeds its multiplier by this
_TO_THE_BOUNDARY = 0.95  # the share of the way to a bound that one step may cover
_LANDING_STEP = 0.3  # of the way that is left
_BACKWARDS = -0.9  # the cosine between a step and selection
_NEGLIGIBLE = 1e-9, 1e-15  # a last step: of the distance to a bound, and of the scale


def first_steps(c: Community) -> Rprop:
    return Rprop.begin(xp.clip(xp.sqrt(c.space.variance) / c.space.scale(c.x0), *_FIRST_STEPS))


def distance_run(c: Community, x: Traits) -> Array:
    """Say how far each trait has gone in a direction in which it has no bound."""
    space = c.space
    open_ended = xp.isinf(xp.where(x > c.x0, space.ceiling, space.low))
    return xp.where(
        open_ended, xp.abs(x - c.x0) / xp.maximum(space.scale(c.x0), space.stated_scale), 0.0
    )


def gradient_step(
    c: Community, n: Densities, x: Traits, gradient: Traits, rprop: Rprop
) -> tuple[Traits, Rprop, Array]:
    """Take a step of Rprop. Also give its state, and whether some trait has overshot.

    Past that point coevolving traits would spiral outwards, so the caller changes method.
    """
    space, free = c.space, c.space.free(n)
    direction = c.layout.above_simplex_means(xp.where(free, gradient, 0.0), x)
    blocked = ((x <= space.low) & (direction < 0)) | ((x >= space.high) & (direction > 0))
    direction = xp.where(blocked | ~free, 0.0, direction)
    overshot = (direction * rprop.step < 0).any(axis=0) | (direction == 0).all(axis=0)
    rprop = rprop.towards(direction)
    moved = stride(x, rprop.step, space.low, space.high, space.origin, space.scale(c.x0))
    moved = c.layout.normalised(moved)
    return xp.where(free, moved, x), rprop, overshot


def mobility(c: Community, x: Traits, net: Traits, scale: Traits) -> Traits:
    """Give each trait's speed, which falls near a bound as in replicator dynamics."""
    below, above = x - c.space.low, c.space.high - x
    leaving = xp.where(below < above, net, -net) > 0
    clearance = xp.minimum(xp.minimum(below, above) / scale, 1.0)
    floor = c.space.by_kind(lambda kind: kind._slowest)
    return c.space.variance * xp.maximum(clearance, floor * leaving)


class Proposal(NamedTuple):
    z: Candidate  # with the densities as they were
    length: Scalar  # of the whole step, before it was cut to the trust region
    backwards: Array  # straight against selection, towards a repeller
    to_a_saddle: Array
    negligible: Array
    residual: Scalar


def implicit_step(
    c: Community, z: Candidate, value: Array, jacobian: Array, inertia: Traits, radius: Scalar
) -> Proposal:
    """Take a backward Euler step of the traits, which becomes Newton's as `inertia` vanishes.

    Unlike an explicit step it damps spirals. Each gradient is also weighted by the distance to the
    bound that it points at (the affine scaling of Coleman and Li 1996). The product is zero at
    every kind of answer, on a bound or not, and its Jacobian stays regular where fitness is linear.
    """
    size, space, scale = len(z.x), c.space, c.space.scale(z.x)
    net, slack, excess = xp.split(value, [size, size + len(z.multipliers)])
    to_bound = xp.where(net > 0, space.high - z.x, z.x - space.low)
    pinned = ~space.free(z.n) | (to_bound <= 0)
    # A constraint or a simplex has no say once all of its traits are pinned.
    idle = ~((jacobian[:size, size:] != 0) & ~pinned[:, None]).any(axis=0)
    loose = (slack > z.multipliers + _LOOSE) | idle[: len(slack)]
    held = concatenate([pinned, loose, idle[len(slack) :]])

    ones, net = xp.ones_like(value[size:]), xp.where(pinned, 0.0, net)
    unmoved = concatenate([pinned, ones < 0])
    matrix = xp.where(held[:, None] | unmoved, 0.0, -jacobian)
    units = concatenate([scale, ones])
    ridge = RIDGE * (xp.abs(matrix) * units).max(axis=1) / units + TINY**0.5
    damping = concatenate([xp.abs(net) / to_bound + inertia, 0 * ones])
    release = concatenate([0 * z.x, -z.multipliers, 0 * excess])
    matrix = plus_diagonal(matrix, xp.where(held, 1.0, damping + ridge))
    step = linear_algebra.solve(matrix, xp.where(held, release, value))

    dx = xp.where(pinned, 0.0, step[:size])
    length = largest(dx / scale)
    x = _kept_within_bounds(c, z.x, dx, xp.minimum(1, radius / length), net, to_bound, scale)
    clearance = xp.minimum(xp.minimum(z.x - space.low, space.high - z.x), scale)
    squares = total(xp.where(dx == 0, 0.0, dx**2 * inertia)) * total(net**2 / inertia)
    cosine = total(dx * net) / xp.sqrt(squares)
    # Each active constraint flips the sign of the determinant.
    given = matrix, xp.where(pinned, np.inf, damping[:size]), (-1.0) ** total(~loose)
    multipliers = z.multipliers + step[size : size + len(slack)]
    return Proposal(
        z=z._replace(x=xp.where(pinned, z.x, x), multipliers=multipliers),
        length=length,
        backwards=(cosine < _BACKWARDS) & (length > SHORT),
        to_a_saddle=when(length > SHORT, _turns_a_saddle_round, given, False),
        negligible=(xp.abs(dx) <= _NEGLIGIBLE[0] * clearance + _NEGLIGIBLE[1] * scale).all(axis=0),
        residual=largest(concatenate([net * scale, xp.where(loose, z.multipliers, slack), excess])),
    )


def _turns_a_saddle_round(matrix: Array, damping: Traits, usual_sign: Scalar) -> Array:
    """Detect a backward Euler step that outlasts a direction's escape, and so makes it attract.

    An eigenvalue of the step's matrix has then changed sign. The determinant shows an odd number of
    these. The diagonal shows those of single traits, unless they circle faster than they escape:
    the step is meant to reach the centre of a spiral.
    """
    rates = matrix[: len(damping), : len(damping)] / damping
    own, circling = diagonal(rates), total(xp.maximum(-rates * transpose(rates), 0.0))
    alone = ((own < 0) & (own**2 > circling)).any(axis=0)
    return alone | (determinant_sign(matrix) == -usual_sign)


def _kept_within_bounds(
    c: Community, x: Traits, dx: Traits, share: Scalar, net: Traits, to_bound: Traits, scale: Traits
) -> Traits:
    """Apply the fraction-to-the-boundary rule: a step lands on a bound only from close by."""
    low, high = c.space.low, c.space.high
    step = xp.maximum(share * dx, _TO_THE_BOUNDARY * (low - x))
    step = xp.minimum(step, _TO_THE_BOUNDARY * (high - x))
    close = c.space.by_kind(lambda kind: kind._landing) * scale
    lands = (to_bound < close) & (xp.sign(net) * dx > _LANDING_STEP * to_bound)
    return c.layout.normalised(xp.where(lands, xp.where(net > 0, high, low), x + step))
