"""The second-order tests of a singular strategy, among the directions in which it can move."""

from typing import NamedTuple

from .._engine.lanes import TINY, concatenate, largest, total, xp
from .._numerics import linear_algebra
from .._numerics.linear_algebra import diagonal_matrix, identity, least_squares, product, transpose
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..selection._regime import SIGNIFICANT
from ._freedom import Freedom

_UNDAMPED = 1e-9  # an eigenvalue whose real part is a smaller share of it is a neutral rotation
_ROUNDING = 1e-15  # of the largest eigenvalue
_DEFINITE = 1e-10  # of the largest entry


def in_scales(matrix: Array, freedom: Freedom, scale: Traits) -> Array:
    """Give a derivative of the gradient without units, among the movable traits."""
    among = freedom.movable[:, None] & freedom.movable
    return xp.where(among, matrix * scale[:, None] * scale, 0.0)


def largest_entry(matrix: Array) -> Scalar:
    return largest(largest(matrix))


def top_eigenpair(matrix: Array, rows: Array, movable: Array) -> tuple[Scalar, Array]:
    """Find the symmetric part's top eigenpair, keeping the rows and the unmovable traits."""
    keep = diagonal_matrix(movable * 1.0)
    if len(rows):
        keep = keep - product(transpose(rows), least_squares(rows, rows, keep))
    barred = (1 + 2 * total(total(xp.abs(matrix)))) * (identity(len(keep)) - keep)
    restricted = product(product(keep, matrix + transpose(matrix)), keep) / 2 - barred
    values, vectors = linear_algebra.symmetric_eigenpairs(xp.nan_to_num(restricted))
    return values[-1], vectors[:, -1]


class Convergence(NamedTuple):
    stable: Array  # under the canonical equation
    strongly: Array  # whatever the variances (Leimar 2009)
    isolated: Array


def convergence(
    c: Community, n: Densities, jacobian: Array, error: Array, freedom: Freedom, scale: Traits
) -> Convergence:
    jacobian = in_scales(jacobian, freedom, scale)
    rates = _canonical_eigenvalues(c, n, jacobian, freedom, scale)
    rounding = _ROUNDING * largest(xp.abs(rates)) + TINY
    strongest, _ = top_eigenpair(jacobian, freedom.full_rows * scale, freedom.movable)
    doubt = SIGNIFICANT * largest_entry(in_scales(error, freedom, scale))
    return Convergence(
        stable=(rates.real < -_UNDAMPED * xp.abs(rates) - rounding).all(axis=0),
        strongly=strongest < -_DEFINITE * largest_entry(jacobian) - doubt,
        isolated=(xp.abs(rates) > rounding).all(axis=0),
    )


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
