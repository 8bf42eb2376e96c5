"""Singular strategies at a kink of fitness, by smoothing and extrapolation.

The search runs with the model's switches blurred. If it ends within the blur of one, the blur is
narrowed step by step, and the traits are extrapolated to none.
"""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import choose, largest, under_trace, xp
from .._progress import doing
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..ecology._equilibrium import follow
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..model.traits._switches import switches
from ..selection._derivatives import derivatives
from ._conditions import Candidate
from ._freedom import PRINTED
from ._search import Attempt, Found, search

WIDEST_BLUR = 1e-2  # a walk can find its way into this
# The first narrowing is slight, so that it stays within the blur and shows the trend.
_NARROWINGS = (0.9, 0.1, 0.01, 1e-3, 1e-4)
FINEST_BLUR = WIDEST_BLUR * _NARROWINGS[-1]
STEEPENS = 1.5  # a derivative that grows by this as the blur is halved is infinite without it
_BESIDE_BLUR = 1e-3  # the ecology may magnify a small distance from the kink


class Kink(NamedTuple):
    """The singular strategy of the blurred model, whose derivatives stand for those at the kink."""

    blur: Scalar  # zero where fitness is smooth
    n: Densities
    x: Traits
    smeared: Array = np.array([False])  # kinks move with the orbit, and add to the mean curvature


def may_have_kinks(c: Community) -> bool:
    """Under a trace none are sought, since that would compile the search six times over."""
    return not under_trace() and bool(switches(c).anywhere)


def feels_a_kink(c: Community, n: Densities, x: Traits, blur: Scalar) -> Array:
    """By the curvature, since the gradient on a symmetric kink is zero with or without a blur."""
    blurred, sharp = (derivatives(c.with_blur(b), n, x).hessian for b in (blur, 0.0))
    free = c.space.free(n)
    return ((xp.abs(blurred - sharp) > 0) & free[:, None] & free).any(axis=(0, 1))


def search_past_kinks(c: Community, attempt: Attempt) -> tuple[Found, Kink | None]:
    if not may_have_kinks(c):
        return search(c, attempt), None
    found = search(c.with_blur(WIDEST_BLUR), attempt)
    return sharpened(c, found, WIDEST_BLUR)


def sharpened(c: Community, found: Found, blur: float) -> tuple[Found, Kink]:
    """From the answer of a model with this blur."""
    n, x = found.z.n, found.z.x
    near = (found.code == Status.CONVERGED) & feels_a_kink(c, n, x, blur)
    return when(near, _narrow, (c, found, blur), (found, Kink(np.zeros(1), n, x)))


@doing("closing in on a kink")
def _narrow(c: Community, found: Found, blur: float) -> tuple[Found, Kink]:
    trend = 0 * found.z.x
    for narrower in [b for share in _NARROWINGS if (b := blur * share) > FINEST_BLUR / 2]:
        guess = project(c, found.z.x + trend * (narrower - blur))
        here = c.starting_from(found.z.n, guess).with_blur(narrower)
        new = search(here, Attempt.NEWTON)
        # Without the blur there may be no singular point here, and selection goes on.
        new = when(new.code != Status.CONVERGED, search, (here, Attempt.BOLD), new)
        trend, blur = (new.z.x - found.z.x) / (narrower - blur), narrower
        found = choose(found.code == Status.CONVERGED, new, found)
    n, x = found.z.n, found.z.x
    at_kink = (found.code == Status.CONVERGED) & feels_a_kink(c, n, x, blur)
    limit = xp.where(at_kink, project(c, x - trend * blur), x)
    root = follow(c, n, c.space.inside(limit))
    z = found.z._replace(n=xp.where(at_kink & root.solved, root.n, n), x=limit)
    return found._replace(z=z), Kink(blur * at_kink, n, x)


def kink_beside(c: Community, n: Densities, x: Traits) -> tuple[Candidate, Kink] | None:
    """The singular strategy at a kink that these traits are, to their printed digits. One lane."""
    if not may_have_kinks(c) or not feels_a_kink(c, n, x, _BESIDE_BLUR):
        return None
    for attempt in (Attempt.NEWTON, Attempt.BOLD):
        (z, code, _), kink = search_past_kinks(c.starting_from(n, x), attempt)
        close = largest((z.x - x) / c.space.scale(x)) < PRINTED
        if kink and code == Status.CONVERGED and kink.blur > 0 and close:
            return z, kink
    return None
