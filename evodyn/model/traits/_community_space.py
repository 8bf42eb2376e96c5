"""The geometry of the whole trait vector: every morph's space, side by side."""

from collections.abc import Callable, Mapping

from ..._engine.lanes import xp
from ..._engine.records import Record, static
from ..._numerics.linear_algebra import block_diagonal
from ..._types import Array, Densities, Phenotypes, Traits
from ..community._layout import Block, Layout
from ._species_space import Constraint, Geometry, Space

Constraints = Callable[[Block, Traits], Constraint] | None  # of a species, among some residents


class TraitSpace(Record, Geometry):
    species: dict[str, Space]
    start: Traits
    low: Traits
    high: Traits
    variance: Traits
    origin: Traits
    least_scale: Traits
    layout: Layout = static()

    @classmethod
    def of(cls, species: Mapping[str, Space], layout: Layout, start: Traits) -> "TraitSpace":
        def tiled(field: str) -> Traits:
            blocks = layout.with_traits
            parts = [xp.repeat(getattr(species[b.name], field), b.morphs, axis=1) for b in blocks]
            return layout.join(parts) if parts else start

        fields = "low", "high", "variance", "origin", "least_scale"
        return cls(dict(species), start, *map(tiled, fields), layout=layout)  # type: ignore[misc]

    def free(self, n: Densities) -> Array:
        """Say which heritable traits belong to a living morph."""
        return self.heritable & (self.layout.abundance(n) > 0)

    def on_bound(self, x: Traits) -> Array:
        return (x <= self.low) | (x >= self.high)

    @property
    def matrix(self) -> Array:
        """G for the whole trait vector, with a diagonal block for each morph."""
        spaces = [self.species[b.name] for b in self.layout.with_traits for _ in range(b.morphs)]
        return block_diagonal([space.matrix[:, :, 0] for space in spaces])

    @property
    def correlated(self) -> bool:
        return any(space.covariance is not None for space in self.species.values())

    @property
    def ceiling(self) -> Traits:
        """The most that each trait can be, by its bound or by its kind."""
        return xp.minimum(self.high, self.by_kind(lambda kind: kind._ceiling))

    @property
    def varies_in_steps(self) -> bool:
        """Whether some trait that is not fixed has no gradient."""
        return bool((self.variance > 0)[self.layout.discrete].any())

    def scale(self, x: Traits) -> Traits:
        """Give a length for each trait, against which steps and tolerances are measured."""
        size = xp.maximum(xp.abs(self.start - self.origin), self.least_scale)
        return self.within_range(xp.maximum(xp.abs(x - self.origin), size))

    @property
    def stated_scale(self) -> Traits:
        """The scale that the starts, variances and bounds suggest, before fitness has had a say."""
        return self.within_range(xp.maximum(xp.abs(self.start), xp.sqrt(self.variance)))

    def within_range(self, size: Traits) -> Traits:
        size = xp.where(size == 0, 1.0, size)
        return self.by_kind(lambda kind: kind._scale(size, self.low, self.high))

    def by_species(self, function: Callable[..., Phenotypes], *flat: Traits) -> Traits:
        """Join `function(block, space, *phenotypes)` over the species with traits."""
        blocks = self.layout.with_traits
        parts = [function(b, self.species[b.name], *map(b.by_trait, flat)) for b in blocks]
        return self.layout.join(parts) if parts else flat[0]

    def respond(self, gradient: Traits) -> Traits:
        return self.by_species(lambda _, space, g: space.respond(g), gradient)

    def project(self, z: Traits, constraints: Constraints, near: Traits | None = None) -> Traits:
        x = self.by_species(lambda _, space, y: space.project(y), z)
        if constraints is None:
            return x
        given = [z] if near is None else [z, near]
        return self.by_species(lambda b, s, y, *at: s.project(y, constraints(b, x), *at), *given)

    def allowed(self, velocity: Traits, x: Traits, constraints: Constraints) -> Traits:
        def of(block: Block, space: Space, v: Phenotypes, y: Phenotypes) -> Phenotypes:
            return space.allowed(v, y, constraints and constraints(block, x))

        return self.by_species(of, velocity, x)
