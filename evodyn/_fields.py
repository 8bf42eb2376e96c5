"""The fields of a result, each declared once with its dimensions, and their export to xarray.

A result lists them in `_fields`. Files, sweeps and figures all take their variables from that list.
"""

import functools
import json
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ._io.names import Given, spellings
from ._numerics.contours import stacked_lines
from ._types import Params
from .model.community._community import Community
from .model.community._layout import Block, Layout
from .model.community._readings import split_readings

if TYPE_CHECKING:
    import xarray

Variables = dict[str, tuple[tuple[str, ...], Any]]
Source = str | Callable[[Any], Any]  # a dotted path of attributes, or a function of the result
ROWS = "..."  # stands for the dimensions that are the rows of the result's table
MORPH = "{species}_morph"


class Field(NamedTuple):
    export: Callable[[Any], Variables]
    only: Literal["file", "sweep"] | None = None  # by default, both have it
    given: Source | None = None  # without this, the result has no such field


def value_of(result: Any, source: Source) -> Any:
    """Read a source, which is None if any attribute on its path is."""
    if callable(source):
        return source(result)
    path = source.split(".")
    return functools.reduce(lambda v, name: None if v is None else getattr(v, name), path, result)


def _spelt_out(result: Any, dims: Sequence[str]) -> tuple[str, ...]:
    return tuple(dim for one in dims for dim in (result._rows if one == ROWS else [one]))


def variable(name: str, *dims: str, of: Source | None = None, **options: Any) -> Field:
    """Declare an array with these dimensions. By default it is the attribute of that name."""
    return Field(lambda r: {name: (_spelt_out(r, dims), value_of(r, of or name))}, **options)


def lines(name: str, *dims: str, of: Source) -> Field:
    """Declare a list of lines in a plane, with dimensions for the line and for the plane's axes."""
    dims = dims if dims[2:] else (dims[0], f"{dims[0]}_point", dims[1])
    return variable(name, *dims, of=lambda r: stacked_lines(value_of(r, of)))


class PerSpecies(NamedTuple):
    """A dict by species, or by species and trait. Each takes the place of {} in the name."""

    name: str
    of: Source
    dims: tuple[str, ...]  # further axes are the species' stages, or the trait's entries


def by_species(*arrays: PerSpecies, squeezed: bool = False, **options: Any) -> Field:
    """Declare arrays that each species has. If `squeezed`, a lone morph's first axis is dropped."""

    def of_species(r: Any, block: Block, array: PerSpecies) -> Iterator[tuple[str, Any]]:
        inner, rank = value_of(r, array.of).get(block.name, {}), np.ndim(r._code)
        dims = [dim.replace("{species}", block.name) for dim in _spelt_out(r, array.dims)]
        nested, lone = isinstance(inner, dict), squeezed and block.morphs == 1
        for trait, value in inner.items() if nested else [("", inner)]:
            path = f"{block.name}.{trait}" if nested else block.name
            axis = f"{path}_{'entry' if nested else 'stage'}"
            more = [axis] * (np.ndim(value) - rank - len(dims))
            named = Given(array.name.format(path), array.name)
            yield named, ((*dims, *more)[lone:], value[0] if lone else value)

    return Field(
        lambda r: dict(v for b in r._layout for a in arrays for v in of_species(r, b, a)), **options
    )


def state(suffix: str, *dims: str, layout: Source = "_layout", **options: Any) -> Field:
    """Declare flat vectors of densities `n` and traits `x`, which are named by their entries."""
    sources = {name: options.pop(name) for name in ("n", "x") if name in options}

    def export(r: Any) -> Variables:
        flat = {k: value_of(r, source) for k, source in sources.items()}
        return state_variables(value_of(r, layout), _spelt_out(r, dims), suffix, **flat)

    return Field(export, **options)


def all_readings(suffix: str, *dims: str, of: Source, **options: Any) -> Field:
    """Declare a vector of every density, trait and observable."""

    def export(r: Any) -> Variables:
        return reading_variables(r._community, _spelt_out(r, dims), suffix, value_of(r, of))

    return Field(export, **options)


