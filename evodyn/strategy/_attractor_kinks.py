"""Singular strategies at a kink of fitness, where the residents fluctuate.

A kink whose place moves with the densities is smoothed by the time average. One that stays put
makes the gradient jump, and no plane fits that. It is blurred, and the blur is then narrowed.
"""

import numpy as np

from .._progress import doing
from .._status import Status
from .._types import Traits
from ..model.community._community import Community
from ..selection._fitness import gradient_and_hessian
from ..selection._regime import Regime
from ._attractor_ess import close_in
from ._ensemble import Ending, Sampler, confirmed
from ._kinks import STEEPENS, Kink, Narrowing

# Each stays within the last, once the trend of the traits is known.
_BLURS = (0.05, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_FITS = 30


def _curvature(c: Community, x: Traits, regime: Regime, blur: float) -> np.ndarray:
    both = regime.average(c.with_blur(blur), x, gradient_and_hessian(x), 1)
    return np.nan_to_num(both.mean[1:] * c.space.scale(x) * c.space.scale(x)[:, None])


def _stays_put(c: Community, x: Traits, regime: Regime) -> bool:
    narrow, wide = (np.abs(_curvature(c, x, regime, _BLURS[0] / k)).max() for k in (4, 2))
    return narrow > STEEPENS * wide


def kink_of(c: Community, x: Traits, regime: Regime) -> Kink:
    """Tell what the verdicts must know of the blur that `c` has, in one lane."""
    blur = c.blur.item()
    felt = blur > 0 and (_curvature(c, x, regime, blur) != _curvature(c, x, regime, 0.0)).any()
    sharp = felt and _stays_put(c, x, regime)
    return Kink(np.array([blur * sharp]), regime.n, x, np.array([felt and not sharp]))


@doing("closing in on a kink")
def sharpen_on_attractor(sampler: Sampler, end: Ending, tolerance: float) -> Ending:
    """Go on from the end of a search. The last blur is kept, and the error allows for it."""

    def find(blurred: Community, _: Ending, guess: Traits) -> tuple[Ending, Traits]:
        sampler.c = blurred
        found = close_in(sampler, sampler.at(guess, 2), tolerance, blurred.blur.item() / 4, _FITS)
        return found, found.sample.x

    c, x = sampler.c, end.sample.x
    if not _stays_put(c, x, end.sample.regime):
        return end
    now = Narrowing(end, x, 0.0, 0 * x)
    for blur in _BLURS:
        end = (now := now.to(c, blur, find)).found
        if end.status != Status.CONVERGED:
            return end
        enough = tolerance / 2 if end.sample.regime.noisy else 0.0
        if blur <= max(np.max(end.error / c.space.scale(x)), enough):
            break
    sampler.history = sampler.history.only(slice(0))  # measured with other blurs
    return confirmed(sampler, end.sample, np.hypot(end.error, now.trend * blur))
