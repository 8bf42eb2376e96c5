"""`individuals`: finite populations, with demographic chance and mutation."""

import math
from typing import Any

import numpy as np

from .._engine.lanes import only_lane, refuse_tracing
from .._errors import InputError, positive, whole_number
from .._numerics.sampling import subkey
from .._progress import doing
from .._result import deliver, verb
from .._status import Status
from .._types import Array, Params
from ..ecology._run import duration_of
from ..ecology._simulate import check_saved
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from . import _replicates
from ._census import pooled
from ._finite_result import TOO_MANY, Ancestry, Individuals
from ._life_cycle import Clones, Replicate, Scale
from ._replicates import SAMPLE, Capacities, Count, Group, Pedigree, Runner, expected_clones
from ._settings import Rates, checked_turnover, with_mutation

DEFAULT_LEAP, _LONGEST_LEAP = 0.02, 0.5
MAX_INDIVIDUALS = 10**12  # at the start
_REPLICATES_AT_ONCE = 256


def _founders(c: Community, size: float) -> Replicate:
    """Make the founders in one lane, with a place for each morph."""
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
        traits = block.by_trait(c.x0).swapaxes(0, 1)
        clones[block.name] = Clones(counts, traits, np.arange(block.morphs)[:, None])
    zero, none = np.zeros(1), np.zeros(1, dtype=int)
    absent = np.array([np.nan if c.n0[b.density_span].any() else 0.0 for b in c.layout])[:, None]
    return Replicate(
        clones,
        others,
        t=zero,
        leap=zero + np.inf,
        turns=none,
        key=none.astype(np.uint64),
        memory=c.memory,
        lost_at=absent,
        code=none + Status.PENDING,
        fault=np.zeros((2, 1), dtype=int),
        wanted=np.zeros((len(clones), 1)),
    )


def _traced_back(
    c: Community, censuses: list[dict[str, Pedigree]], traits: Array, places: Array
) -> None:
    """Fill in one replicate's ancestry, from its last census."""
    for k, block in enumerate(pooled(c.layout).with_traits):
        now = censuses[-1][block.name].sampled
        for row in reversed(range(len(censuses)) if now[0] >= 0 else ()):
            pedigree = censuses[row][block.name]
            traits[row, :, block.trait_span], places[row, :, k] = pedigree.traits[now], now
            now = pedigree.origin[now]


def _living(parts: list[tuple[np.ndarray, Clones]], replicates: int) -> tuple[Array, Array]:
    """Give the counts and traits of one species, commonest first."""
    most = max(max(int(clones.counts.any(axis=1).sum(axis=0).max()) for _, clones in parts), 1)
    counts = np.zeros((replicates, most, parts[0][1].counts.shape[1]))
    traits = np.full((replicates, most, parts[0][1].traits.shape[1]), np.nan)
    for index, clones in parts:
        order = np.argsort(-clones.counts.sum(axis=1, keepdims=True), axis=0, kind="stable")[:most]
        for table, values in zip((counts, traits), clones[:2], strict=True):
            ordered = np.take_along_axis(values, order, axis=0)
            table[index, : len(order)] = np.moveaxis(ordered, -1, 0)
    return counts, np.where(counts.any(axis=2, keepdims=True), traits, np.nan)


def _canonical_clock(c: Community, size: float) -> Array:
    """Give each trait's time in the canonical equation, for a unit of the model's time."""
    assert c.mutation is not None
    clocks = []
    for name, turnover in checked_turnover(c).items():
        # Births, over the variance of the number that an individual leaves.
        share = 0.5 if c.continuous else 1 / (1 + turnover.survival)
        speed = share * size * c.mutation.rate[name] * c.mutation.step[name] ** 2
        clocks.append((name, speed / c.space.species[name].variance[:, 0]))
    return np.concatenate([dict(clocks)[block.name] for block in c.layout.with_traits])[:, 0]


def _saved_times(c: Community, steps: int, saves: int) -> np.ndarray:
    end = duration_of(c, whole_number("steps", steps)).item()
    times = np.linspace(0, end, whole_number("saves", saves, 2, 10**5))
    return times if c.continuous else np.unique(np.round(times))


