"""Saving results to netCDF, Zarr and CSV, and loading them."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from .._errors import InputError
from .atomic import replacing
from .json import strict_json
from .names import escaped, escapes, unescaped

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
READ_AT_ONCE = 2**24  # bytes; a larger store is read as it is used
REPLACE_ADVICE = "Choose another path, or replace it with --force (force=True)."
_ROWS_AT_ONCE = 50_000


class Storable(Protocol):
    """A result."""

    def to_xarray(self) -> "xarray.Dataset": ...


def check_destination(
    path: Path, force: bool, suffixes: Sequence[str] = (".nc", ".csv", ".zarr")
) -> None:
    """Refuse a bad path before any work is done."""
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} does not exist, or cannot be written to.")
    is_store = suffix == ".zarr" and (path / "zarr.json").exists()
    if path.is_dir() and not is_store and (suffix != ".zarr" or any(path.iterdir())):
        raise InputError(f"{path} is a folder with other things in it, and is never replaced.")
    if suffix == ".zarr" and path.is_file():
        raise InputError(f"{path} is a file, but a Zarr store is a folder.")
    for taken in [path, *([_sidecar(path)] if suffix == ".csv" else [])]:
        if taken.exists() and not force:
            raise InputError(f"{taken} exists. {REPLACE_ADVICE}")


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".json")


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def save(
    result: "Storable | xarray.Dataset", path: str | os.PathLike[str], *, force: bool = False
) -> None:
    """Write a result or a sweep to `.nc`, `.zarr` or `.csv`, whole or not at all.

    A CSV file gets a second file, `NAME.csv.json`, with the model, parameters, seed and versions,
    and whatever else does not belong to a row.
    An existing file is replaced only with `force`.
    """
    import xarray

    path = Path(path)
    check_destination(path, force)
    data = result if isinstance(result, xarray.Dataset) else result.to_xarray()
    data = data.drop_encoding()
    for name, variable in data.variables.items():
        if variable.dtype.kind in "OTU":  # each backend stores only one type of text portably
            text: Any = "T" if path.suffix.lower() == ".zarr" else object if variable.size else "U1"
            data = data.assign({name: variable.copy(data=variable.values.astype(text))})
    with replacing(path) as temporary:
        if path.suffix.lower() == ".nc":
            escaped(data, escapes(data, False)).to_netcdf(temporary, engine="h5netcdf")
        elif path.suffix.lower() == ".zarr":
            with quiet_zarr():
                escaped(data, escapes(data, True)).to_zarr(temporary, zarr_format=3)
        else:
            record = {k: _unpacked(v) for k, v in data.attrs.items()}
            rows = [dim for dim in record.get("rows", data.dims) if dim in data.dims]
            apart = [k for k, v in data.items() if k != "status" and not set(rows) & set(v.dims)]
            apart = apart if rows else []
            record["summary"] = {name: data[name].values for name in apart}
            _write_csv(data.drop_vars(apart), rows, temporary)
            with replacing(_sidecar(path)) as beside:
                beside.write_text(strict_json(record, indent=1))


def load(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a `.nc` file or a `.zarr` store as the Dataset that was saved.

    A store of more than 16 MiB is read as it is used, and refuses if it has been replaced.
    """
    import xarray

    path = Path(path)
    if not path.exists() or path.suffix.lower() not in (".nc", ".zarr"):
        raise InputError(f"{path} does not exist, or is not a .nc file or a .zarr store.")
    try:
        if path.suffix.lower() == ".nc":
            data = xarray.load_dataset(path, engine="h5netcdf")
        else:
            from .pinned import PinnedStore

            store: Any = PinnedStore(path)
            with quiet_zarr():
                data = xarray.open_dataset(store, engine="zarr", chunks=None)
            data = data.load() if data.nbytes <= READ_AT_ONCE else data
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if data.attrs.get("evodyn_format", FORMAT_VERSION) > FORMAT_VERSION:
        stated = data.attrs["evodyn_format"]
        raise InputError(f"{path} has format {stated}, from a newer evodyn. Upgrade to read it.")
    return unescaped(data)


def _unpacked(value: Any) -> Any:
    if isinstance(value, str) and value[:1] in "{[":
        with contextlib.suppress(ValueError):
            return json.loads(value)
    return value.item() if hasattr(value, "item") else value


def _as_text(value: Any) -> Any:
    """Guard a label such as "=A1", which a spreadsheet would run as a formula even in quotes."""
    return "'" + value if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _write_csv(data: "xarray.Dataset", rows: list[str], path: Path) -> None:
    """Write a row for each time or point, and a column for each variable or entry of one."""
    import csv

    import numpy as np
    import pandas

    unnumbered = [dim for dim in rows if dim not in data.variables]
    data = data.assign_coords({dim: np.arange(1, data.sizes[dim] + 1) for dim in unnumbered})
    shape, columns = [data.sizes[dim] for dim in rows], {}
    for name in dict.fromkeys([*rows, *data.coords, *data.data_vars]):
        variable = data.variables[name]
        own = [dim for dim in variable.dims if dim not in rows]
        if name in own:
            continue
        values = variable.set_dims({dim: data.sizes[dim] for dim in [*rows, *own]}).values
        for index in np.ndindex(values.shape[len(rows) :]):
            entry = ",".join(str(data[dim].values[k]) for dim, k in zip(own, index, strict=True))
            columns[_as_text(f"{name}[{entry}]" if own else name)] = values[(..., *index)]
    with path.open("w", encoding="utf-8", newline="") as file:
        for first in range(0, int(np.prod(shape)), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            frame = pandas.DataFrame({name: values.flat[part] for name, values in columns.items()})
            for name in frame.select_dtypes(exclude=["number", "bool"]):
                frame[name] = frame[name].map(_as_text)
            for name in frame.select_dtypes("bool"):
                frame[name] = frame[name].map({True: "TRUE", False: "FALSE"})
            frame.to_csv(file, header=not first, index=False, quoting=csv.QUOTE_NONNUMERIC)
