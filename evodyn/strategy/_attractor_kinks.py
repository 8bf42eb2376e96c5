"""Singular strategies at a kink of fitness, where the residents fluctuate.

A kink whose place moves with the densities is smoothed by the time average. One that stays put
makes the gradient jump, and no plane fits that. It is blurred, and the blur is then narrowed.
"""

import numpy as np

from .._progress import doing
from .._status import Status
from .._types import Traits
from ..ecology._orbit import averaged
from ..model.traits._constraints import project
from ..selection._fitness import gradient_and_hessian_on
from ._attractor_ess import close_in, confirmed
from ._ensemble import Sample, Sampler
from ._kinks import STEEPENS, Kink

# Each stays within the last, once the trend of the traits is known.
_BLURS = (0.05, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_FITS = 30


def _curvature(sampler: Sampler, here: Sample, blur: float) -> np.ndarray:
    c, size, scale = sampler.c.with_blur(blur), len(here.x), sampler.c.space.scale(here.x)
    both = averaged(c, here.x, here.regime, gradient_and_hessian_on, (size + 1, size), 1)[0]
    return np.nan_to_num(both[1:] * scale * scale[:, None])


def _stays_put(sampler: Sampler, here: Sample) -> bool:
    narrow, wide = (np.abs(_curvature(sampler, here, _BLURS[0] / k)).max() for k in (4, 2))
    return narrow > STEEPENS * wide


def kink_of(sampler: Sampler, here: Sample) -> Kink:
    """What the verdicts must know of the blur that the sampler has ended with."""
    blur = sampler.c.blur.item()
    felt = blur > 0 and (_curvature(sampler, here, blur) != _curvature(sampler, here, 0.0)).any()
    sharp = felt and _stays_put(sampler, here)
    return Kink(np.array([blur * sharp]), here.regime.n, here.x, np.array([felt and not sharp]))


@doing("closing in on a kink")
def sharpen_on_attractor(
    sampler: Sampler, here: Sample, error: Traits, status: Status, tolerance: float
) -> tuple[Sample, Traits, Status]:
    """From the end of a search. The sampler keeps the last blur, which the error allows for."""
    if not _stays_put(sampler, here):
        return here, error, status
    c, trend, last = sampler.c, 0 * here.x, None
    scale = c.space.scale(here.x)
    for blur in _BLURS:
        sampler.c = c.with_blur(blur)
        start = sampler.at(project(c, here.x + trend * (blur - (last or blur))), 2)
        new, error, found = close_in(sampler, start, tolerance, blur / 4, _FITS)
        if not found:
            return new, error, Status.MAX_STEPS
        trend = (new.x - here.x) / (blur - last) if last else trend
        here, last = new, blur
        if blur <= np.max(error / scale) or (here.noisy and blur <= tolerance / 2):
            break
    sampler.history = sampler.history.only(slice(0))  # measured with other blurs
    return confirmed(sampler, here, np.hypot(error, trend * blur))
