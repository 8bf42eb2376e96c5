"""Where the verdicts change along the lines of a grid, by continuation with halving steps."""

import itertools
import math
import operator

import jax
import numpy as np

from .._engine.lanes import take_lanes, with_lanes
from .._numerics.bisection import End, bisect
from .._numerics.contours import Crossing, Crossings
from .._progress import doing
from .._status import Status
from .._types import Array
from ._outcomes import NO_ANSWER, Judge, Labelled

_BEYOND = 0.01  # of an edge: clear of a curve, beside which a search from the start is slow
_MOST_ON_AN_EDGE = 3  # crossings


def _rank(found: Labelled, words: np.ndarray) -> Array:
    """Rank the sides of a curve. It is approached from that with an answer, and more species."""
    return (found.code == Status.CONVERGED) * 2.0 + (words != NO_ANSWER) - found.gone.mean(axis=0)


@doing("following the curves")
def _approach(
    judge: Judge, ends: Array, near: Labelled, words: np.ndarray, finest: float
) -> tuple[Array, Labelled]:
    """Find how far along each edge the verdict at its start holds, and the residents there."""
    share, step = np.zeros(len(words)), np.full(len(words), 0.5)
    near, bracketed = jax.tree.map(np.array, with_lanes(near, len(words))), share > 0
    while len(lanes := np.flatnonzero((step > finest / 2) & (share < 1))):
        trial, (first, last) = np.minimum(share + step, 1)[lanes], ends[..., lanes]
        found, said = judge.at(first + trial * (last - first), take_lanes(near, lanes))
        holds = said == words[lanes]
        # Another verdict brackets the curve. A failure may only mean that the step was too long.
        sure = (found.code == Status.CONVERGED) & ~holds
        bracketed[lanes] |= sure
        share[lanes[holds]] = trial[holds]
        step[lanes] /= np.where(holds & ~bracketed[lanes], 1, 2)
        _update(near, lanes[holds], found, np.flatnonzero(holds))
    return np.where(share < 1, np.minimum(share + step, 1), np.inf), near


def _update(whole: Labelled, lanes: Array, new: Labelled, source: Array) -> None:
    for table, part in zip(jax.tree.leaves(whole), jax.tree.leaves(new), strict=True):
        table[..., lanes] = part[..., source]


def _just_beyond(judge: Judge, places: Array, reached: Labelled) -> tuple[Labelled, np.ndarray]:
    """Judge places across the curve, by continuation or else afresh."""
    found, said = judge.at(places, reached)
    found, lanes = jax.tree.map(np.array, found), np.flatnonzero(found.code != Status.CONVERGED)
    if len(lanes):
        afresh, said[lanes] = judge.at(places[:, lanes])
        _update(found, lanes, afresh, np.arange(len(lanes)))
    return found, said


def _between_basins(judge: Judge, ends: Array, words: np.ndarray, halvings: int) -> Array:
    """Find how far along each edge the model's start leads to the verdict at its beginning."""

    def holds(share: Array, *_: End) -> tuple[Array, None]:
        return judge.at(ends[0] + share * (ends[1] - ends[0]))[1] == words, None

    zeros = np.zeros(len(words))
    first, last = bisect(holds, End(zeros), End(zeros + 1), halvings)
    return (first.place + last.place) / 2


def survey(judge: Judge, values: Array, accuracy: float) -> tuple[np.ndarray, Crossings, int]:
    """Give the verdicts on the grid, the crossings of its edges, and how many part two basins.

    A stretch runs between two sites. These are the grid's nodes, and then any points between them
    at which a third verdict turned up.
    """
    size = values.shape[1]
    sites = np.array(np.meshgrid(*values, indexing="ij")).reshape(2, -1)
    found, words = judge.at(sites)
    found = jax.tree.map(np.array, found)
    edges = [(k, k + size) for k in range(size * (size - 1))]
    edges += [(k, k + 1) for k in range(size**2) if (k + 1) % size]
    chains = {edge: list(edge) for edge in edges}
    places: dict[tuple[int, int], Array] = {}
    basins = 0
    while stretches := [
        (edge, stretch)
        for edge, chain in chains.items()
        for stretch in itertools.pairwise(chain)
        if words[stretch[0]] != words[stretch[1]] and stretch not in places
    ]:
        pairs = np.array([stretch for _, stretch in stretches]).T
        rank = _rank(found, words)[pairs]
        own, other = np.where(rank[0] >= rank[1], pairs, pairs[::-1])
        ends = np.stack([sites[:, own], sites[:, other]])
        finest = accuracy * (size - 1)
        share, reached = _approach(judge, ends, take_lanes(found, own), words[own], finest)
        # A state that goes on where the start leads to the other has not ended, but lost its basin.
        short = ends[0] + np.clip(share - _BEYOND, 0, 1) * (ends[1] - ends[0])
        afresh, said = judge.at(short)
        both = (said == words[other]) & (share > _BEYOND) & (said != NO_ANSWER)
        both &= (afresh.code == Status.CONVERGED) | (not judge.evolves)
        if both.any():
            halvings = math.ceil(-math.log2(finest))
            share[both] = _between_basins(judge, ends[..., both], words[own][both], halvings)
            basins += both.sum()
        beyond = ends[0] + np.minimum(share + _BEYOND, 1) * (ends[1] - ends[0])
        there, said = _just_beyond(judge, beyond, reached)
        crossed = ends[0] + np.minimum(share, 1 - accuracy) * (ends[1] - ends[0])
        third = (said != words[own]) & (said != words[other]) & (said != NO_ANSWER)
        added: list[int] = []
        for k, (edge, stretch) in enumerate(stretches):
            if third[k] and share[k] + _BEYOND < 1 and len(chains[edge]) <= _MOST_ON_AN_EDGE:
                site = len(words) + len(added)
                added.append(k)
                chains[edge].insert(chains[edge].index(stretch[1]), site)
                stretch = (own[k], site) if own[k] == stretch[0] else (site, own[k])
            places[stretch] = crossed[:, k]
        # The model's start may have missed an answer that continues from a neighbour.
        missed = np.flatnonzero((share == np.inf) & (rank[0] != rank[1]))
        _update(found, other[missed], reached, missed)
        words[other[missed]] = words[own[missed]]
        places = {k: v for k, v in places.items() if set(other[missed]).isdisjoint(k)}
        new = jax.tree.map(operator.itemgetter((..., added)), (beyond, said, there))
        sites, words, found = jax.tree.map(
            lambda *v: np.concatenate(v, -1), (sites, words, found), new
        )
    crossings = {
        (divmod(edge[0], size), divmod(edge[1], size)): [
            Crossing(tuple(places[a, b]), words[a], words[b])
            for a, b in itertools.pairwise(chain)
            if words[a] != words[b]
        ]
        for edge, chain in chains.items()
    }
    crossings = {edge: found for edge, found in crossings.items() if found}
    return words[: size**2].reshape(size, size), crossings, int(basins)
