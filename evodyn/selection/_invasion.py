"""`invasion_fitness` and `selection_gradient`."""

import math
from typing import Any

import numpy as np

from .._engine.lanes import only_lane, xp
from .._errors import InputError, one_of, whole_number
from .._numerics.linear_algebra import transpose
from .._result import Result, Variables, deliver, state_variables, verb
from .._status import AttractorKind, Status
from .._types import Array, ByTrait, On, Params, Traits
from ..ecology._kernels import WINDOW
from ..ecology._long_run import Regime
from ..ecology._orbit import DEFAULT_WINDOWS, Window, averaged
from ..ecology._residents import UNSTABLE_WARNING, residents
from ..model._model import Model, dotted
from ..model.checks._prepare import prepare, refuse_moving_switches
from ..model.community._community import Community
from ..model.community._layout import Block, Layout
from ._fitness import gradient_and_hessian_on, mutant_fitness

DEFAULT_SAMPLES = DEFAULT_WINDOWS * WINDOW


class OnResidents(Result):
    """The base of results measured against residents."""

    _regime: Regime

    @property
    def attractor(self) -> Any:
        """The kind of resident state that the result rests on."""
        return AttractorKind.words(self._regime.kind)

    @property
    def ecologically_stable(self) -> Array:
        """Whether that state attracts."""
        return self._regime.stable

    def _warnings(self) -> list[str]:
        unstable = self.converged and self.attractor == "equilibrium" and not self._regime.stable
        return [UNSTABLE_WARNING] if unstable else []

    def _variables(self) -> Variables:
        return {
            "attractor": ((), self.attractor),
            "ecologically_stable": ((), self.ecologically_stable),
        }


class InvasionFitness(OnResidents):
    """Log growth rates of rare mutants. Zero is neutral.

    Attributes:
        value: One for each mutant, in the shape that the mutants were given.
        standard_error: Zero at an equilibrium and on a cycle.
    """

    value: Array
    standard_error: Array
    _mutants: dict[str, Array]
    _residents: Array = None  # their places along the trait of a landscape

    def _rows(self) -> tuple[str, ...]:
        return tuple(f"mutant_{k}" for k in range(self.value.ndim - np.ndim(self._code)))

    def _variables(self) -> Variables:
        rows = self._rows()
        mutants = {
            name: (rows + (f"{name}_entry",) * (values.ndim - self.value.ndim), values)
            for name, values in self._mutants.items()
        }
        fitness = {"fitness": (rows, self.value), "standard_error": (rows, self.standard_error)}
        if self._residents is not None:
            fitness["resident_value"] = (("resident",), self._residents)
        return super()._variables() | mutants | fitness

    def _summary(self) -> dict[str, Any]:
        return {k: getattr(self, k) for k in ("value", "standard_error", "attractor")}


class SelectionGradient(OnResidents):
    """Derivatives of invasion fitness by the mutant's traits, at the resident."""

    _value: Traits
    _error: Traits
    _hessian: Array

    @property
    def value(self) -> ByTrait:
        """By species and trait, one entry per morph. On a simplex it sums to zero."""
        return self._layout.traits(self._value)

    @property
    def standard_error(self) -> ByTrait:
        """Zero at an equilibrium and on a cycle."""
        return self._layout.traits(self._error)

    @property
    def hessian(self) -> dict[str, Array]:
        """By species, a matrix over its traits for each morph."""
        return hessian_blocks(self._community, self._hessian)

    def _variables(self) -> Variables:
        return (
            super()._variables()
            | state_variables(self._layout, (), "_gradient", x=self._value)
            | state_variables(self._layout, (), "_standard_error", x=self._error)
            | {"hessian": (("trait", "by_trait"), self._hessian)}
        )

    def _summary(self) -> dict[str, Any]:
        return {k: getattr(self, k) for k in ("value", "standard_error", "attractor")}


def hessian_blocks(c: Community, hessian: Array) -> dict[str, Array]:
    index = {b.name: b.phenotypes(np.arange(hessian.shape[-1])) for b in c.layout.with_traits}
    return {name: hessian[..., k[:, :, None], k[:, None, :]] for name, k in index.items()}


def within_simplexes(layout: Layout, matrix: Array) -> Array:
    """Remove from rows and columns the part that would change the sum of a simplex."""
    return transpose(layout.along_simplexes(transpose(layout.along_simplexes(matrix))))


