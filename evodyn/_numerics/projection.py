"""Nearest points of simplexes and polyhedra."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.drivers import iterate
from .._engine.lanes import column, largest, total, under_trace, xp
from .._types import Array
from .linear_algebra import RIDGE, apply, diagonal, identity, product, solve, transpose

_GRAZING = 1e-13  # a constraint that is crossed by less, relative to the point, is left alone
_BLOCK_PIVOTS = 10  # quick, but they can cycle; single pivots cannot (Murty 1974)
_PIVOTS_PER_ROW = 20


def onto_simplex(z: Array, floor: Array, amount: float) -> Array:
    """Give the nearest point that sums to `amount` with no entry below `floor` (Michelot 1986).

    Each floor is zero or minus infinity. Sorting would defeat XLA's path for small loops.
    """

    def drop(_: Any, shift: Array) -> Array:
        kept = z - shift >= floor
        level = (total(xp.where(kept, z, 0.0)) - amount) / total(xp.where(kept, 1.0, 0.0))
        return xp.maximum(shift, level)

    shift = (total(z) - amount) / len(z)
    if under_trace():
        shift = jax.lax.fori_loop(1, len(z), drop, shift, unroll=len(z) <= 4)
    else:
        while np.any((raised := drop(0, shift)) > shift):
            shift = raised
    return xp.maximum(z - shift, floor)


class _Problem(NamedTuple):
    gram: Array
    level: Array  # of each row, at the point
    low: Array
    high: Array


class _ActiveSet(NamedTuple):
    side: Array  # 1 where a row is held at its lower limit, -1 at its upper, and 0 where it is free
    multipliers: Array
    wrong: Array
    pivots: Array


def onto_polyhedron(
    z: Array, covariance: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Give the point with `low <= rows @ y <= high` that is nearest in the Mahalanobis distance.

    Also gives the side at which each row is held. An active-set method, by block principal
    pivoting (Judice and Pires 1994).
    """
    pushes = product(covariance, transpose(rows))
    problem = _Problem(product(rows, pushes), apply(rows, z), low, high)
    none = xp.zeros_like(problem.level)
    limit = _BLOCK_PIVOTS + _PIVOTS_PER_ROW * len(rows)
    first = _ActiveSet(none, none, True, 0)
    found = iterate(_pivot, lambda s: s.wrong & (s.pivots < limit), (problem,), first)
    return z + apply(pushes, found.multipliers), found.side


def _pivot(problem: _Problem, s: _ActiveSet) -> _ActiveSet:
    gram, level, low, high = problem
    stiffness, held = diagonal(gram), s.side != 0
    matrix = xp.where(held[:, None] & held, gram, 0.0)
    matrix += identity(len(gram)) * xp.where(held, 10 * RIDGE * stiffness, 1.0)
    multipliers = solve(matrix, xp.where(held, xp.where(s.side > 0, low, high) - level, 0.0))
    reached = level + apply(gram, multipliers)
    margin = _GRAZING * xp.maximum(xp.abs(level), largest(reached - level))
    crossed = xp.where(reached < low - margin, 1.0, xp.where(reached > high + margin, -1.0, 0.0))
    pulls = (s.side * multipliers < 0) & (low < high)
    side = xp.where(held, xp.where(pulls, 0.0, s.side), crossed * (stiffness > 0))
    wrong = side != s.side
    first = column(np.arange(len(gram)), wrong) == xp.argmax(wrong, axis=0)
    side = xp.where(first | (s.pivots < _BLOCK_PIVOTS), side, s.side)
    return _ActiveSet(side, multipliers, wrong.any(axis=0), s.pivots + 1)
