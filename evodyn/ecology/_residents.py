"""The resident state that an evolutionary question is asked about, as chosen by `on`."""

from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError, one_of
from .._numerics.kernel import choose, is_traced, kernel
from .._status import AttractorKind, Status
from .._types import Densities, On, Traits
from ..model._community import Community
from ._attractor_search import DEFAULT_STEPS, find_attractor
from ._equilibrium import find_equilibrium
from ._regime import Regime, resting
from ._step import has_traits

UNSTABLE_WARNING = (
    "The ecological equilibrium is unstable. This answer assumes that the populations rest "
    "there, which they do not."
)


def resolve_on(c: Community, on: On) -> On:
    one_of("choice of on:", on, ["auto", "equilibrium", "attractor"])
    if c.definition.autonomous:
        return on
    if on == "equilibrium":
        raise InputError("With noise or seasons there is no equilibrium. Solve on the attractor.")
    return "attractor"


def locate(
    c: Community, n: Densities, x: Traits, on: On, t: Any = 0.0, steps: Any = DEFAULT_STEPS
) -> Regime:
    """The equilibrium if it attracts; else the attractor; else the unstable equilibrium."""
    if on == "attractor":
        return find_attractor(c, n, x, t, steps, has_traits(c))
    rest = resting(c, *find_equilibrium(c, n, x))
    if on == "equilibrium":
        return rest
    rest = rest.compiled_as(at_rest=False)
    settled = rest.stable & (rest.code == Status.CONVERGED)

    def beyond() -> Regime:
        # Under vmap both branches run, so a settled point must at least be cheap here.
        found = find_attractor(c, n, x, t, jnp.where(settled, 0, steps), has_traits(c))
        return choose(found.usable | ~rest.usable, found, rest)

    return jax.lax.cond(settled, lambda: rest, beyond)


locate_compiled = kernel(locate)


def residents(c: Community, on: On) -> Regime:
    """`locate` from the start. Outside jit, the attractor code is compiled only if it is needed."""
    on = resolve_on(c, on)
    if on == "auto":
        rest = locate_compiled(c, c.n0, c.x0, "equilibrium")
        if not is_traced(rest) and rest.stable and rest.code == Status.CONVERGED:
            return rest
    return simplest(locate_compiled(c, c.n0, c.x0, on))


def simplest(regime: Regime) -> Regime:
    if is_traced(regime) or regime.kind != AttractorKind.EQUILIBRIUM:
        return regime
    return regime.compiled_as(at_rest=True)
