"""The points of a sweep: grids, tables, and space-filling samples."""

import dataclasses
import hashlib
import itertools
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import EvodynWarning, InputError, whole_number
from .._io.names import VARIED, Given
from ..model._model import Model
from ..model._varied_names import check_varied

MAX_POINTS = 10**9
MAX_AXIS = 10**7
LABELS = "points/labels"  # no parameter can have this name
Box = Mapping[str, tuple[float, float]]
Region = tuple[slice, ...]


@dataclasses.dataclass
class Axis:
    """One dimension of a sweep. A table's has several columns, and perhaps labels."""

    name: str
    columns: dict[str, np.ndarray]
    labels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


class Points:
    def __init__(
        self, model: Model, vary: Mapping[str, Any] | None, table: Any, options: Sequence[str] = ()
    ) -> None:
        """Check the axes. `options` are those of the job that may be varied too."""
        if not isinstance(vary, Mapping | None):
            raise InputError("vary must be a dict of names and values, such as {'r': [1, 2, 3]}.")
        self.axes = [] if table is None else [_table_axis(model, table)]
        crossed = {name: _column(name, values, 1) for name, values in (vary or {}).items()}
        self.axes += [Axis(Given(name, VARIED), {name: v}) for name, v in crossed.items()]
        if not self.axes:
            raise InputError("A sweep needs something to vary, or a table of points.")
        names = [name for axis in self.axes for name in axis.columns]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]} is varied twice.")
        self.columns = {name: v for axis in self.axes for name, v in axis.columns.items()}
        self.dims = tuple(axis.name for axis in self.axes)
        self.shape = tuple(map(len, self.axes))
        self.size = math.prod(self.shape)
        if self.size > MAX_POINTS:
            raise InputError(
                f"This sweep has {self.size:,} points ({' x '.join(map(str, self.shape))}); the "
                f"limit is {MAX_POINTS:,}. Take a coarser grid, or a Sobol sample."
            )
        for name, values in self.columns.items():
            if name not in options:
                check_varied(model, name, values)
            elif values.ndim > 1 or not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"The values of {name} must be numbers that are not negative.")

    def tile_shape(self, size: int) -> tuple[int, ...]:
        """Give the shape of a tile of at most `size` points."""
        tile_shape = []
        for length in reversed(self.shape):
            tile_shape.append(math.ceil(length / math.ceil(length / max(size, 1))))
            size //= tile_shape[-1]
        return tuple(reversed(tile_shape))

    def regions(self, tile_shape: tuple[int, ...]) -> Iterator[Region]:
        sizes = zip(self.shape, tile_shape, strict=True)
        cuts = [[slice(k, min(k + t, n)) for k in range(0, n, t)] for n, t in sizes]
        return itertools.product(*cuts)

    def values(self, region: Region) -> dict[str, np.ndarray]:
        """Give each name's values, with one row for each point of the region."""
        indices = np.mgrid[region].reshape(len(region), -1)
        along = zip(self.axes, indices, strict=True)
        return {name: column[k] for axis, k in along for name, column in axis.columns.items()}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        coordinates: dict[str, Any] = {}
        for axis in self.axes:
            for name, column in axis.columns.items():
                dims = axis.name, Given(f"{name}_entry", (VARIED, "entries"))
                coordinates[Given(name, VARIED)] = (dims[: column.ndim], column)
            if axis.labels:
                coordinates["label"] = ((axis.name,), np.array(axis.labels, dtype=object))
        return coordinates

    def identity(self) -> dict[str, str]:
        labels = hashlib.sha256(repr(self.axes[0].labels).encode()).hexdigest()[:12]
        return ({LABELS: labels} if self.axes[0].labels else {}) | {
            name: f"{len(v)} values from {v.min():g} to {v.max():g} "
            f"({hashlib.sha256(v.tobytes()).hexdigest()[:12]})"
            for name, v in self.columns.items()
        }


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


def _column(name: str, values: Any, most_axes: int) -> np.ndarray:
    if hasattr(values, "__len__") and getattr(values, "ndim", None) != 0 and len(values) > MAX_AXIS:
        limit = f"the limit on one axis is {MAX_AXIS:,}"
        raise InputError(f"{name} has {len(values):,} values; {limit}.")
    try:
        column = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"The values of {name} must be numbers.") from None
    if column.ndim > most_axes or not column.size:
        shape = column.shape
        raise InputError(f"The values of {name} must be a list of numbers, not of shape {shape}.")
    return column


def _table_axis(model: Model, table: Any) -> Axis:
    labels: tuple[str, ...] = ()
    if isinstance(table, str | os.PathLike):
        from .._io.tables import read_table

        vectors = {name: v for name, v in model.params.items() if np.ndim(v) == 1}
        entries = [f"{name}[{k + 1}]" for name, v in vectors.items() for k in range(len(v))]
        known = [*model.params, *entries, *model._definition.state_names, "seed"]
        table, labels, notes = read_table(table, known)
        for note in notes:
            warnings.warn(note, EvodynWarning, stacklevel=4)
    if not hasattr(table, "keys") or not len(table.keys()):
        raise InputError("points must be a file, a DataFrame, or a dict of equally long columns.")
    columns = {str(name): _column(name, table[name], 2) for name in table}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = {name: len(column) for name, column in columns.items()}
        raise InputError(f"The columns of points differ in length: {lengths}.")
    return Axis("point", columns, labels)


def _sample(method: str, ranges: Box, count: int, seed: int) -> dict[str, np.ndarray]:
    from scipy.stats import qmc

    count = whole_number("The number of samples", count, 1, MAX_AXIS)
    for name, ends in ranges.items():
        if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise InputError(f"The range of {name} must be two finite, rising numbers, not {ends}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        shares = getattr(qmc, method)(len(ranges), rng=seed).random(count)
    pairs = zip(shares.T, ranges.items(), strict=True)
    return {name: low + share * (high - low) for share, (name, (low, high)) in pairs}


def sobol(ranges: Box, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Sample a box by a scrambled Sobol sequence, for `sweep`. Powers of two are most even."""
    return _sample("Sobol", ranges, count, seed)


def latin_hypercube(ranges: Box, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Sample a box by a Latin hypercube, as `points` for `sweep`."""
    return _sample("LatinHypercube", ranges, count, seed)
