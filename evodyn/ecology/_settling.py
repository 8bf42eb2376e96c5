"""Which equilibrium the populations reach or circle: the dynamics choose, and Newton finishes."""

import enum
from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, choose, first_true, largest, xp
from .._numerics.linear_algebra import diagonal, plus_diagonal, solve
from .._progress import doing
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.community._kernels import rates
from ..model.community._padding import padded, trim
from ._chart import Linearised, linearise, move, rates_among
from ._densities import cull, fault, healthy, held_by_empty_share, lost, present, stranded
from ._equilibrium import Root, follow, is_saddle, stability, without_faint
from ._kernels import generations
from ._long_run import LongRun, resting

LONGEST_BURN_IN = 20_000
_BURN_INS = np.array([64, 0, 2000, LONGEST_BURN_IN])  # of successive attempts
_VALUES_AT_ONCE = 10**8  # of one call, which Ctrl-C has to wait for
_RELAXATION_STEP = 0.2  # the change in the chart that a step aims at
_BASIN_CHOSEN = 0.1  # once a Newton step would be shorter than this
_AT_REST = 1e-10  # a step shorter than this, which was free to be Newton's
_SLOWEST_RATE = 1e-12
_FALL = 1e3  # by this factor


class Rank(enum.IntEnum):
    """Of what an attempt found, best first."""

    COEXISTING = 0
    EXCLUDED = 1
    SADDLE = 2
    FAILED = 3


class _Attempts(NamedTuple):
    best: Root
    rank: Array
    fault: Array
    count: Array


@doing("finding the equilibrium")
def find_equilibrium(c: Community, n: Densities, x: Traits) -> tuple[Root, Array]:
    """Give the equilibrium that the populations reach or circle from `n`, and a status."""
    # A resource with an inflow may start at zero and yet belong to the community.
    n = when((~present(c, n)).any(axis=0), _with_inflow, (c, n, x), n)

    def unfinished(a: _Attempts) -> Array:
        # An exclusion is believed only after Newton has also been tried from the start itself.
        enough = xp.where(a.count < 2, Rank.COEXISTING, Rank.EXCLUDED)
        return (a.rank > enough) & (a.count < len(_BURN_INS))

    first = _Attempts(Root.unsolved(n), int(Rank.FAILED), 0, 0)
    root, rank, code, _ = iterate(_attempt, unfinished, (c, n, x), first)
    failed, gone = rank == Rank.FAILED, lost(c, root.n).any(axis=0)
    cases = [(failed & (code != Status.CONVERGED), code), (gone, Status.EXTINCT)]
    return root, first_true([*cases, (failed, Status.NO_EQUILIBRIUM)], Status.CONVERGED)


def _with_inflow(c: Community, n: Densities, x: Traits) -> Densities:
    return xp.where(present(c, n), n, cull(c, xp.maximum(rates(c, n, x), 0.0)))


def _attempt(c: Community, n: Densities, x: Traits, last: _Attempts) -> _Attempts:
    steps = xp.take(_BURN_INS, last.count)
    guess, code = burn_in(c, n, x, steps, hasty=last.count == 0)
    root = follow(c, xp.where(stranded(c, guess) & (steps > 0), 0.0, guess), x, may_drop=steps > 0)
    # With an Allee effect, Newton's method climbs back from a fall that the population cannot stop.
    totals = c.layout.totals
    revived = _FALL * totals(guess) < xp.minimum(totals(n), totals(root.n))
    revived &= root.solved & (totals(guess) > 0)
    root = when(revived.any(axis=0), without_faint, (c, x, root, guess, revived), root)
    cases = [(~root.solved, Rank.FAILED), (lost(c, root.n).any(axis=0), Rank.EXCLUDED)]
    rank = first_true([*cases, (is_saddle(c, root), Rank.SADDLE)], Rank.COEXISTING)
    code = xp.where(held_by_empty_share(c, root.n, x), Status.DIVERGED, code)
    root = root._replace(n=xp.where(root.solved, root.n, guess))
    # If the start leads to an exclusion and Newton to a stable state, a longer run must decide.
    rivals = (last.count == 1) & (last.rank == Rank.EXCLUDED) & (rank == Rank.COEXISTING)
    rivals = when(rivals, lambda c, root: stability(c, root)[1], (c, root), False)
    rank, before = (xp.where(rivals, Rank.FAILED, v) for v in (rank, last.rank))
    best = choose((rank < before) | (before == Rank.FAILED), root, last.best)
    code = xp.where(last.fault == Status.DIVERGED, last.fault, code)
    return _Attempts(best, xp.minimum(rank, before), code, last.count + 1)


def burn_in(
    c: Community, n: Densities, x: Traits, steps: Array, hasty: Array | bool = False
) -> tuple[Densities, Array]:
    """Let the dynamics choose the basin. Gives a guess at its equilibrium, and any fault."""
    if c.continuous:
        start = _Relaxation(n, np.nan, steps)
        given = c, x, xp.where(hasty, _BASIN_CHOSEN, _AT_REST)
        n = iterate(_relax, lambda s: s.left > 0, given, start).n
        return n, fault(c, n, x)
    n, summed, _ = _run(c, _run(c, n, x, steps // 2).n, x, steps // 2)
    return xp.where((steps > 0) & present(c, n), 2 * summed / steps, n), fault(c, n, x)


class _Generations(NamedTuple):
    n: Densities
    summed: Densities
    left: Array


def _more_generations(c: Community, x: Traits, s: _Generations) -> _Generations:
    count = xp.minimum(s.left, max(_VALUES_AT_ONCE // c.equations.size, 1))
    n, more = (trim(c, v, "n") for v in generations(c.equations, *padded(c, s.n, x), count))
    return _Generations(n, s.summed + more, s.left - count)


def _run(c: Community, n: Densities, x: Traits, steps: Array) -> _Generations:
    first = _Generations(n, xp.zeros_like(n), steps)
    return iterate(_more_generations, lambda s: s.left > 0, (c, x), first)


class _Relaxation(NamedTuple):
    n: Densities
    dt: Scalar  # NaN at first
    left: Array


def _relax(c: Community, x: Traits, close: Scalar, s: _Relaxation) -> _Relaxation:
    """Take a step of pseudo-transient continuation, which is rough but quick on a stiff system."""
    residual, jacobian, _ = linear = linearise(c, s.n, x)
    dt = xp.where(xp.isnan(s.dt), 0.1 / fastest_rate(c, linear), s.dt)
    # A longer step would run against an unstable direction.
    dt = xp.minimum(dt, 0.5 / xp.maximum(diagonal(jacobian).max(axis=0), _SLOWEST_RATE))
    change = solve(plus_diagonal(-jacobian, 1 / dt), residual)
    factor = _RELAXATION_STEP / (largest(change) + TINY)
    moved = cull(c, move(c.layout, s.n, change * xp.minimum(1.0, 1.5 * factor)))
    arrived = (largest(solve(jacobian, residual)) < close) | (largest(residual) == 0)
    left = xp.where(arrived | ~healthy(moved), 0, s.left - 1)
    return _Relaxation(moved, dt * xp.minimum(xp.maximum(factor, 0.25), 2.0), left)


def fastest_rate(c: Community, linear: Linearised) -> Scalar:
    return (
        largest(linear.residual) + largest(largest(rates_among(c, linear.jacobian))) + _SLOWEST_RATE
    )


def at_equilibrium(c: Community, n: Densities, x: Traits) -> LongRun:
    return resting(c, *find_equilibrium(c, n, x))
