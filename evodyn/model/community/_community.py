"""A model with its values filled in: what every analysis is given."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import column, concatenate, constant, xp
from ..._engine.records import Record, static
from ..._types import Array, Densities, Phenotypes, Scalar, Traits
from .._definition import Definition
from ..traits._community_space import TraitSpace
from ..traits._species_space import Space
from ._differences import Differences, Doubts
from ._equations import Equations
from ._layout import Block, Layout

_FREED_SPREAD = 0.1  # of its scale: the standard deviation given to a fixed trait that must vary


class Laws(NamedTuple):
    """Which totals a model conserves."""

    constant: tuple[str, ...]  # species whose own total never changes
    leading: tuple[int, ...]  # for each other total, the class that has weight one in it alone
    by_traits: bool  # whether the weights depend on the traits


class Conserved(Record):
    weights: Array  # (totals, classes); a row is zero where these parameters break its law
    values: Array
    typical: Array  # a density of each class
    pull: Scalar  # the rate at which the algorithms restore a total
    laws: Laws = static()


class Pulses(Record):
    """Where a flow changes quickly in time."""

    stops: Array  # times that no step may cross, padded with infinity
    cycle: Scalar  # after which they repeat; huge if they do not
    longest: Scalar  # step, for features that move with the traits
    span: Scalar  # of time, which was scanned


class Mutation(NamedTuple):
    """By species with traits."""

    rate: dict[str, Scalar]  # per birth
    step: dict[str, Array]  # the standard deviation, in each trait


class Community(Record):
    equations: Equations
    space: TraitSpace
    n0: Densities
    period: Scalar
    event_times: tuple[Array, ...]
    seed: Array
    memory: dict[str, Array]  # at the start
    blur: Scalar  # in scales: how far to either side of a kink the selection gradient feels it
    labels: tuple[str, ...] = static()
    conserved: Conserved | None = None
    pulses: Pulses | None = None
    mutation: Mutation | None = None
    grids: Any = None  # of phenotypes, by species, for a distribution
    correlation_time: Scalar | None = None  # of the memory

    @property
    def definition(self) -> Definition:
        return self.equations.definition

    @property
    def layout(self) -> Layout:
        return self.space.layout

    @property
    def continuous(self) -> bool:
        return self.definition.continuous

    @property
    def x0(self) -> Traits:
        return self.space.start

    @property
    def bystanders(self) -> Array:
        """Which densities belong to a species that does not evolve, where another does."""
        varies = {
            k: (space.variance > 0).any(axis=(0, 1)) for k, space in self.space.species.items()
        }
        some = functools.reduce(xp.logical_or, varies.values(), np.array([False]))
        sizes = [(b.density_span.stop - b.first_density, b.name) for b in self.layout]
        fixed = {name: some & ~varies.get(name, np.False_) for _, name in sizes}
        parts = [xp.broadcast_to(fixed[name], (size, len(some))) for size, name in sizes]
        return concatenate(parts) | ~column(self.layout.evolving, self.n0)

    @property
    def events(self) -> list["Community"]:
        """Each as a generation of a community in discrete time."""
        return [self._replace(equations=e) for e in self.equations.events]

    def starting_from(self, n: Densities, x: Traits) -> "Community":
        return self._replace(n0=n, space=self.space._replace(start=x))

    def with_equations(self, **changes: Any) -> "Community":
        return self._replace(equations=self.equations._replace(**changes))

    def with_spaces(self, species: dict[str, Space]) -> "Community":
        c = self._replace(space=TraitSpace.of(species, self.layout, self.x0))
        return c.with_differences(self.doubts)

    def scaled_as(self, others: dict[str, Space]) -> "Community":
        """Take over the traits' scales from the spaces of another community."""
        species = {
            k: self.space.species[k]._replace(origin=other.origin, least_scale=other.least_scale)
            for k, other in others.items()
        }
        return self.with_spaces(species)

    def with_differences(self, doubts: Doubts) -> "Community":
        """Take derivatives from values: all of them, or those of some species on an orbit."""
        if doubts == Doubts():
            return self.with_equations(differences=None) if self.equations.differences else self
        spaces, typical, scale = {}, {}, self.space.scale(self.x0)
        for block in self.layout:
            own = block.by_stage(self.n0).sum(axis=1)
            typical[block.name] = xp.where(own > 0, own, own.max(axis=0) + (own.max(axis=0) == 0))
            if block.slots:
                least, y = (block.by_trait(v)[:, :1] for v in (scale, self.x0))
                space = self.space.species[block.name]
                spaces[block.name] = space._replace(origin=y, least_scale=least, covariance=None)
        found = Differences(spaces, typical, np.ones(1), doubts)
        return self.with_equations(differences=constant(found))

    @property
    def doubts(self) -> Doubts:
        known = self.equations.differences
        return known.doubts if known else Doubts()

    @property
    def moving_jumps(self) -> frozenset[str]:
        return self.doubts.moving_jumps

    def takes_differences(self, fluctuates: Array) -> bool:
        """Say whether selection is measured by differences, among residents that may fluctuate."""
        return self.equations.by_differences or bool(self.moving_jumps and np.any(fluctuates))

    def stated_by(self, form: str) -> "Community":
        """Keep only the `"dynamics"` or the `"fitness"` of a model that has both."""
        other = "fitness" if form == "dynamics" else "dynamics"
        token = f"{self.definition.token} {form}"
        definition = self.definition._replace(token=token, **{other: None})
        return self.with_equations(definition=definition)

    def with_blur(self, blur: Scalar) -> "Community":
        return self._replace(blur=blur + 0 * self.blur)

    def uncorrelated(self) -> "Community":
        """Drop the covariances, which must have no say in questions that fitness alone decides."""
        species = {k: space._replace(covariance=None) for k, space in self.space.species.items()}
        return self._replace(space=self.space._replace(species=species))

    def varying_only(self, chosen: np.ndarray) -> "Community":
        """Hold all traits fixed but the chosen entries, which vary even if they were fixed."""
        species, usual = {}, (_FREED_SPREAD * self.space.scale(self.x0)) ** 2
        for block in self.layout.with_traits:
            space = self.space.species[block.name]
            own = block.by_trait(chosen[:, None]).any(axis=1, keepdims=True)
            variance = np.where(space.variance > 0, space.variance, block.by_trait(usual)[:, :1])
            species[block.name] = space._replace(variance=variance * own, covariance=None)
        return self.with_spaces(species)

    def batched(self, wide: bool = True) -> "Community":
        """Ask for wide and optimised kernels, which work on many lanes repays."""
        return self.with_equations(in_batch=wide)

    def with_morphs(
        self, block: Block, densities: Array, phenotypes: Phenotypes, capacity: int = 0
    ) -> "Community":
        """Start one species from other morphs, given as `by_stage` and `by_trait` give them.

        Kernels are compiled for `capacity` morphs if that is more, and serve any number up to it.
        """
        count = densities.shape[1]
        layout = self.layout.resized({block.name: count})

        def joined(own: Array, others: list[Array]) -> Array:
            pairs = zip(self.layout, others, strict=True)
            return layout.join([own if b == block else other for b, other in pairs])

        n = joined(densities, [b.by_stage(self.n0) for b in self.layout])
        x = joined(phenotypes, [b.by_trait(self.x0) for b in self.layout])
        compiled = self.equations.layout.resized({block.name: max(count, capacity)})
        equations = self.equations._replace(layout=compiled)
        space = TraitSpace.of(self.space.species, layout, x)
        return self._replace(equations=equations, space=space, n0=n)
