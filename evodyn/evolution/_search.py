"""The search for a singular strategy at equilibrium: climb with selection, then finish by Newton."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import choose, first_true, join, largest
from .._numerics.linear import solve
from .._status import Status
from .._types import Densities, Traits
from ..ecology._equilibrium import can_invade, find_equilibrium, follow
from ..ecology._step import has_traits, healthy, lost, reintroduce
from ..model._community import Community
from ..selection import _ascent
from ..selection._fitness import gradient_at
from ._conditions import Candidate, candidate, linearised, normals

ROUNDS = 6
_CLIMB_STEPS = 150
_NEWTON_STEPS = 70
_FAR = 30  # times its scale at the start: a trait that has gone this far is running away


def first_steps(c: Community) -> Array:
    return jnp.clip(jnp.sqrt(c.tiled("variance")) / c.scale(c.x0), 1e-4, 0.05)


def selection_step(
    c: Community, n: Densities, x: Traits, gradient: Traits, optimiser: Any
) -> tuple[Traits, Any, Array]:
    """The next traits, the optimiser's state, and whether every trait has all but stopped."""
    sums, free = c.layout.simplex_rows, c.free(n)
    low, high = c.tiled("low"), c.tiled("high")
    direction = _ascent.uphill(jnp.where(free, gradient, 0.0), x, sums)
    if c.definition.constraints:
        direction = c.allowed(c.respond(direction), x)
    blocked = ((x <= low) & (direction < 0)) | ((x >= high) & (direction > 0)) | (sums.sum(0) * x == 1)
    direction = jnp.where(blocked | ~free, 0.0, direction)
    step, optimiser = _ascent.propose(optimiser, direction)
    moved = _ascent.stride(x, step, low, high, c.scale(c.x0), sums)
    moved = jnp.where(free, moved, x)
    settled = (direction == 0) | (optimiser.step_sizes < 0.1 * first_steps(c))
    return c.project(moved) if c.definition.constraints else moved, optimiser, settled.all()


def shorten(optimiser: Any) -> Any:
    return _ascent.begin(optimiser.step_sizes / 4)


def distance_run(c: Community, x: Traits) -> Array:
    """How far a trait has gone in a direction in which it has no bound."""
    open_ended = jnp.isinf(jnp.where(x > c.x0, c.tiled("high"), c.tiled("low")))
    open_ended &= ~c.layout.is_kind("simplex")
    return jnp.where(open_ended, jnp.abs(x - c.x0) / c.scale(c.x0), 0.0)


class Climb(NamedTuple):
    n: Densities
    x: Traits
    gradient: Traits
    optimiser: Any
    refused: Traits  # the last traits at which the residents were lost
    code: Array
    count: Array


def _climb(c: Community, start: Climb) -> Climb:
    def step(s: Climb) -> Climb:
        x, optimiser, settled = selection_step(c, s.n, s.x, s.gradient, s.optimiser)
        root = follow(c, reintroduce(c, s.n), x)
        gradient = gradient_at(c, root.n, x)
        persists = root.solved & ~jnp.any(lost(c, root.n) & has_traits(c))
        persists &= ~jnp.any(jnp.isnan(gradient) & c.free(root.n))
        code = first_true(
            [(largest(distance_run(c, x)) > 1e8, Status.DIVERGED), (settled, Status.CONVERGED)],
            Status.PENDING,
        )
        accepted = Climb(root.n, x, gradient, optimiser, s.refused, code, s.count + 1)
        cornered = largest((x - s.x) / c.scale(s.x)) < 1e-4
        retry = s._replace(
            optimiser=shorten(optimiser),
            refused=x,
            code=first_true([(cornered, Status.STALLED)], Status.PENDING),
            count=s.count + 1,
        )
        return choose(persists, accepted, retry)

    return jax.lax.while_loop(
        lambda s: (s.code == Status.PENDING) & (s.count < _CLIMB_STEPS), step, start
    )


def _newton_step(c: Community, z: Candidate) -> tuple[Candidate, Array, Array]:
    """One step, whether it was negligible, and whether the conditions hold to rounding error.

    Each gradient is weighted by the distance to the bound that it points at (Coleman and Li
    1996). The product is zero at every kind of answer, on a bound or not, and its Jacobian stays
    regular where fitness is linear.
    """
    value, jacobian = linearised(c, z)
    growth, net, slack, excess = jnp.split(value, z.sections)
    low, high, scale, sums = c.tiled("low"), c.tiled("high"), c.scale(z.x), c.layout.simplex_rows
    room = jnp.where(net > 0, high - z.x, z.x - low)
    pinned = ~c.free(z.n) | (room <= 0)
    loose = (slack > z.forces + 1e-12) | (jnp.abs(normals(c, z.x)) @ ~pinned == 0)
    held = join([c.totals(z.n) == 0, pinned, loose, sums @ ~pinned == 0])
    damping = jnp.where(pinned, 0.0, jnp.abs(net) / jnp.where(pinned, 1.0, room))
    damping = join([0 * growth, damping, 0 * slack, 0 * excess])
    jacobian = jnp.where(held[:, None] | (held & (np.arange(len(held)) < z.sections[1])), 0.0, jacobian)
    units = join([jnp.ones_like(growth), scale, jnp.ones_like(slack), jnp.ones_like(excess)])
    ridge = 1e-14 * jnp.max(jnp.abs(jacobian * units), axis=1) / units + 1e-100
    matrix = jnp.diag(jnp.where(held, 1.0, damping + ridge)) - jacobian
    release = join([0 * growth, jnp.zeros_like(net), -z.forces, 0 * excess])
    step = solve(matrix, jnp.where(held, release, value))
    dn, dx = jnp.split(step, z.sections)[:2]

    clearance = jnp.minimum(jnp.minimum(z.x - low, high - z.x), scale)
    negligible = (largest(dn) < 1e-8) & jnp.all(jnp.abs(dx) <= 1e-9 * clearance + 1e-15 * scale)
    left = join([growth, jnp.where(pinned, 0.0, net * scale), jnp.where(loose, 0.0, slack), excess])
    step *= jnp.minimum(1.0, jnp.minimum(0.9 / largest(dn), 0.5 / largest(dx / scale)))
    new = z.moved(c, step)
    # A step may cover most of the way to a bound. It lands on it only from very close by.
    x = jnp.clip(new.x, jnp.where(z.x > low, z.x - 0.95 * (z.x - low), low), z.x + 0.95 * (high - z.x))
    lands = (room < 1e-9 * scale) & (jnp.sign(net) * dx > 0.4 * room)
    x = jnp.where(pinned, z.x, jnp.where(lands, jnp.where(net > 0, high, low), x))
    new = new._replace(x=_ascent.normalise(x, sums))
    return new, negligible & (largest(left) < 1e-5), largest(left) < 1e-13


