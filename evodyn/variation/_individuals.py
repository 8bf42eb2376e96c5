"""`individuals`: finite populations, with demographic chance and mutation."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._engine.lanes import only_lane, under_trace
from .._errors import InputError, positive, whole_number
from .._io.json import strict_json
from .._numerics.sampling import subkey
from .._progress import doing
from .._result import Variables, deliver, state_variables, verb
from .._status import REMEDY, Status
from .._types import Array, BySpecies, ByTrait, Params
from ..ecology._run import interval_length, intervals_per_step
from ..ecology._simulate import MAX_SAVED_VALUES
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ._census import Census, pooled
from ._life_cycle import Clones, Replicate, Scale
from ._replicates import (
    MAX_CAPACITY,
    SAMPLE,
    Count,
    Group,
    Pedigree,
    Runner,
    capacity_for,
    expected_clones,
    fits_in_memory,
    is_pairwise,
)
from ._settings import Rates, checked_turnover, mutation_of
from ._vital_rates import FAULTS

DEFAULT_LEAP, _LONGEST_LEAP = 0.02, 0.5
MAX_INDIVIDUALS = 10**12  # at the start
_REPLICATES_AT_ONCE = 256
_TOO_MANY = (
    f"There would be more phenotypes than the limit: {MAX_CAPACITY:,}, or some 8,000 if the model "
    "holds a matrix over all pairs of them. Lower size or mutation_rate, or use ed.distribution."
)


class Individuals(Census):
    """Replicates of a finite population. Every array has replicates as its first axis.

    The status is `"completed"` if every replicate ran to the end, whether or not it died out.
    """

    _sample: Array
    _codes: Array
    _faults: Array
    _lost_at: Array
    _final: dict[str, tuple[Array, Array]]
    _ancestry: tuple[Array, Array] | None
    _size: Array
    _clock: Array

    @property
    def statuses(self) -> Any:
        """For each replicate: `"completed"`, `"extinct"`, or why it stopped and is NaN after."""
        return Status.words(self._codes)

    @property
    def extinction_times(self) -> BySpecies:
        """When each species died out. NaN where it did not."""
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
        return self._by_trait(self._traced()[0])

    @property
    def ancestors(self) -> BySpecies:
        """Shaped likewise. At one time, those with one number are of one clone."""
        return {b.name: self._traced()[1][..., k] for k, b in enumerate(self._layout.with_traits)}

    def _traced(self) -> tuple[Array, Array]:
        if self._ancestry is None:
            raise InputError("The ancestry was not recorded. Pass ancestry=True.")
        return self._ancestry

    def _reason(self) -> str:
        stopped = self._codes == self._code
        fault, species = self._faults[np.argmax(stopped)]
        why = _TOO_MANY if self._code == Status.MAX_MORPHS else REMEDY[Status(int(self._code))]
        if self._code == Status.INVALID_RATES:
            why = str(FAULTS[fault]).format(name=self._layout.with_traits[species].name)
        return f"{stopped.sum()} of {len(stopped)} replicates stopped early. {why}"

    def _attributes(self) -> dict[str, str]:
        clock = dict(zip(pooled(self._layout).trait_labels(), self._clock, strict=True))
        return super()._attributes() | {
            "size": strict_json(self._size),
            "canonical_clock": strict_json(clock),
        }

    def _rows(self) -> tuple[str, ...]:
        return ("replicate", "time")

    def _endings(self) -> Variables:
        lost = state_variables(
            pooled(self._layout), ("replicate",), "_extinction_time", n=self._lost_at
        )
        return lost | {"replicate_status": (("replicate",), self.statuses)}

    def _variables(self) -> Variables:
        layout, dims = pooled(self._layout), (*self._rows(), "individual")
        variables = (
            super()._variables()
            | self._endings()
            | state_variables(layout, dims, "_sample", x=self._sample)
        )
        for name, counts in self.final_counts.items():
            own = ("replicate", f"{name}_phenotype")
            variables[f"{name}_final_count"] = (
                own + (f"{name}_stage",) * (counts.ndim - 2),
                counts,
            )
            for trait, y in self.final_phenotypes[name].items():
                variables[f"{name}.{trait}_final_phenotype"] = (
                    own + (f"{name}.{trait}_entry",) * (y.ndim - 2),
                    y,
                )
        if self._ancestry is not None:
            variables |= state_variables(layout, dims, "_ancestry", x=self._ancestry[0])
            variables |= {f"{name}_ancestor": (dims, v) for name, v in self.ancestors.items()}
        return variables

    def _outcome(self) -> Variables:
        return super()._outcome() | self._endings()

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {
            "statuses": self.statuses,
            "extinction_times": self.extinction_times,
        }


def _founders(c: Community, size: float) -> Replicate:
    """In one lane, with a place for each morph."""
    clones, others = {}, {}
    for block in c.layout:
        densities = block.by_stage(c.n0).swapaxes(0, 1)
        if not block.slots:
            others[block.name] = densities
            continue
        # Rounding the running sum keeps the total.
        counts = np.diff(np.round(np.cumsum(densities) * size), prepend=0).reshape(densities.shape)
        if counts.sum() > MAX_INDIVIDUALS or (densities.any() and not counts.any()):
            raise InputError(
                f"At size={size:g}, {block.name} starts with {densities.sum() * size:.3g} "
                f"individuals. There must be from 1 to {MAX_INDIVIDUALS:,}. Change size."
            )
        clones[block.name] = Clones(
            counts, block.by_trait(c.x0).swapaxes(0, 1), np.arange(block.morphs)[:, None]
        )
    zero, none = np.zeros(1), np.zeros(1, dtype=int)
    absent = np.array([np.nan if c.n0[b.density_span].any() else 0.0 for b in c.layout])[:, None]
    return Replicate(
        clones,
        others,
        zero,
        zero + np.inf,
        none,
        none.astype(np.uint64),
        c.memory,
        absent,
        none + Status.PENDING,
        np.zeros((2, 1), dtype=int),
        np.zeros((len(clones), 1)),
    )


def _traced_back(
    c: Community, censuses: list[dict[str, Pedigree]], traits: Array, places: Array
) -> None:
    """Fills one replicate's ancestry, from its last census."""
    for k, block in enumerate(pooled(c.layout).with_traits):
        now = censuses[-1][block.name].sampled
        for row in reversed(range(len(censuses)) if now[0] >= 0 else ()):
            pedigree = censuses[row][block.name]
            traits[row, :, block.trait_span], places[row, :, k] = pedigree.traits[now], now
            now = pedigree.origin[now]


