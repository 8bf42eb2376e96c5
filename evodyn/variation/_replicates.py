"""Running replicates of a finite population, each in as much capacity as it has come to need."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.kernels import by_shape, hot_kernel
from .._engine.lanes import choose, only_lane, take_lanes, with_lanes
from .._jaxpr.interpreter import largest_array
from .._jaxpr.tracing import trace
from .._numerics import sampling
from .._progress import report
from .._status import Status
from .._types import Array, Scalar
from ..ecology._run import SCANNED_AT_ONCE, interval_length, with_pulses
from ..model.community._community import Community
from ..model.community._equations import join
from ..model.environment._pulses import between
from ._census import mean_and_variance
from ._leaps import leap
from ._life_cycle import Clones, Replicate, Scale, generation, populations
from ._vital_rates import MAX_ARRAY, Assemblage

SAMPLE = 100  # individuals of each species, at each census
MAX_CAPACITY = 2**18
_CAPACITIES = (32, 128, 512, 2048, 8192, 32_768, 131_072, MAX_CAPACITY)
_PAIRWISE_CAPACITIES = [32, 64, 128, 160, 192]
_PAIRWISE_CAPACITIES += [*[k * 2**n for n in range(7, 12) for k in (2, 3)], 8192]
_HEADROOM = 1.1
_CENSUSES_AT_ONCE = {True: 16, False: 128}  # by whether they have pedigrees, which are large
_FIRST_SEGMENT, _SEGMENT_SECONDS = 64, 0.2  # turns grow until they take this long; Ctrl-C waits

Capacities = tuple[int, ...]


class Count(NamedTuple):
    """One census."""

    totals: Array
    means: Array
    variances: Array
    sample: Array  # (individuals, traits of all species)


class Pedigree(NamedTuple):
    """Of one species at one census, by place."""

    traits: Array
    origin: Array
    sampled: Array  # the places of the sample


def _totals(c: Community, replicate: Replicate, size: Scalar) -> Array:
    totals = {name: clones.counts.sum() / size for name, clones in replicate.clones.items()}
    totals |= {name: densities.sum() for name, densities in replicate.others.items()}
    return jnp.array([totals[block.name] for block in c.layout])


def _census(c: Community, replicate: Replicate, size: Scalar) -> tuple[Count, dict[str, Pedigree]]:
    """Take a census. The sample is systematic, so each clone has its share to within one."""
    moments, samples, pedigrees = [], [], {}
    offset = sampling.uniform(sampling.subkey(~replicate.key, replicate.turns))
    for block in c.layout.with_traits:
        clones = replicate.clones[block.name]
        reach = sampling.running_sum(clones.counts.sum(axis=1))
        places = jnp.searchsorted(reach, (np.arange(SAMPLE) + offset) / SAMPLE * reach[-1])
        moments.append(mean_and_variance(populations(replicate, size)[block.name]))
        samples.append(jnp.where(reach[-1] > 0, clones.traits[places], np.nan))
        sampled = jnp.where(reach[-1] > 0, places, -1)
        pedigrees[block.name] = Pedigree(clones.traits, clones.origin, sampled)
    means, variances = (join(list(part)) for part in zip(*moments, strict=True))
    return Count(_totals(c, replicate, size), means, variances, jnp.hstack(samples)), pedigrees


class _Goal(NamedTuple):
    times: Array  # of all censuses
    saved: Array  # how many of them have been taken
    end: Scalar
    turns: Array


@hot_kernel
def _segment(
    c: Community, replicate: Replicate, scale: Scale, goal: _Goal, ancestry: bool
) -> tuple[Replicate, Array, Any]:
    """Go on until some censuses are taken, the goal is reached, or capacity runs out."""
    times, saved, end, turns = goal
    capacities = np.array([len(replicate.clones[b.name].counts) for b in c.layout.with_traits])

    def goes_on(replicate: Replicate, left: Array, until: Scalar) -> Array:
        fits = (replicate.wanted <= capacities).all()
        return (replicate.t < until) & (left > 0) & (replicate.code == Status.PENDING) & fits

    def turn(until: Scalar, state: tuple[Replicate, Array]) -> tuple[Replicate, Array]:
        before = state[0]
        after = (leap if c.continuous else generation)(c, before, scale, until)
        living = _totals(c, after, scale.size) > 0
        after = after._replace(lost_at=jnp.where(living, np.nan, jnp.fmin(after.lost_at, after.t)))
        # A turn that fails is not taken. With more capacity, it will make the same draws again.
        taken = (after.wanted <= capacities).all() & (after.code == Status.PENDING)
        kept = before._replace(code=after.code, fault=after.fault, wanted=after.wanted)
        lost = (after.lost_at > 0) & np.array([bool(block.slots) for block in c.layout])
        over = scale.until_extinction & lost.any()
        after = after._replace(code=jnp.where(over, Status.EXTINCT, after.code))
        return choose(taken, after, kept), state[1] - 1

    def counted(replicate: Replicate) -> Any:
        count, pedigrees = _census(c, replicate, scale.size)
        return count, pedigrees if ancestry else {}

    def to_next_census(state: tuple[Any, ...]) -> tuple[Any, ...]:
        replicate, left, done, rows, _ = state
        due = jnp.take(times, saved + done, mode="clip")
        until = jnp.minimum(due, end)
        step = functools.partial(turn, until)
        replicate, left = jax.lax.while_loop(lambda s: goes_on(*s, until), step, (replicate, left))
        rows = jax.tree.map(lambda table, v: table.at[done].set(v), rows, counted(replicate))
        arrived = replicate.t >= due
        places = {k: np.arange(len(v.origin)) for k, v in replicate.clones.items()}
        origins = {k: jnp.where(arrived, places[k], v.origin) for k, v in replicate.clones.items()}
        clones = {k: v._replace(origin=origins[k]) for k, v in replicate.clones.items()}
        more = arrived & (done + 1 < _CENSUSES_AT_ONCE[ancestry]) & (saved + done + 1 < len(times))
        return replicate._replace(clones=clones), left, done + arrived, rows, more

    shapes, at_once = trace(counted, replicate)[1], _CENSUSES_AT_ONCE[ancestry]
    blank = jax.tree.map(lambda v: jnp.zeros((at_once, *v.shape), v.dtype), shapes)
    start = replicate, turns, jnp.zeros((), dtype=int), blank, jnp.array(True)
    replicate, _, done, rows, _ = jax.lax.while_loop(lambda state: state[-1], to_next_census, start)
    return replicate, done, rows


def capacity_for(places: float, pairwise: bool) -> int:
    """Choose a capacity. Each is compiled, and they lie closer where the cost is their square."""
    capacities = _PAIRWISE_CAPACITIES if pairwise else _CAPACITIES
    return next((capacity for capacity in capacities if capacity >= places), 2 * MAX_CAPACITY)


def expected_clones(individuals: float, rate: float) -> float:
    """Estimate the clones as Ewens's number of neutral alleles. Selection mostly leaves fewer."""
    theta = 2 * individuals * rate
    return theta * math.log1p(individuals / theta) if theta > 0 else 0.0


