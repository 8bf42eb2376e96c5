"""Singular strategies at a kink of fitness, by smoothing and extrapolation.

The search runs with the model's switches blurred. If it ends within the blur of one, the blur is
narrowed step by step, and the traits are extrapolated to none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from ._search import Attempt, Found, search, search_with

WIDEST_BLUR = 1e-2  # a walk can find its way into this
# The first narrowing is slight, so that it stays within the blur and shows the trend.
_NARROWINGS = (0.9, 0.1, 0.01, 1e-3, 1e-4)
FINEST_BLUR = WIDEST_BLUR * _NARROWINGS[-1]
STEEPENS = 1.5  # a derivative that grows by this as the blur is halved is infinite without it
_BESIDE_BLUR = 1e-3  # the ecology may magnify a small distance from the kink
_STRAYED = 3  # blurs: Newton's method has then left the kink, perhaps for a repeller


class Kink(NamedTuple):
    """The singular strategy of the blurred model, whose derivatives stand for those at the kink."""

    blur: Scalar  # zero where fitness is smooth
    n: Densities
    x: Traits
    smeared: Array = np.array([False])  # kinks move with the orbit, and add to the mean curvature


def may_have_kinks(c: Community) -> bool:
    """Say whether to seek kinks. Under a trace, that would compile the search six times over."""
    return not under_trace() and bool(switches(c).anywhere)


def feels_a_kink(c: Community, n: Densities, x: Traits, blur: Scalar) -> Array:
    """Detect a kink by the curvature, since on a symmetric one no blur changes the gradient."""
    blurred, sharp = (derivatives(c.with_blur(b), n, x).hessian for b in (blur, 0.0))
    free = c.space.free(n)
    return ((xp.abs(blurred - sharp) > 0) & free[:, None] & free).any(axis=(0, 1))


def search_past_kinks(c: Community, attempt: Attempt, optimizer: Any = None) -> tuple[Found, Any]:
    start = c.with_blur(WIDEST_BLUR) if may_have_kinks(c) else c
    found = search(start, attempt) if optimizer is None else search_with(start, optimizer)
    return sharpened(c, found, WIDEST_BLUR) if may_have_kinks(c) else (found, None)


class Narrowing(NamedTuple):
    found: Any
    x: Traits
    blur: float  # zero before the first search
    trend: Traits  # of the traits with the blur

    def to(self, c: Community, blur: float, find: Callable[..., tuple[Any, Traits]]) -> "Narrowing":
        """Search again with less blur, by `find(c, last, guess)`, from where the trend leads."""
        change = blur - (self.blur or blur)
        found, x = find(c.with_blur(blur), self.found, project(c, self.x + self.trend * change))
        return Narrowing(found, x, blur, (x - self.x) / change if change else self.trend)


def sharpened(c: Community, found: Found, blur: float) -> tuple[Found, Kink]:
    """Go on from the answer of a model with this blur, to that of the model itself."""
    n, x = found.z.n, found.z.x
    near = (found.code == Status.CONVERGED) & feels_a_kink(c, n, x, blur)
    return when(near, _narrow, (c, found, blur), (found, Kink(np.zeros(1), n, x)))


@doing("closing in on a kink")
def _narrow(c: Community, found: Found, blur: float) -> tuple[Found, Kink]:
    def find(c: Community, last: Found, guess: Traits) -> tuple[Found, Traits]:
        here = c.starting_from(last.z.n, guess)
        new = search(here, Attempt.NEWTON)
        # Without the blur there may be no singular point here, and selection goes on.
        strayed = largest((new.z.x - guess) / c.space.scale(guess)) > _STRAYED * c.blur
        new = when((new.code != Status.CONVERGED) | strayed, search, (here, Attempt.BOLD), new)
        new = choose(last.code == Status.CONVERGED, new, last)
        return new, new.z.x

    now = Narrowing(found, found.z.x, blur, 0 * found.z.x)
    for narrower in [b for share in _NARROWINGS if (b := blur * share) > FINEST_BLUR / 2]:
        now = now.to(c, narrower, find)
    found, n, x, blur = now.found._replace(strides=found.strides), now.found.z.n, now.x, now.blur
    at_kink = (found.code == Status.CONVERGED) & feels_a_kink(c, n, x, blur)
    limit = xp.where(at_kink, project(c, x - now.trend * blur), x)
    root = follow(c, n, c.space.inside(limit))
    z = found.z._replace(n=xp.where(at_kink & root.solved, root.n, n), x=limit)
    return found._replace(z=z), Kink(blur * at_kink, n, x)


def kink_beside(c: Community, n: Densities, x: Traits) -> tuple[Candidate, Kink] | None:
    """Find the singular strategy at a kink that these traits are, to their printed digits."""
    if not may_have_kinks(c) or not feels_a_kink(c, n, x, _BESIDE_BLUR):
        return None
    for attempt in (Attempt.NEWTON, Attempt.BOLD):
        (z, code, *_), kink = search_past_kinks(c.starting_from(n, x), attempt)
        close = largest((z.x - x) / c.space.scale(x)) < PRINTED
        if kink and code == Status.CONVERGED and kink.blur > 0 and close:
            return z, kink
    return None
