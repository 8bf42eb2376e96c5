"""Linear algebra with lanes. A failure in one lane gives NaN there, and never an error."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import TINY, column, constant, largest, total, under_trace, xp
from .._types import Array

SMALL = 8  # up to this size, arithmetic written out is quicker than a library call
_SQUARINGS = 50  # the error of Gelfand's formula halves with each
RIDGE = 1e-14  # keeps a neutral direction, or a repeated row, from making a matrix singular


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def oblique(size: int) -> np.ndarray:
    """Give a vector, with entries from one half to one, that is in no special direction."""
    return 0.5 ** (np.arange(size) * 0.618 % 1)


def diagonal(matrix: Array) -> Array:
    return matrix[np.arange(len(matrix)), np.arange(len(matrix))]


def diagonal_matrix(values: Array) -> Array:
    return xp.where(identity(len(values)) > 0, values, 0.0)


def plus_diagonal(matrix: Array, values: Array) -> Array:
    """Add a vector, or one number in each lane. May overwrite `matrix`."""
    index = (np.arange(len(matrix)),) * 2
    if under_trace() or matrix.shape[-1] < values.shape[-1]:
        return matrix + xp.where(identity(len(matrix)) > 0, values, 0.0)
    matrix[index] += values
    return matrix


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def apply(matrix: Array, vector: Array) -> Array:
    """Multiply a vector by a matrix."""
    if len(vector) > 8 * SMALL:
        return product(matrix, vector[:, None])[:, 0]
    return total(transpose(matrix) * vector[:, None])


def product(a: Array, b: Array) -> Array:
    if len(b) <= SMALL // 2:
        return total(transpose(a)[:, :, None] * b[:, None])
    return _lanes_last(_lanes_first(a) @ _lanes_first(b))


def block_diagonal(blocks: list[Array]) -> Array:
    size, rows, before = sum(map(len, blocks)), [], 0
    lanes = max(block.shape[-1] for block in blocks)
    for block in blocks:
        after = size - before - len(block)
        left, right = (xp.zeros((len(block), width, lanes)) for width in (before, after))
        rows.append(xp.concatenate([left, block + xp.zeros(lanes), right], axis=1))
        before += len(block)
    return xp.concatenate(rows)


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve for a vector, or for the columns of a matrix."""
    if rhs.ndim < matrix.ndim:
        return solve(matrix, rhs[:, None])[:, 0]
    if len(matrix) == 1:
        return rhs / matrix
    # Rows may differ by many orders of magnitude, which would mislead the choice of pivot.
    weight = constant(1 / xp.abs(matrix).max(axis=1, keepdims=True))
    matrix, rhs = matrix * weight, rhs * weight
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return xp.stack([d * rhs[0] - b * rhs[1], a * rhs[1] - c * rhs[0]]) / (a * d - b * c)
    if under_trace() and len(matrix) <= SMALL:
        return _gauss_jordan(matrix, rhs)[0]
    try:
        return _lanes_last(xp.linalg.solve(xp.moveaxis(matrix, -1, 0), xp.moveaxis(rhs, -1, 0)))
    except np.linalg.LinAlgError:
        singular = determinant_sign(matrix) == 0
        found = solve(np.where(singular, identity(len(matrix)), matrix), rhs)
        return np.where(singular, np.nan, found)


