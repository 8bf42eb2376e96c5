"""Equilibria, stable or not, by damped Newton's method in the chart.

It is written out because a morph that is being excluded must be able to drop out.
"""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, choose, largest, total, xp
from .._numerics import linear_algebra
from .._numerics.linear_algebra import RIDGE, determinant, identity, log_spectral_radius, solve
from .._numerics.perron import perron
from .._types import Array, Densities, Scalar, Traits
from ..model.community import _kernels
from ..model.community._community import Community
from ._chart import growth_residual, linearise, move, rates_among
from ._densities import cull, healthy, held_by_empty_share, lost, stranded
from ._totals import restraint

_MAX_ITERATIONS = 80
EXACT = 1e-8  # a last step; convergence is quadratic, so the next would be rounding error
_ROUNDING = 1e-15  # a residual that no step could improve
_RESIDUAL = 100  # times Jacobian and last step; a short step with more residual is no solution
_LONGEST_STEP, _LONGEST_WITH_STAGES = 2.0, 0.9
_BACKTRACK = 0.25
_FORCED_SHARE = 0.1  # so short a step is taken even uphill, to get out of a false minimum
_LEAST_SHARE = 1e-6
# A morph is dropped below this share of its start if Newton's steps would take it on down.
_NEGLIGIBLE, _PLUNGE = 1e-8, -1e4
# At the very edge of viability the steps stay at -1, and the density never stops falling.
_VANISHING, _SLIDE = 1e-12, -0.5
# A morph with no density dependence left, at this many times its start, has no equilibrium ahead.
_FAR_ABOVE, _SOAR = 1e4, 1e12
_LEAK = 1e-10  # a total that changes by a smaller share is conserved
_FAINT = 1e-50  # the density at which an absent morph's growth is measured
_NEUTRAL = 1e-12  # a growth rate or eigenvalue this close to neutral is rounding error


class Root(NamedTuple):
    n: Densities
    solved: Array
    jacobian: Array  # of the residual, in the chart
    gain: Array  # likewise as in `Linearised`

    @classmethod
    def unsolved(cls, n: Densities) -> "Root":
        return cls(n, np.zeros(1, dtype=bool), np.zeros((len(n), len(n), 1)), 0 * n)


def restoring(c: Community, jacobian: Array, push: Array) -> Array:
    """Give the step in the chart that cancels a push on the residual, or each column of pushes."""
    ridge = RIDGE * xp.abs(rates_among(c, jacobian)).max(axis=1) + TINY**0.5
    return solve(linear_algebra.plus_diagonal(-jacobian, ridge), push)


class _Newton(NamedTuple):
    root: Root
    norm: Scalar  # of the residual there
    step: Array
    share: Scalar  # of that step, to be tried next
    count: Array


def newton(
    c: Community, n: Densities, x: Traits, may_drop: Array | bool = True, last_step: float = EXACT
) -> Root:
    """Give the equilibrium near `n`. A morph that plunges without end is dropped from it."""

    def unfinished(s: _Newton) -> Array:
        return ~s.root.solved & (s.count < _MAX_ITERATIONS) & (s.share > _LEAST_SHARE)

    last_step = max(last_step, c.doubts.value_error)
    first = _Newton(Root.unsolved(n), np.inf, xp.zeros_like(n), 1.0, 0)
    usual = c.layout.totals(c.n0) * may_drop
    root = iterate(_newton_step, unfinished, (c, x, usual, last_step), first).root
    solved = root.solved & healthy(root.n)
    if c.conserved:  # a total may leak in states that the search for laws did not visit
        leak = largest(restraint(c, root.n, x).across(growth_residual(c, root.n, x)))
        solved &= leak < (_LEAK + _RESIDUAL * last_step**2) * c.conserved.pull
    return root._replace(n=cull(c, root.n), solved=solved)