def _living(parts: list[tuple[np.ndarray, Clones]], replicates: int) -> tuple[Array, Array]:
    """The counts and traits of one species, commonest first."""
    most = max(max(int(clones.counts.any(axis=1).sum(axis=0).max()) for _, clones in parts), 1)
    counts = np.zeros((replicates, most, parts[0][1].counts.shape[1]))
    traits = np.full((replicates, most, parts[0][1].traits.shape[1]), np.nan)
    for index, clones in parts:
        order = np.argsort(-clones.counts.sum(axis=1, keepdims=True), axis=0, kind="stable")[:most]
        for table, values in zip((counts, traits), clones[:2], strict=True):
            table[index, : len(order)] = np.moveaxis(
                np.take_along_axis(values, order, axis=0), -1, 0
            )
    return counts, np.where(counts.any(axis=2, keepdims=True), traits, np.nan)


def _canonical_clock(c: Community, size: float) -> Array:
    """For each trait, the canonical equation's time in a unit of the model's."""
    assert c.mutation is not None
    clocks = []
    for name, turnover in checked_turnover(c).items():
        # Births, over the variance of the number that an individual leaves.
        share = 0.5 if c.continuous else 1 / (1 + turnover.survival)
        speed = share * size * c.mutation.rate[name] * c.mutation.step[name] ** 2
        clocks.append((name, speed / c.space.species[name].variance[:, 0]))
    return np.concatenate([dict(clocks)[block.name] for block in c.layout.with_traits])[:, 0]


