"""The resident state that an evolutionary question is asked about, as chosen by `on`."""

from typing import Any

from .._engine.drivers import when
from .._engine.lanes import choose, xp
from .._errors import InputError, one_of
from .._status import AttractorKind, Status
from .._types import Densities, On, Scalar, Traits
from ..model.community._community import Community
from ._attractor_search import DEFAULT_STEPS, find_attractor
from ._cycle import cycle_near
from ._densities import lost
from ._long_run import Regime, resting
from ._settling import find_equilibrium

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


def at_equilibrium(c: Community, n: Densities, x: Traits) -> Regime:
    return resting(c, *find_equilibrium(c, n, x))


def locate(
    c: Community, n: Densities, x: Traits, on: On, t: Any = 0.0, steps: Any = DEFAULT_STEPS
) -> Regime:
    """The equilibrium if it attracts; else the attractor; else the unstable equilibrium."""
    if on == "attractor":
        return find_attractor(c, n, x, t, steps, c.layout.evolving)
    rest = at_equilibrium(c, n, x)
    if on == "equilibrium":
        return rest

    def beyond(
        c: Community, n: Densities, x: Traits, t: Scalar, steps: Any, rest: Regime
    ) -> Regime:
        found = locate(c, n, x, "attractor", t, steps)
        return choose(found.usable | ~rest.usable, found, rest)

    settled, rest = rest.stable & (rest.code == Status.CONVERGED), rest.known_at_rest(False)
    # Under vmap both branches run, so a settled point must at least be cheap.
    return when(~settled, beyond, (c, n, x, t, xp.where(settled, 0, steps), rest), rest)


def relocate(c: Community, last: Regime, n: Densities, x: Traits, on: On, steps: Any) -> Regime:
    """The same near other residents. Their cycle is continued if it still attracts."""

    def afresh(c: Community, n: Densities, x: Traits, t: Scalar) -> Regime:
        return locate(c, n, x, on, t, steps)

    if on == "equilibrium" or c.definition.noise is not None:
        return afresh(c, n, x, last.t)
    last = last.known_at_rest(False)
    regime, found = when(
        last.kind == AttractorKind.CYCLE, cycle_near, (c, last, n, x), (last, False)
    )
    regime = regime.but(code=xp.where(lost(c, regime.n).any(axis=0), Status.EXTINCT, regime.code))
    return when(~found, afresh, (c, n, x, last.t), regime)


def residents(c: Community, on: On) -> Regime:
    """The residents reached from the start."""
    return locate(c, c.n0, c.x0, resolve_on(c, on))