def _enlarged(c: Community, replicate: Replicate, capacities: Capacities) -> Replicate:
    def grown(clones: Clones, capacity: int) -> Clones:
        index = np.minimum(np.arange(capacity), len(clones.counts) - 1)
        vacant = (np.arange(capacity) >= len(clones.counts))[:, None, None]
        counts = np.where(vacant, 0.0, clones.counts[index])
        return Clones(counts, clones.traits[index], clones.origin[index])

    pairs = zip(c.layout.with_traits, capacities, strict=True)
    return replicate._replace(clones={b.name: grown(replicate.clones[b.name], k) for b, k in pairs})


@by_shape
def _largest_array(c: Community, replicate: Replicate) -> int:
    def vitals(c: Community, replicate: Replicate) -> Any:
        assemblage = Assemblage(c.equations, populations(replicate, 1.0))
        return [assemblage.vital(name) for name in replicate.clones]

    return largest_array(trace(vitals, c, replicate)[0])


def is_pairwise(c: Community, replicate: Replicate) -> bool:
    """Say whether the model compares all pairs of phenotypes."""
    capacity = max(_PAIRWISE_CAPACITIES[-1], *[len(v.counts) for v in replicate.clones.values()])
    large = _enlarged(c, replicate, (capacity,) * len(replicate.clones))
    return _largest_array(*only_lane((c, large))) >= capacity**2


def fits_in_memory(c: Community, replicate: Replicate, capacities: Capacities) -> bool:
    if max(capacities) > MAX_CAPACITY:
        return False
    one = _enlarged(c, take_lanes(replicate, np.array([0])), capacities)
    return max(capacities) <= _CAPACITIES[1] or _largest_array(*only_lane((c, one))) <= MAX_ARRAY


