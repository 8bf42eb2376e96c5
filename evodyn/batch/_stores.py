"""Where a sweep's tiles go: into memory, or into a Zarr store that can be resumed."""

import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import EvodynWarning, InputError
from .._fields import Variables, dataset, names_in
from .._io.atomic import replacing
from .._io.files import REPLACE_ADVICE, load, quiet_zarr
from .._io.names import escaped, escapes
from .._status import Status
from .._types import Params
from ..model._fingerprint import SCHEME
from ..model.community._at_points import Values
from ._points import LABELS, Points, Region, region_shape
from ._resuming import agree, differences_between, spread_over

if TYPE_CHECKING:
    import xarray

# How many finished points are computed again, and how closely they must agree: where the hashes
# of the model match, and where the store's hash was made another way.
_RECHECKED = {True: (4, 1e-9), False: (16, 1e-6)}
_NUDGE = 1e-13  # of the starting densities: as much as rounding may add up to
# The rest may hang on rounding, as does the side on which a symmetric model has its best mutant.
_COMPARED = ("status", "kind", "_mean", "_min", "_max", "_final")


class MemoryStore:
    def __init__(self, points: Points, labels: tuple[str, ...], attributes: Params) -> None:
        self.points, self.labels, self.attributes = points, labels, attributes
        self.tile_shape: tuple[int, ...] | None = None
        self.variables: Variables = {}

    def has(self, region: Region) -> bool:
        return False

    def recheck(self, finished: list[Region], run: Callable[[Values, float], Variables]) -> None:
        """Compute a few finished points again. No hash can see all that a model depends on."""

    def write(self, region: Region, tile: Variables) -> None:
        for name, (dims, rows) in tile.items():
            if name not in self.variables:
                whole = np.empty(self.points.shape + rows.shape[1:], dtype=rows.dtype)
                self.variables[name] = (self.points.dims + dims, whole)
            self.variables[name][1][region] = rows.reshape(region_shape(region) + rows.shape[1:])

    def _dataset(self, variables: Variables) -> "xarray.Dataset":
        coordinates = self.points.coordinates()
        data = dataset(variables | coordinates, self.labels, self.points.dims, self.attributes)
        spelt = names_in(variables | coordinates)
        return data.set_coords([spelt[name] for name in coordinates])

    def result(self) -> "xarray.Dataset":
        return self._dataset(self.variables)

    def close(self) -> None:
        pass