def _first_capacities(c: Community, founders: Replicate, pairwise: bool) -> Capacities:
    """Allow for the clones that neutral mutation would make."""
    assert c.mutation is not None
    evolving = [block.name for block in c.layout.with_traits]
    starts = [(founders.clones[name].counts, c.mutation.rate[name]) for name in evolving]
    places = [len(counts) + expected_clones(counts.sum(), rate.item()) for counts, rate in starts]
    capacities = tuple(_replicates.capacity_for(count, pairwise) for count in places)
    if not _replicates.fits_in_memory(c, founders, capacities):
        raise InputError(TOO_MANY)
    return capacities


def _run_all(runner: Runner, founders: Replicate) -> tuple[list[Group], Ancestry | None]:
    """Run the replicates, some at a time. Give their ends, and their ancestry if it is wanted."""
    c, shape, ancestry = runner.c, runner.counts.sample.shape, None
    capacities = _first_capacities(c, founders, runner.pairwise)
    keys = subkey(subkey(c.seed.astype(np.uint64), 0), np.arange(shape[0]))
    # The first replicate meets the noise that the other analyses do.
    seeds = np.append(c.seed, (keys[1:] >> np.uint64(2)).astype(int))
    if runner.ancestry:
        ancestry = Ancestry(np.full(shape, np.nan), np.full((*shape[:3], len(founders.clones)), -1))
    ends: list[Group] = []
    for index in np.array_split(np.arange(shape[0]), math.ceil(shape[0] / _REPLICATES_AT_ONCE)):
        ends += runner.run(index, founders._replace(key=keys[index]), capacities, seeds[index])
        for k in index if ancestry else ():
            _traced_back(c, runner.pedigrees.pop(k), *[table[k] for table in ancestry or ()])
    return ends, ancestry


def _endings(c: Community, ends: list[Group]) -> dict[str, Any]:
    """Collect how each replicate has ended, as the fields of a result."""
    order = np.argsort(np.concatenate([group.replicates for group in ends]))
    codes, faults, lost_at = (
        np.concatenate([getattr(end, k) for _, end in ends], -1)[..., order].T
        for k in ("code", "fault", "lost_at")
    )
    died = np.isfinite(lost_at) & (lost_at > 0) & [bool(block.slots) for block in c.layout]
    failed = (codes != Status.PENDING) & (codes != Status.EXTINCT)
    codes = np.where(failed, codes, np.where(died.any(axis=1), Status.EXTINCT, Status.COMPLETED))
    code = np.asarray(codes[np.argmax(failed)] if failed.any() else int(Status.COMPLETED))
    names = [block.name for block in c.layout.with_traits]
    final = {s: _living([(k, end.clones[s]) for k, end in ends], len(order)) for s in names}
    return {"_code": code, "_codes": codes, "_faults": faults, "_lost_at": lost_at, "_final": final}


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
    """Run a community that has been given its mutation."""
    size = whole_number("In a game, size", size) if c.definition.is_game else positive("size", size)
    if positive("leap", leap) > _LONGEST_LEAP:
        raise InputError(f"leap must be at most {_LONGEST_LEAP}, not {leap}.")
    replicates = whole_number("replicates", replicates, 1, 10**6)
    times = _saved_times(c, steps, saves)
    width = sum(block.width for block in c.layout)
    check_saved(replicates * len(times) * SAMPLE * width * (1 + ancestry))
    clock, founders = _canonical_clock(c, size), _founders(c, size)
    shapes = (len(c.layout.blocks),), (width,), (width,), (SAMPLE, width)
    counts = Count(*[np.full((replicates, len(times), *shape), np.nan) for shape in shapes])
    scale = Scale(np.array([size], float), np.array([leap], float), np.array([until_extinction]))
    runner = Runner(c, scale, times, counts, ancestry, _replicates.is_pairwise(c, founders))
    ends, ancestors = _run_all(runner, founders)
    fields = {f"_{name}": table for name, table in counts._asdict().items()} | _endings(c, ends)
    fields |= {"_ancestry": ancestors, "_size": np.asarray(size), "_clock": clock}
    return Individuals(only_lane(c), times=times, **fields)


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
    refuse_tracing("individuals makes room as it goes")
    c = with_mutation(prepare(model, params, start, dense=False), mutation_rate, mutation_size)
    switches = bool(ancestry), bool(until_extinction)
    return deliver(run_individuals(c, steps, size, replicates, saves, leap, *switches), throw)