@doing("starting")
def run_individuals(
    c: Community,
    steps: int,
    size: float,
    replicates: int,
    saves: int,
    leap: float,
    ancestry: bool = False,
    until_extinction: bool = False,
) -> Individuals:
    """`c` has its mutation."""
    assert c.mutation is not None
    size = whole_number("In a game, size", size) if c.definition.is_game else positive("size", size)
    if positive("leap", leap) > _LONGEST_LEAP:
        raise InputError(f"leap must be at most {_LONGEST_LEAP}, not {leap}.")
    replicates = whole_number("replicates", replicates, 1, 10**6)
    saves = whole_number("saves", saves, 2, 10**5)
    end = whole_number("steps", steps) * intervals_per_step(c) * interval_length(c, 1.0).item()
    times = (
        np.linspace(0, end, saves)
        if c.continuous
        else np.unique(np.round(np.linspace(0, end, saves)))
    )
    blocks, width = c.layout.with_traits, sum(block.width for block in c.layout)
    if (values := replicates * len(times) * SAMPLE * width * (1 + ancestry)) > MAX_SAVED_VALUES:
        raise InputError(
            f"That would save {values:,} values; the limit is {MAX_SAVED_VALUES:,}. Lower saves."
        )
    clock, replicate = _canonical_clock(c, size), _founders(c, size)
    expected = [
        expected_clones(replicate.clones[b.name].counts.sum(), c.mutation.rate[b.name].item())
        for b in blocks
    ]
    pairwise = is_pairwise(c, replicate)
    capacities = tuple(
        capacity_for(block.morphs + k, pairwise) for block, k in zip(blocks, expected, strict=True)
    )
    if not fits_in_memory(c, replicate, capacities):
        raise InputError(_TOO_MANY)

    shapes = (len(c.layout.blocks),), (width,), (width,), (SAMPLE, width)
    counts = Count(*[np.full((replicates, len(times), *shape), np.nan) for shape in shapes])
    runner = Runner(
        c,
        Scale(np.array([size], float), np.array([leap], float), np.array([until_extinction])),
        times,
        counts,
        ancestry,
        pairwise,
    )
    keys = subkey(subkey(c.seed.astype(np.uint64), 0), np.arange(replicates))
    # The first replicate meets the noise that the other analyses do.
    seeds = np.append(c.seed, (keys[1:] >> np.uint64(2)).astype(int))
    lineages = (
        (np.full(counts.sample.shape, np.nan), np.full((*counts.sample.shape[:3], len(blocks)), -1))
        if ancestry
        else None
    )
    ends: list[Group] = []
    for index in np.array_split(np.arange(replicates), math.ceil(replicates / _REPLICATES_AT_ONCE)):
        ends += runner.run(index, replicate._replace(key=keys[index]), capacities, seeds[index])
        for k in index if lineages else ():
            _traced_back(c, runner.pedigrees.pop(k), *[table[k] for table in lineages or ()])

    order = np.argsort(np.concatenate([index for index, _ in ends]))
    codes, faults, lost_at = (
        np.concatenate([getattr(w, k) for _, w in ends], -1)[..., order].T
        for k in ("code", "fault", "lost_at")
    )
    died = np.isfinite(lost_at) & (lost_at > 0) & [bool(block.slots) for block in c.layout]
    failed = (codes != Status.PENDING) & (codes != Status.EXTINCT)
    codes = np.where(failed, codes, np.where(died.any(axis=1), Status.EXTINCT, Status.COMPLETED))
    code = np.asarray(codes[np.argmax(failed)] if failed.any() else int(Status.COMPLETED))
    final = {b.name: _living([(k, w.clones[b.name]) for k, w in ends], replicates) for b in blocks}
    return Individuals(
        only_lane(c),
        code,
        times,
        *counts,
        codes,
        faults,
        lost_at,
        final,
        lineages,
        np.asarray(size),
        clock,
    )


@verb
def individuals(
    model: Model,
    steps: int,
    *,
    size: float,
    mutation_rate: Rates,
    mutation_size: Rates,
    replicates: int = 1,
    params: Params | None = None,
    start: Params | None = None,
    saves: int = 101,
    ancestry: bool = False,
    until_extinction: bool = False,
    leap: float = DEFAULT_LEAP,
    throw: bool = True,
) -> Individuals:
    """Simulate whole, clonal individuals, which all start with the model's traits.

    Offspring numbers are Poisson, and survival is binomial. A game keeps exactly `size` players.
    Species without traits stay continuous. Replicate k is the same for a given seed, however many
    others there are.

    Args:
        model: The model. In continuous time it needs `births`.
        steps: Generations; in continuous time, units of time, or seasons if there are any.
        size: Individuals to a unit of density.
        mutation_rate: The probability that a newborn is a mutant, or one by species.
        mutation_size: The standard deviation of its normal step in each trait, or one by
            `"species.trait"`. Integers step by one. A trait with variance zero never mutates.
        replicates: The number of independent populations.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        saves: The number of evenly spaced times to save.
        ancestry: Whether to record the ancestors of the survivors.
        until_extinction: Whether a replicate ends when it loses a species with traits, as where
            the rest would grow without bound. It is NaN from then on.
        leap: In continuous time, the most births and deaths that an individual can expect in one
            leap. Relative errors are about this large.
        throw: Whether to raise `NoAnswer` if a replicate fails or outgrows the limit.
    """
    if under_trace():
        raise InputError("individuals makes room as it goes, so it cannot run under jit or vmap.")
    c = prepare(model, params, start, dense=False)
    c = dataclasses.replace(c, mutation=mutation_of(c, mutation_rate, mutation_size))
    return deliver(
        run_individuals(
            c, steps, size, replicates, saves, leap, bool(ancestry), bool(until_extinction)
        ),
        throw,
    )