class Group(NamedTuple):
    """Some replicates."""

    replicates: np.ndarray
    replicate: Replicate


@dataclasses.dataclass
class Runner:
    """Fills `counts`, whose arrays start with replicates and times."""

    c: Community
    scale: Scale
    times: np.ndarray
    counts: Count
    ancestry: bool
    pairwise: bool

    def __post_init__(self) -> None:
        self.saved = np.zeros(len(self.counts.totals), dtype=int)
        self.pedigrees: dict[int, list[dict[str, Pedigree]]] = {}
        self.turns: dict[Capacities, int] = {}

    def run(
        self, index: np.ndarray, replicate: Replicate, capacities: Capacities, seeds: Array
    ) -> Iterator[Group]:
        self.seeds = dict(zip(index, seeds, strict=True))
        founders = with_lanes(_enlarged(self.c, replicate, capacities), len(index))
        waiting = {capacities: [Group(index, founders)]}
        for c, end in self._scanned_spans():
            waiting, pending = {}, waiting
            while pending:
                capacities = min(pending, key=sum)
                groups = pending.pop(capacities)
                index, replicate = jax.tree.map(lambda *v: np.concatenate(v, axis=-1), *groups)
                replicate = self._advanced(c, end, index, replicate, capacities)
                over = (replicate.code != Status.PENDING) | (self.saved[index] == len(self.times))
                held = np.array(capacities)[:, None]
                needs = np.where(replicate.wanted > held, _HEADROOM * replicate.wanted, held)
                needs = np.vectorize(capacity_for)(needs, self.pairwise)
                paused = (replicate.t >= end) & (end < self.times[-1])
                fates = np.vstack([needs, over, paused]).T
                for *need, stops, waits in np.unique(fates, axis=0).tolist():
                    chosen = np.flatnonzero((fates == [*need, stops, waits]).all(axis=1))
                    members = with_lanes(take_lanes(replicate, chosen), len(chosen))
                    part = Group(index[chosen], members)
                    if stops:
                        yield part
                    elif not fits_in_memory(c, part.replicate, tuple(need)):
                        code = 0 * part.replicates + Status.MAX_MORPHS
                        yield part._replace(replicate=members._replace(code=code))
                    else:
                        part = part._replace(replicate=_enlarged(c, part.replicate, tuple(need)))
                        (waiting if waits else pending).setdefault(tuple(need), []).append(part)

    def _scanned_spans(self) -> Iterator[tuple[Community, float]]:
        (c, aperiodic), last = with_pulses(self.c), self.times[-1]
        span = SCANNED_AT_ONCE * interval_length(c, 1.0).item()
        edges = np.append(np.arange(0, last, span) if aperiodic else 0, last)
        for first, end in itertools.pairwise(edges):
            yield between(c, np.array([first]), np.array([end])) if aperiodic else c, end

    def _advanced(
        self, c: Community, end: float, index: Array, replicate: Replicate, capacities: Capacities
    ) -> Replicate:
        """Run one segment, whose length follows the clock and changes no result."""
        c = c._replace(seed=np.array([self.seeds[k] for k in index]))
        guesses = [v * min(1, sum(k) / sum(capacities)) ** 2 for k, v in self.turns.items()]
        turns = self.turns.setdefault(capacities, int(max(min(guesses, default=0), _FIRST_SEGMENT)))
        begun = time.monotonic()
        goal = _Goal(self.times[:, None], self.saved[index], np.array([end]), np.array([turns]))
        outcome = _segment(c, replicate, self.scale, goal, self.ancestry)
        replicate, done, (counts, pedigrees) = outcome
        spare = _SEGMENT_SECONDS * len(index) / (time.monotonic() - begun)
        self.turns[capacities] *= int(np.clip(spare, 1, 16)) if turns < 2**40 else 1
        lanes, rows = np.nonzero(done[:, None] > np.arange(_CENSUSES_AT_ONCE[self.ancestry]))
        for table, new in zip(self.counts, counts, strict=True):
            table[index[lanes], self.saved[index][lanes] + rows] = new[rows, ..., lanes]
        for lane, row in zip(lanes, rows, strict=True) if self.ancestry else ():
            census = jax.tree.map(lambda v, lane=lane, row=row: v[row, ..., lane].copy(), pedigrees)
            self.pedigrees.setdefault(index[lane], []).append(census)
        self.saved[index] += done
        share_done = self.saved.mean() / len(self.times)
        report(f"{share_done:.0%} done, with places for {max(capacities):,}")
        return replicate
