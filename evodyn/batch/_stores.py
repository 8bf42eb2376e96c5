"""Where a sweep's blocks go: into memory, or into a Zarr store that can be resumed."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._io.atomic import replacing
from .._io.files import load, quiet_zarr
from .._result import Variables, dataset
from .._status import Status
from ._points import Points, Region, region_shape

if TYPE_CHECKING:
    import xarray

_NAMES = {
    "model": "model",
    "functions": "model functions (or the version of JAX)",
    "parameters": "parameter",
    "start": "start of",
    "variances": "variance of",
    "seed": "seed",
    "settings": "setting",
    "varied": "values of",
}


class MemoryStore:
    def __init__(self, points: Points, labels: tuple[str, ...], attributes: dict[str, Any]) -> None:
        self.points, self.labels, self.attributes = points, labels, attributes
        self.tile: tuple[int, ...] | None = None
        self.variables: Variables = {}

    def has(self, region: Region) -> bool:
        return False

    def write(self, region: Region, block: Variables) -> None:
        for name, (dims, rows) in block.items():
            if name not in self.variables:
                whole = np.empty(self.points.shape + rows.shape[1:], dtype=rows.dtype)
                self.variables[name] = (self.points.dims + dims, whole)
            self.variables[name][1][region] = rows.reshape(region_shape(region) + rows.shape[1:])

    def _dataset(self, variables: Variables) -> "xarray.Dataset":
        coordinates = self.points.coordinates()
        data = dataset(variables | coordinates, self.labels, self.points.dims, self.attributes)
        return data.set_coords(list(coordinates))

    def result(self) -> "xarray.Dataset":
        return self._dataset(self.variables)

    def close(self) -> None:
        pass


class ZarrStore(MemoryStore):
    """One Zarr chunk per block. A block's status is written last, and so marks it as complete."""

    def __init__(
        self,
        path: Path,
        force: bool,
        points: Points,
        labels: tuple[str, ...],
        attributes: dict[str, Any],
    ) -> None:
        import filelock

        super().__init__(points, labels, attributes)
        self.path = path
        self.arrays: dict[str, Any] = {}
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
        advice = "Choose another path, or replace it with --force (force=True)."
        try:
            stored = self._open()
            self.tile = self.arrays["status"].chunks
        except (OSError, ValueError, KeyError):
            raise InputError(f"{self.path} exists and is not a sweep. {advice}") from None
        if differences := _differences(stored, self.attributes):
            raise InputError(
                f"{self.path} holds a different sweep: {'; '.join(differences)}. {advice}"
            )

    def has(self, region: Region) -> bool:
        return bool(self.arrays) and not np.any(
            self.arrays["status"][region] == Status.PENDING.word
        )

    def _create(self, block: Variables) -> None:
        import zarr

        assert self.tile is not None
        shapes = {name: self.points.shape + rows.shape[1:] for name, (_, rows) in block.items()}
        outline = {
            name: (self.points.dims + dims, np.broadcast_to(0, shapes[name]))
            for name, (dims, _) in block.items()
        }
        with replacing(self.path) as temporary, quiet_zarr():
            self._dataset(outline).drop_vars(list(block)).to_zarr(
                temporary, zarr_format=3, consolidated=False
            )
            group = zarr.open_group(temporary, mode="r+")
            for name, (dims, rows) in block.items():
                fill = {"f": np.nan, "b": False, "O": Status.PENDING.word}[rows.dtype.kind]
                group.create_array(
                    name,
                    shape=shapes[name],
                    chunks=self.tile + rows.shape[1:],
                    dtype=str if rows.dtype == object else rows.dtype,
                    fill_value=fill,
                    dimension_names=self.points.dims + dims,
                )
            zarr.consolidate_metadata(temporary)
        self._open()

    def write(self, region: Region, block: Variables) -> None:
        if not self.arrays:
            self._create(block)
        for name in sorted(block, key=lambda name: name == "status"):
            rows = block[name][1]
            self.arrays[name][region] = rows.reshape(region_shape(region) + rows.shape[1:])

    def result(self) -> "xarray.Dataset":
        return load(self.path)

    def close(self) -> None:
        Path(self.lock.lock_file).unlink(missing_ok=True)
        self.lock.release()


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = []
    for key, noun in _NAMES.items():
        old, new = stored.get(key), wanted[key]
        if old == new:
            continue
        if key in ("model", "seed", "functions") or old is None:
            found.append(
                f"its {noun} differ" if key == "functions" else f"its {noun} is {old}, not {new}"
            )
            continue
        old, new = json.loads(old), json.loads(new)
        changed = [name for name in old | new if old.get(name) != new.get(name)]
        found += [f"its {noun} {k}: {old.get(k)}, not {new.get(k)}" for k in changed] or [
            "its axes are in another order"
        ]
    return found[:4]
