"""What can be said of densities alone: which morphs are present, lost, or faulty."""

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import column, first_true, xp
from .._numerics.linear_algebra import oblique
from .._status import Status
from .._types import Array, Densities, Traits
from ..model.community import _kernels
from ..model.community._community import Community
from ..model.community._equations import Equations
from ..model.traits._kinds import EMPTY_SHARE

CEILING = 1e100  # a density or trait above this has diverged
LEAST_THRESHOLD = 1e-60  # an extinction threshold must stay clear of the stand-in density
DEEPEST = 1e-270  # the threshold in a flow, for what only multiplies; its error must not underflow
DORMANT = 1e-290  # marks a density that is zero for the moment, and will be refilled
# An ODE that reaches infinity in finite time stops the solver long before the ceiling.
_BLOWN_UP = 1e9
# A user's 1 - exp(-aP) moves in steps of 1e-16, and a dying parasitoid can stick on the last few.
_STRANDED = 1e-11
_SWOLLEN = 1e6  # times the start: a density at which the stand-in for an empty share may tell
_TELLS = 1e-3  # the change in a growth rate, as a share of its terms, when that is doubled
_REINTRODUCED = 1e-7  # of its start: too rare to disturb the others
_NUDGE = 0.01  # off an unstable equilibrium or cycle


def cull(c: Community | Equations, n: Densities) -> Densities:
    """Set morphs below the extinction threshold to zero. Faulty values are kept, to be seen."""
    threshold = max(c.definition.extinction, LEAST_THRESHOLD)
    return xp.where(xp.abs(c.layout.totals(n)) < threshold, 0.0, n)


def present(c: Community, n: Densities) -> Array:
    return c.layout.totals(n) > 0


def healthy(n: Densities) -> Array:
    return ((n >= 0) & (n < CEILING)).all(axis=0)


def fault(c: Community, n: Densities, x: Traits, reached: Array = np.True_) -> Array:
    """Say what is wrong with a state: zero, which is `Status.CONVERGED`, if nothing is."""
    lost_control = ~reached | ((n < 0).any(axis=0) & c.continuous)
    blown_up = lost_control & (xp.abs(n).max(axis=0) > _BLOWN_UP * (1 + c.n0.max(axis=0)))
    huge = (n >= CEILING).any(axis=0) | (xp.abs(x) >= CEILING).any(axis=0)
    not_numbers = xp.isnan(n).any(axis=0) | xp.isnan(x).any(axis=0)
    cases = [(huge | blown_up, Status.DIVERGED), (not_numbers, Status.NON_FINITE)]
    cases += [((n < 0).any(axis=0), Status.NEGATIVE_DENSITY), (~reached, Status.INTEGRATION_FAILED)]
    return first_true(cases, Status.CONVERGED)


def lost(c: Community, n: Densities) -> Array:
    """Say which densities belong to a morph that was there at the start and is gone."""
    return present(c, c.n0) & (c.layout.totals(n) == 0)


def evolving_lost(c: Community, n: Densities) -> Array:
    """Say whether a morph of an evolving species is gone."""
    return (lost(c, n) & ~c.bystanders).any(axis=0)


def stranded(c: Community, n: Densities) -> Array:
    """Mark densities so low that, if they rest there, only rounding error holds them up."""
    totals = c.layout.totals(n)
    return (totals > 0) & (totals < _STRANDED * c.layout.totals(c.n0))


def reintroduce(c: Community, n: Densities) -> Densities:
    """Offer lost bystanders a way back, as the traits around them change."""
    return xp.where(lost(c, n) & c.bystanders, _REINTRODUCED * c.n0, n)


def extinct_species(c: Community, n: Densities) -> list[str]:
    """Give the species of a single result that have lost a morph."""
    gone = lost(c, np.asarray(n))
    return [block.name for block in c.layout if gone[block.density_span].any()]


def driven_extinct(c: Community, gone: list[str], x: Traits) -> str:
    """Word the message where the start was viable, and evolution has lost these species at `x`."""
    evolving = [name for name, space in c.space.species.items() if np.any(space.heritable)]
    own = [name for name in gone if name in evolving and c.layout[name].morphs == 1]
    what = f"selection drives {' and '.join(gone) or 'a resident'} to extinction"
    what = f"{what} at about {c.layout.describe(x)}"
    if own and len(evolving) == 1:
        return f"This is evolutionary suicide: the start is viable, but {what}."
    if own:
        return f"The start is viable, but {what}: evolutionary suicide, or another species' doing."
    advice = "Start without the lost morph, or at density zero, to study the community that is left"
    return f"The start is viable, but {what}. {advice}."


def nudged(n: Densities) -> Densities:
    return n * (1 + _NUDGE * np.cos(column(np.arange(len(n)), n)))


def held_by_empty_share(c: Community, n: Densities, x: Traits) -> Array:
    """Say where only the stand-in for an empty share keeps some density from growing for ever."""

    def depends_on_it(c: Community, n: Densities, x: Traits, empty: Array) -> Array:
        now, doubled = (_kernels.rates(c, n, x + k * EMPTY_SHARE * empty) for k in (0, 2))
        crowded = _kernels.rates(c, n * oblique(len(n))[:, None] / 2, x)
        terms = xp.abs(now) + xp.abs(crowded)
        return ((xp.abs(doubled - now) > _TELLS * terms) & (n > _SWOLLEN * c.n0)).any(axis=0)

    if not c.layout.simplexes:
        return np.array([False])
    empty = (c.layout.simplex_rows > 0).any(axis=0) & (x < EMPTY_SHARE)
    swollen = (n > _SWOLLEN * c.n0.max(axis=0)).any(axis=0) & empty.any(axis=0)
    return when(swollen, depends_on_it, (c, n, x, empty), False)
