"""Exact derivatives of a singular strategy by the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics.kernel import kernel
from .._result import Result, Variables, deliver, state_variables
from .._status import AttractorKind, Status
from .._types import BySpecies, ByTrait, On, Params
from ..model._build import build
from ..model._checks import prepare
from ..model._model import Model
from ._conditions import Candidate, balanced, differentiable
from ._ess import singular_strategy
from ._strategy import Strategy


class Sensitivity(Result):
    """How a singular strategy moves with each parameter. A vector parameter adds a first axis.

    Attributes:
        strategy: The singular strategy itself.
    """

    strategy: Strategy
    _slopes: dict[str, tuple[Array, Array]]

    @property
    def traits(self) -> dict[str, ByTrait]:
        """By parameter, species and trait."""
        return {name: self._layout.traits(x) for name, (_, x) in self._slopes.items()}

    @property
    def densities(self) -> dict[str, BySpecies]:
        """By parameter and species."""
        return {name: self._layout.densities(n) for name, (n, _) in self._slopes.items()}

    def _reason(self) -> str:
        if not self.strategy.converged:
            return self.strategy._reason()
        if self._code == Status.UNSTABLE:
            return (
                "The populations fluctuate, and exact sensitivities need an equilibrium. Sweep "
                "instead."
            )
        return "The singular strategy is not isolated, so it has no derivative."

    def _warnings(self) -> list[str]:
        return self.strategy._warnings()

    def _variables(self) -> Variables:
        variables = self.strategy._variables()
        for name, (n, x) in self._slopes.items():
            own = tuple(f"{name}_entry{k or ''}" for k in range(n.ndim - 1 - np.ndim(self._code)))
            variables |= state_variables(self._layout, own, f"_by_{name}", n=n, x=x)
        return variables

    def _summary(self) -> dict[str, Any]:
        return {"traits": self.traits, "densities": self.densities}


@kernel
def _slopes(model: Model, z: Candidate) -> dict[str, tuple[Array, ...]]:
    by_state = jax.jacfwd(lambda p: differentiable(build(model.replace(params=p)), z)[:2])(
        model.params
    )
    return {
        name: tuple(jnp.moveaxis(part[name], 0, -1) for part in by_state) for name in model.params
    }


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
        raise InputError(
            "Exact sensitivities need an equilibrium, which noise or seasons rule out."
        )
    found = singular_strategy(c, on)
    slopes = _slopes(
        model.replace(params=params, start=start), balanced(c, found._regime.n, found._x)
    )
    at_rest = found._regime.kind == AttractorKind.EQUILIBRIUM
    code = jnp.where(found._judged.isolated, Status.CONVERGED, Status.STALLED)
    code = jnp.where(found.converged, jnp.where(at_rest, code, Status.UNSTABLE), found._code)
    slopes = jax.tree.map(lambda v: jnp.where(code == Status.CONVERGED, v, jnp.nan), slopes)
    return deliver(Sensitivity(c, code, found, slopes), throw)
