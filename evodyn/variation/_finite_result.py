"""The result of `individuals`."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._fields import ROWS, PerSpecies, by_species, shown, state, variable
from .._io.json import strict_json
from .._status import REMEDY, Status
from .._types import Array, BySpecies, ByTrait
from ._census import Census, pooled
from ._replicates import MAX_CAPACITY
from ._vital_rates import FAULTS

TOO_MANY = (
    f"There would be more phenotypes than the limit: {MAX_CAPACITY:,}, or some 8,000 if the model "
    "holds a matrix over all pairs of them. Lower size or mutation_rate, or use ed.distribution."
)
_SAMPLED = ROWS, "individual"
_BY_PHENOTYPE = "replicate", "{species}_phenotype"


class Ancestry(NamedTuple):
    """The ancestors of each replicate's last sample, at each time."""

    traits: Array
    places: Array


class Individuals(Census):
    """Replicates of a finite population. Every array has replicates as its first axis.

    The status is `"completed"` if every replicate ran to the end, whether or not it died out.
    """

    _sample: Array
    _codes: Array
    _faults: Array
    _lost_at: Array
    _final: dict[str, tuple[Array, Array]]
    _ancestry: Ancestry | None
    _size: Array
    _clock: Array

    _rows = "replicate", "time"
    _shown = Census._shown | shown("statuses", "extinction_times")
    _fields = (
        *Census._fields,
        state("_extinction_time", "replicate", n="_lost_at", layout="_pooled"),
        variable("replicate_status", "replicate", of="statuses"),
        state("_sample", *_SAMPLED, x="_sample", layout="_pooled", only="file"),
        by_species(
            PerSpecies("{}_final_count", "final_counts", _BY_PHENOTYPE),
            PerSpecies("{}_final_phenotype", "final_phenotypes", _BY_PHENOTYPE),
            only="file",
        ),
        state("_ancestry", *_SAMPLED, x="_ancestry.traits", layout="_pooled", given="_ancestry"),
        by_species(PerSpecies("{}_ancestor", "ancestors", _SAMPLED), given="_ancestry"),
    )

    @property
    def statuses(self) -> Any:
        """The end of each replicate: `"completed"`, `"extinct"`, or why it is NaN from then on."""
        return Status.words(self._codes)

    @property
    def extinction_times(self) -> BySpecies:
        """The time at which each species died out. NaN where it did not."""
        return {block.name: self._lost_at[:, k] for k, block in enumerate(self._layout)}

    @property
    def samples(self) -> ByTrait:
        """The traits of 100 individuals that stand for all, with shape (replicates, times, 100)."""
        return self._by_trait(self._sample)

    @property
    def final_counts(self) -> BySpecies:
        """The individuals of each phenotype at the end, by stage if there are any. Zeros pad it."""
        return {k: v if self._layout[k].stages else v[..., 0] for k, (v, _) in self._final.items()}

    @property
    def final_phenotypes(self) -> ByTrait:
        """Their traits. NaN pads it."""
        return {name: self._layout[name].named(y) for name, (_, y) in self._final.items()}

    @property
    def ancestry(self) -> ByTrait:
        """The traits of the last sample's ancestors at each time, shaped as `samples`."""
        return self._by_trait(self._traced().traits)

    @property
    def ancestors(self) -> BySpecies:
        """The clone of each individual, shaped likewise. Numbers hold at one time only."""
        places = self._traced().places
        return {b.name: places[..., k] for k, b in enumerate(self._layout.with_traits)}

    def _traced(self) -> Ancestry:
        if self._ancestry is None:
            raise InputError("The ancestry was not recorded. Pass ancestry=True.")
        return self._ancestry

    def _reason(self) -> str:
        stopped = self._codes == self._code
        fault, species = self._faults[np.argmax(stopped)]
        why = TOO_MANY if self._code == Status.MAX_MORPHS else REMEDY[Status(int(self._code))]
        if self._code == Status.INVALID_RATES:
            why = str(FAULTS[fault]).format(name=self._layout.with_traits[species].name)
        return f"{stopped.sum()} of {len(stopped)} replicates stopped early. {why}"

    def _attributes(self) -> dict[str, str]:
        clock = dict(zip(pooled(self._layout).trait_labels(), self._clock, strict=True))
        own = {"size": strict_json(self._size), "canonical_clock": strict_json(clock)}
        return super()._attributes() | own