def windows_for(samples: int) -> int:
    return max(2, whole_number("samples", samples) // WINDOW)


def needs_traits(c: Community) -> None:
    if not c.layout.with_traits:
        raise InputError(f"No species of {c.definition.name!r} has a trait, so nothing can evolve.")
    refuse_moving_switches(c)


def _broadcast_mutants(c: Community, block: Block, mutants: Params) -> tuple[dict[str, Array], Any]:
    """Every trait of the species, and the leading shape that they have in common."""
    resident = block.named(block.by_trait(c.x0)[:, 0, 0])
    traits = {s.name: mutants.get(f"{block.name}.{s.name}", resident[s.name]) for s in block.slots}
    leads = [traits[s.name].shape[: traits[s.name].ndim - len(s.shape)] for s in block.slots]
    try:
        lead = np.broadcast_shapes(*leads)
        full = {s.name: xp.broadcast_to(traits[s.name], lead + s.shape) for s in block.slots}
    except ValueError:
        shapes = {s.name: s.shape for s in block.slots}
        raise InputError(f"The mutants' shapes must agree, and end in {shapes}.") from None
    return {f"{block.name}.{name}": values for name, values in full.items()}, lead


@verb
def invasion_fitness(
    model: Model,
    mutant: Params,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    samples: int = DEFAULT_SAMPLES,
    throw: bool = True,
) -> InvasionFitness:
    """The log growth rate of rare mutants among the residents.

    With stages it is a dominant eigenvalue, or a Floquet or Lyapunov exponent.

    Args:
        model: The model.
        mutant: Traits of one species by `"species.trait"`. Those left out are the resident's.
            Leading axes give many mutants at once, and so a fitness landscape.
        params: Parameters that differ from the model's.
        start: The residents' traits, and their starting densities.
        on: `"equilibrium"`, `"attractor"`, or `"auto"`: the equilibrium if it is stable, and
            otherwise the attractor if there is one.
        samples: Generations to average over, where the orbit does not close.
        throw: Whether to raise `NoAnswer` if the residents do not persist.
    """
    c = prepare(model, params, start)
    refuse_moving_switches(c)
    mutants = model.replace(start=mutant)._start
    mutants = {name: mutants[name] for name in dotted(mutant)}
    for name in mutants:
        one_of("trait", name, c.definition.trait_names)
    species = {name.split(".")[0] for name in mutants}
    if len(species) != 1:
        raise InputError("A mutant belongs to one species: give one or more traits of just one.")
    block, windows = c.layout[species.pop()], windows_for(samples)
    mutants, lead = _broadcast_mutants(c, block, mutants)
    columns = xp.concatenate([v.reshape(math.prod(lead), -1) for v in mutants.values()], axis=1).T
    regime = residents(c, on)
    value, error = (
        xp.where(regime.measurable == Status.CONVERGED, v, np.nan).reshape(lead)
        for v in mutant_fitness(c, block, columns[..., None], c.x0, regime, windows)
    )
    kept = only_lane((c, regime.measurable, regime.known_at_rest(False)))
    return deliver(InvasionFitness(*kept, value, error, mutants), throw)


@verb
def selection_gradient(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    samples: int = DEFAULT_SAMPLES,
    throw: bool = True,
) -> SelectionGradient:
    """The gradient and Hessian of invasion fitness at the residents' traits.

    They are exact at an equilibrium and on a cycle. Elsewhere they are time averages along the
    residents' orbit, which is never differentiated. The arguments are those of `invasion_fitness`.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    windows, regime, size = windows_for(samples), residents(c, on), len(c.x0)

    def derivatives(window: Window) -> Array:
        both = gradient_and_hessian_on(window)
        gradient, hessian = c.layout.along_simplexes(both[0]), within_simplexes(c.layout, both[1:])
        return xp.concatenate([gradient[None], hessian])

    mean, error, _ = averaged(c, c.x0, regime, derivatives, (size + 1, size), windows)
    code = regime.measurable
    known = [xp.where(code == Status.CONVERGED, v, np.nan) for v in (mean[0], error[0], mean[1:])]
    found = SelectionGradient(c, code, regime.known_at_rest(False), known[0], known[1], known[2])
    return deliver(only_lane(found), throw)
