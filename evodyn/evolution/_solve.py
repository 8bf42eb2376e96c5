"""Choosing among the searches, and putting the verdicts on what they find."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics.kernel import kernel, under_trace
from .._status import AttractorKind, Status
from .._types import On, Traits
from ..ecology._attractor_search import DEFAULT_STEPS
from ..ecology._equilibrium import Root, linearise
from ..ecology._orbit import DEFAULT_BLOCKS, replayable
from ..ecology._regime import Regime, resting
from ..ecology._residents import locate, residents, resolve_on
from ..model._community import Community
from ..selection._best_mutant import integer_phenotypes
from ..selection._invasion import measurement_status
from ._attractor_ess import search_on_attractor
from ._conditions import Candidate, differentiable
from ._ensemble import Sampler, measure_slopes
from ._freedom import Slopes
from ._search import BOLD, NEWTON, search
from ._strategy import Strategy, assemble

DEFAULT_TOLERANCE = 2e-3


def listed_phenotypes(c: Community, x: Traits) -> dict[str, Any]:
    return {block.name: integer_phenotypes(c, block, x) for block in c.layout.with_traits}


@kernel
def _search(c: Community, attempt: Array) -> tuple[Candidate, Regime]:
    z, code = search(c, attempt)
    return z, resting(c, Root(z.n, code == Status.CONVERGED, linearise(c, z.n, z.x)[1]), code)


def solve_at_equilibrium(
    c: Community, attempt: int, listed: dict[str, Any] | None, derivatives: bool = True
) -> Strategy:
    traced = under_trace()
    z, regime = _search(jax.lax.stop_gradient(c) if traced else c, np.asarray(attempt))
    if traced and derivatives:
        z = differentiable(c, z)
        regime = regime.but(n=z.n)
    return assemble(c, regime.code, z.x, np.zeros(len(z.x)), regime, None, listed)


def refuse_unstable(found: Strategy) -> Strategy:
    """Under jit, `on="auto"` cannot reach the attractor, and must not offer the equilibrium."""
    unstable = found.converged & ~found.ecologically_stable
    spread = jax.tree.map(lambda v: jnp.where(unstable, jnp.nan, v), found._spread)
    return dataclasses.replace(
        found, _code=jnp.where(unstable, Status.UNSTABLE, found._code), _spread=spread
    )


def _no_tracing() -> InputError:
    return InputError(
        "The search on attractors adapts its effort as it goes, so it cannot run under jit, "
        "vmap or grad. Call it outside them, or use ed.sweep."
    )


def solve(
    c: Community, on: On, tolerance: float = DEFAULT_TOLERANCE, climb: bool = True
) -> Strategy:
    """The singular strategy in the continuous traits."""
    on = resolve_on(c, on)
    if on == "attractor":
        if under_trace():
            raise _no_tracing()
        return _on_attractor(c, c.n0, c.x0, tolerance)
    listed = listed_phenotypes(c, c.x0)
    found = solve_at_equilibrium(c, BOLD if climb else NEWTON, listed)
    if on == "equilibrium":
        return found
    if under_trace():
        return refuse_unstable(found)
    return beyond_equilibrium(c, found, tolerance)


def beyond_equilibrium(c: Community, found: Strategy, tolerance: float) -> Strategy:
    """What `on="auto"` makes of the answer at equilibrium."""
    if found.converged and found.ecologically_stable:
        return found
    if not found.converged:
        regime = locate(c, c.n0, c.x0, "attractor")
        fluctuates = regime.usable and regime.kind != AttractorKind.EQUILIBRIUM
        return _on_attractor(c, regime.n, c.x0, tolerance) if fluctuates else found
    x, nudged = found._x, found._regime.n * (1 + 0.01 * np.cos(np.arange(len(c.n0))))
    for n in (c.n0, nudged):
        regime = locate(c, n, x, "attractor")
        if regime.usable:
            return _on_attractor(c, regime.n, x, tolerance)
    return found


def _on_attractor(c: Community, n: Array, x: Any, tolerance: float) -> Strategy:
    sampler = Sampler(c, n)
    sample, error, code = search_on_attractor(sampler, x, tolerance)
    if code == Status.CONVERGED and sample.regime.kind == AttractorKind.EQUILIBRIUM:
        near = c.starting_from(sample.regime.n, sample.x)
        exact = solve_at_equilibrium(near, NEWTON, listed_phenotypes(c, near.x0))
        if exact.converged and exact.ecologically_stable:
            return dataclasses.replace(exact, _community=c)
    if code != Status.CONVERGED:
        return _judged(c, code, sample.x, error, sample.regime.compiled_as(at_rest=True), None)
    regime = replayable(c, sample.x, sample.regime)
    return _judged(c, code, sample.x, error, regime, measure_slopes(sampler, sample, error))


def _judged(
    c: Community, code: Any, x: Any, error: Any, regime: Regime, slopes: Slopes | None
) -> Strategy:
    code = code if under_trace() else np.asarray(int(code))
    return assemble(c, code, x, error, regime, slopes, listed_phenotypes(c, x))


def judge_start(c: Community, on: On) -> Strategy:
    """The verdicts on the starting traits, whether they are singular or not."""
    on = resolve_on(c, on)
    traced = under_trace()
    if traced and on == "attractor":
        raise _no_tracing()
    regime = residents(c, "equilibrium" if traced else on)
    code, error, slopes = measurement_status(regime), np.zeros(len(c.x0)), None
    if not regime.at_rest and code != Status.CONVERGED:
        regime = regime.forgetting().compiled_as(at_rest=True)  # nothing is left to measure
    elif not regime.at_rest:
        sampler = Sampler(c, regime.n, regime.t)
        slopes = measure_slopes(sampler, sampler.at(c.x0, DEFAULT_BLOCKS, DEFAULT_STEPS), error)
    found = _judged(c, code, c.x0, error, regime, slopes)
    return refuse_unstable(found) if traced and on == "auto" else found