def _finish(c: Community, start: Candidate, wanted: Array) -> tuple[Candidate, Array]:
    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, _, exact, had_exact, count = state
        new, negligible, is_exact = _newton_step(c, z)
        return new, negligible, choose(is_exact, z, exact), had_exact | is_exact, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        return wanted & ~state[1] & (state[4] < _NEWTON_STEPS) & healthy(state[0].n)

    no = jnp.array(False)
    z, negligible, exact, had_exact, _ = jax.lax.while_loop(unfinished, iterate, (start, no, start, no, 0))
    # Along a neutral direction the steps are noise, and never become negligible.
    z = choose(negligible, z, exact)
    sound = healthy(z.n) & jnp.all((c.cull(z.n) > 0) == (z.n > 0))
    return z, (negligible | had_exact) & sound


def _snap(c: Community, x: Traits) -> Traits:
    low, high, close = c.tiled("low"), c.tiled("high"), 1e-6 * c.scale(c.x0)
    snapped = jnp.where(x - low < close, low, jnp.where(high - x < close, high, x))
    return _ascent.normalise(jnp.where(c.tiled("free") > 0, snapped, x), c.layout.simplex_rows)


def _has_faded(c: Community, z: Candidate) -> Array:
    """Whether selection has only died away, as when a logistic trait runs off to infinity."""
    run = distance_run(c, z.x) > 0.5
    further = gradient_at(c, z.n, jnp.where(run, 2 * z.x - c.x0, z.x))
    return jnp.any(run & c.free(z.n) & (jnp.abs(further) * c.scale(z.x) < 1e-13))


def search(c: Community, rounds: Any) -> tuple[Candidate, Array]:
    """A singular strategy and a status. With no rounds of climbing, Newton goes from the start."""
    root, code = find_equilibrium(c, c.n0, c.x0)
    viable = root.solved & ~jnp.any(lost(c, root.n) & has_traits(c))
    gradient = gradient_at(c, root.n, c.x0)
    zero = jnp.zeros((), dtype=int)
    origin = Climb(root.n, c.x0, gradient, _ascent.begin(first_steps(c)), c.x0, zero, zero)

    def round_(state: tuple[Any, ...]) -> tuple[Any, ...]:
        climb, _, _, count = state
        last = count >= rounds
        pending = jnp.where(last, climb.code, Status.PENDING)
        optimiser = choose(count > 0, _ascent.begin(first_steps(c) * 4.0 ** (2 - count)), climb.optimiser)
        climb = _climb(c, climb._replace(code=pending, count=last * _CLIMB_STEPS, optimiser=optimiser))
        # Where selection leads nowhere, Newton from the start may still find a repeller.
        begin = choose(last, origin, climb)
        # Rounding can hide the last of the way to a bound at which selection vanishes.
        x = jnp.where(count % 2 == 1, _snap(c, begin.x), begin.x)
        ended = (climb.code == Status.DIVERGED) | (climb.code == Status.STALLED)
        z, found = _finish(c, candidate(c, begin.n, x, begin.gradient), last | ~ended)
        found &= ~can_invade(c, z.n, z.x, lost(c, z.n))
        faded = found & _has_faded(c, z)
        climb = climb._replace(code=jnp.where(faded, Status.DIVERGED, climb.code))
        doomed = (climb.code == Status.STALLED) & (largest(distance_run(c, climb.x)) < _FAR)
        following = jnp.where((ended | faded) & ~last, rounds + doomed, count + 1)
        return climb, z, found & ~faded, following

    start = (origin, candidate(c, root.n, c.x0, gradient), jnp.array(False), zero)
    climb, z, found, _ = jax.lax.while_loop(lambda s: viable & ~s[2] & (s[3] <= rounds), round_, start)
    stalled = viable & ~found & (climb.code == Status.STALLED)
    beyond, why = jax.lax.cond(
        stalled, lambda: find_equilibrium(c, climb.n, climb.refused), lambda: (root, code)
    )
    ran_away = (climb.code == Status.DIVERGED) | (stalled & (largest(distance_run(c, climb.x)) > _FAR))
    code = first_true(
        [
            (~viable, code),
            (found & lost(c, z.n).any(), Status.EXTINCT),
            (found, Status.CONVERGED),
            (stalled & (why == Status.EXTINCT), why),
            (ran_away, Status.DIVERGED),
            (stalled, jnp.where(why == Status.CONVERGED, Status.NO_EQUILIBRIUM, why)),
        ],
        Status.MAX_STEPS,
    )
    return z._replace(n=jnp.where(found, z.n, beyond.n)), code
