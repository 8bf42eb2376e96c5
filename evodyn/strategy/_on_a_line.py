"""The verdict on a singular point of one direction in trait space, as a diagram shows it."""

import numpy as np

from .._engine.lanes import largest, total
from .._numerics.linear_algebra import identity
from .._types import Array, Scalar, Traits
from ..model.community._community import Community
from ..model.traits._switches import BLUR_ON_ORBITS, switches
from ..selection._fitness import gradient_and_hessian
from ..selection._regime import Regime, Slopes
from ..selection._value_tests import read
from ._attractor_kinks import kink_of
from ._kinks import FINEST_BLUR
from ._verdict import judge


def kind_along(
    c: Community, x: Traits, regime: Regime, direction: Traits, slope: float, windows: int
) -> Array | None:
    """Judge residents at which the gradient in this direction passes zero with this `slope`.

    There is no kind if fitness jumps there, or has no curvature. All is in one lane.
    """
    c = c.varying_only(direction[:, 0] != 0)
    if kinked := bool(switches(c).anywhere):
        c = c.with_blur(FINEST_BLUR if regime.differentiable else BLUR_ON_ORBITS)
    scale, size = c.space.scale(x), len(x)
    both = regime.average(c, x, gradient_and_hessian(x), windows)
    along = direction / largest(direction / scale)
    pairs = along[:, None] * along
    curvature = total(total(np.where(pairs != 0, both.mean[1:] * pairs, 0.0)))
    error = total(total(np.where(pairs != 0, both.error[1:] * np.abs(pairs), 0.0)))
    slope *= (largest(along) / largest(direction)) ** 2
    if not np.isfinite(curvature):
        return None

    def matrix(value: Scalar, elsewhere: Scalar) -> Array:
        """Give a derivative that has this value along the line, and another across it."""
        unit = along / scale / np.sqrt(total((along / scale) ** 2))
        onto = unit[:, None] * unit
        return (value * onto + elsewhere * (identity(size) - onto)) / (scale[:, None] * scale)

    firm = -np.abs(slope) - np.abs(curvature)  # so that no other direction has a say
    slopes = Slopes.exact(0 * x, matrix(curvature, firm), matrix(slope, firm))
    slopes = slopes._replace(hessian_error=matrix(error, 0.0))
    mean, kink = regime.spread(c, x, 1).mean[: len(c.n0)], kink_of(c, x, regime)
    verdict = judge(c, x, regime, mean, slopes, kink, distant=False, along=along)
    jumps = kinked and regime.exact and read(c, regime, verdict.evidence).jump
    return None if jumps else verdict.kind
