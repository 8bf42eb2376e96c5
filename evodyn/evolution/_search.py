"""The search for a singular strategy at equilibrium.

The ecology is re-settled after every step. There are up to three attempts, each from the start:
gradient steps and then implicit ones; short implicit steps alone; and, where selection only runs
away, Newton's method, which may find a repeller.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import choose, first_true, join, largest
from .._status import Status
from .._types import Scalar, Traits
from ..ecology._chart import offset
from ..ecology._equilibrium import LONGEST_BURN_IN, burn_in, find_equilibrium, follow
from ..ecology._step import has_traits, lost, reintroduce
from ..model._community import Community
from ..selection import _ascent
from ._conditions import Candidate, linearised
from ._steps import distance_run, first_steps, gradient_step, implicit_step, mobility

BOLD, CAUTIOUS, NEWTON = range(3)
_MAX_STEPS = (250, 1500, 150)
_MAX_RADIUS = (0.5, 0.03, 0.5)
_GRADIENT_STEPS = 8
_FAR = 30  # times its scale at the start: a trait that has gone this far is running away


class Walk(NamedTuple):
    z: Candidate
    value: Array
    jacobian: Array
    optimiser: Any
    climbing: Array
    time: Scalar
    radius: Scalar
    refused: Traits  # the last traits at which the residents were lost
    calm: Array  # steps running at which the conditions held to rounding error
    code: Array
    steps: Array


def _begin(c: Community, n: Array, attempt: Array, wanted: Array) -> Walk:
    z = Candidate(
        n, c.x0, jnp.zeros_like(c.slacks(c.x0, c.x0)), jnp.zeros(len(c.layout.simplex_rows))
    )
    size, zero = sum(len(part) for part in z), jnp.zeros((), dtype=int)
    return Walk(
        z,
        jnp.zeros(size),
        jnp.zeros((size, size)),
        _ascent.begin(first_steps(c)),
        climbing=attempt == BOLD,
        time=jnp.where(attempt == NEWTON, 1e200, jnp.nan),
        radius=0.4 * jnp.asarray(_MAX_RADIUS)[attempt],
        refused=c.x0,
        calm=zero,
        code=zero + jnp.where(wanted, Status.PENDING, Status.MAX_STEPS),
        steps=zero,
    )


def _walk(c: Community, start: Walk, attempt: Array) -> Walk:
    longest, sums = jnp.asarray(_MAX_RADIUS)[attempt], c.layout.simplex_rows

    def net(value: Array, z: Candidate) -> Traits:
        return jnp.split(value, z.sections)[1]

    def step(w: Walk) -> Walk:
        first, scale = w.steps == 0, c.scale(w.z.x)
        climbed, optimiser, overshot = gradient_step(
            c, w.z.n, w.z.x, net(w.value, w.z), w.optimiser
        )
        climbing = w.climbing & ~first & ~overshot & (w.steps <= _GRADIENT_STEPS)
        speed = mobility(c, w.z.x, net(w.value, w.z))
        # Time starts short enough for the first implicit step to follow selection.
        brief = 0.1 * longest / (largest(speed * net(w.value, w.z) / scale) + 1e-100)
        time = jnp.where(jnp.isnan(w.time), brief, w.time)
        proposal = implicit_step(c, w.z, w.value, w.jacobian, time, w.radius)
        z = choose(first, w.z, choose(climbing, w.z._replace(x=climbed), proposal.z))
        if c.definition.constraints:
            z = z._replace(x=c.project(z.x))
        root = follow(c, reintroduce(c, z.n), c.inside(z.x))
        z = z._replace(n=root.n)
        value, jacobian = linearised(c, z)
        # The simplexes' multipliers enter linearly, so their best values are known at once.
        shift = sums @ (z.x * net(value, z))
        moved = join(
            [offset(c, z.n, w.z.n), z.x - w.z.x, z.forces - w.z.forces, z.levels - w.z.levels]
        )
        surprise = _surprise(c, w, speed, net(value - w.value - _masked(w.jacobian, moved), z))
        z = z._replace(levels=z.levels + shift)
        value -= jnp.pad(shift @ sums, (len(z.n), len(z.forces) + len(z.levels)))

        persists = root.solved & ~jnp.any(lost(c, root.n) & has_traits(c)) & ~jnp.isnan(value).any()
        implicit = ~first & ~climbing
        turned = proposal.backwards & (attempt != NEWTON) & (proposal.length > 1e-4)
        taken = jnp.minimum(proposal.length, w.radius)
        accepted = persists & ~(implicit & (turned | ((surprise > 1) & (taken > 1e-4))))
        # Only a step that is Newton's, not one that is short for lack of time, shows convergence.
        newton = time > 1e30
        calm = jnp.where(implicit & (proposal.residual < 1e-13), w.calm + 1, 0)
        finished = (newton & proposal.negligible & (proposal.residual < 1e-5)) | (calm > 60)
        cut = turned | ~accepted | (proposal.length > w.radius)
        growth = jnp.where(
            cut, 0.25, jnp.where(proposal.length < 1e-6, 1e40, jnp.where(surprise < 0.3, 8, 2))
        )
        radius = jnp.where(accepted | turned, w.radius * jnp.where(surprise < 0.5, 2, 1), taken / 4)
        code = first_true(
            [
                (implicit & finished & persists, Status.CONVERGED),
                (largest(distance_run(c, z.x)) > 1e8, Status.DIVERGED),
                (~persists & (first | (implicit & (taken < 1e-5))), Status.STALLED),
                (w.steps >= jnp.asarray(_MAX_STEPS)[attempt], Status.MAX_STEPS),
            ],
            Status.PENDING,
        )
        time = jnp.where(attempt == NEWTON, time, jnp.minimum(time * growth, 1e200))
        z, value, jacobian = choose(accepted, (z, value, jacobian), (w.z, w.value, w.jacobian))
        return Walk(
            z,
            value,
            jacobian,
            optimiser=choose(climbing, optimiser, w.optimiser),
            climbing=jnp.where(first, w.climbing, climbing & accepted),
            time=jnp.where(implicit, time, w.time),
            radius=jnp.where(implicit, jnp.minimum(radius, longest), w.radius),
            refused=jnp.where(persists, w.refused, proposal.z.x),
            calm=calm,
            code=code,
            steps=w.steps + 1,
        )

    return jax.lax.while_loop(lambda w: w.code == Status.PENDING, step, start)


def _masked(jacobian: Array, step: Array) -> Array:
    """A product in which a trait that did not move adds nothing, though its slope be infinite."""
    return jnp.sum(jnp.where(step == 0, 0.0, jacobian * step), axis=1)


def _surprise(c: Community, w: Walk, speed: Traits, error: Traits) -> Scalar:
    """The error of the linear forecast of the gradient, relative to the gradient."""
    before = jnp.split(w.value, w.z.sections)[1]
    size = jnp.sum(speed * before**2) + 1e-24 * jnp.sum(speed / c.scale(w.z.x) ** 2)
    return jnp.sqrt(jnp.sum(jnp.where(speed > 0, speed * error**2, 0.0)) / (size + 1e-300))


def _has_faded(c: Community, w: Walk) -> Array:
    """Whether selection has only died away, as when a logistic trait runs off to infinity."""
    slope = jnp.max(jnp.abs(jnp.split(w.jacobian, w.z.sections)[1]), axis=1) * c.scale(w.z.x) ** 2
    run = distance_run(c, w.z.x)
    # A flat optimum has no slope either, but Newton's steps towards it shrink.
    return jnp.any(c.free(w.z.n) & (run > 1) & (((slope < 1e-13) & (w.calm > 60)) | (slope == 0)))


def search(c: Community, first_attempt: Any) -> tuple[Candidate, Array]:
    """A singular strategy, and a status."""
    root, code = find_equilibrium(c, c.n0, c.x0)
    viable = root.solved & ~jnp.any(lost(c, root.n) & has_traits(c))

    def attempt(state: tuple[Array, Walk]) -> tuple[Array, Walk]:
        number, last = state
        w = _walk(c, _begin(c, root.n, number, viable), number)
        w = w._replace(
            code=jnp.where((w.code == Status.CONVERGED) & _has_faded(c, w), Status.DIVERGED, w.code)
        )
        doomed = (w.code == Status.STALLED) & (largest(distance_run(c, w.z.x)) < _FAR)
        done = (w.code == Status.CONVERGED) | ~viable | (doomed & (number == CAUTIOUS))
        # If Newton finds nothing either, what selection did is the thing to report.
        informative = (number != NEWTON) | (w.code == Status.CONVERGED) | (first_attempt == NEWTON)
        return jnp.where(done, NEWTON + 1, number + 1), choose(informative, w, last)

    number = jnp.asarray(first_attempt, dtype=int)
    start = _begin(c, root.n, number, viable)
    _, w = jax.lax.while_loop(lambda state: state[0] <= NEWTON, attempt, (number, start))
    found, stalled = w.code == Status.CONVERGED, viable & (w.code == Status.STALLED)
    beyond, why = burn_in(c, w.z.n, w.refused, stalled * LONGEST_BURN_IN)
    fading = jnp.any(c.totals(w.z.n) < 1e-3 * c.totals(root.n))
    code = first_true(
        [
            (~viable, code),
            (found & lost(c, w.z.n).any(), Status.EXTINCT),
            (~stalled, w.code),
            (largest(distance_run(c, w.z.x)) > _FAR, Status.DIVERGED),
            (why != Status.CONVERGED, why),
            (lost(c, beyond).any() | fading, Status.EXTINCT),
            (jnp.any(w.z.n > 1e3 * root.n), Status.DIVERGED),
        ],
        Status.NO_EQUILIBRIUM,
    )
    beyond = jnp.where(c.totals(w.z.n) < 1e-3 * c.totals(root.n), 0.0, beyond)
    return w.z._replace(n=jnp.where(found, w.z.n, jnp.where(stalled, beyond, root.n))), code
