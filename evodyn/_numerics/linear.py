"""Small matrices without LAPACK, whose calls defeat XLA's fast path for small loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_SMALL = 8
_SQUARINGS = 50


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve for a vector or for several columns. A singular matrix gives NaN, never an error."""
    size = len(matrix)
    columns = rhs[:, None] if rhs.ndim == 1 else rhs
    # Rows may differ by many orders of magnitude, which would mislead the choice of pivot.
    weight = jax.lax.stop_gradient(1 / jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    matrix, columns = matrix * weight, columns * weight
    if size > _SMALL:
        return jnp.linalg.solve(matrix, columns).reshape(rhs.shape)
    if size == 1:
        return (columns / matrix).reshape(rhs.shape)
    if size == 2:
        (a, b), (c, d) = matrix
        cramer = jnp.stack([d * columns[0] - b * columns[1], a * columns[1] - c * columns[0]])
        return (cramer / (a * d - b * c)).reshape(rhs.shape)
    rows = np.arange(size)[:, None]

    def eliminate(k: int, work: Array) -> Array:
        """Gauss-Jordan. The columns rotate, so that the pivot's is always the first."""
        strength = jnp.where(rows >= k, jnp.abs(work[:, :1]), -1.0)
        chosen = rows == jnp.min(jnp.where(strength == strength.max(), rows, size))
        pivot = jnp.sum(jnp.where(chosen, work, 0.0), axis=0)
        work = jnp.where(chosen, work[k], work)
        return jnp.roll(
            jnp.where(rows == k, pivot, work * pivot[0] - work[:, :1] * pivot) / pivot[0], -1, 1
        )

    work = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, columns], axis=1))
    return work[:, : columns.shape[1]].reshape(rhs.shape)


def product(a: Array, b: Array) -> Array:
    """`a @ b`. Small products are written out, since XLA fuses sums but not matrix products."""
    if a.shape[-1] > _SMALL:
        return a @ b
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def log_spectral_radius(matrix: Array) -> Array:
    """Gelfand's formula, by repeated squaring.

    Unlike an eigendecomposition, its derivatives do not involve the other eigenvalues.
    """

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.sqrt(jnp.sum(power**2) + 1e-300)
        return product(power / norm, power / norm), norm

    _, norms = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return jnp.sum(jnp.log(norms) * 0.5 ** np.arange(_SQUARINGS))


def dominant_eigenvalue(matrix: Array) -> Array:
    """The Perron root of a matrix with no negative entries off its diagonal."""
    # The shift makes it the only eigenvalue of largest modulus, for a periodic life cycle too.
    fixed = jax.lax.stop_gradient(matrix)
    shift = jnp.exp(log_spectral_radius(fixed)) * 1.5 + 1e-100
    return jnp.exp(log_spectral_radius(matrix + shift * jnp.eye(len(matrix)))) - shift


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the rows. Also gives each row's length once the earlier ones are removed."""
    basis: list[Array] = []
    lengths = []
    for vector in vectors:
        for earlier in basis:
            vector = vector - jnp.sum(vector * earlier) * earlier
        lengths.append(jnp.sqrt(jnp.sum(vector**2)) + 1e-150)
        basis.append(vector / lengths[-1])
    return jnp.stack(basis), jnp.stack(lengths)
