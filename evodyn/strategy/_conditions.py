"""The Karush-Kuhn-Tucker conditions for a singular strategy at an equilibrium.

Simplexes and constraints enter through Lagrange multipliers, and bounds through an active set.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import concatenate, constant, total, xp
from .._numerics.linear_algebra import apply, identity, least_squares, transpose
from .._types import Array, Densities, Traits
from ..ecology._chart import held_residual, linearise, move
from ..ecology._densities import present
from ..model.community._community import Community
from ..model.traits._constraints import Slacks, slacks
from ..model.traits._species_space import TOUCHING
from ..selection._derivatives import derivatives, gradient_at_rest, residual_by_traits


class Candidate(NamedTuple):
    n: Densities
    x: Traits
    multipliers: Array  # one multiplier for each constraint
    mean_gradients: Array  # for each simplex, the gradient that the shares in use have in common

    @property
    def sections(self) -> np.ndarray:
        return np.cumsum([len(part) for part in self])[:-1]

    def moved(self, c: Community, step: Array) -> "Candidate":
        dn, dx, by_multipliers, by_shares = xp.split(step, self.sections)
        n = move(c.layout, self.n, dn)
        multipliers = self.multipliers + by_multipliers
        return Candidate(n, self.x + dx, multipliers, self.mean_gradients + by_shares)


def candidate(c: Community, n: Densities, x: Traits, gradient: Traits, limits: Slacks) -> Candidate:
    """Add the multipliers that best balance the gradient in traits off their bounds."""
    sums, free = c.layout.simplex_rows, c.space.free(n)
    gradient = xp.where(free, gradient, 0.0)
    if not len(limits.slack):
        return Candidate(n, x, limits.slack, apply(sums, x * gradient))
    touching = limits.slack <= TOUCHING
    rows = concatenate([-limits.normals * touching[:, None], sums]) * (free & ~c.space.on_bound(x))
    multipliers, mean_gradients = xp.split(least_squares(rows, rows, gradient), [len(touching)])
    return Candidate(n, x, multipliers, mean_gradients)


def balanced(c: Community, n: Densities, x: Traits) -> Candidate:
    """Give a singular strategy, with its multipliers."""
    return candidate(c, n, x, gradient_at_rest(c, n, x), slacks(c, x))


def net_gradient(c: Community, z: Candidate, gradient: Traits, limits: Slacks) -> Traits:
    """Give what is left of the gradient once the multipliers have had their say."""
    if len(z.multipliers):
        gradient = gradient + apply(transpose(limits.normals), z.multipliers)
    if len(z.mean_gradients):
        gradient = gradient - c.layout.over_simplexes(list(z.mean_gradients))
    return xp.where(c.space.free(z.n), gradient, 0.0)


def bending(multipliers: Array, second_derivatives: Array) -> Array:
    """Give what curved constraints add to a derivative of the gradient."""
    return total(multipliers[:, None, None] * second_derivatives) if len(multipliers) else 0.0


def trait_conditions(c: Community, z: Candidate, gradient: Traits, limits: Slacks) -> Array:
    """Give net gradients, slacks, and each simplex's excess."""
    excess = apply(c.layout.simplex_rows, z.x) - 1
    return concatenate([net_gradient(c, z, gradient, limits), limits.slack, excess])


def trait_jacobian(c: Community, z: Candidate, by_traits: Array, limits: Slacks) -> Array:
    """Differentiate those conditions by traits and multipliers, from the gradient's Jacobian."""
    sums, free = c.layout.simplex_rows, c.space.free(z.n)
    if not (extra := len(z.multipliers) + len(sums)):
        return xp.where(free[:, None], by_traits, 0.0)
    bent = by_traits + bending(z.multipliers, limits.twist)
    top = [bent, transpose(limits.normals), -transpose(sums)]
    bottom = [concatenate([limits.jacobian, sums]), np.zeros((extra, extra, 1))]
    return concatenate([xp.where(free[:, None], concatenate(top, 1), 0.0), concatenate(bottom, 1)])


def conditions(c: Community, z: Candidate) -> Array:
    """Give the whole system, with the growth rates first."""
    on_traits = trait_conditions(c, z, gradient_at_rest(c, z.n, z.x), slacks(c, z.x))
    return concatenate([held_residual(c, z.n, c.space.inside(z.x)), on_traits])


def linearised(c: Community, z: Candidate) -> tuple[Array, Array]:
    """Give the whole system, and its derivatives by a step of the candidate."""
    ecology, limits = linearise(c, z.n, c.space.inside(z.x)), slacks(c, z.x)
    d, extra = derivatives(c, z.n, z.x), len(z.multipliers) + len(z.mean_gradients)
    none = np.zeros((len(z.n), extra, 1))
    top = concatenate([ecology.jacobian, residual_by_traits(c, z.n, z.x, ecology.gain), none], 1)
    felt = concatenate([xp.where(c.space.free(z.n)[:, None], d.by_densities, 0.0), transpose(none)])
    bottom = concatenate([felt, trait_jacobian(c, z, d.hessian + d.by_residents, limits)], 1)
    value = concatenate([ecology.residual, trait_conditions(c, z, d.gradient, limits)])
    return value, concatenate([top, bottom])


def held(c: Community, z: Candidate) -> Array:
    """Mark the unknowns that stay at zero or on their bound, whatever their condition."""
    pinned = ~c.space.free(z.n) | c.space.on_bound(z.x)
    idle = apply(c.layout.simplex_rows, ~pinned) == 0
    return concatenate([~present(c, z.n), pinned, z.multipliers <= 0, idle])


def active_conditions(c: Community, z: Candidate, step: Array) -> Array:
    """Give the equations that hold near a solution, as its parameters change."""
    space = c.space
    anchor = xp.where(z.x <= space.low, space.low, xp.where(z.x >= space.high, space.high, 0.0))
    anchor = xp.where(space.free(z.n), anchor, c.x0)
    drift = concatenate([0 * z.n, anchor - constant(anchor), *[0 * part for part in z[2:]]])
    return xp.where(held(c, z), step - drift, conditions(c, z.moved(c, step)))


def active_jacobian(c: Community, z: Candidate) -> Array:
    jacobian, fixed = linearised(c, z)[1], held(c, z)
    # The slope at a bound may be infinite, and matters only if the bound moves.
    jacobian = xp.where(fixed & ~xp.isfinite(jacobian), 0.0, jacobian)
    return xp.where(fixed[:, None], identity(len(fixed)), jacobian)


def differentiable(c: Community, z: Candidate) -> Candidate:
    """Give a traced solution the derivatives of the implicit function theorem."""
    zero = jnp.zeros(sum(map(len, z)))

    def tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(zero), rhs)

    residual = functools.partial(active_conditions, c, z)
    step = jax.lax.custom_root(lambda v: residual(v[:, None])[:, 0], zero, lambda _, v: v, tangent)
    return z.moved(c, step[:, None])