def axes(of: Source, **options: Any) -> Field:
    """Declare the values along each dimension of the rows."""

    def export(r: Any) -> Variables:
        return {row: ((row,), v) for row, v in zip(r._rows, value_of(r, of), strict=True)}

    return Field(export, **options)


def part(of: str, *dims: str) -> Field:
    """Declare all the fields of a result that this one holds."""
    held = operator.attrgetter(of)
    return Field(lambda r: {k: (dims + own, v) for k, (own, v) in variables_of(held(r)).items()})


def listed(
    of: str, key: Any, dtype: Any = object, convert: Callable[[Any], Any] = lambda v: v
) -> Source:
    """Take one key from each of a list of dicts."""
    return lambda r: np.array([convert(entry[key]) for entry in value_of(r, of)], dtype=dtype)


def shown(*names: str, **others: Source) -> dict[str, Source]:
    """List what a result's `repr` and its JSON show: attributes, and then other sources by key."""
    return {name: name for name in names} | others


def variables_of(result: Any, use: str = "file") -> Variables:
    found: Variables = {}
    for field in result._fields:
        present = not field.given or value_of(result, field.given) is not None
        if present and field.only in (None, use):
            found |= field.export(result)
    return found


def state_variables(
    layout: Layout, dims: tuple[str, ...], suffix: str, n: Any = None, x: Any = None
) -> Variables:
    """Name the densities and traits of each species in turn. A lone morph gets no axis."""
    found: Variables = {}
    for block in layout:
        parts = {}
        if n is not None:
            parts[block.name] = block.densities(np.asarray(n)), block.stages, "stage"
        if x is not None:
            traits = block.named(block.phenotypes(np.asarray(x)))
            parts |= {
                f"{block.name}.{s.name}": (traits[s.name], s.shape, "entry") for s in block.slots
            }
        morphs = (f"{block.name}_morph",) * (block.morphs > 1)
        for name, (value, shape, axis) in parts.items():
            value = value if morphs else value.squeeze(-1 - len(shape))
            own = dims + morphs + (f"{name}_{axis}",) * len(shape)
            found[Given(name + suffix, ("state", suffix))] = own, value
    return found


def reading_variables(c: Community, dims: tuple[str, ...], suffix: str, values: Any) -> Variables:
    parts = split_readings(c, np.asarray(values))
    found = state_variables(c.layout, dims, suffix, parts["n"], parts["x"])
    for name, value in parts["observed"].items():
        rank = value.ndim - np.ndim(values) + 1
        own = [Given(f"{name}_entry{k or ''}", "observable") for k in range(rank)]
        found[Given(name + suffix, ("observable", suffix))] = (*dims, *own), value
    return found


def names_in(variables: Variables) -> dict[str, str]:
    """Say how each variable and dimension is spelt in a Dataset."""
    return spellings([*variables, *(dim for dims, _ in variables.values() for dim in dims)])


def dataset(
    variables: Variables, labels: tuple[str, ...], rows: tuple[str, ...], attributes: Params
) -> "xarray.Dataset":
    import xarray

    spelt = names_in(variables)
    rows = tuple(spelt.get(row, row) for row in rows)
    arrays = {
        spelt[k]: ([spelt[d] for d in dims], np.asarray(v)) for k, (dims, v) in variables.items()
    }
    data = xarray.Dataset(arrays)
    given = json.loads(attributes.get("names", "{}"))
    data.coords.update({k: np.array(v, dtype=object) for k, v in given.items() if k in data.dims})
    for dim, size in data.sizes.items():
        if dim not in data.coords and dim not in rows:
            named = size == len(labels) and str(dim).rstrip("_").endswith(("_entry", "_stage"))
            data.coords[dim] = np.array(labels, dtype=object) if named else np.arange(1, size + 1)
    return data.assign_attrs(attributes, rows=json.dumps(rows))
