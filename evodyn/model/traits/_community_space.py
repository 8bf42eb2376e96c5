"""The geometry of the whole trait vector: every morph's space, side by side."""

from collections.abc import Callable, Mapping

import numpy as np

from ..._engine.lanes import column, xp
from ..._engine.records import Record, static
from ..._types import Array, Densities, Phenotypes, Traits
from ..community._layout import Block, Layout
from ._species_space import Constraint, Space, moved_inside

Constraints = Callable[[Block, Traits], Constraint] | None  # of a species, among some residents


class TraitSpace(Record):
    species: dict[str, Space]
    start: Traits
    low: Traits
    high: Traits
    variance: Traits
    layout: Layout = static()

    @classmethod
    def of(cls, species: Mapping[str, Space], layout: Layout, start: Traits) -> "TraitSpace":
        def tiled(field: str) -> Traits:
            parts = [
                xp.repeat(getattr(species[b.name], field), b.morphs, axis=1)
                for b in layout.with_traits
            ]
            return layout.join(parts) if parts else start

        return cls(dict(species), start, tiled("low"), tiled("high"), tiled("variance"), layout)

    def is_kind(self, *kinds: str) -> np.ndarray:
        return column(self.layout.is_kind(*kinds), self.start)  # type: ignore[arg-type]

    @property
    def heritable(self) -> Array:
        """Which traits can respond to a gradient."""
        return (self.variance > 0) & ~self.is_kind("integer")

    def free(self, n: Densities) -> Array:
        """Which of those belong to a living morph."""
        return self.heritable & (self.layout.abundance(n) > 0)

    def on_bound(self, x: Traits) -> Array:
        return (x <= self.low) | (x >= self.high)

    def scale(self, x: Traits) -> Traits:
        """A length for each trait, against which steps and tolerances are measured."""
        width = self.high - self.low
        own = xp.maximum(xp.abs(x), xp.maximum(xp.abs(self.start), xp.sqrt(self.variance)))
        own = xp.where(self.is_kind("simplex") | (own == 0), 1.0, own)
        return xp.where(width > 0, xp.minimum(width, own), own)

    def inside(self, x: Traits) -> Traits:
        if not (bounded := self.is_kind("interval")).any():
            return x
        return moved_inside(x, self.low, self.high, bounded & (self.variance > 0))

    def by_species(self, function: Callable[..., Phenotypes], *flat: Traits) -> Traits:
        """Join `function(block, space, *phenotypes)` over the species with traits."""
        parts = [
            function(block, self.species[block.name], *map(block.by_trait, flat))
            for block in self.layout.with_traits
        ]
        return self.layout.join(parts) if parts else flat[0]

    def respond(self, gradient: Traits) -> Traits:
        return self.by_species(lambda _, space, g: space.respond(g), gradient)

    def project(self, z: Traits, constraints: Constraints, near: Traits | None = None) -> Traits:
        x = self.by_species(lambda _, space, y: space.project(y), z)
        if constraints is None:
            return x
        return self.by_species(
            lambda block, space, y, *at: space.project(y, constraints(block, x), *at),
            *([z] if near is None else [z, near]),
        )

    def allowed(self, velocity: Traits, x: Traits, constraints: Constraints) -> Traits:
        return self.by_species(
            lambda block, space, v, y: space.allowed(v, y, constraints and constraints(block, x)),
            velocity,
            x,
        )