def _gauss_jordan(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve by Gauss-Jordan elimination, and give the sign of the determinant too.

    One LAPACK call would stop XLA from compiling the loop around it as a whole.
    """
    size = len(matrix)
    rows = column(np.arange(size), matrix)

    def eliminate(k: int, both: tuple[Array, Array]) -> tuple[Array, Array]:
        """Clear one column. They rotate, so that the pivot's is always the first."""
        work, sign = both
        strength = xp.where(rows >= k, xp.abs(work[:, :1]), -1.0)
        chosen = rows == xp.where(strength == strength.max(axis=0), rows, size).min(axis=0)
        pivot = total(xp.where(chosen, work, 0.0))
        work = xp.where(chosen, work[k], work)
        cleared = work - work[:, :1] * (pivot / pivot[0])
        sign = sign * xp.sign(pivot[0]) * xp.where(chosen[k, 0], 1, -1)
        return xp.roll(xp.where(rows == k, pivot / pivot[0], cleared), -1, axis=1), sign

    matrix = xp.broadcast_to(matrix, (size, size, rhs.shape[-1]))
    start = xp.concatenate([matrix, rhs], axis=1), xp.ones(rhs.shape[-1])
    work, sign = jax.lax.fori_loop(0, size, eliminate, start)
    return work[:, : rhs.shape[1]], sign


def least_squares(left: Array, right: Array, values: Array) -> Array:
    """Solve (left right') m = left values, where some rows may be zero or repeat others."""
    gram = product(left, transpose(right))
    own = diagonal(gram)
    rhs = product(left, values) if values.ndim == left.ndim else apply(left, values)
    return solve(plus_diagonal(gram, xp.where(own == 0, 1.0, RIDGE * own)), rhs)


def regression(rows: Array, targets: Array) -> Array:
    """Give the multiples of the rows that come nearest to each target, by QR."""
    if not len(rows):
        return np.zeros((len(targets), 0, 1))
    q, r = map(_lanes_last, xp.linalg.qr(_lanes_first(transpose(rows))))
    return transpose(solve(r, transpose(product(targets, q))))


def pseudo_inverse(matrix: Array) -> Array:
    return _where_finite(lambda m: _lanes_last(xp.linalg.pinv(m)), matrix)


def free_axes(movable: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give orthonormal columns that span the movable traits, less the directions of the rows."""
    axes = np.eye(len(movable))[:, movable]
    if not len(rows) or not movable.any():
        return axes
    return axes @ np.linalg.svd(rows @ axes)[2][np.linalg.matrix_rank(rows @ axes) :].T


def determinant(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0]
    return xp.linalg.det(_lanes_first(matrix))


def determinant_sign(matrix: Array) -> Array:
    if len(matrix) == 1:
        return xp.sign(matrix[0, 0])
    if under_trace() and len(matrix) <= SMALL:
        return _gauss_jordan(matrix, matrix[:, :0])[1]
    return xp.linalg.slogdet(xp.moveaxis(matrix, -1, 0))[0]


def eigenvalues(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0] + 0j
    return _where_finite(lambda m: _lanes_last(xp.linalg.eigvals(m)) + 0j, matrix)


def symmetric_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Give eigenvalues in rising order, and eigenvectors as columns."""
    if len(matrix) == 1:
        return matrix[0], xp.ones_like(matrix)
    return _where_finite(lambda m: tuple(map(_lanes_last, xp.linalg.eigh(m))), matrix)


def log_spectral_radius(matrix: Array) -> Array:
    if not under_trace():
        return np.log(largest(eigenvalues(matrix)) + TINY)

    # Gelfand's formula, since on a GPU the eigenvalues of a general matrix go through the host.
    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = xp.sqrt(total(total(power**2)) + TINY)
        return product(power / norm, power / norm), norm

    _, norms = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return total(xp.log(norms) * column(0.5 ** np.arange(_SQUARINGS), norms))


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Apply Gram-Schmidt to the rows. Also give each one's length without the earlier ones."""
    basis: list[Array] = []
    lengths = []
    for vector in vectors:
        for earlier in basis:
            vector = vector - total(vector * earlier) * earlier
        lengths.append(xp.sqrt(total(vector**2) + TINY))
        basis.append(vector / lengths[-1])
    return xp.stack(basis), xp.stack(lengths)


def _where_finite(function: Callable[[Array], Any], matrix: Array) -> Any:
    finite = xp.isfinite(matrix).all(axis=(0, 1))
    found = function(_lanes_first(xp.where(finite, matrix, 0.0)))
    return jax.tree.map(lambda v: xp.where(finite, v, np.nan), found)


def _lanes_first(values: Array) -> Array:
    moved = values.transpose(values.ndim - 1, *range(values.ndim - 1))
    return moved if under_trace() else np.ascontiguousarray(moved)


def _lanes_last(values: Array) -> Array:
    moved = values.transpose(*range(1, values.ndim), 0)
    return moved if under_trace() else np.ascontiguousarray(moved)


def reachable(matrix: Array, sources: Array) -> Array:
    """Say which rows a chain of entries leads to from some columns. With no sources, all count."""

    def spread(links: Array, s: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = s[0] | (links & s[0]).any(axis=1)
        return reached, (reached != s[0]).any(axis=0)

    sources = sources | ~sources.any(axis=0)
    return iterate(spread, lambda s: s[1], (matrix != 0,), (sources, ~sources.all(axis=0)))[0]
