"""`invasion_fitness` and `selection_gradient`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, one_of, whole_number
from .._numerics.kernel import kernel
from .._result import Result, Variables, deliver, state_variables
from .._status import AttractorKind, Status
from .._types import ByTrait, On, Params, Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._orbit import DEFAULT_BLOCKS, Orbit, averaged
from ..ecology._regime import Regime
from ..ecology._residents import UNSTABLE_WARNING, residents
from ..model._checks import prepare
from ..model._community import Community
from ..model._layout import Block
from ..model._model import Model, dotted
from ._fitness import along_simplexes, fitness_on, gradient_on, hessian_on

DEFAULT_SAMPLES = DEFAULT_BLOCKS * WINDOW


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

    def _rows(self) -> tuple[str, ...]:
        return tuple(f"mutant_{k}" for k in range(self.value.ndim - np.ndim(self._code)))

    def _variables(self) -> Variables:
        rows = self._rows()
        mutants = {
            name: (rows + (f"{name}_entry",) * (values.ndim - self.value.ndim), values)
            for name, values in self._mutants.items()
        }
        fitness = {"fitness": (rows, self.value), "standard_error": (rows, self.standard_error)}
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


def measurement_status(regime: Regime) -> Array:
    """An orbit that is steady but has no name yet still has time averages."""
    return regime.code * ~(regime.usable & (regime.code == Status.UNDECIDED))


def blocks_for(samples: int) -> np.ndarray:
    return np.asarray(max(2, whole_number("samples", samples) // WINDOW))


def _sampled(c: Community, on: On, samples: int) -> tuple[Regime, np.ndarray]:
    regime, blocks = residents(c, on), blocks_for(samples)
    too_long = blocks > DEFAULT_BLOCKS and not regime.at_rest  # to be stored
    return regime.forgetting() if too_long else regime, blocks


def needs_traits(c: Community) -> None:
    if not c.layout.with_traits:
        raise InputError(f"No species of {c.definition.name!r} has a trait, so nothing can evolve.")


def mutant_fitness(
    c: Community, block: Block, mutants: Array, x: Traits, regime: Regime, blocks: Any
) -> tuple[Array, Array]:
    """The mean and standard error for each row of `mutants`."""

    def on(orbit: Orbit) -> Array:
        def one(y: Array) -> Array:
            return fitness_on(c, block, y, x, orbit)

        if orbit.at_rest:
            return jax.vmap(one)(mutants)
        return jax.lax.map(one, mutants)

    return averaged(c, x, regime, on, len(mutants), blocks)[:2]


@kernel
def _invasion_fitness(
    c: Community, species: str, mutants: dict[str, Array], regime: Regime, blocks: Array
) -> InvasionFitness:
    block = c.layout[species]
    resident = block.named(block.phenotypes(c.x0)[0])
    traits = {s.name: mutants.get(f"{species}.{s.name}", resident[s.name]) for s in block.slots}
    leads = [traits[s.name].shape[: traits[s.name].ndim - len(s.shape)] for s in block.slots]
    try:
        lead = np.broadcast_shapes(*leads)
        full = {s.name: jnp.broadcast_to(traits[s.name], lead + s.shape) for s in block.slots}
    except ValueError:
        shapes = {s.name: s.shape for s in block.slots}
        raise InputError(f"The mutants' shapes must agree, and end in {shapes}.") from None
    rows = jnp.concatenate([v.reshape(int(np.prod(lead)), -1) for v in full.values()], axis=1)
    code = measurement_status(regime)
    value, error = (
        jnp.where(code == Status.CONVERGED, v.reshape(lead), jnp.nan)
        for v in mutant_fitness(c, block, rows, c.x0, regime, blocks)
    )
    named = {f"{species}.{name}": values for name, values in full.items()}
    return InvasionFitness(c, code, regime.forgetting(), value, error, named)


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
    mutants = model.replace(start=mutant)._start
    mutants = {name: mutants[name] for name in dotted(mutant)}
    for name in mutants:
        one_of("trait", name, c.definition.trait_names)
    species = {name.split(".")[0] for name in mutants}
    if len(species) != 1:
        raise InputError("A mutant belongs to one species: give one or more traits of just one.")
    result = _invasion_fitness(c, species.pop(), mutants, *_sampled(c, on, samples))
    return deliver(result, throw)


@kernel
def _selection_gradient(c: Community, regime: Regime, blocks: Array) -> SelectionGradient:
    def derivatives(orbit: Orbit) -> Array:
        hessian = along_simplexes(c, hessian_on(c, c.x0, orbit)).T
        return along_simplexes(c, jnp.vstack([gradient_on(c, c.x0, orbit), hessian]))

    mean, errors, _ = averaged(c, c.x0, regime, derivatives, (len(c.x0) + 1, len(c.x0)), blocks)
    value, error, hessian = mean[0], errors[0], mean[1:]
    code = measurement_status(regime)
    known = [jnp.where(code == Status.CONVERGED, v, jnp.nan) for v in (value, error, hessian)]
    return SelectionGradient(c, code, regime.forgetting(), *known)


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
    return deliver(_selection_gradient(c, *_sampled(c, on, samples)), throw)
