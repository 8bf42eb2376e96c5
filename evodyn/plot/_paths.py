"""Figures of change through time."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from .._errors import InputError
from ._style import COLOURS, Chosen, as_data, axes, legend, line_style, series

_RUNS = ("Trajectory", "EvolutionaryPath")


def timed(data: xarray.Dataset) -> list[str]:
    return [str(k) for k, v in data.items() if "time" in v.dims and "individual" not in v.dims]


def time_series(
    result: Any, names: Chosen = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw densities, traits or observables against time.

    Args:
        result: From `simulate`, `lande`, `canonical` or `substitutions`.
        names: Such as `"host"`, `"host.alpha"` or `"host.alpha[1]"`. By default every trait, or,
            if none changes, every density.
        log: Whether to use a logarithmic axis.
        ax: Where to draw.
    """
    data = as_data(result, *_RUNS, "Substitutions", "Individuals", "Distribution", "Moments")
    ax = axes(ax)
    traits = [name for name in timed(data) if "." in name and data[name].std("time").max() > 1e-14]
    densities = [name for name in timed(data) if name in data.attrs["species"].split(",")]
    names = [names] if isinstance(names, str) else list(names or traits or densities)
    many = "replicate" in data.dims
    lines = list(series(data, names, ["time", "replicate"] if many else ["time"]))
    for k, (label, values) in enumerate(lines):
        if many:  # a morph's place means nothing, so all share their variable's colour
            colour = COLOURS[names.index(label.partition("[")[0]) % 7]
            ax.plot(data.time, values[:, :100], ".", ms=2, rasterized=True, color=colour, alpha=0.3)
        else:
            values = np.where(values > 0, values, np.nan) if log else values
            ax.plot(data.time, values, label=label, linewidth=1.2, **line_style(k))
    shared = "density" if set(names) <= set(densities) else "value"
    shared = "trait" if all("." in name for name in names) else shared
    ax.set(ylabel=names[0] if len(names) == 1 else shared, yscale="log" if log else "linear")
    ax.set_xlabel(data.attrs["time_unit"])
    if len(lines) > 1:
        legend(ax)
    return ax


def _path(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    ax.plot(x, y, color=colour, linewidth=1.2)
    ax.plot(x[0], y[0], "o", color=colour, markerfacecolor="white", label="start")
    ax.plot(x[-1], y[-1], "o", color=colour, label="end")
    legend(ax, ax.get_legend_handles_labels()[0][:2])


def phase_plane(result: Any, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """Draw one variable against another, such as `"host.alpha[1]"` and `"parasitoid"`."""
    data, ax = as_data(result, *_RUNS), axes(ax)
    pair = list(series(data, [x, y], ["time"]))
    if len(pair) != 2:
        raise InputError(f"Choose two of: {', '.join(label for label, _ in pair)}.")
    _path(ax, pair[0][1], pair[1][1], COLOURS[0])
    ax.set(xlabel=pair[0][0], ylabel=pair[1][0])
    return ax


def simplex(result: Any, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw the path of a trait with three shares, in a triangle."""
    data, ax = as_data(result, *_RUNS), axes(ax)
    shares = list(series(data, [name], ["time"]))
    if len(shares) != 3:
        raise InputError(
            f"A triangle takes three shares, and {name} has {len(shares)}. Use phase_plane."
        )
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    for level in (0.25, 0.5, 0.75):
        for k in range(3):
            ends = level * corners[k] + (1 - level) * np.delete(corners, k, axis=0)
            ax.plot(*ends.T, color="0.9", linewidth=0.6)
    ax.plot(*corners[[0, 1, 2, 0]].T, color="black", linewidth=0.8)
    for (label, _), corner, shift in zip(shares, corners, (-12, -12, 5), strict=True):
        ax.annotate(f"{label} = 1", corner, (0, shift), textcoords="offset points", ha="center")
    across, up = corners.T @ np.array([values for _, values in shares])
    _path(ax, across, up, COLOURS[0])
    ax.set_aspect("equal")
    ax.margins(0.12)
    ax.set_axis_off()
    return ax


def tree(result: Any, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the evolutionary tree from `branch`, for one trait (by default the first)."""
    data, ax = as_data(result, "Tree"), axes(ax)
    name = name or next(str(k) for k in data.data_vars if "." in str(k))
    species, times = name.partition(".")[0], data.time.values
    base, _, entry = name.rstrip("]").partition("[")
    list(series(data, [base], ["step"]))  # names the nearest variable if it is misspelt
    values = data[base].values
    if values.ndim == 3:
        values, name = values[..., int(entry or 1) - 1], f"{base}[{entry or 1}]"
    ax.plot(times, values, color=COLOURS[0], linewidth=2)
    styles = {"branching": ("^", COLOURS[1]), "invasion": ("D", COLOURS[2])}
    styles["extinction"] = "x", "black"
    labelled = set()
    for event in (data.isel(event=k) for k in range(data.sizes["event"])):
        kind = event.event_kind.item()
        own, lineage = event.event_species == species, int(event.event_lineage) - 1
        alive: Any = np.flatnonzero(np.isfinite(values[:, lineage])) if own else []
        if kind in styles and len(alive):
            row, (marker, colour) = alive[-1 if kind == "extinction" else 0], styles[kind]
            label = None if kind in labelled else kind
            ax.plot(times[row], values[row, lineage], marker, color=colour, label=label)
            labelled.add(kind)
            if kind == "invasion":
                ends = [values[row - 1, int(event.event_parent) - 1], values[row, lineage]]
                ax.plot([times[row]] * 2, ends, ":", color=colour)
    ax.set(xlabel="evolutionary time", ylabel=name)
    legend(ax)
    return ax
