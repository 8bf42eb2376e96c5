"""Exact derivatives of a singular strategy by the parameters."""

from typing import Any

import jax
import numpy as np

from .._engine.kernels import kernel
from .._engine.lanes import one_lane, only_lane, xp
from .._engine.records import Static
from .._errors import InputError
from .._fields import Field, Variables, part, shown, state_variables
from .._numerics.linear_algebra import solve
from .._result import Result, deliver, verb
from .._status import Status
from .._types import Array, BySpecies, ByTrait, On, Params
from ..model._model import Model, resolved, unchecked
from ..model.checks._known import Known
from ..model.checks._prepare import prepare
from ..model.community._build import evaluate
from ..model.community._community import Community
from ..model.community._conserved_totals import with_totals
from ..selection._regimes import regime_for
from ._conditions import Candidate, active_conditions, active_jacobian, balanced
from ._ess import singular_strategy
from ._strategy import Strategy


class Sensitivity(Result):
    """How a singular strategy moves with each parameter. A vector parameter adds a first axis.

    Attributes:
        strategy: The singular strategy itself.
    """

    strategy: Strategy
    _slopes: dict[str, tuple[Array, Array]]

    _shown = shown("traits", "densities")
    _fields = part("strategy"), Field(lambda found: found._by_parameter())

    @property
    def traits(self) -> dict[str, ByTrait]:
        """The derivatives of the traits, by parameter, species and trait."""
        return {name: self._layout.traits(x) for name, (_, x) in self._slopes.items()}

    @property
    def densities(self) -> dict[str, BySpecies]:
        """The derivatives of the densities, by parameter and species."""
        return {name: self._layout.densities(n) for name, (n, _) in self._slopes.items()}

    def _reason(self) -> str:
        if not self.strategy.converged:
            return self.strategy._reason()
        if self._code == Status.UNSTABLE:
            return "Populations fluctuate, but sensitivities need an equilibrium. Sweep instead."
        return "The singular strategy is not isolated, so it has no derivative."

    def _warnings(self) -> list[str]:
        return self.strategy._warnings()

    def _by_parameter(self) -> Variables:
        variables: Variables = {}
        for name, (n, x) in self._slopes.items():
            own = tuple(f"{name}_entry{k or ''}" for k in range(n.ndim - 1 - np.ndim(self._code)))
            variables |= state_variables(self._layout, own, f"_by_{name}", n=n, x=x)
        return variables


@kernel
def _by_parameters(
    model: Model, z: Candidate, blur: Array, known: Static, spaces: Any
) -> dict[str, Array]:
    def conditions(params: Params) -> Array:
        c = one_lane(evaluate(unchecked(model, params, {}))).scaled_as(one_lane(spaces))
        c = with_totals(known.value.differenced(c), known.value.laws).with_blur(blur)
        return active_conditions(c, one_lane(z), np.zeros((sum(map(len, z)), 1)))[:, 0]

    return jax.jacfwd(conditions)(model.params) if model.params else {}


def _slopes(model: Model, c: Community, z: Candidate) -> dict[str, tuple[Array, Array]]:
    """Apply the implicit function theorem. Each slope has the parameter's axes first."""
    jacobian, slopes = active_jacobian(c, z), {}
    given = one_lane(model), z, c.blur, Static(Known.of(c)), c.space.species
    for name, pushes in _by_parameters(*given).items():
        steps = -solve(jacobian, pushes.reshape(len(pushes), -1, 1))
        dn, dx = xp.split(steps, z.sections)[:2]
        dn, shape = dn * c.layout.totals(z.n)[:, None], pushes.shape[1:-1]
        dn, dx = (v.swapaxes(0, 1).reshape(*shape, len(v), 1) for v in (dn, dx))
        slopes[name] = dn, dx
    return slopes


@verb
def sensitivity(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    throw: bool = True,
) -> Sensitivity:
    """Find the singular strategy, and differentiate its traits and densities by every parameter.

    The implicit function theorem gives them exactly, so the residents must be at equilibrium. The
    arguments are those of `find_ess`.
    """
    c = prepare(model, params, start)
    if not c.definition.autonomous:
        raise InputError("Sensitivities need an equilibrium, which noise or seasons rule out.")
    found = singular_strategy(regime := regime_for(c, on), c)
    blurred = c.with_blur(found._kink.blur)
    z = balanced(blurred, found._kink.n, found._kink.x)
    slopes = _slopes(resolved(model, params, start), blurred, z)
    at_rest = regime.of(found._long_run).differentiable
    code = xp.where(found._judged.isolated, Status.CONVERGED, Status.STALLED)
    code = xp.where(found.converged, xp.where(at_rest, code, Status.UNSTABLE), found._code)
    slopes = jax.tree.map(lambda v: xp.where(code == Status.CONVERGED, v, np.nan), slopes)
    return deliver(only_lane(Sensitivity(c, code, found, slopes)), throw)
