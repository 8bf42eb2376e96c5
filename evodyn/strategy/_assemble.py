"""Putting the verdicts on what a search has found."""

from typing import Any

import numpy as np

from .._engine.drivers import in_groups, when
from .._engine.lanes import choose, constant, xp
from .._numerics.linear_algebra import apply, pseudo_inverse
from .._status import NAMED, AttractorKind, Status
from .._types import Array, Densities, Traits
from ..ecology._long_run import spectrum
from ..ecology._orbit import DEFAULT_WINDOWS, Spread
from ..model.community._community import Community
from ..selection._fitness import error_of_differences
from ..selection._regime import SIGNIFICANT, Regime, Slopes
from ..selection._shifts import Strides
from ._convergence import largest_entry
from ._kinks import STEEPENS, Kink
from ._search import DEFAULTS, Options
from ._strategy import Strategy
from ._verdict import Verdict, judge, no_verdict

_TRAITS_AT_ONCE = 2048  # over all lanes; hundreds of trial mutants of each stay in the cache
_SHARE_OF_STEEPEST = 1e-4  # a derivative that is so small beside the others only wavers


def assemble(
    c: Community,
    code: Array,
    x: Traits,
    regime: Regime,
    measured: tuple[Traits, Slopes | None] | None = None,
    options: Options = DEFAULTS,
    kink: Kink | None = None,
    evolved: Array = np.False_,
) -> Strategy:
    """Put the answer together. On an attractor, the traits' error and the slopes are `measured`."""
    error, slopes = measured or (xp.zeros_like(x), None)
    spread = regime.spread(c, x, DEFAULT_WINDOWS)
    fixed, x, regime, mean = constant((c, x, regime, spread.mean[: len(c.n0)]))
    verdict, found = None, code == Status.CONVERGED
    end = xp.where(found | evolved, x, np.nan)
    if options.judged:
        lanes = max(_TRAITS_AT_ONCE // len(x), 1)
        given = fixed, x, regime, mean, slopes, kink, options.distant
        verdict = when(found, lambda *v: in_groups(_judge, v, lanes), given, no_verdict(c))
        code = xp.where(found, verdict.objection, code)
        found = code == Status.CONVERGED
        if c.equations.differences:
            error = xp.hypot(error, _error_of_differences(fixed, x, regime, verdict))
        verdict = choose(found, verdict, no_verdict(c)._replace(evidence=verdict.evidence))
    resolved = found | ~NAMED.has(regime.kind)
    kind = xp.where(resolved, regime.kind, AttractorKind.NONE)
    long_run = regime.plain.but(kind=kind, stable=regime.stable & found)
    error, *parts = (xp.where(found, v, np.nan) for v in (error, *spread))
    kink = kink or Kink(0 * regime.t, regime.n, x)
    resident = c, code, long_run, Spread(*parts), spectrum(fixed, long_run)
    return Strategy(
        *resident, verdict, error, kink, end, found & False, Strides.none(fixed.n0, fixed.x0)
    )


def _judge(
    c: Community, x: Traits, regime: Regime, mean: Densities, slopes: Any, kink: Any, distant: bool
) -> Verdict:
    if kink is None:
        return judge(c, x, regime, mean, slopes or regime.slopes(c, x), None, distant)
    if slopes is not None:  # on an attractor, the traits keep their blur
        return judge(c.with_blur(kink.blur), x, regime, mean, slopes, kink, distant)
    there = regime.but(n=kink.n)
    sharp, wider = (there.slopes(c.with_blur(k * kink.blur), kink.x) for k in (1, 2))
    verdict = judge(c, x, regime, mean, sharp, kink, distant)

    def limit(shown: Array, narrow: Array, wide: Array) -> Array:
        wavering = _SHARE_OF_STEEPEST * largest_entry(narrow)
        steep = xp.abs(narrow) > STEEPENS * xp.abs(wide) + wavering
        return xp.where(steep, np.inf * shown, shown)

    hessian = limit(verdict.slopes.hessian, sharp.hessian, wider.hessian)
    jacobian = limit(verdict.slopes.jacobian, sharp.jacobian, wider.jacobian)
    return verdict._replace(slopes=verdict.slopes._replace(hessian=hessian, jacobian=jacobian))


def _error_of_differences(c: Community, x: Traits, regime: Regime, verdict: Verdict) -> Traits:
    """Turn the error that differences leave in the gradient into one of the traits."""
    free, scale = c.space.free(regime.n) & ~c.space.on_bound(x), c.space.scale(x)
    jacobian = xp.where(free[:, None] & free, verdict.slopes.jacobian * scale[:, None] * scale, 0.0)
    push = xp.where(free, error_of_differences(c, x, regime) * scale, 0.0)
    moved = xp.nan_to_num(xp.abs(apply(pseudo_inverse(jacobian), push)))
    return xp.hypot(moved, free * c.doubts.slope_error / SIGNIFICANT) * scale
