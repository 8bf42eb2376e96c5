"""Figures of the variation within a species."""

import json
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from .._errors import InputError, whole_number
from ._style import COLOURS, as_data, axes, legend, series, stems

_BAND = 2  # standard deviations
_LEVELS = {
    "Distribution": ("mean of the distribution", COLOURS[3], ":"),
    "Trajectory": ("Lande", COLOURS[2], "-."),
    "EvolutionaryPath": ("canonical", COLOURS[4], "--"),
}


def _trait(data: xarray.Dataset, name: str | None) -> str:
    """Give the label of one entry, by default the first."""
    name = name or next(str(k) for k in data.data_vars if "." in str(k))
    return next(series(data, [name], [d for d in ("replicate", "time") if d in data.dims]))[0]


def _values(data: xarray.Dataset, label: str, suffix: str, *along: str) -> np.ndarray:
    base, bracket, entry = label.partition("[")
    return next(series(data, [base + suffix + bracket + entry], along))[1]


def _labelled(ax: Axes, data: xarray.Dataset, label: str) -> Axes:
    ax.set(xlabel=data.attrs["time_unit"], ylabel=label)
    legend(ax)
    return ax


def individuals(
    result: Any, name: str | None = None, *, replicate: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw one replicate's individuals, and the survivors' ancestry if it was recorded.

    Args:
        result: From `individuals`.
        name: Such as `"fish.size"` or `"host.alpha[1]"`. By default the first trait.
        replicate: Which one, counting from zero.
        ax: Where to draw.
    """
    data, ax = as_data(result, "Individuals"), axes(ax)
    label = _trait(data, name)
    data = data.isel(replicate=whole_number("replicate", replicate, 0, data.sizes["replicate"] - 1))
    cloud = _values(data, label, "_sample", "time", "individual")
    times = np.repeat(data.time.values, cloud.shape[1])
    ax.scatter(times, cloud.ravel(), 5, "0.35", alpha=0.12, linewidths=0, rasterized=True)
    ax.plot([], [], ".", color="0.5", label="individuals")
    if f"{label.partition('[')[0]}_ancestry" in data:
        lines = np.unique(_values(data, label, "_ancestry", "time", "individual"), axis=1)
        ax.plot(data.time, lines, color=COLOURS[1], linewidth=0.6)[0].set_label("ancestors")
    return _labelled(ax, data, label)


def distribution(result: Any, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the density along one trait through time, summed over other traits and stages."""
    data, ax = as_data(result, "Distribution"), axes(ax)
    grids = [str(dim).removesuffix("_grid") for dim in data.dims if str(dim).endswith("_grid")]
    label = _trait(data, name or next(iter(grids), None))
    if label not in grids:
        raise InputError(f"{label} is fixed, and has no grid. Choose among: {', '.join(grids)}.")
    cells, points = data[f"{label.partition('.')[0]}_distribution"], data[f"{label}_grid"]
    along = cells.sum([dim for dim in cells.dims if dim not in ("time", points.name)])
    per_unit = along.transpose(points.name, "time") / np.diff(points)[0]
    style: Any = {"cmap": "Greys", "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(data.time, points, per_unit, **style)
    ax.figure.colorbar(mesh, ax=ax, label="density per unit of trait")
    return _labelled(ax, data, label)


def _bands(ax: Axes, data: xarray.Dataset, label: str) -> None:
    species, morph = label.partition(".")[0], f"{label.partition('.')[0]}_morph"
    own = [k for k in stems(data, "_by_morph") if k.startswith(f"{species}.") and k in data]
    entry = [found for found, _ in series(data, own, ["time"])].index(label)
    means = _values(data, label, "_by_morph", "time", morph)
    spreads = _BAND * np.sqrt(data[f"{species}_covariance"].values[:, :, entry, entry])
    times, holds = data.time.values, data.time.values <= data.valid_until.item()
    for k, (mean, spread) in enumerate(zip(means.T, spreads.T, strict=True)):
        low, high = mean - spread, mean + spread
        ax.fill_between(times, low, high, where=holds, color=COLOURS[0], alpha=0.2, linewidth=0)
        key = None if k else "moments, ± 2 s.d."
        ax.plot(times[holds], mean[holds], color=COLOURS[0], label=key)
    if not holds.all():
        ax.axvline(times[holds].max(initial=0), color=COLOURS[0], ls=":", label="closure fails")


def moments(result: Any, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each morph's mean and two standard deviations, for as long as the closure holds."""
    data, ax = as_data(result, "Moments"), axes(ax)
    _bands(ax, data, label := _trait(data, name))
    return _labelled(ax, data, label)


def levels(
    result: Any, *others: Any, name: str | None = None, replicate: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the cloud of individuals, with other levels laid over it on its clock.

    Args:
        result: From `individuals`.
        others: From `moments`, `distribution`, `lande` or `canonical`. The last has its time
            converted by the size, mutation rate and mutation size of the individuals.
        name: The trait. By default the first.
        replicate: Which one, counting from zero.
        ax: Where to draw.
    """
    data = as_data(result, "Individuals")
    ax, label = individuals(data, name, replicate=replicate, ax=ax), _trait(data, name)
    for other in others:
        other = as_data(other, "Moments", "Distribution", "Trajectory", "EvolutionaryPath")
        kind, times = other.attrs["result"], other.time.values
        if kind == "Moments":
            _bands(ax, other, label)
            continue
        if kind == "EvolutionaryPath":
            if not (clock := json.loads(data.attrs["canonical_clock"])[label]):
                raise InputError("Without mutation, the canonical equation has no clock to share.")
            times = times / clock
        words, colour, style = _LEVELS[kind]
        for k, (_, path) in enumerate(series(other, [label], ["time"])):
            ax.plot(times, path, style, color=colour, label=None if k else words)
    ax.set_xlim(0, data.time.values[-1])
    return _labelled(ax, data, label)
