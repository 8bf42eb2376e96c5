"""The conditions for a singular strategy at an equilibrium, as one system in densities and traits.

Bounds, simplexes and constraints enter through Lagrange multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import join, kernel, value_and_jacobian
from .._numerics.linear import solve
from .._types import Densities, Traits
from ..ecology._chart import growth_residual, move
from ..model._community import Community
from ..model._space import TOUCHING
from ..selection._fitness import gradient_at


class Candidate(NamedTuple):
    n: Densities
    x: Traits
    forces: Array  # one multiplier for each constraint
    levels: Array  # one for each simplex: the gradient that the shares in use have in common

    @property
    def sections(self) -> np.ndarray:
        return np.cumsum([len(part) for part in self])[:-1]

    def moved(self, c: Community, step: Array) -> "Candidate":
        dn, dx, dforces, dlevels = jnp.split(step, self.sections)
        return Candidate(
            move(c, self.n, dn), self.x + dx, self.forces + dforces, self.levels + dlevels
        )


def normals(c: Community, x: Traits) -> Array:
    """The derivative of each constraint by the traits of the morph that obeys it."""
    if not c.definition.constraints:
        return jnp.zeros((0, len(x)))
    return jax.jacfwd(c.slacks)(c.inside(x), c.inside(x))


def conditions(c: Community, z: Candidate) -> Array:
    """Growth rates; gradients net of the multipliers; slacks; and each simplex's excess."""
    x, sums = c.inside(z.x), c.layout.simplex_rows
    growth = jnp.where(c.totals(z.n) > 0, growth_residual(c, z.n, x), 0.0)
    net = gradient_at(c, z.n, z.x) + z.forces @ normals(c, z.x) - z.levels @ sums
    return join([growth, jnp.where(c.free(z.n), net, 0.0), c.slacks(x, x), sums @ z.x - 1])


def linearised(c: Community, z: Candidate) -> tuple[Array, Array]:
    origin = jnp.zeros(sum(len(part) for part in z))
    return value_and_jacobian(lambda step: conditions(c, z.moved(c, step)), origin)


def candidate(c: Community, n: Densities, x: Traits, gradient: Traits) -> Candidate:
    """With the multipliers that best balance the gradient in traits off their bounds."""
    sums, walls = c.layout.simplex_rows, normals(c, x)
    gradient = jnp.where(c.free(n), gradient, 0.0)
    if not len(walls):
        return Candidate(n, x, jnp.zeros(0), sums @ (x * gradient))
    inner = c.free(n) & (x > c.tiled("low")) & (x < c.tiled("high"))
    touching = c.slacks(x, x) <= TOUCHING
    rows = jnp.vstack([-walls * touching[:, None], sums]) * inner
    multipliers = least_squares(rows, rows, gradient)
    return Candidate(n, x, multipliers[: len(walls)], multipliers[len(walls) :])


def least_squares(left: Array, right: Array, values: Array) -> Array:
    """Solve (left right') m = left values, where some rows may be zero or repeat others."""
    gram = left @ right.T
    diagonal = jnp.diag(gram)
    return solve(gram + jnp.diag(jnp.where(diagonal == 0, 1.0, 1e-14 * diagonal)), left @ values)


def resettled_jacobian(c: Community, n: Densities, x: Traits) -> tuple[Traits, Array]:
    """The gradient, and its derivative by resident traits through the implicit function theorem."""

    def both(step: Array) -> Array:
        here, traits = move(c, n, step[: len(n)]), x + step[len(n) :]
        growth = jnp.where(
            c.totals(n) > 0, growth_residual(c, here, c.inside(traits)), -step[: len(n)]
        )
        return join([growth, gradient_at(c, here, traits)])

    value, jacobian = value_and_jacobian(both, jnp.zeros(len(n) + len(x)))
    (by_n, by_x), (felt, direct) = (
        jnp.split(rows, [len(n)], axis=1) for rows in jnp.split(jacobian, [len(n)])
    )
    ridge = 1e-15 * jnp.max(jnp.abs(by_n), axis=1) + 1e-100
    return value[len(n) :], direct + felt @ solve(jnp.diag(ridge) - by_n, by_x)


def differentiable(c: Community, z: Candidate) -> Candidate:
    """A solution found without derivatives, given those of the implicit function theorem."""
    low, high, size = c.tiled("low"), c.tiled("high"), sum(len(part) for part in z)
    free = c.free(z.n)
    pinned = ~free | (z.x <= low) | (z.x >= high)
    anchor = jnp.where(~free, c.x0, jnp.where(z.x <= low, low, jnp.where(z.x >= high, high, 0.0)))
    anchor = z.x + anchor - jax.lax.stop_gradient(anchor)
    absent = c.totals(z.n) == 0
    idle = (z.forces <= 0, c.layout.simplex_rows @ ~pinned == 0)

    def equations(step: Array) -> Array:
        held = step.at[len(z.n) : len(z.n) + len(z.x)].add(z.x - anchor)
        return jnp.where(join([absent, pinned, *idle]), held, conditions(c, z.moved(c, step)))

    def tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(size)), rhs)

    return z.moved(
        c, jax.lax.custom_root(equations, jnp.zeros(size), lambda _, zero: zero, tangent)
    )


@kernel
def balanced(c: Community, n: Densities, x: Traits) -> Candidate:
    """A singular strategy, with its multipliers."""
    return candidate(c, n, x, gradient_at(c, n, x))
