"""The second-order tests of a singular strategy, among the directions in which it can move."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import TINY, concatenate, largest, total, xp
from .._numerics import linear_algebra
from .._numerics.linear_algebra import diagonal_matrix, identity, least_squares, product, transpose
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..selection._regime import SIGNIFICANT, Slopes
from ._freedom import Freedom

_UNDAMPED = 1e-9  # an eigenvalue whose real part is a smaller share of it is a neutral rotation
_ROUNDING = 1e-15  # of the largest eigenvalue
_DEFINITE = 1e-10  # of the largest entry
_SILENT = 1e-7  # of the largest effect, or variance: as fine as a square's eigenvalues can tell


def in_scales(matrix: Array, freedom: Freedom, scale: Traits) -> Array:
    """Give a derivative of the gradient without units, among the movable traits."""
    among = freedom.movable[:, None] & freedom.movable
    return xp.where(among, matrix * scale[:, None] * scale, 0.0)


def largest_entry(matrix: Array) -> Scalar:
    return largest(largest(matrix))


def _free_part(rows: Array, movable: Array) -> Array:
    """Give the projection that keeps the rows and the unmovable traits as they are."""
    keep = diagonal_matrix(movable * 1.0)
    return keep - product(transpose(rows), least_squares(rows, rows, keep)) if len(rows) else keep


def top_eigenpair(matrix: Array, rows: Array, movable: Array) -> tuple[Scalar, Array]:
    """Find the symmetric part's top eigenpair, keeping the rows and the unmovable traits."""
    keep = _free_part(rows, movable)
    barred = (1 + 2 * total(total(xp.abs(matrix)))) * (identity(len(keep)) - keep)
    restricted = product(product(keep, matrix + transpose(matrix)), keep) / 2 - barred
    values, vectors = linear_algebra.symmetric_eigenpairs(xp.nan_to_num(restricted))
    return values[-1], vectors[:, -1]


class Convergence(NamedTuple):
    stable: Array  # under the canonical equation
    strongly: Array  # whatever the variances (Leimar 2009)
    isolated: Array


def convergence(
    c: Community, n: Densities, slopes: Slopes, freedom: Freedom, scale: Traits
) -> Convergence:
    """Test the Jacobian. Directions that fitness ignores, or no variance reaches, have no say."""
    jacobian, error = (
        in_scales(m, freedom, scale) for m in (slopes.jacobian, slopes.jacobian_error)
    )
    rates = _canonical_eigenvalues(c, n, jacobian, freedom, scale)
    sizes, rows = xp.abs(rates), freedom.full_rows * scale
    rounding = _ROUNDING * largest(sizes) + TINY
    strongest, _ = top_eigenpair(jacobian, rows, freedom.movable)
    doubt = SIGNIFICANT * largest_entry(error)
    strongly = strongest < -_DEFINITE * largest_entry(jacobian) - doubt
    damped = rates.real < -_UNDAMPED * sizes - rounding
    plain = (damped & (sizes > _SILENT * largest(sizes))).all(axis=0) & (strongly | (doubt == 0))
    silent = when(~plain, _silent_directions, (slopes, freedom, scale), np.zeros(1, dtype=int))
    slowest = xp.argsort(xp.argsort(sizes, axis=0), axis=0)
    idle = slowest < silent
    if c.space.correlated:
        idle = idle | (
            (slowest < silent + without_variance(c)) & (sizes < _SILENT * largest(sizes))
        )
    isolated = (sizes > rounding).all(axis=0) & (silent == 0)
    return Convergence((damped | idle).all(axis=0) | strongly, strongly, isolated)


def _silent_directions(slopes: Slopes, freedom: Freedom, scale: Traits) -> Array:
    """Count the free directions in which both derivatives are zero, within their errors."""
    given = slopes.jacobian, slopes.hessian, slopes.jacobian_error, slopes.hessian_error
    keep = _free_part(freedom.full_rows * scale, freedom.movable)
    jacobian, hessian, *errors = (in_scales(m, freedom, scale) for m in given)
    both = xp.nan_to_num(concatenate([product(keep, jacobian), product(keep, hessian)]))
    both = product(both, keep)
    # Each trait is measured by its own effects, so that weak selection is not taken for none.
    sizes = xp.abs(both).max(axis=0)
    units = 1 / xp.sqrt(sizes + _SILENT * largest(sizes) + TINY)
    twice = concatenate([units, units])[:, None] * units
    doubt = SIGNIFICANT * xp.sqrt(total(total((concatenate(errors) * twice) ** 2)))
    both = both * twice
    squares = linear_algebra.symmetric_eigenpairs(product(transpose(both), both))[0]
    barred = len(keep) - xp.round(total(linear_algebra.diagonal(keep))).astype(int)
    return xp.maximum(total(squares <= (_SILENT + doubt) ** 2) - barred, 0)


def without_variance(c: Community) -> Array:
    """Count the directions in which the covariances leave next to no variance."""
    if not c.space.correlated:
        return np.zeros(1, dtype=int)
    spread = xp.sqrt(xp.where(c.space.heritable, c.space.variance, 1.0))
    fixed = diagonal_matrix(~c.space.heritable * 1.0)
    correlation = c.space.matrix / spread / spread[:, None] + fixed
    return total(linear_algebra.symmetric_eigenpairs(correlation)[0] < _SILENT)


def _canonical_eigenvalues(
    c: Community, n: Densities, jacobian: Array, freedom: Freedom, scale: Traits
) -> Array:
    """Give the canonical equation's eigenvalues, sliding along whatever holds the traits."""
    speed = c.space.matrix * c.layout.abundance(n) / scale[:, None] / scale
    speed += diagonal_matrix(xp.where(linear_algebra.diagonal(speed) == 0, 1.0, 0.0))
    units, fixed = identity(len(scale)), ~freedom.movable
    if c.space.correlated:
        slide, held = units, [units * fixed]  # holding one trait changes how the others respond
    else:
        slide, held, speed = units * ~fixed, [], xp.where(fixed, 0.0, speed)
    rows, full = (concatenate([r * scale, *held]) for r in (freedom.rows, freedom.full_rows))
    if len(rows):
        pushes = product(rows, speed)
        slide = slide - product(transpose(pushes), least_squares(full, pushes, slide))
    flow = product(product(slide, speed), product(jacobian, slide))
    # The directions that are barred get an eigenvalue that is plainly stable.
    any_left = total(freedom.movable) > total((freedom.rows != 0).any(axis=1))
    flow = flow - xp.where(any_left, largest_entry(flow), 1.0) * (units - slide)
    return linear_algebra.eigenvalues(xp.nan_to_num(flow))
