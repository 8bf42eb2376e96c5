"""Linear algebra on small matrices without LAPACK, whose calls defeat XLA's path for small loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_UNROLLED_UP_TO = 8
_SQUARINGS = 50


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve for a vector or for several columns. A singular matrix gives NaN, never an error."""
    size = len(matrix)
    columns = rhs[:, None] if rhs.ndim == 1 else rhs
    # Rows may differ by many orders of magnitude, which would mislead the choice of pivot.
    weight = jax.lax.stop_gradient(1 / jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    if size > _UNROLLED_UP_TO:
        return jnp.linalg.solve(matrix * weight, columns * weight).reshape(rhs.shape)
    work = jnp.concatenate([matrix, columns], axis=1) * weight
    finished = []
    for _ in range(size):
        strength = jnp.abs(work[:, 0])
        rows = np.arange(len(work))
        chosen = (rows == jnp.min(jnp.where(strength == strength.max(), rows, size)))[:, None]
        pivot = jnp.sum(jnp.where(chosen, work, 0.0), axis=0) if len(work) > 1 else work[0]
        others = jnp.where(chosen, work[0], work)[1:]
        finished.append(pivot[1:] / pivot[0])
        work = others[:, 1:] - others[:, :1] * finished[-1]
    solution: list[Array] = []
    for row in reversed(finished):
        known = sum(row[k] * value for k, value in enumerate(solution))
        solution.insert(0, row[len(solution) :] - known)
    return jnp.stack(solution).reshape(rhs.shape)


def product(a: Array, b: Array) -> Array:
    """`a @ b`. Small products are written out, since XLA fuses sums but not matrix products."""
    if a.shape[-1] > _UNROLLED_UP_TO:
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
