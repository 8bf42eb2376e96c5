"""Choosing among the searches, and putting the verdicts on what they find."""

import dataclasses

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import choose, column, constant, under_trace, xp
from .._errors import InputError
from .._status import SEARCH_ARRIVED, AttractorKind, Status
from .._types import Array, Densities, On, Traits
from ..ecology._attractor_search import DEFAULT_STEPS
from ..ecology._chart import linearise
from ..ecology._equilibrium import Root
from ..ecology._long_run import Regime, resting, unknown_regime
from ..ecology._orbit import DEFAULT_WINDOWS, Spread
from ..ecology._residents import locate, residents, resolve_on
from ..model.community._community import Community
from ..selection._value_tests import jumps
from ._assemble import assemble
from ._attractor_ess import search_on_attractor
from ._attractor_kinks import kink_of, sharpen_on_attractor
from ._conditions import differentiable
from ._ensemble import Sampler, measure_slopes
from ._kinks import Kink, kink_beside, may_have_kinks, search_past_kinks
from ._search import Attempt, Found
from ._strategy import Strategy, traits_of

DEFAULT_TOLERANCE = 2e-3
_NUDGE = 0.01  # off an unstable equilibrium or cycle


def nudged(n: Densities) -> Densities:
    return n * (1 + _NUDGE * np.cos(column(np.arange(len(n)), n)))


def resting_at(c: Community, n: Densities, x: Traits, code: np.ndarray) -> Regime:
    return resting(c, Root(n, code == Status.CONVERGED, *linearise(c, n, x)[1:]), code)


def solve_at_equilibrium(
    c: Community, attempt: Attempt, judged: bool = True, derivatives: bool = True
) -> Strategy:
    return concluded(c, *search_past_kinks(constant(c), attempt), judged, derivatives)


def concluded(
    c: Community, found: Found, kink: Kink | None, judged: bool = True, derivatives: bool = True
) -> Strategy:
    """The answer, from a search at equilibrium."""
    if judged and may_have_kinks(c):
        failed = (found.code != Status.CONVERGED) & found.evolved
        misled = when(failed, _jumps_at_the_start, (c,), False)
        ended = found._replace(z=found.z._replace(x=c.x0), code=np.array([Status.NONSMOOTH]))
        found = choose(misled, ended, found)
    z, code, evolved = found
    regime = resting_at(constant(c), z.n, z.x, code)
    if under_trace() and derivatives:
        z = differentiable(c, z)
        regime = regime.but(n=z.n)
    return assemble(c, code, z.x, regime, judged=judged, kink=kink, evolved=evolved)


def _jumps_at_the_start(c: Community) -> Array:
    """A gradient knows nothing of a jump, so wherever it has led is beside the point."""
    return jumps(c, c.x0, residents(c, "equilibrium"))


def without_answer(found: Strategy, where: np.ndarray, code: Status) -> Strategy:
    spread = Spread(*[xp.where(where, np.nan, v) for v in found._spread])
    return dataclasses.replace(found, _code=xp.where(where, code, found._code), _spread=spread)


def _refuse_unstable(found: Strategy) -> Strategy:
    """Under jit, `on="auto"` cannot reach the attractor, and must not offer the equilibrium."""
    return without_answer(found, found.converged & ~found.ecologically_stable, Status.UNSTABLE)


def _refuse_tracing() -> None:
    if under_trace():
        raise InputError(
            "The search on attractors adapts its effort as it goes, so it cannot run under jit, "
            "vmap or grad. Call it outside them, or use ed.sweep."
        )


def solve(
    c: Community,
    on: On,
    tolerance: float = DEFAULT_TOLERANCE,
    attempt: Attempt = Attempt.BOLD,
    last: Regime | None = None,
) -> Strategy:
    """The singular strategy in the continuous traits, in one lane. A cycle goes on from `last`."""
    on = resolve_on(c, on)
    if on == "attractor":
        _refuse_tracing()
        return _on_attractor(c, unknown_regime(c.n0) if last is None else last, c.x0, tolerance)
    found = solve_at_equilibrium(c, attempt)
    if on == "equilibrium":
        return found
    return _refuse_unstable(found) if under_trace() else _beyond_equilibrium(c, found, tolerance)


