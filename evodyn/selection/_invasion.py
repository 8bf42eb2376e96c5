"""`invasion_fitness` and `selection_gradient`."""

import math
from typing import Any, ClassVar

import numpy as np

from .._engine.lanes import only_lane, xp
from .._errors import InputError, one_of, whole_number
from .._fields import ROWS, Field, PerSpecies, by_species, shown, state, variable
from .._numerics.linear_algebra import transpose
from .._result import Result, deliver, verb
from .._status import Status
from .._types import Array, ByTrait, On, Params, Traits
from ..ecology._densities import extinct_species
from ..ecology._kernels import WINDOW
from ..ecology._long_run import UNSTABLE_WARNING, LongRun
from ..ecology._orbit import DEFAULT_WINDOWS, Measure, Window
from ..model._model import Model, dotted
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._layout import Block, Layout
from ._fitness import error_of_differences, gradient_and_hessian_on, mutant_fitness
from ._regimes import regime_for

DEFAULT_SAMPLES = DEFAULT_WINDOWS * WINDOW


class OnResidents(Result):
    """The base of results measured against residents."""

    _long_run: LongRun

    _fields: ClassVar[tuple[Field, ...]] = variable("attractor"), variable("ecologically_stable")

    @property
    def attractor(self) -> Any:
        """The kind of resident state that the result rests on."""
        return self._long_run.kind_name

    @property
    def ecologically_stable(self) -> Array:
        """Whether that state attracts."""
        return self._long_run.stable

    def _warnings(self) -> list[str]:
        unstable = [UNSTABLE_WARNING] * bool(self._long_run.assumed)
        return unstable + self._of_the_company() if self.converged else []

    def _of_the_company(self) -> list[str]:
        gone = " and ".join(extinct_species(self._community, self._long_run.n))
        message = f"Among these residents {gone} cannot persist, so this result is without it."
        return [message] * bool(gone)

    @property
    def _by_differences(self) -> bool:
        return self._community.takes_differences(self._long_run.fluctuates)


class InvasionFitness(OnResidents):
    """Log growth rates of rare mutants. Zero is neutral.

    Attributes:
        value: One for each mutant, in the shape that the mutants were given.
        standard_error: Zero at an equilibrium and on a cycle.
    """

    value: Array
    standard_error: Array
    _mutants: ByTrait
    _residents: Array = None  # their places along the trait of a landscape

    _shown = shown("value", "standard_error", "attractor")
    _fields = (
        *OnResidents._fields,
        by_species(PerSpecies("{}", "_mutants", (ROWS,))),
        variable("fitness", ROWS, of="value"),
        variable("standard_error", ROWS),
        variable("resident_value", "resident", of="_residents", given="_residents"),
    )

    @property
    def _rows(self) -> tuple[str, ...]:
        return tuple(f"mutant_{k}" for k in range(self.value.ndim - np.ndim(self._code)))

    @property
    def _by_differences(self) -> bool:
        return False


class SelectionGradient(OnResidents):
    """Derivatives of invasion fitness by the mutant's traits, at the resident."""

    _value: Traits
    _error: Traits
    _hessian: Array

    _shown = InvasionFitness._shown
    _fields = (
        *OnResidents._fields,
        state("_gradient", x="_value"),
        state("_standard_error", x="_error"),
        variable("hessian", "trait", "by_trait", of="_hessian"),
    )

    @property
    def value(self) -> ByTrait:
        """The gradient by species and trait, for each morph. On a simplex it sums to zero."""
        return self._layout.traits(self._value)

    @property
    def standard_error(self) -> ByTrait:
        """The standard error of the gradient, which is zero at an equilibrium and on a cycle."""
        return self._layout.traits(self._error)

    @property
    def hessian(self) -> dict[str, Array]:
        """The curvature of fitness by species, as a matrix over the traits of each morph."""
        return hessian_blocks(self._community, self._hessian)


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


def _broadcast_mutants(c: Community, block: Block, mutants: Params) -> tuple[dict[str, Array], Any]:
    """Give every trait of the species, and the leading shape that they have in common."""
    resident = block.named(block.by_trait(c.x0)[:, 0, 0])
    traits = {s.name: mutants.get(f"{block.name}.{s.name}", resident[s.name]) for s in block.slots}
    leads = [traits[s.name].shape[: traits[s.name].ndim - len(s.shape)] for s in block.slots]
    try:
        lead = np.broadcast_shapes(*leads)
        full = {s.name: xp.broadcast_to(traits[s.name], lead + s.shape) for s in block.slots}
    except ValueError:
        shapes = {s.name: s.shape for s in block.slots}
        raise InputError(f"The mutants' shapes must agree, and end in {shapes}.") from None
    return full, lead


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
    """Compute the log growth rate of rare mutants among the residents.

    With stages it is a dominant eigenvalue, or a Floquet or Lyapunov exponent.

    Args:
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
    regime = regime_for(c, on).at_start(c)
    found = mutant_fitness(c, block, columns[..., None], c.x0, regime, windows)
    known = regime.measurable == Status.CONVERGED
    value, error = (xp.where(known, v, np.nan).reshape(lead) for v in found)
    kept = only_lane((c, regime.measurable, regime))
    return deliver(InvasionFitness(*kept, value, error, {block.name: mutants}), throw)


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
    """Compute the gradient and Hessian of invasion fitness at the residents' traits.

    They are exact at an equilibrium and on a cycle. Elsewhere they are time averages along the
    residents' orbit, which is never differentiated. The arguments are those of `invasion_fitness`.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    windows, regime, size = windows_for(samples), regime_for(c, on).at_start(c), len(c.x0)

    def derivatives(window: Window) -> Array:
        both = gradient_and_hessian_on(window)
        gradient, hessian = c.layout.along_simplexes(both[0]), within_simplexes(c.layout, both[1:])
        return xp.concatenate([gradient[None], hessian])

    mean, error, _ = regime.average(c, c.x0, Measure(derivatives, (size + 1, size)), windows)
    code = regime.measurable
    error = xp.hypot(error[0], error_of_differences(c, c.x0, regime))
    known = [xp.where(code == Status.CONVERGED, v, np.nan) for v in (mean[0], error, mean[1:])]
    return deliver(only_lane(SelectionGradient(c, code, regime, *known)), throw)
