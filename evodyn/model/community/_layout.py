"""Where each species, morph, stage and trait sits in the flat state vectors.

Results keep those vectors on their last axis, and algorithms on their first.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._engine.lanes import concatenate, merge_axes, total, xp
from ..._types import Array, Densities, Phenotypes, Traits
from ..traits._kinds import Trait

_DESCRIBED = 8


class Slot(NamedTuple):
    """One trait within a phenotype."""

    name: str
    kind: type[Trait]
    shape: tuple[int, ...]
    first: int
    entries: tuple[str, ...] = ()  # their names, if they have any

    @property
    def labels(self) -> list[str]:
        entries = self.entries or range(1, math.prod(self.shape) + 1)
        return [self.name + f"[{entry}]" * bool(self.shape) for entry in entries]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


class Block(NamedTuple):
    """One species within the community."""

    name: str
    morphs: int
    stages: tuple[int, ...]  # empty for an unstructured species
    slots: tuple[Slot, ...]
    first_density: int = 0
    first_trait: int = 0
    stage_names: tuple[str, ...] = ()

    @property
    def morph_labels(self) -> list[str]:
        return [self.name + f"#{k + 1}" * (self.morphs > 1) for k in range(self.morphs)]

    @property
    def width(self) -> int:
        return self.slots[-1].span.stop if self.slots else 0

    @property
    def alone(self) -> "Layout":
        """The layout of one morph of this species by itself."""
        return _alone(self)  # type: ignore[arg-type]

    @property
    def density_span(self) -> slice:
        return slice(self.first_density, self.first_density + self.morphs * math.prod(self.stages))

    @property
    def trait_span(self) -> slice:
        return slice(self.first_trait, self.first_trait + self.morphs * self.width)

    @property
    def discrete(self) -> np.ndarray:
        return self.alone.discrete

    def densities(self, n: Any) -> Any:
        return n[..., self.density_span].reshape(*n.shape[:-1], self.morphs, *self.stages)

    def phenotypes(self, x: Any) -> Any:
        return x[..., self.trait_span].reshape(*x.shape[:-1], self.morphs, self.width)

    def by_stage(self, n: Densities) -> Array:
        """Take its densities from the first axis, as (stages, morphs, ...), even with no stages."""
        shape = (self.morphs, math.prod(self.stages), *n.shape[1:])
        return n[self.density_span].reshape(shape).swapaxes(0, 1)

    def by_trait(self, x: Traits) -> Phenotypes:
        """Take its traits from the first axis, with shape (traits, morphs, ...)."""
        return x[self.trait_span].reshape(self.morphs, self.width, *x.shape[1:]).swapaxes(0, 1)

    @property
    def simplexes(self) -> list[slice]:
        return [slot.span for slot in self.slots if slot.kind._sums_to_one]

    def named(self, phenotypes: Any) -> dict[str, Any]:
        lead = phenotypes.shape[:-1]
        return {s.name: phenotypes[..., s.span].reshape((*lead, *s.shape)) for s in self.slots}


@dataclasses.dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "Layout":
        placed, density, trait = [], 0, 0
        for block in blocks:
            placed.append(block._replace(first_density=density, first_trait=trait))
            density, trait = placed[-1].density_span.stop, placed[-1].trait_span.stop
        return cls(tuple(placed))

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    @functools.cached_property
    def with_traits(self) -> list[Block]:
        return [block for block in self.blocks if block.slots]

    def densities(self, n: Any) -> dict[str, Any]:
        return {block.name: block.densities(n) for block in self}

    def traits(self, x: Any) -> dict[str, dict[str, Any]]:
        return {block.name: block.named(block.phenotypes(x)) for block in self}

    @functools.cached_property
    def kinds(self) -> list[type[Trait]]:
        """The kind of each entry of the trait vector."""
        slots = [slot for block in self for _ in range(block.morphs) for slot in block.slots]
        return [slot.kind for slot in slots for _ in range(math.prod(slot.shape))]

    @functools.cached_property
    def _entries_of_kind(self) -> dict[type[Trait], np.ndarray]:
        distinct = dict.fromkeys(self.kinds or [Trait])
        return {kind: np.array([k is kind for k in self.kinds]) for kind in distinct}

    def by_kind(self, rule: Callable[[type[Trait]], Array], rank: int) -> Array:
        """Take each entry from the rule for its own kind, in arrays with so many axes."""
        (kind, _), *others = self._entries_of_kind.items()
        found = rule(kind)
        for kind, own in others:
            value = rule(kind)
            if value is not found:
                found = xp.where(own.reshape(-1, *[1] * (rank - 1)), value, found)
        return found

    @functools.cached_property
    def discrete(self) -> np.ndarray:
        """Which traits have no gradient, and evolve by steps of one."""
        return np.array([kind._discrete for kind in self.kinds], dtype=bool)

    def resized(self, morphs: dict[str, int]) -> "Layout":
        return Layout.of([b._replace(morphs=morphs.get(b.name, b.morphs)) for b in self])

    def join(self, parts: Sequence[Array]) -> Array:
        """Undo `by_stage` or `by_trait`, for all species."""
        flat = [merge_axes(part.swapaxes(0, 1), 2) for part in parts]
        return flat[0] if len(flat) == 1 else concatenate(flat)

    def totals(self, n: Densities) -> Densities:
        """Give, for each entry, the density of its morph summed over stages."""
        if not self.has_stages:
            return n
        parts = [block.by_stage(n) for block in self]
        return self.join([xp.broadcast_to(total(part), part.shape) for part in parts])

    def abundance(self, n: Densities) -> Traits:
        """Give, for each trait, the density of the morph that carries it."""
        if not self.with_traits:
            return n[:0]
        totals = [(b.width, total(b.by_stage(n))) for b in self.with_traits]
        return self.join([xp.broadcast_to(t, (width, *t.shape)) for width, t in totals])

    def normalised(self, x: Traits) -> Traits:
        """Scale each simplex to sum to one."""
        if not self.simplexes:
            return x
        return x / self.over_simplexes([total(x[span]) for span in self.simplexes], 1.0)

    def over_simplexes(self, values: Sequence[Array], elsewhere: float = 0.0) -> Traits:
        """Give each simplex's value at all of its entries."""
        padded = xp.stack([*values, xp.full_like(values[0], elsewhere)])
        return padded[self._simplex_of_trait]

    def along_simplexes(self, values: Array) -> Array:
        """Remove from the first axis the part that would change the sum of a simplex."""
        if not self.simplexes:
            return values
        means = [total(values[span]) / (span.stop - span.start) for span in self.simplexes]
        return values - self.over_simplexes(means)

    def above_simplex_means(self, gradient: Traits, x: Traits) -> Traits:
        """Subtract each simplex's mean gradient, as in replicator dynamics."""
        if not self.simplexes:
            return gradient
        return gradient - self.over_simplexes([total((x * gradient)[s]) for s in self.simplexes])

    def densities_where(self, holds: Callable[[Block], Any]) -> np.ndarray:
        """Say which densities belong to a species of which something holds."""
        sizes = [b.morphs * math.prod(b.stages) for b in self]
        return np.repeat([bool(holds(block)) for block in self], sizes)

    @functools.cached_property
    def staged(self) -> np.ndarray:
        return self.densities_where(lambda block: block.stages)

    @functools.cached_property
    def has_stages(self) -> bool:
        return any(block.stages for block in self)

    @functools.cached_property
    def evolving(self) -> np.ndarray:
        """Which densities belong to a species with traits."""
        return self.densities_where(lambda block: block.slots)

    @functools.cached_property
    def morph_of_density(self) -> np.ndarray:
        """The morph of each density, numbered through the whole community."""
        sizes = [math.prod(b.stages) for b in self for _ in range(b.morphs)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @functools.cached_property
    def class_of_density(self) -> np.ndarray:
        """A class is a stage of a species, whatever the morph."""
        sizes = [math.prod(b.stages) for b in self]
        firsts = zip(self, np.cumsum([0, *sizes[:-1]]), sizes, strict=True)
        return np.concatenate([np.tile(first + np.arange(k), b.morphs) for b, first, k in firsts])

    @functools.cached_property
    def morph_of_trait(self) -> np.ndarray:
        sizes = [b.width for b in self for _ in range(b.morphs)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @functools.cached_property
    def polymorphic(self) -> np.ndarray:
        return self.densities_where(lambda block: block.morphs > 1)

    @functools.cached_property
    def simplexes(self) -> list[slice]:
        """The places of every morph's simplexes in the trait vector."""
        return [
            slice(first + span.start, first + span.stop)
            for block in self.with_traits
            for first in range(block.first_trait, block.trait_span.stop, block.width)
            for span in block.simplexes
        ]

    @functools.cached_property
    def _simplex_of_trait(self) -> np.ndarray:
        number = np.full(len(self.morph_of_trait), len(self.simplexes))
        for k, span in enumerate(self.simplexes):
            number[span] = k
        return number

    @functools.cached_property
    def simplex_rows(self) -> np.ndarray:
        """One row for each simplex, with ones at its entries, and one lane."""
        return (np.arange(len(self.simplexes))[:, None] == self._simplex_of_trait)[..., None] * 1.0

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names that the user gave, by the dimension of a Dataset."""
        named = {f"{b.name}_stage": b.stage_names for b in self}
        named |= {f"{b.name}.{s.name}_entry": s.entries for b in self for s in b.slots}
        return {dim: names for dim, names in named.items() if names}

    def density_labels(self) -> list[str]:
        names = [(b, k) for b in self for k in b.morph_labels]
        stages = {b: b.stage_names or range(1, math.prod(b.stages) + 1) for b in self}
        return [name + f"[{stage}]" * bool(b.stages) for b, name in names for stage in stages[b]]

    def trait_labels(self) -> list[str]:
        """Give a name for each entry of the trait vector, counting from one."""
        slots = [(morph, slot) for b in self for morph in b.morph_labels for slot in b.slots]
        return [f"{morph}.{entry}" for morph, slot in slots for entry in slot.labels]

    def describe(self, x: Traits) -> str:
        """Give the traits of one point, for a message."""
        pairs = [f"{k} = {v:.6g}" for k, v in zip(self.trait_labels(), np.ravel(x), strict=True)]
        return ", ".join(pairs[:_DESCRIBED] + ["..."] * (len(pairs) > _DESCRIBED))


@functools.cache
def _alone(block: Any) -> Layout:
    return Layout.of([block._replace(morphs=1)])
