"""Kernels compiled for more morphs than there are, so that a new morph costs no compilation.

A vacant place holds a copy of the first morph at density zero, which by the model's rules changes
nothing. The padding goes on as a kernel is called, and comes off its results.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._engine.lanes import column, xp
from ..._types import Array, Densities, Traits
from ._community import Community
from ._equations import Equations
from ._layout import Layout

_PLACES_IN_A_FLOW = 4  # at least, as its solvers take longer to compile than to run


class Axis(NamedTuple):
    source: np.ndarray  # for each padded entry, the real one that it copies
    real: np.ndarray  # which padded entries are not vacant

    @classmethod
    def of(cls, parts: list[tuple[np.ndarray, int]]) -> "Axis":
        """Lay out an axis from each species' indices by morph, and its number of places."""
        source, real = [], []
        for index, places in parts:
            taken = np.arange(places) < len(index)
            source.append(index[np.arange(places) * taken].ravel())
            real.append(np.repeat(taken, index[0].size))
        return cls(np.concatenate(source), np.concatenate(real))


@functools.cache
def _axes(layout: Layout, capacity: Layout) -> dict[str, Axis]:
    n, x = np.arange(len(layout.morph_of_density)), np.arange(len(layout.morph_of_trait))
    densities = Axis.of([(b.densities(n), capacity[b.name].morphs) for b in layout])
    traits = Axis.of([(b.phenotypes(x), capacity[b.name].morphs) for b in layout])
    return {"n": densities, "x": traits}


def pad(c: Community, values: Array, axes: str) -> Array:
    """Add vacant places. `axes` has n for densities, x for traits or - for each leading axis."""
    if c.layout == c.equations.layout:
        return values
    for k, letter in enumerate(axes):
        if letter != "-":
            axis = _axes(c.layout, c.equations.layout)[letter]
            values = xp.take(values, axis.source, axis=k)
            if letter == "n":
                values = xp.where(column(axis.real, values[(0,) * k]), values, 0.0)
    return values


def padded(c: Community, n: Densities, x: Traits) -> tuple[Densities, Traits]:
    return pad(c, n, "n"), pad(c, x, "x")


def trim(c: Community, values: Array, axes: str) -> Array:
    """Undo `pad`."""
    if c.layout == c.equations.layout:
        return values
    for k, letter in enumerate(axes):
        if letter != "-":
            real = _axes(c.layout, c.equations.layout)[letter].real
            values = xp.take(values, np.flatnonzero(real), axis=k)
    return values


def unpadded(c: Community) -> Equations:
    """Give equations without vacancies, for results that may have an entry for each morph."""
    if c.layout == c.equations.layout:
        return c.equations
    return c.equations._replace(layout=c.layout)


def least_padded(c: Community) -> Community:
    """Cut the capacity to the next power of two, since a vacant place slows an orbit's steps."""
    if c.layout == c.equations.layout:
        return c
    least = _PLACES_IN_A_FLOW if c.continuous and c.definition.noise is None else 1
    capacity = c.equations.layout
    needed = {b.name: max(2 ** (b.morphs - 1).bit_length(), least) for b in c.layout}
    places = {name: min(capacity[name].morphs, count) for name, count in needed.items()}
    return c.with_equations(layout=capacity.resized(places))