def _newton_step(
    c: Community, x: Traits, usual: Densities, last_step: float, s: _Newton
) -> _Newton:
    trial = move(c.layout, s.root.n, s.share * s.step)
    residual, jacobian, gain = linearise(c, trial, x)
    step = restoring(c, jacobian, residual)
    norm, length = xp.sqrt(total(residual**2)), largest(step)
    solved = (length < last_step) | (norm < _ROUNDING)
    solved &= norm < _RESIDUAL * last_step * (1 + xp.abs(jacobian).max(axis=(0, 1)))

    dropped = _plunging(c, trial, step, residual, usual)
    afresh = dropped.any(axis=0)
    soars = ((step > _SOAR) & (trial > _FAR_ABOVE * c.layout.totals(c.n0))).any(axis=0)
    trial = xp.where(dropped, 0.0, move(c.layout, trial, xp.where(length < last_step, step, 0.0)))
    longest = _LONGEST_WITH_STAGES if c.layout.has_stages else _LONGEST_STEP
    step = xp.where(afresh, 0.0, step * xp.minimum(1, longest / length))

    better = (norm <= s.norm) | (s.share < _FORCED_SHARE) | solved | afresh
    root = Root(trial, solved & ~afresh, jacobian, gain)
    accepted = _Newton(root, xp.where(afresh, np.inf, norm), step, xp.ones_like(norm), s.count + 1)
    retry = s._replace(share=s.share * _BACKTRACK, count=s.count + 1)
    after = choose(better & (length < np.inf), accepted, retry)
    return after._replace(share=xp.where(soars, 0.0, after.share))


def _plunging(c: Community, n: Densities, step: Array, residual: Array, usual: Densities) -> Array:
    totals = c.layout.totals
    size = totals(n)
    falling = totals(step) < xp.where(size < _VANISHING * usual, _SLIDE, _PLUNGE)
    return falling & (size < _NEGLIGIBLE * usual) & (totals(residual) < 0)


def can_invade(c: Community, n: Densities, x: Traits, rare: Array) -> Array:
    """Say whether any of the absent morphs marked in `rare` would grow."""
    return when(rare.any(axis=0), _would_grow, (c, n, x, rare), False)


def _would_grow(c: Community, n: Densities, x: Traits, rare: Array) -> Array:
    # By derivative, not by ratio: at such a density a user's 1 - exp(-aP) has rounded to zero.
    jacobian = _kernels.rates_and_jacobian(c, xp.where(rare, _FAINT, n), x)[1]
    jacobian = xp.where(rare[:, None] & rare, jacobian, 0.0)
    growth = perron(jacobian).value if c.layout.has_stages else jacobian.sum(axis=1).max(axis=0)
    return growth > (0 if c.continuous else 1) + _NEUTRAL


def without_faint(c: Community, x: Traits, root: Root, n: Densities, faint: Array) -> Root:
    """Give the equilibrium near `n` without some morphs if they cannot invade, or else `root`."""
    other = newton(c, xp.where(faint, 0.0, n), x, False)
    return choose(other.solved & ~can_invade(c, other.n, x, faint), other, root)


def follow(
    c: Community, n: Densities, x: Traits, may_drop: Array | bool = True, last_step: float = EXACT
) -> Root:
    """Find the equilibrium near `n`. One that only an empty share's stand-in holds is none."""
    root = uninvaded_root(c, n, x, may_drop, last_step)
    return root._replace(solved=root.solved & ~held_by_empty_share(c, root.n, x))


def uninvaded_root(
    c: Community, n: Densities, x: Traits, may_drop: Array | bool = True, last_step: float = EXACT
) -> Root:
    """Run `newton`, but count a morph as dropped only if it cannot come back."""

    root = newton(c, n, x, may_drop, last_step)
    faint = stranded(c, root.n) & root.solved
    if not c.continuous:
        root = when(faint.any(axis=0), without_faint, (c, x, root, root.n, faint), root)
    return root._replace(solved=root.solved & ~can_invade(c, root.n, x, lost(c, root.n)))


def is_saddle(c: Community, root: Root) -> Array:
    """Recognise a saddle, such as an Allee threshold, which populations never circle."""
    jacobian = rates_among(c, root.jacobian)
    scaled = -jacobian / (xp.abs(jacobian).max(axis=1, keepdims=True) + TINY)
    return determinant(scaled) < -_NEUTRAL


def stability(c: Community, root: Root) -> tuple[Array, Array]:
    """Give a matrix similar to the community's Jacobian, and whether the equilibrium attracts."""
    units = identity(len(root.n))
    if not c.continuous:
        matrix = rates_among(c, root.jacobian) + units
        return matrix, log_spectral_radius(matrix) < -_NEUTRAL
    here = root.gain != 0
    among_present = rates_among(c, xp.where(here[:, None] & here, root.jacobian, 0.0))
    rate = total(xp.abs(among_present)).max(axis=0) + TINY**0.5
    matrix = among_present - 2 * rate * units * ~here
    # The Cayley transform takes the left half-plane to the unit disc.
    cayley = solve(units - matrix / (3 * rate), units + matrix / (3 * rate))
    return matrix, log_spectral_radius(cayley) < -_NEUTRAL / 10