def _beyond_equilibrium(c: Community, found: Strategy, tolerance: float) -> Strategy:
    """What `on="auto"` makes of the answer at equilibrium."""
    if found.converged and found.ecologically_stable:
        return found
    if not found.converged:
        regime = locate(c, c.n0, c.x0, "attractor")
        fluctuates = regime.usable and regime.kind != AttractorKind.EQUILIBRIUM
        return _on_attractor(c, regime, c.x0, tolerance) if fluctuates else found
    x = traits_of(found)
    for n in (c.n0, nudged(found._regime.n)):
        regime = locate(c, n, x, "attractor")
        if regime.usable:
            return _on_attractor(c, regime, x, tolerance)
    return found


def _on_attractor(c: Community, start: Regime, x: Traits, tolerance: float) -> Strategy:
    sampler = Sampler(c, start)
    sample, error, status = search_on_attractor(sampler, x, tolerance)
    if status in SEARCH_ARRIVED and sample.regime.kind == AttractorKind.EQUILIBRIUM:
        exact = solve_at_equilibrium(c.starting_from(sample.regime.n, sample.x), Attempt.NEWTON)
        if exact.converged and exact.ecologically_stable:
            return dataclasses.replace(exact, _community=c)
    if status in SEARCH_ARRIVED and may_have_kinks(c):
        sample, error, status = sharpen_on_attractor(sampler, sample, error, status, tolerance)
    if status != Status.CONVERGED:
        if may_have_kinks(c) and (first := sampler.at(x, 1)).persists and jumps(c, x, first.regime):
            sample, status = first, Status.NONSMOOTH
        evolved = (sample.x != x).any(axis=0) | (status == Status.NONSMOOTH)
        regime = sample.regime.known_at_rest(True)
        return assemble(c, np.array([status]), sample.x, regime, evolved=evolved)
    slopes, kink = measure_slopes(sampler, sample, error), kink_of(sampler, sample)
    # A blur moves the root by about its square.
    measured = np.hypot(error, kink.smeared * sampler.c.blur**2 * c.space.scale(sample.x)), slopes
    return assemble(c, np.array([status]), sample.x, sample.regime, measured, kink=kink)


def judge_start(c: Community, on: On) -> Strategy:
    """The verdicts on the starting traits, whether they are singular or not."""
    on = resolve_on(c, on)
    if on == "attractor":
        _refuse_tracing()
    if under_trace():
        regime = residents(c, "equilibrium")
        found = assemble(c, regime.measurable, c.x0, regime)
        return _refuse_unstable(found) if on == "auto" else found
    regime = residents(c, on)
    if not regime.fluctuates or regime.measurable != Status.CONVERGED:
        regime = regime.known_at_rest(True)
        x, regime, kink = _at_a_kink_if_close(c, regime)
        return assemble(c, regime.measurable, x, regime, kink=kink)
    sampler, error = Sampler(c, regime), np.zeros_like(c.x0)
    here = sampler.at(c.x0, DEFAULT_WINDOWS, DEFAULT_STEPS)
    measured, kink = (error, measure_slopes(sampler, here, error)), kink_of(sampler, here)
    return assemble(
        c, regime.measurable, c.x0, regime, measured, kink=kink._replace(blur=0 * kink.blur)
    )


def _at_a_kink_if_close(c: Community, regime: Regime) -> tuple[Traits, Regime, Kink | None]:
    if regime.measurable == Status.CONVERGED and (found := kink_beside(c, regime.n, c.x0)):
        z, kink = found
        return z.x, resting_at(c, z.n, z.x, regime.code), kink
    return c.x0, regime, None