class ZarrStore(MemoryStore):
    """One Zarr chunk per tile. A tile's status is written last, and so marks it as complete."""

    def __init__(
        self, path: Path, force: bool, points: Points, labels: tuple[str, ...], attributes: Params
    ) -> None:
        import filelock

        super().__init__(points, labels, attributes)
        self.path = path
        self.arrays: dict[str, Any] = {}
        self.hashed = True
        self.names: dict[str, str] = {}
        self.lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
        try:
            self.lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another sweep is writing to {path}.") from None
        try:
            if path.exists() and not force:
                self._resume()
        except BaseException:
            self.close()
            raise

    def _open(self) -> dict[str, Any]:
        import zarr

        with quiet_zarr():
            group = zarr.open_group(self.path, mode="r+")
            self.arrays = dict(group.arrays())
        return dict(group.attrs)

    def _resume(self) -> None:
        try:
            stored = self._open()
            self.tile_shape = self.arrays["status"].chunks
        except (OSError, ValueError, KeyError):
            raise InputError(f"{self.path} exists and is not a sweep. {REPLACE_ADVICE}") from None
        self.hashed = str(stored.get("functions")).startswith(SCHEME)
        wanted = dict(self.attributes)
        if not self.hashed:
            varied = {k: v for k, v in json.loads(wanted["varied"]).items() if k != LABELS}
            wanted |= {k: stored.get(k) for k in ("functions", "labels")}
            wanted["varied"] = json.dumps(varied)
        if differences := differences_between(stored, wanted):
            how = "; ".join(differences)
            raise InputError(f"{self.path} holds a different sweep: {how}. {REPLACE_ADVICE}")

    def has(self, region: Region) -> bool:
        return bool(self.arrays) and Status.PENDING.word not in self.arrays["status"][region]

    def recheck(self, finished: list[Region], run: Callable[[Values, float], Variables]) -> None:
        count, tolerance = _RECHECKED[self.hashed]
        points = list(dict.fromkeys(spread_over(finished, count)))
        if not points:
            return
        each = [self.points.values(tuple(slice(k, k + 1) for k in point)) for point in points]
        values = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
        tile = run(values, 0.0)
        names = self._stored_names(tile)
        compared = [k for k in tile if k.endswith(_COMPARED) and names[k] in self.arrays]

        def differs(k: int, other: Callable[[str], Any]) -> str | None:
            unlike = (v for v in compared if not agree(other(v), tile[v][1][k], tolerance))
            return next(unlike, None)

        # Another version rounds differently, and chaos magnifies that. Such a point shows nothing.
        nudged, unchecked = functools.cache(lambda: run(values, _NUDGE)), 0
        for k, point in enumerate(points):
            if (name := differs(k, lambda v, at=point: self.arrays[names[v]][at])) is None:  # type: ignore[misc]
                continue
            if not self.hashed and "start_moved" in tile and tile["start_moved"][1][k]:
                continue  # earlier versions gave up there
            if not self.hashed and differs(k, lambda v, k=k: nudged()[v][1][k]):  # type: ignore[misc]
                unchecked += 1
                continue
            where = ", ".join(f"{key} = {v[0]}" for key, v in each[k].items())
            raise InputError(
                f"{self.path} holds a different sweep: at {where}, its {name} is "
                f"{self.arrays[names[name]][point]}, and is now {tile[name][1][k]}. Something that "
                f"the model reads has changed. Restore that to go on. Or else: {REPLACE_ADVICE}"
            )
        if unchecked == len(points):
            message = (
                f"{self.path} was begun by another version, and its finished points magnify "
                "rounding error. So nothing shows whether the model has changed since."
            )
            warnings.warn(message, EvodynWarning, stacklevel=4)

    def _outline(self, tile: Variables) -> Variables:
        return {
            name: (self.points.dims + dims, np.broadcast_to(0, self.points.shape + rows.shape[1:]))
            for name, (dims, rows) in tile.items()
        }

    def _stored_names(self, tile: Variables) -> dict[str, str]:
        if not self.names:
            outline = self._outline(tile)
            spelt = names_in(outline | self.points.coordinates())
            stand_ins = escapes(self._dataset(outline), True)
            self.names = {name: stand_ins.get(spelt[name], spelt[name]) for name in tile}
        return self.names

    def _create(self, tile: Variables) -> None:
        import zarr

        assert self.tile_shape is not None
        data, names = self._dataset(self._outline(tile)), self._stored_names(tile)
        data = escaped(data, escapes(data, True))
        with replacing(self.path) as temporary, quiet_zarr():
            without_results = data.drop_vars(list(names.values()))
            without_results.to_zarr(temporary, zarr_format=3, consolidated=False)
            group = zarr.open_group(temporary, mode="r+")
            for name, (_, rows) in tile.items():
                fill = {"f": np.nan, "b": False, "O": Status.PENDING.word}[rows.dtype.kind]
                group.create_array(
                    names[name],
                    shape=data[names[name]].shape,
                    chunks=self.tile_shape + rows.shape[1:],
                    dtype=str if rows.dtype == object else rows.dtype,
                    fill_value=fill,
                    dimension_names=list(map(str, data[names[name]].dims)),
                )
            zarr.consolidate_metadata(temporary)
        self._open()

    def write(self, region: Region, tile: Variables) -> None:
        if not self.arrays:
            self._create(tile)
        names = self._stored_names(tile)
        # A store that an earlier version began goes on with the variables that it has.
        kept = [name for name in tile if names[name] in self.arrays]
        for name in sorted(kept, key=lambda name: name == "status"):
            rows = tile[name][1]
            self.arrays[names[name]][region] = rows.reshape(region_shape(region) + rows.shape[1:])

    def result(self) -> "xarray.Dataset":
        return load(self.path)

    def close(self) -> None:
        Path(self.lock.lock_file).unlink(missing_ok=True)
        self.lock.release()
