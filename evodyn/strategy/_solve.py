"""The search that suits each regime, with the verdicts on what it finds.

A regime registers its own `solve` and `judge_start` here. No caller needs to know which it has.
"""

import functools

import numpy as np

from .._engine.drivers import in_groups, when
from .._engine.lanes import choose, constant, refuse_tracing, under_trace
from .._status import SEARCH_ARRIVED, Status
from .._types import Array, Traits
from ..ecology._attractor_search import ATTRACTOR_STEPS
from ..ecology._densities import nudged
from ..ecology._long_run import LongRun, resting_at
from ..ecology._orbit import DEFAULT_WINDOWS
from ..model.community._community import Community
from ..selection._regime import Regime
from ..selection._regimes import AnyAttractor, Automatic, Equilibrium, StableEquilibrium
from ..selection._value_tests import jumps
from ._assemble import assemble
from ._attractor_ess import search_on_attractor
from ._attractor_kinks import kink_of, sharpen_on_attractor
from ._conditions import differentiable
from ._ensemble import Sampler, measure_slopes
from ._kinks import kink_beside, may_have_kinks, search_past_kinks
from ._search import DEFAULTS, NEARBY, Attempt, Options
from ._strategy import Strategy, traits_of

_POLISH = 1e-3  # of the scale: a singular point further off than this is not that of a path


@functools.singledispatch
def solve(regime: Regime, c: Community, options: Options = DEFAULTS) -> Strategy:
    """Find the singular strategy in the smooth traits, by lane. A cycle goes on from `regime`."""
    raise NotImplementedError


@solve.register
def _at_equilibrium(regime: Equilibrium, c: Community, options: Options = DEFAULTS) -> Strategy:
    found, kink = search_past_kinks(constant(c), options.attempt, options.optimizer)
    if options.judged and may_have_kinks(c):
        # A gradient knows nothing of a jump, so wherever it has led is beside the point.
        failed = (found.code != Status.CONVERGED) & found.evolved
        misled = when(failed, lambda c, r: jumps(c, c.x0, r.at_start(c)), (c, regime), False)
        ended = found._replace(z=found.z._replace(x=c.x0), code=np.array([Status.NONSMOOTH]))
        found = choose(misled, ended, found)
    z, regime = found.z, regime.of(resting_at(constant(c), found.z.n, found.z.x, found.code))
    if under_trace() and options.derivatives:
        z = differentiable(c, z)
        regime = regime.but(n=z.n)
    strategy = assemble(c, regime.measurable, z.x, regime, None, options, kink, found.evolved)
    return strategy._replace(_strides=constant(found.strides))


@solve.register
def _on_attractors(regime: AnyAttractor, c: Community, options: Options = DEFAULTS) -> Strategy:
    refuse_tracing("The search on attractors adapts its effort as it goes")
    return in_groups(lambda r, c: _on_one_attractor(r, c, c.x0, options), (regime, c), 1)


@solve.register
def _automatically(regime: Automatic, c: Community, options: Options = DEFAULTS) -> Strategy:
    """Take the answer at equilibrium if that attracts, and else go on from it. One lane."""
    if under_trace():
        return solve(regime.attempts[0], c, options)
    found = solve(Equilibrium.of(regime), c, options)
    if found.converged and found.ecologically_stable:
        return found
    x = traits_of(found) if found.converged else c.x0
    for n in [c.n0, nudged(found._long_run.n)] if found.converged else [c.n0]:
        reached = AnyAttractor.of(regime).settle(c, n, x)
        if reached.usable and (found.converged or reached.fluctuates):
            return _on_one_attractor(reached, c, x, options)
    return found


def _on_one_attractor(regime: Regime, c: Community, x: Traits, options: Options) -> Strategy:
    sampler = Sampler(c, regime)
    end = search_on_attractor(sampler, x, options)
    if end.status in SEARCH_ARRIVED and end.sample.regime.differentiable:
        there = c.starting_from(end.sample.regime.n, end.sample.x)
        nearby = options._replace(attempt=Attempt.NEWTON, optimizer=None)
        if (exact := solve(StableEquilibrium.of(regime), there, nearby)).converged:
            return exact._replace(_community=c, _strides=sampler.strides)
    if end.status in SEARCH_ARRIVED and may_have_kinks(c) and not c.moving_jumps:
        end = sharpen_on_attractor(sampler, end, options.tolerance)
    sample, error, status = end
    if status != Status.CONVERGED:
        if may_have_kinks(c) and (first := sampler.at(x, 1)).persists and jumps(c, x, first.regime):
            sample, status = first, Status.NONSMOOTH
        evolved = (sample.x != x).any(axis=0) | (status == Status.NONSMOOTH)
        return unanswered(c, np.array([status]), sample.x, sample.regime, options, evolved)
    slopes = measure_slopes(sampler, sample, error) if options.judged else None
    kink = kink_of(sampler.c, sample.x, sample.regime)
    # A blur moves the root by about its square.
    error = np.hypot(error, kink.smeared * sampler.c.blur**2 * c.space.scale(sample.x))
    found = assemble(c, np.array([status]), sample.x, sample.regime, (error, slopes), options, kink)
    return found._replace(_strides=sampler.strides)


def unanswered(
    c: Community,
    code: Array,
    x: Traits,
    state: LongRun,
    options: Options,
    evolved: Array = np.False_,
) -> Strategy:
    """Report a failure, without sampling the orbit on which it happened."""
    return assemble(c, code, x, Equilibrium.of(state), None, options, evolved=evolved)


def judge_start(regime: Regime, c: Community) -> Strategy:
    """Give the verdicts on the starting traits, whether they are singular or not."""
    if under_trace():
        regime = regime.attempts[0]
        return _judge_residents(regime.at_start(c), c)
    regime = regime.at_start(c)
    if regime.measurable != Status.CONVERGED:
        return unanswered(c, regime.measurable, c.x0, regime, DEFAULTS)
    return _judge_residents(regime.narrowed, c)


@functools.singledispatch
def _judge_residents(regime: Regime, c: Community) -> Strategy:
    refuse_tracing("The search on attractors adapts its effort as it goes")
    sampler, error = Sampler(c, regime), np.zeros_like(c.x0)
    here = sampler.at(c.x0, DEFAULT_WINDOWS, ATTRACTOR_STEPS)
    measured = (error, measure_slopes(sampler, here, error))
    kink = kink_of(sampler.c, here.x, here.regime)
    kink = kink._replace(blur=0 * kink.blur)
    return assemble(c, regime.measurable, c.x0, regime, measured, kink=kink)


@_judge_residents.register
def _(regime: Equilibrium, c: Community) -> Strategy:
    z, kink = kink_beside(c, regime.n, c.x0) or (None, None)
    there = regime.of(resting_at(c, z.n, z.x, regime.code)) if z else regime
    return assemble(c, regime.measurable, z.x if z else c.x0, there, kink=kink)


@functools.singledispatch
def settle_path(regime: Regime, c: Community) -> Strategy:
    """Find and judge the singular strategy at which a path has come to rest, in this regime."""
    return solve(regime, c.starting_from(regime.n, c.x0))


@settle_path.register
def _(regime: Equilibrium, c: Community) -> Strategy:
    found = solve(regime, c, NEARBY)
    near = np.all(np.abs(traits_of(found) - c.x0) < _POLISH * c.space.scale(c.x0))
    return found if found.converged and near else judge_start(regime, c)
