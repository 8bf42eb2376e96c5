"""Equilibria, stable or not.

Newton's method is written out because optimistix's has no line search, and cannot let a morph
that is being excluded drop out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import choose, first_true, largest, value_and_jacobian
from .._numerics.linear import dominant_eigenvalue, log_spectral_radius, solve
from .._status import Status
from .._types import Densities, Traits
from ..model._community import CEILING, Community
from ._chart import growth_residual, move
from ._step import advance, fault, healthy, lost, stranded

_MAX_ITERATIONS = 80
LONGEST_BURN_IN = 20_000
_BURN_INS = (64, 0, 2000, LONGEST_BURN_IN)


class Root(NamedTuple):
    n: Densities
    solved: Array
    jacobian: Array  # of the residual, in the chart

    @classmethod
    def unsolved(cls, n: Densities) -> "Root":
        return cls(n, jnp.array(False), jnp.zeros((len(n), len(n))))


def linearise(c: Community, n: Densities, x: Traits) -> tuple[Array, Array]:
    """The residual and its Jacobian, with absent morphs held where they are."""
    residual, jacobian = value_and_jacobian(
        lambda step: growth_residual(c, move(c, n, step), x), jnp.zeros_like(n)
    )
    present = c.totals(n) > 0
    held = jnp.where(present[:, None] & present, jacobian, -np.eye(len(n)) * ~present)
    return jnp.where(present, residual, 0.0), held


def newton(c: Community, n: Densities, x: Traits, may_drop: Array | bool = True) -> Root:
    """The equilibrium near `n`. A morph that plunges without end is dropped from it."""
    negligible = 1e-8 * c.totals(c.n0) * may_drop

    class Search(NamedTuple):
        root: Root
        norm: Array
        step: Array
        share: Array
        steps: Array

    def iterate(s: Search) -> Search:
        trial = move(c, s.root.n, s.share * s.step)
        residual, jacobian = linearise(c, trial, x)
        # The ridge keeps a neutral direction, as between identical morphs, from giving NaN.
        ridge = 1e-14 * jnp.max(jnp.abs(jacobian), axis=1) + 1e-100
        step = solve(jnp.diag(ridge) - jacobian, residual)
        norm, length = jnp.sqrt(jnp.sum(residual**2)), largest(step)
        solved = (length < 1e-8) | (norm < 1e-15)
        solved &= norm < 1e-6 * (1 + largest(jacobian))
        # At the very edge of viability the steps stay at -1, and the density never stops falling.
        plunging = c.totals(step) < jnp.where(c.totals(trial) < 1e-4 * negligible, -0.5, -1e4)
        dropped = plunging & (c.totals(trial) < negligible) & (c.totals(residual) < 0)
        trial = jnp.where(dropped, 0.0, move(c, trial, jnp.where(length < 1e-8, step, 0.0)))
        step = jnp.where(dropped.any(), 0.0, step * jnp.minimum(1, _longest_step(c) / length))
        norm = jnp.where(dropped.any(), jnp.inf, norm)
        better = (norm <= s.norm) | (s.share < 0.1) | solved | dropped.any()
        root = Root(trial, solved & ~dropped.any(), jacobian)
        accepted = Search(root, norm, step, jnp.ones(()), s.steps + 1)
        retry = s._replace(share=s.share / 4, steps=s.steps + 1)
        return choose(better & jnp.isfinite(length), accepted, retry)

    def unfinished(s: Search) -> Array:
        return ~s.root.solved & (s.steps < _MAX_ITERATIONS) & (s.share > 1e-6)

    first = Search(
        Root.unsolved(n), jnp.array(jnp.inf), jnp.zeros_like(n), jnp.ones(()), jnp.array(0)
    )
    root = jax.lax.while_loop(unfinished, iterate, first).root
    return root._replace(n=c.cull(root.n), solved=root.solved & healthy(root.n))


def _longest_step(c: Community) -> float:
    return 0.9 if c.layout.staged.any() else 2.0


def can_invade(c: Community, n: Densities, x: Traits, rare: Array) -> Array:
    """Whether any of the absent morphs marked in `rare` would grow."""
    # By derivative, not by ratio: at such a density a user's 1 - exp(-aP) has rounded to zero.
    faint, neutral = jnp.where(rare, 1e-50, n), (0 if c.continuous else 1) + 1e-12
    if not c.layout.staged.any():
        growth = jax.jvp(lambda n: c.rates(n, x), (faint,), (rare * 1.0,))[1]
        return jnp.any(rare & (growth > neutral))
    jacobian = jax.jacfwd(c.rates)(faint, x)
    return dominant_eigenvalue(jnp.where(rare[:, None] & rare, jacobian, 0.0)) > neutral


def follow(c: Community, n: Densities, x: Traits, may_drop: Array | bool = True) -> Root:
    """Like `newton`, but a morph counts as dropped only if it cannot come back."""
    root = newton(c, n, x, may_drop)
    return root._replace(solved=root.solved & ~can_invade(c, root.n, x, lost(c, root.n)))


def is_saddle(root: Root) -> Array:
    """A saddle, such as an Allee threshold, divides basins; populations never circle it."""
    scaled = -root.jacobian / (jnp.max(jnp.abs(root.jacobian), axis=1, keepdims=True) + 1e-300)
    return jnp.linalg.det(scaled) < -1e-12


def find_equilibrium(c: Community, n: Densities, x: Traits) -> tuple[Root, Array]:
    """The equilibrium that the populations reach or circle from `n`, and a status."""
    # A resource with an inflow may start at zero and yet belong to the community.
    n = jnp.where(c.totals(n) > 0, n, c.cull(jnp.maximum(c.rates(n, x), 0.0)))
    coexisting, excluded, saddle, failed = range(4)

    def attempt(state: tuple[Root, Array, Array, Array]) -> tuple[Root, Array, Array, Array]:
        best, best_rank, _, count = state
        steps = jnp.asarray(_BURN_INS)[count]
        guess, code = burn_in(c, n, x, steps)
        root = follow(
            c, jnp.where(stranded(c, guess) & (steps > 0), 0.0, guess), x, may_drop=steps > 0
        )
        rank = first_true(
            [(~root.solved, failed), (lost(c, root.n).any(), excluded), (is_saddle(root), saddle)],
            coexisting,
        )
        root = choose(root.solved, root, root._replace(n=guess))
        keep = (rank < best_rank) | (best_rank == failed)
        return choose(keep, root, best), jnp.minimum(rank, best_rank), code, count + 1

    def unfinished(state: tuple[Root, Array, Array, Array]) -> Array:
        _, rank, _, count = state
        return (rank > jnp.where(count < 2, coexisting, excluded)) & (count < len(_BURN_INS))

    start = (Root.unsolved(n), jnp.array(failed), jnp.array(0), jnp.array(0))
    root, rank, code, _ = jax.lax.while_loop(unfinished, attempt, start)
    return root, first_true(
        [
            ((rank == failed) & (code != Status.CONVERGED), code),
            (lost(c, root.n).any(), Status.EXTINCT),
            (rank == failed, Status.NO_EQUILIBRIUM),
        ],
        Status.CONVERGED,
    )


def burn_in(c: Community, n: Densities, x: Traits, steps: Array) -> tuple[Densities, Array]:
    """Let the dynamics choose the basin. Gives a guess at its equilibrium, and any fault."""
    if c.continuous:
        guess = n = _relax(c, n, x, steps)
    else:

        def generation(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            n, total = state
            n = jnp.where(healthy(n), advance(c, n, x, jnp.zeros(()), jnp.ones(()))[0], n)
            return n, total + jnp.where(2 * k >= steps, n, 0.0)

        n, total = jax.lax.fori_loop(0, steps, generation, (n, jnp.zeros_like(n)))
        guess = jnp.where((steps > 0) & (c.totals(n) > 0), 2 * total / steps, n)
    return guess, fault(c, n, x, jnp.array(True))


def _relax(c: Community, n: Densities, x: Traits, steps: Array) -> Densities:
    """Linearly implicit Euler steps: too rough for a trajectory, but quick on a stiff system."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        n, dt, left = state
        residual, jacobian = linearise(c, n, x)
        # A longer step would run against an unstable direction.
        dt = jnp.minimum(dt, 0.5 / jnp.maximum(jnp.max(jnp.diag(jacobian)), 1e-12))
        change = solve(jnp.eye(len(n)) / dt - jacobian, residual)
        room = 0.2 / (largest(change) + 1e-300)
        moved = c.cull(move(c, n, change * jnp.minimum(1.0, 1.5 * room)))
        # Once a Newton step would be short, the basin is chosen.
        close = largest(solve(jacobian, residual)) < 0.1
        left = jnp.where((close & (steps == _BURN_INS[0])) | jnp.any(moved >= CEILING), 0, left - 1)
        return moved, dt * jnp.clip(room, 0.25, 2.0), left

    start = (n, 0.1 / fastest_rate(c, n, x), jnp.asarray(steps, dtype=int))
    return jax.lax.while_loop(lambda state: state[2] > 0, step, start)[0]


def fastest_rate(c: Community, n: Densities, x: Traits) -> Array:
    residual, jacobian = linearise(c, n, x)
    return largest(residual) + largest(jacobian) + 1e-12


def stability(c: Community, root: Root) -> tuple[Array, Array]:
    """A matrix similar to the community's Jacobian, and whether the equilibrium attracts."""
    identity = jnp.eye(len(root.n))
    if not c.continuous:
        matrix = root.jacobian + identity
        return matrix, log_spectral_radius(matrix) < -1e-12
    present = c.totals(root.n) > 0
    among_present = jnp.where(present[:, None] & present, root.jacobian, 0.0)
    rate = jnp.sum(jnp.abs(among_present)) + 1e-100
    matrix = among_present - 2 * rate * identity * ~present
    # The Cayley transform takes the left half-plane to the unit disc.
    cayley = solve(identity - matrix / (3 * rate), identity + matrix / (3 * rate))
    return matrix, log_spectral_radius(cayley) < -1e-13
