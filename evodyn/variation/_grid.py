"""A grid over a species' traits, and how newborns spread on it."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY
from .._engine.records import Record, static
from .._errors import InputError, one_of, whole_number
from .._types import Array
from ..model.community._community import Community
from ..model.community._layout import Block

Bounds = Mapping[str, tuple[float, float]]
_POINTS, _MOST_POINTS = {1: 201, 2: 41}, {1: 2001, 2: 201}  # on an axis, by the number of axes
_RESOLVED_STEP = 0.75  # cells; a normal curve that is sampled this finely keeps its variance
_LEAST_WIDTH = 1e-9  # of a cell's square: keeps a singular covariance invertible
_TAIL = 8  # standard deviations
_PADDING = 6  # grids, so that no convolution wraps round


class Grid(Record):
    traits: Array  # (cells, traits)
    mutation: tuple[Array, ...]  # for each axis, from the cell in a column to that in a row
    segregation: Array  # the Fourier transform of its density at half the spacing, or None
    entries: tuple[int, ...] = static()  # the traits that are axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(matrix.shape[0] for matrix in self.mutation)

    def offspring(self, newborns: Array, rate: Array) -> Array:
        """Move newborns from their parents' cells to their own. The last axis holds the stages."""
        if self.segregation is not None:
            born = newborns.sum(axis=0)
            newborns = self._mated(newborns.sum(axis=1) / (born.sum() + TINY))[:, None] * born
        mutants = _along_axes(self.mutation, newborns.reshape(*self.shape, -1))
        return (1 - rate) * newborns + rate * mutants.reshape(newborns.shape)

    def _mated(self, parents: Array) -> Array:
        """Mate at random. Two cells' numbers sum to the mid-parent's, at half the spacing."""
        padded = [_PADDING * m for m in self.shape]
        sums = jnp.fft.rfftn(parents.reshape(self.shape), padded) ** 2
        fine = jnp.maximum(jnp.fft.irfftn(sums * self.segregation, padded), 0.0)
        folds = []
        for m in self.shape:
            halves = (np.arange(_PADDING * m) + 2 * m) % (_PADDING * m) - 2 * m
            cell = np.clip(halves // 2, 0, m - 1)
            folds.append((cell == np.arange(m)[:, None]) & (halves % 2 == 0))
        found = _along_axes(tuple(fold * 1.0 for fold in folds), fine).ravel()
        return found / (found.sum() + TINY)


def _along_axes(matrices: tuple[Array, ...], values: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        values = jnp.moveaxis(jnp.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _mutation_matrix(points: int, step: float) -> np.ndarray:
    """Spread mutants by a step of so many cells. What would leave the grid stays on its edge."""
    reach = min(math.ceil(_TAIL * step), _TAIL * points)
    offsets = np.arange(-reach, reach + 1)
    if step >= _RESOLVED_STEP:
        chances = np.exp(-((offsets / step) ** 2) / 2)
    else:  # a random walk with the same variance
        chances = np.where(offsets == 0, 1 - step**2, step**2 / 2 * (np.abs(offsets) == 1))
    matrix, cells = np.zeros((points, points)), np.arange(points)
    for offset, chance in zip(offsets, chances / chances.sum(), strict=True):
        matrix[np.clip(cells + offset, 0, points - 1), cells] += chance
    return matrix


def _normal(offsets: Array, covariance: Array) -> Array:
    """Give a normal density on the points of the first axis, summing to one."""
    distance = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(covariance), offsets)
    height = np.exp((distance.min() - distance) / 2)
    return height / height.sum()


def _mesh(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _axis(c: Community, block: Block, entry: int, bounds: Bounds, points: int) -> np.ndarray:
    label, space = block.alone.trait_labels()[entry], c.space.species[block.name]
    own = space.low[entry].item(), space.high[entry].item()
    stated = bounds.get(label, bounds.get(label.partition("[")[0], own))
    try:
        low, high = map(float, stated)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {label} must be two numbers, not {stated!r}.") from None
    if not (own[0] <= low < high <= own[1] and np.isfinite(high - low)):
        raise InputError(
            f"{label} needs finite, rising bounds within {own[0]:g} to {own[1]:g}, as in "
            f"bounds={{{label!r}: (-3, 3)}}, or a variance of zero. It has ({low:g}, {high:g})."
        )
    start = block.by_trait(c.x0)[entry]
    if start.min() < low or start.max() > high:
        listed = start.ravel().tolist()
        raise InputError(f"The start of {label}, {listed}, lies outside its bounds.")
    if block.discrete[entry]:
        count = math.floor(high) - math.ceil(low) + 1
        count = whole_number(f"The number of values of {label}", count, 2, _MOST_POINTS[1])
        return math.ceil(low) + np.arange(float(count))
    return np.linspace(low, high, points)


def check_names(c: Community, bounds: Bounds) -> None:
    labels = [label for block in c.layout.with_traits for label in block.alone.trait_labels()]
    for name in bounds:
        one_of("trait in bounds:", name, dict.fromkeys(c.definition.trait_names + labels))


def grid_for(
    c: Community, block: Block, bounds: Bounds, points: int | None, sexual: bool
) -> tuple[Grid, Array]:
    """Lay out a species' grid without lanes, and the starting densities of its cells by stage."""
    assert c.mutation is not None
    space, name, starts = c.space.species[block.name], block.name, block.by_trait(c.x0)[..., 0]
    entries = np.flatnonzero(space.variance > 0)
    whole, fixed = block.discrete[entries], np.delete(starts, entries, axis=0)
    many, shares = len(entries) > 2, block.alone.simplex_rows[:, entries]
    faults = {
        f"{len(entries)} traits that vary, and a grid takes two. Give the rest variance zero": many,
        "a simplex, which no grid fits. State its shares as Intervals": shares.any(),
        "a constraint, which a grid cannot keep. State it as bounds": name
        in c.definition.constraints,
        "an integer trait, which has no mid-parent. Make it an Interval": sexual and whole.any(),
        "morphs that differ in a fixed trait. Give it a variance": np.any(fixed != fixed[:, :1]),
    }
    for why, wrong in faults.items():
        if wrong:
            raise InputError(f"{name} has {why}, or use ed.individuals or ed.moments.")
    if not len(entries):
        return Grid(starts.T[:1], (), None, ()), block.by_stage(c.n0).sum(axis=1).T
    points = whole_number("points", points, 5, _MOST_POINTS[len(entries)], _POINTS[len(entries)])
    axes = [_axis(c, block, entry, bounds, points) for entry in entries.tolist()]
    spacing, mesh = np.array([axis[1] - axis[0] for axis in axes]), _mesh(axes)
    traits = np.tile(starts[:, 0], (len(mesh), 1))
    traits[:, entries] = mesh

    stated = space.matrix[..., 0, 0]
    covariance = stated[np.ix_(entries, entries)] + np.diag(_LEAST_WIDTH * spacing**2)
    shares = np.array([_normal(mesh - start, covariance) for start in starts[entries].T])
    steps = c.mutation.step[name][entries, 0] / spacing
    mutation = [_mutation_matrix(len(axis), step) for axis, step in zip(axes, steps, strict=True)]
    for k in np.flatnonzero(whole & (steps > 0)):
        mutation[k] = 2 * _mutation_matrix(len(axes[k]), 0.5**0.5) - np.eye(len(axes[k]))
    segregation = None
    if sexual:
        padded = zip([_PADDING * len(axis) for axis in axes], spacing, strict=True)
        halves = [np.fft.fftfreq(size, 2 / (h * size)) for size, h in padded]
        density = _normal(_mesh(halves), covariance / 2)
        segregation = np.fft.rfftn(density.reshape([*map(len, halves)]))
    matrices = tuple(np.maximum(m, 0) for m in mutation)
    grid = Grid(traits, matrices, segregation, tuple(entries.tolist()))
    return grid, shares.T @ block.by_stage(c.n0)[..., 0].T
