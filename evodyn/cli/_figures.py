"""The figure that --plot draws for each command."""

import inspect
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._errors import InputError
from .._io.atomic import replacing
from .._verbs import part_for
from ..plot._parameters import default_names
from ..plot._paths import timed
from ..plot._style import COLOURS, series


def write_figure(result: Any, path: Path) -> None:
    data = result.to_xarray() if hasattr(result, "to_xarray") else result
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    if not (draw := part_for(data.attrs["result"], "figure")):
        raise InputError("This command has no figure, so it takes no --plot.")
    if "ax" in inspect.signature(draw).parameters:
        figure.set_layout_engine("compressed")  # keeps the legend of a square figure in view
        draw(data, ax=figure.subplots())
    else:
        draw(figure, data)
    figure.suptitle(data.attrs["model"])
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=160)


def census(figure: Figure, data: Any) -> None:
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    getattr(plot, data.attrs["result"].lower())(data, ax=top).set_xlabel("")
    plot.time_series(data, data.attrs["species"].split(","), ax=bottom)


def run(figure: Figure, data: Any) -> None:
    marks, species = data.attrs.get("goal", {}), data.attrs["species"].split(",")
    traits = [k for k in timed(data) if "." in k and (marks or data[k].std("time").max() > 1e-14)]
    panels = figure.subplots(1 + bool(traits), squeeze=False, sharex=True)[:, 0]
    positive = np.concatenate([data[k].values[data[k].values > 0] for k in species] + [[1.0]])
    plot.time_series(data, species, log=positive.max() > 1e3 * positive.min(), ax=panels[-1])
    if traits:
        plot.time_series(data, traits, ax=panels[0]).set_xlabel("")
    for by_trait in marks.values():  # the answer that the path should approach
        for value in (v for values in by_trait.values() for v in np.ravel(values)):
            panels[0].axhline(value, color="0.6", linestyle=":", linewidth=0.8, zorder=0)


def sweep(figure: Figure, data: Any) -> None:
    rows = json.loads(data.attrs["rows"])
    long = [dim for dim in rows if data.sizes[dim] > 1] or rows[:1]
    beyond = {dim: 0 for dim in rows if dim not in long[:2]}
    data = data.isel(beyond)
    if "replicate" in data.dims:
        data = data.drop_vars("replicate_status").mean("replicate", keep_attrs=True)
    name = default_names(data)[0]
    label, values = next(series(data, [f"{name}_mean"], long[:2]))
    if "point" in long[:2]:
        ax = figure.subplots()
        columns = [v for v in data.coords.values() if v.dims == ("point",) and v.dtype.kind == "f"]
        columns = columns or [data.point]
        values = values if len(long) == 1 else values[:, 0]
        if len(columns) > 1:
            figure.colorbar(ax.scatter(columns[0], columns[1], c=values, s=12), label=label)
        else:
            ax.scatter(columns[0], values, color=COLOURS[0], s=12)
        ax.set(xlabel=columns[0].name, ylabel=columns[1].name if len(columns) > 1 else label)
    elif len(long) == 1:
        plot.bifurcation(data, ax=figure.subplots())
    else:
        figure.set_size_inches(11, 4.2)
        left, right = figure.subplots(1, 2)
        job = json.loads(data.attrs["settings"])["job"]
        category = "attractor" if job == "attractor" else "kind" if "kind" in data else "status"
        plot.regime_map(data, category, ax=left).set_title(category)
        plot.regime_map(data.status.copy(data=values).rename(label), ax=right)
    if sliced := [f"{dim} = {data[dim].item():g}" for dim in beyond if dim in data.coords]:
        figure.supxlabel("at " + ", ".join(sliced), fontsize="small")
