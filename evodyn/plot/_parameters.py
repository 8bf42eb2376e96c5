"""Figures across parameter values."""

import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from .._errors import InputError, one_of, whole_number
from .._types import Params
from ..ecology._simulate import simulate
from ..evolution._lande import lande
from ..model._model import Model, resolved
from ..model._varied_names import check_varied, with_values
from . import _curves, _style
from ._style import COLOURS, GREY, Chosen, as_data, axes, hatching, legend, line_style, series


def regime_map(
    data: Any, name: str = "status", *, categories: Sequence[str] = (), ax: Axes | None = None
) -> Axes:
    """Map one variable of a sweep over two parameters, as categories or on a colour scale.

    Args:
        data: A sweep with two dimensions left, or a DataArray that you have computed from one.
        name: The variable, such as `"attractor"` or `"host_mean"`.
        categories: Words in the order of their colours, so that several maps agree.
        ax: Where to draw.
    """
    ax = axes(ax)
    if not isinstance(data, xarray.DataArray):
        one_of("variable", name, map(str, data.data_vars))
        data = data[name]
    data = data.squeeze()
    if data.ndim != 2:
        raise InputError(f"A map needs two dimensions, not {data.dims}. Choose with .sel().")
    data = data.sortby(list(data.dims))
    (x, y), values = (data[dim].values for dim in data.dims), data.values.T
    if values.dtype.kind in "fi":
        ax.set_facecolor(GREY)
        mesh = ax.pcolormesh(x, y, values, cmap="viridis", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=str(data.name or ""))
    else:
        words, codes = np.unique(values.astype(object).astype(str), return_inverse=True)
        colours = _style.word_colours(list(words), dict(zip(categories, COLOURS, strict=False)))
        codes, palette = codes.reshape(values.shape), ListedColormap(colours)
        top = len(words) - 0.5
        mesh = ax.pcolormesh(x, y, codes, cmap=palette, vmin=-0.5, vmax=top, rasterized=True)
        handles = []
        for k, (word, colour) in enumerate(zip(words, colours, strict=True)):
            cells = _cells(np.asarray(mesh.get_coordinates()), codes == k)
            ax.add_artist(PathPatch(cells, facecolor="none", **hatching(colour)))
            handles.append(Patch(label=word, facecolor=colour, **hatching(colour)))
        legend(ax, handles)
    ax.set(xlabel=data.dims[0], ylabel=data.dims[1])
    return ax


def _cells(corners: np.ndarray, inside: np.ndarray) -> Path:
    """Make one rectangle for each run of cells in a row."""
    rows, columns = np.nonzero(np.diff(np.pad(inside, ((0, 0), (1, 1)))))
    row, left, right = rows[::2], columns[::2], columns[1::2]
    around = [(row, left), (row, right), (row + 1, right), (row + 1, left)]
    return Path.make_compound_path_from_polys(np.stack([corners[at] for at in around], axis=1))


def default_names(data: xarray.Dataset) -> list[str]:
    """List every trait, or every density if there are none or they cannot change."""
    means = _style.stems(data, "_mean")
    job = json.loads(data.attrs.get("settings", "{}")).get("job")
    evolves = job not in ("ecology", "attractor")
    return [name for name in means if "." in name and evolves] or data.attrs["species"].split(",")


def bifurcation(result: Any, names: Chosen = None, *, ax: Axes | None = None) -> Axes:
    """Draw traits or densities along one parameter.

    A sweep gives the mean, in a band from minimum to maximum. A curve from `continuation` is
    marked by kind, dashed where the ecology is unstable, and ruled where a verdict changes. With
    `evolve=False`, a band spans the attractor, and thin lines are the extremes of cycles.
    """
    data, ax = as_data(result, "Sweep", "Curve", "EcologicalCurve"), axes(ax)
    names = [names] if isinstance(names, str) else list(names or default_names(data))
    rows = [dim for dim in json.loads(data.attrs["rows"]) if dim in data.dims]
    if len(rows) != 1:
        raise InputError(
            f"This diagram needs one dimension, not {rows}. Choose a slice with .sel()."
        )

    def lines(statistic: str, along: list[str] = rows) -> _curves.Lines:
        full = ["{0}_{s}{1}{2}".format(*name.partition("["), s=statistic) for name in names]
        return [(label.replace(f"_{statistic}", ""), v) for label, v in series(data, full, along)]

    if data.attrs["result"] == "Curve":
        parameter = data.attrs["parameter"]
        _curves.strategies(ax, data, lines("mean"))
    elif data.attrs["result"] == "EcologicalCurve":
        parameter = data.attrs["parameter"]
        ranges = [lines(extreme) for extreme in ("min", "max")]
        cycles = [lines(f"cycle_{extreme}", ["cycle_point"]) for extreme in ("min", "max")]
        _curves.densities(ax, data, list(series(data, names, rows)), ranges, cycles)
    else:
        parameter = rows[0]
        data = data.sortby(parameter) if parameter in data.coords else data
        bands = zip(lines("mean"), lines("min"), lines("max"), strict=True)
        for k, ((label, mean), (_, low), (_, high)) in enumerate(bands):
            colour = line_style(k)["color"]
            ax.fill_between(data[parameter], low, high, color=colour, alpha=0.25, lw=0)
            ax.plot(data[parameter], mean, label=label, **line_style(k))
        legend(ax)
    ax.set(xlabel=parameter, ylabel=", ".join(names))
    return ax


def orbit_diagram(
    model: Model,
    parameter: str,
    values: Any,
    name: str,
    *,
    steps: int = 2000,
    evolve: bool = False,
    params: Params | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the last 200 values of a density, trait or observable, at each value of a parameter.

    The runs are those of `simulate`, or with `evolve` those of `lande`.
    """
    model, values, ax = resolved(model, params), np.asarray(values, dtype=float), axes(ax)
    check_varied(model, parameter, values, starts_too=False)
    whole_number("steps times values", steps * len(values), 1, 10**7)
    run = lande if evolve else simulate
    runs = jax.vmap(lambda value: run(with_values(model, {parameter: value}), steps))(values)
    data = runs.to_xarray()
    for k, (label, y) in enumerate(series(data, [name], ["batch_0", "sample"])):
        late = y[:, -min(200, steps // 2) :]
        x = np.repeat(values, late.shape[1])
        ax.plot(x, late.ravel(), ".", ms=0.6, color=COLOURS[k % 7], label=label, rasterized=True)
    ax.set(xlabel=parameter, ylabel=name)
    return ax
