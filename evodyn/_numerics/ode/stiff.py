"""One step for a stiff ODE, by extrapolated linearly implicit Euler (Deuflhard 1985).

Its order does not depend on the Jacobian being exact. So displacements that are carried along can
share the state's Jacobian, and integrals need none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.lanes import constant, one_lane
from ..._types import Array, Scalar
from ..autodiff import value_and_jacobian
from ..linear_algebra import SMALL, identity, solve
from .extrapolation import extrapolation_weights
from .runge_kutta import Field, Trial

ORDER = 6
# No substep starts in the last sixth of a step. The slope at its end shows a switch there.
_END_DEFECT = 0.01
# The most that the path's last term adds within a step, beside a polynomial of lower degree.
_PATH_ERROR = (ORDER - 1) ** (ORDER - 1) / ORDER**ORDER


def _damper(matrix: Array) -> Callable[[Array], Array]:
    """Make a function that solves this system for each row of its argument."""
    if len(matrix) > SMALL:
        weight = 1 / jnp.abs(matrix).max(axis=1, keepdims=True)
        factors = jax.scipy.linalg.lu_factor(matrix * weight)
        return lambda rows: jax.scipy.linalg.lu_solve(factors, rows.T * weight).T
    inverse = solve(one_lane(matrix), identity(len(matrix)))[..., 0]
    return lambda rows: jnp.sum(inverse * rows[:, None], axis=2)


@functools.cache
def _path_weights() -> np.ndarray:
    """Weigh the substeps' slopes to give the path, after Hairer and Ostermann (1990).

    A slope is a smooth function of where its substep starts and of how long that is. Fit it by a
    polynomial, and take the limit of short substeps. The first of each sequence is left out, since
    it holds what is left of any fast transient.
    """
    counts, places = np.array([(j, k) for j in range(2, ORDER + 1) for k in range(1, j)]).T
    powers = np.array([(a, b) for b in range(ORDER - 1) for a in range(ORDER - 1 - b)])
    terms = (places / counts - 1)[:, None] ** powers[:, 0] / counts[:, None] ** powers[:, 1]
    weights = np.zeros((ORDER - 1, ORDER, ORDER + 1))
    weights[:, counts - 1, places] = np.linalg.inv(terms)[: ORDER - 1]
    return weights.reshape(ORDER - 1, -1) / np.arange(1, ORDER)[:, None]


def linearly_implicit(
    field: Field, t: Scalar, y: Array, h: Scalar, shape: tuple[int, int], dense: bool = False
) -> Trial:
    """Try one step. `y` begins with rows of this `shape`: the state, and then displacements."""
    rows, size = shape

    def of_state(state: Array) -> Array:
        return field(t, jnp.concatenate([state, y[size:]]))[:size]

    jacobian = constant(value_and_jacobian(of_state, y[:size])[1])
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)

    def sequence(sums: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Array]:
        count, best, lower = row
        damp = _damper(np.eye(size) - h / count * jacobian)

        def damped(slope: Array) -> Array:
            own = slope[: rows * size].reshape(shape)
            own = damp(jnp.where(jnp.isfinite(own), own, 0.0)) + 0 * own  # a NaN stays where it is
            return jnp.concatenate([own.ravel(), slope[rows * size :]])

        def substep(k: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            change, first, last, _, slopes = so_far
            # One more pass after the last sequence gives the slope at the new state.
            extra = k == count
            at = jnp.where(extra, sums[0] + best * change, change)
            raw = field(t + h * jnp.minimum((k + 1) / count, 1.0), y + at)
            slope = damped(raw - extra * (sums[3] + best * last))
            change = jnp.where(extra, change, change + h / count * slope)
            first, last = jnp.where(k == 0, slope, first), jnp.where(extra, last, slope)
            return change, first, last, h * slope, slopes.at[k].set(slope) if dense else None

        zeros = *(jnp.zeros_like(y),) * 4, jnp.zeros((ORDER + 1, len(y))) if dense else None
        passes = count + (count == ORDER)
        change, first, last, defect, slopes = jax.lax.fori_loop(0, passes, substep, zeros)
        added = best * change, (best - lower) * change, best * first, best * last
        return (*map(jnp.add, sums[:4], added), defect), slopes

    weights = extrapolation_weights(1, ORDER), np.append(0, extrapolation_weights(2, ORDER))
    start = (jnp.zeros_like(y),) * 5
    sequences = np.arange(1, ORDER + 1), *weights
    (change, error, first, last, defect), slopes = jax.lax.scan(sequence, start, sequences)
    error = jnp.abs(error) + _END_DEFECT * jnp.abs(defect)
    if not dense:
        return Trial(y + change, (error,), (first, last))
    taylor = h * jnp.sum(_path_weights()[..., None] * slopes.reshape(-1, len(y)), axis=1)
    # The last term makes the path begin at the start of the step. Its size measures the error.
    closing = -change - jnp.sum((-1.0) ** np.arange(1, ORDER)[:, None] * taylor, axis=0)
    closing = closing * (-1) ** ORDER
    error = jnp.maximum(error, _PATH_ERROR * jnp.abs(closing))
    return Trial(y + change, (error,), (first, last), None, jnp.vstack([taylor, closing]))
