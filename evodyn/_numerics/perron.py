"""The dominant eigenvalue of a projection matrix, its eigenvectors, and their derivatives.

Power iteration, with the matrix squared whenever a round of it falls short. It needs no other
eigenvalue, so it is sound where those repeat, and on large matrices far quicker than LAPACK.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, constant, largest, total, under_trace, xp
from .._types import Array
from .balancing import balancing_factors
from .linear_algebra import RIDGE, apply, diagonal, identity, product, reachable, solve, transpose
from .matrix_exponential import multiplied

_SETTLED = 1e-13  # change of the eigenvectors in a round; rounding keeps it near 1e-15
_MAX_SQUARINGS = 50  # enough to part two eigenvalues that differ by rounding error
_SQUARINGS_FOR_SHARES = 30  # which stand for a billion steps
_SIZE_PER_PRODUCT = 12  # a squaring costs about size / 12 products with a pair of vectors
_BOUND_STEPS = 8  # of Gelfand's bound, which is then within a small factor of the radius
_UNDERFLOW = 1e-250


class Perron(NamedTuple):
    value: Array
    left: Array  # reproductive values, scaled so that left . right = 1
    right: Array  # the stable structure


class _Round(NamedTuple):
    power: Array
    left: Array
    right: Array
    change: Array
    squarings: Array


def perron(matrix: Array, guess: Array | None = None) -> Perron:
    """Give the eigenvalue with the largest real part, which must be real.

    Where it repeats, both eigenvectors are the ones that a positive `guess` leads to.
    """
    guess = xp.ones_like(matrix[0]) if guess is None else constant(guess)
    units = balancing_factors(matrix)
    solver = _differentiable if under_trace() else _power_iteration
    value, left, right = solver(matrix * units / units[:, None], guess)
    return Perron(value, left / units, right * units)


def among_reached(matrix: Array, held: Array) -> Array:
    """Cut out the stages that cannot be reached from those that are `held`."""

    def cut_out(matrix: Array, held: Array) -> Array:
        reached = reachable(matrix, held)
        # The dominant eigenvalue is at least as large as any entry of the diagonal.
        idle = identity(len(matrix)) * constant(-2 * largest(diagonal(matrix)))
        return xp.where(reached[:, None] & reached, matrix, idle)

    return when(~held.all(axis=0), cut_out, (matrix, held), matrix)


def _power_iteration(matrix: Array, guess: Array) -> Perron:
    # The shift makes it the only eigenvalue of largest modulus, for a periodic life cycle too.
    shifted = matrix + identity(len(matrix)) * _radius_bound(matrix)
    first = _Round(shifted, guess, guess, np.inf, 0)
    last = iterate(
        _round, lambda r: (r.change > _SETTLED) & (r.squarings < _MAX_SQUARINGS), (), first
    )
    left = last.left / total(last.left * last.right)
    # A mutant that never breeds has a triangular matrix, whose powers end in underflow.
    underflow = xp.isnan(last.change) & xp.isfinite(matrix).all(axis=(0, 1))
    value = total(left * apply(matrix, last.right))
    value = xp.where(underflow, diagonal(matrix).max(axis=0), value)
    return Perron(value, left, last.right)


def _radius_bound(matrix: Array) -> Array:
    magnitudes, vector, bound = xp.abs(matrix), xp.ones_like(matrix[0]), 1.0
    for _ in range(_BOUND_STEPS):
        vector = apply(magnitudes, vector)
        growth = vector.max(axis=0)
        vector, bound = vector / (growth + TINY), bound * growth ** (1 / _BOUND_STEPS)
    return bound


def _round(r: _Round) -> _Round:
    power = product(r.power, r.power)
    power = power / (xp.abs(power).max(axis=(0, 1)) + TINY)

    def multiply(_: Any, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = product(vectors[0][None], power)[0], apply(power, vectors[1])
        return left / largest(left), right / largest(right)

    vectors, count = (r.left, r.right), 1 + len(power) // _SIZE_PER_PRODUCT
    if under_trace():
        vectors = jax.lax.fori_loop(0, count, multiply, vectors)
    else:
        for k in range(count):
            vectors = multiply(k, vectors)
    left, right = vectors
    change = xp.maximum(largest(left - r.left), largest(right - r.right))
    sound = xp.abs(total(left * right)) > _UNDERFLOW
    left, right = xp.where(sound, left, r.left), xp.where(sound, right, r.right)
    return _Round(power, left, right, xp.where(sound, change, np.nan), r.squarings + 1)


def eigenvector_slopes(
    matrix: Array, root: Perron, left_pushes: Array, right_pushes: Array
) -> tuple[Array, Array]:
    """Say how the eigenvectors move, given dA' left and dA right as columns (Nelson 1976).

    The border removes the null direction, and keeps left . right = 1.
    """
    units = balancing_factors(matrix)
    matrix = matrix * units / units[:, None]
    root = Perron(root.value, root.left * units, root.right / units)
    left_pushes, right_pushes = left_pushes * units[:, None], right_pushes / units[:, None]
    scale = xp.abs(matrix).max(axis=(0, 1)) + TINY
    bordered = (root.value + RIDGE * scale) * identity(len(matrix)) - matrix
    bordered += scale * root.right[:, None] * root.left / largest(root.left)

    def across(pushes: Array, along: Array, dual: Array) -> Array:
        return pushes - along[:, None] * total(dual[:, None] * pushes)

    left = solve(transpose(bordered), across(left_pushes, root.left, root.right))
    right = solve(bordered, across(right_pushes, root.right, root.left))
    return left / units[:, None], right * units[:, None]


@jax.custom_jvp
def _differentiable(matrix: Array, guess: Array) -> Perron:
    return _power_iteration(matrix, guess)


@_differentiable.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Perron, Perron]:
    (matrix, guess), (change, _) = primals, tangents
    root = _differentiable(matrix, guess)
    pushes = apply(transpose(change), root.left), apply(change, root.right)
    # Solving for the unit vectors leaves a map that is plainly linear, so it can be transposed.
    units = identity(len(matrix))
    by_left, by_right = eigenvector_slopes(matrix, root, units, units)
    slopes = apply(by_left, pushes[0]), apply(by_right, pushes[1])
    return root, Perron(total(root.left * pushes[1]), *slopes)


def stable_shares(matrix: Array) -> Array:
    """Give the right eigenvector alone, inside a kernel, in a way that is quick to compile."""

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = multiplied(power, power)
        return power / constant(jnp.abs(power).sum() + TINY), None

    sizes = constant(jnp.abs(matrix))
    shift = (sizes.sum(axis=0) * sizes.sum(axis=1)).sum() / (sizes.sum() + TINY)
    shifted = (matrix + shift * np.eye(len(matrix))) / (shift + TINY)
    shares = jax.lax.scan(square, shifted, length=_SQUARINGS_FOR_SHARES)[0].sum(axis=1)
    return shares / (constant(shares.sum()) + TINY)
