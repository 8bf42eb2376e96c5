"""The resident state that an evolutionary question is asked about, as chosen by `on`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of
from .._numerics.kernel import choose, is_traced, kernel, under_trace
from .._status import Status
from .._types import Densities, On, Traits
from ..model._community import Community
from ._attractor_search import DEFAULT_STEPS, find_attractor
from ._equilibrium import find_equilibrium
from ._orbit import replayable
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


@kernel
def at_equilibrium(c: Community, n: Densities, x: Traits) -> Regime:
    return resting(c, *find_equilibrium(c, n, x))


on_attractor = kernel(find_attractor)


def locate(
    c: Community, n: Densities, x: Traits, on: On, t: Any = 0.0, steps: Any = DEFAULT_STEPS
) -> Regime:
    """The equilibrium if it attracts; else the attractor; else the unstable equilibrium."""
    t, steps = (
        v if is_traced(v) else np.asarray(v, dtype=k) for v, k in [(t, float), (steps, int)]
    )
    if on == "attractor":
        return on_attractor(c, n, x, t, steps, has_traits(c))
    rest = at_equilibrium(c, n, x)
    if on == "equilibrium":
        return rest
    settled = rest.stable & (rest.code == Status.CONVERGED)
    if not under_trace():  # the attractor's code is then compiled only if it is needed
        found = rest if settled else locate(c, n, x, "attractor", t, steps)
        return found if found.usable or not rest.usable else rest
    rest = rest.compiled_as(at_rest=False)

    def beyond() -> Regime:
        # Under vmap both branches run, so a settled point must at least be cheap here.
        found = locate(c, n, x, "attractor", t, jnp.where(settled, 0, steps))
        return choose(found.usable | ~rest.usable, found, rest)

    return jax.lax.cond(settled, lambda: rest, beyond)


def residents(c: Community, on: On) -> Regime:
    """The residents reached from the start, ready to be measured."""
    return replayable(c, c.x0, locate(c, c.n0, c.x0, resolve_on(c, on)))
