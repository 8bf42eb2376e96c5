"""Where each species, morph, stage and trait sits in the flat state vectors."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

TraitKind = Literal["real", "interval", "simplex", "integer"]


class Slot(NamedTuple):
    """One trait within a phenotype."""

    name: str
    kind: TraitKind
    shape: tuple[int, ...]
    first: int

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

    @property
    def width(self) -> int:
        return self.slots[-1].span.stop if self.slots else 0

    @property
    def density_span(self) -> slice:
        return slice(self.first_density, self.first_density + self.morphs * math.prod(self.stages))

    @property
    def trait_span(self) -> slice:
        return slice(self.first_trait, self.first_trait + self.morphs * self.width)

    def is_kind(self, *kinds: TraitKind) -> np.ndarray:
        flags = [s.kind in kinds for s in self.slots for _ in range(math.prod(s.shape))]
        return np.array(flags, dtype=bool)

    def densities(self, n: Any) -> Any:
        return n[..., self.density_span].reshape(*n.shape[:-1], self.morphs, *self.stages)

    def phenotypes(self, x: Any) -> Any:
        return x[..., self.trait_span].reshape(*x.shape[:-1], self.morphs, self.width)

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

    @property
    def with_traits(self) -> list[Block]:
        return [block for block in self.blocks if block.slots]

    def densities(self, n: Any) -> dict[str, Any]:
        return {block.name: block.densities(n) for block in self}

    def traits(self, x: Any) -> dict[str, dict[str, Any]]:
        return {block.name: block.named(block.phenotypes(x)) for block in self}

    def is_kind(self, *kinds: TraitKind) -> np.ndarray:
        return np.concatenate([np.tile(block.is_kind(*kinds), block.morphs) for block in self])

    def densities_where(self, holds: Callable[[Block], Any]) -> np.ndarray:
        """Which densities belong to a species of which something holds."""
        return np.concatenate(
            [np.full(b.morphs * math.prod(b.stages), bool(holds(b))) for b in self]
        )

    @functools.cached_property
    def staged(self) -> np.ndarray:
        return self.densities_where(lambda block: block.stages)

    @functools.cached_property
    def polymorphic(self) -> np.ndarray:
        return self.densities_where(lambda block: block.morphs > 1)

    @functools.cached_property
    def simplex_rows(self) -> np.ndarray:
        """One row for each simplex of each morph, with ones at its entries."""
        index = np.arange(self.blocks[-1].trait_span.stop)
        rows = [
            np.isin(index, own[slot.span])
            for block in self
            for own in block.phenotypes(index)
            for slot in block.slots
            if slot.kind == "simplex"
        ]
        return np.array(rows, dtype=float).reshape(len(rows), len(index))

    def trait_labels(self) -> list[str]:
        """A name for each entry of the trait vector, counting from one."""
        return [
            f"{block.name}{f'#{morph + 1}' * (block.morphs > 1)}.{slot.name}"
            + (f"[{k + 1}]" if slot.shape else "")
            for block in self
            for morph in range(block.morphs)
            for slot in block.slots
            for k in range(math.prod(slot.shape))
        ]
