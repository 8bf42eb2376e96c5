"""Births and survival of many phenotypes at once, inside a kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import first_true
from .._types import Array
from ..model.community._equations import DENSITY_FLOOR, Equations, join
from ..model.community._layout import Block

MAX_ARRAY = 2**26  # values, in any array that the model makes: half a GiB
_ROUNDING = 1e-9  # of the rates
FAULTS = (
    None,
    "The births of {name!r} are negative. Keep them at zero or above, as with jnp.maximum, and let "
    "crowding act on deaths or through exp.",
    "The births of {name!r} exceed its fitness, so survival would be negative. births gives only "
    "the part of fitness that is newborns.",
    "More of {name!r} survive than there were: fitness less births is above one, or the death rate "
    "is negative. Add all newborns to births.",
)


class Population(NamedTuple):
    """Phenotypes of one species, and their densities by stage. Without stages there is one."""

    densities: Array
    traits: Array


class Vital(NamedTuple):
    """For each phenotype, matrices from the stage in a column to that in a row."""

    growth: Array
    births: Array | None  # None if all of growth is

    @property
    def parts(self) -> tuple[Array, Array]:
        """The two parts of growth, which are survival and births."""
        births = self.growth if self.births is None else self.births
        return self.growth - births, births


class Assemblage:
    """The model's equations among these phenotypes."""

    def __init__(self, equations: Equations, populations: dict[str, Population]) -> None:
        layout = equations.layout.resized({name: len(v.traits) for name, v in populations.items()})
        self.equations = equations._replace(layout=layout)
        self.populations = populations
        self.n, self.x = (join([populations[b.name][k] for b in layout]) for k in (0, 1))

    def with_population(self, name: str, population: Population) -> "Assemblage":
        return Assemblage(self.equations, self.populations | {name: population})

    def growth_of(self, name: str, y: Array) -> Array:
        block = self.equations.layout[name]
        return _as_matrix(self.equations.growth(block, y, self.n, self.x))

    def births_of(self, name: str, y: Array) -> Array | None:
        equations = self.equations
        if equations.definition.source != "dynamics":
            return _born_in_event(self.growth_of(name, y))
        return _as_matrix(equations.births(equations.layout[name], y, self.n, self.x))

    def change_of(self, name: str) -> Array:
        """Give the next densities, or their rates, of a species without traits."""
        equations, own = self.equations, self.populations[name].densities
        if equations.definition.dynamics is not None:
            rates = equations.rates(self.n, self.x)
            return rates[equations.layout[name].density_span].reshape(own.shape)
        return jnp.sum(self.growth_of(name, self.populations[name].traits[0]) * own, axis=1)[None]

    def vital(self, name: str) -> Vital:
        """Give the rates of a species' own phenotypes, for one call of the model on them all."""
        equations, traits = self.equations, self.populations[name].traits
        if equations.definition.fitness is not None:
            growth = jax.vmap(lambda y: self.growth_of(name, y))(traits)
        else:
            growth = self._from_dynamics(equations.layout[name])
        if equations.definition.source != "dynamics":
            return Vital(growth, jax.vmap(_born_in_event)(growth))
        births = jax.vmap(lambda y: self.births_of(name, y))(traits)
        return Vital(growth, births)

    def _from_dynamics(self, block: Block) -> Array:
        own = self.populations[block.name]
        if not block.stages:
            rates = self.equations.rates(self.n, self.x)[block.density_span]
            return (rates / jnp.maximum(own.densities[:, 0], DENSITY_FLOOR))[:, None, None]

        # A twin of each phenotype stands by at density zero. They cannot affect one another.
        def of_twins(twins: Array) -> Array:
            both = Population(jnp.vstack([own.densities, twins]), jnp.vstack([own.traits] * 2))
            among = self.with_population(block.name, both)
            rates = among.equations.rates(among.n, among.x)
            return among.equations.layout[block.name].densities(rates)[block.morphs :]

        def column(unit: Array) -> Array:
            absent = jnp.full(own.densities.shape, 2 * DENSITY_FLOOR)
            return jax.jvp(of_twins, (absent,), (jnp.tile(unit, (block.morphs, 1)),))[1]

        return jax.vmap(column, out_axes=2)(jnp.eye(block.stages[0]))


def _as_matrix(values: Array | None) -> Array | None:
    return values if values is None or values.ndim else values[None, None]


def _born_in_event(growth: Array) -> Array:
    """Count as newborns those by which an event leaves more than it found."""
    staying = np.eye(len(growth)) * jnp.minimum(growth, 1.0)
    return jnp.where(growth.sum(axis=0) > 1 + _ROUNDING, growth - staying, 0.0)


def fault_in(vital: Vital, present: Array, continuous: bool) -> Array:
    """Give the number of the first of `FAULTS` among the stages that are present, or zero."""
    survival, births = vital.parts
    slack = _ROUNDING * (jnp.abs(survival) + jnp.abs(births)).sum(axis=1)
    moves = survival * (1 - np.eye(survival.shape[1]) * continuous)
    too_many = survival.sum(axis=1) > (not continuous) + slack
    wrong = births.min(axis=1) < -slack, moves.min(axis=1) < -slack, too_many
    return first_true([((w & present).any(), k + 1) for k, w in enumerate(wrong)], 0)
