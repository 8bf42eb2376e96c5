"""Scaling a matrix so that its entries do not depend on the units of its variables."""

from typing import NamedTuple

from .._engine.drivers import iterate
from .._engine.lanes import constant, largest, xp
from .._types import Array

_LOPSIDED, _EVEN = 1e3, 4  # a row over its column: where balancing starts, and where it stops
_SWEEPS = 40


class _Balancing(NamedTuple):
    factors: Array
    left: Array  # sweeps


def balancing_factors(matrix: Array) -> Array:
    """Give units in which each row is about as large as its column (Osborne 1960).

    The matrix times the factors of its columns, over those of its rows, has the same eigenvalues.
    Its entries no longer depend much on the units of the variables. Most matrices need none.
    """

    def sweep(sizes: Array, s: _Balancing) -> _Balancing:
        rows = (sizes * s.factors).max(axis=1) / s.factors
        columns = (sizes / s.factors[:, None]).max(axis=0) * s.factors
        linked = (rows > 0) & (columns > 0)
        ratio = xp.where(linked, rows, 1.0) / xp.where(linked, columns, 1.0)
        uneven = largest(xp.log(ratio)) > xp.log(xp.where(s.left == _SWEEPS, _LOPSIDED, _EVEN))
        # A root of the usual factor, since all variables move at once.
        return _Balancing(s.factors * ratio ** (uneven / 3), uneven * (s.left - 1))

    sizes = constant(xp.where(xp.isfinite(matrix), xp.abs(matrix), 0.0))
    first = _Balancing(xp.ones_like(sizes[0]), _SWEEPS)
    return iterate(sweep, lambda s: s.left > 0, (sizes,), first).factors


def balanced_matrix(matrix: Array) -> Array:
    """Give a similar matrix whose entries show its rates, and not the variables' units."""
    factors = balancing_factors(matrix)
    return matrix * factors / factors[:, None]
