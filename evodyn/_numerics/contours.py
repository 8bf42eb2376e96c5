"""Marching squares with any number of labels: from crossings of a grid to curves and outlines."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array

Node = tuple[int, int]
Place = tuple[float, float]


class Crossing(NamedTuple):
    place: Place
    before: Any  # the labels on either side, in the direction of travel
    after: Any


# By the two nodes of an edge, in rising order. A thin region gives an edge more than one.
Crossings = dict[tuple[Node, Node], list[Crossing]]


class Contours(NamedTuple):
    curves: list[tuple[tuple[Any, Any], Array]]  # with the labels that each parts
    outlines: list[tuple[Any, Array]]  # closed, with their label on the left


def stacked_lines(lines: Sequence[Array]) -> Array:
    """Stack lines in a plane as one array, with NaN past the end of each."""
    table = np.full((len(lines), max(map(len, lines), default=0), 2), np.nan)
    for row, line in zip(table, lines, strict=True):
        row[: len(line)] = line
    return table


def _met(crossings: Crossings, a: Node, b: Node) -> list[Crossing]:
    if a < b:
        return crossings.get((a, b), [])
    return [Crossing(v.place, v.after, v.before) for v in crossings.get((b, a), [])[::-1]]


def _paired(around: list[Crossing]) -> tuple[list[tuple[Crossing, Crossing]], list[Crossing]]:
    """Pair the crossings around a stretch of a cell's edge. Three regions meet at the rest."""
    for k, (one, other) in enumerate(itertools.pairwise(around + around[:1])):
        if one.before == other.after:
            others = around[:k] + around[k + 2 :] if other is not around[0] else around[1:-1]
            pairs, rest = _paired(others)
            return [(one, other), *pairs], rest
    return [], around


def _junction(ends: list[Crossing], links: dict[Place, list[Place]], cell: Array) -> Place:
    """Find the point nearest to the lines along which the curves enter the cell."""
    corner, size = cell[0], cell[1] - cell[0]
    places = (np.array([end.place for end in ends]) - corner) / size
    matrix = 1e-3 * np.eye(2)  # draws it towards the ends, where the lines leave it open
    target = matrix @ places.mean(axis=0)
    for end, place in zip(ends, places, strict=True):
        for last in links.get(end.place, []):
            along = place - (last - corner) / size
            across = np.eye(2) - np.outer(along, along) / (along @ along or 1)
            matrix, target = matrix + across, target + across @ place
    x, y = corner + size * np.clip(np.linalg.solve(matrix, target), 0, 1)
    return x, y


def _chains(links: dict[Place, list[Place]], both_ways: bool) -> Iterator[list[Place]]:
    """Use the links up in chains, from the open ends first."""
    for start in sorted(links, key=lambda place: len(links[place])):
        chain = [start]
        while links[chain[-1]]:
            chain.append(links[chain[-1]].pop())
            if both_ways:
                links[chain[-1]].remove(chain[-2])
        if len(chain) > 1:
            yield chain


def _rim(labels: Array, values: Array, crossings: Crossings) -> Iterator[tuple[Any, Place, Place]]:
    """Yield the stretches of the box's edge, anticlockwise."""
    last, way = len(labels) - 1, range(len(labels) - 1)
    nodes = [(k, 0) for k in way] + [(last, k) for k in way]
    nodes += [(last - i, last - j) for i, j in nodes]
    for a, b in itertools.pairwise([*nodes, nodes[0]]):
        label, place = labels[a], (values[0, a[0]], values[1, a[1]])
        for crossing in _met(crossings, a, b):
            yield label, place, crossing.place
            label, place = crossing.after, crossing.place
        yield label, place, (values[0, b[0]], values[1, b[1]])


def contours(labels: Array, values: Array, crossings: Crossings) -> Contours:
    """Join crossings into curves. `labels` is square, and `values` has a row for each axis."""
    cells = {(i - di, j - dj) for (i, j), _ in crossings for di in (0, 1) for dj in (0, 1)}
    links: dict[Place, list[Place]] = defaultdict(list)
    stretches, meetings = list(_rim(labels, values, crossings)), []
    for i, j in sorted(cell for cell in cells if 0 <= min(cell) <= max(cell) < len(labels) - 1):
        corners = itertools.pairwise([(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1), (i, j)])
        pairs, rest = _paired([found for edge in corners for found in _met(crossings, *edge)])
        if rest:
            meetings.append((rest, np.column_stack([values[0, i : i + 2], values[1, j : j + 2]])))
        for one, other in pairs:
            links[one.place].append(other.place)
            links[other.place].append(one.place)
            stretches += [(one.before, one.place, other.place), (one.after, other.place, one.place)]
    for ends, cell in meetings:
        centre = _junction(ends, links, cell)
        stretches += [(end.before, end.place, centre) for end in ends]
        stretches += [(end.after, centre, end.place) for end in ends]

    onwards: dict[Any, dict[Place, list[Place]]] = defaultdict(lambda: defaultdict(list))
    for label, first, last in stretches:
        onwards[label][first].append(last)
    sides: Any = {v.place: tuple(sorted(v[1:])) for vs in crossings.values() for v in vs}
    curves = [(sides[chain[0]], np.array(chain)) for chain in _chains(links, True)]
    rings = [(k, np.array(ring)) for k in sorted(onwards) for ring in _chains(onwards[k], False)]
    return Contours(curves, rings)
