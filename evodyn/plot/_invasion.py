"""Figures of invasion fitness."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Polygon

from .._errors import InputError
from ._style import COLOURS, GREY, KIND_MARKERS, as_data, axes, legend, series


def invasibility(result: Any, *, mutual: bool = False, ax: Axes | None = None) -> Axes:
    """A pairwise invasibility plot from `pip`, with its singular points marked by kind.

    With `mutual`, it shows the pairs that can invade each other.
    """
    data, ax = as_data(result, "InvasibilityPlot"), axes(ax)
    values, fitness, trait = data.resident.values, data.fitness.values.T, data.trait.item()
    # Over the distance to the diagonal, fitness is smooth in sign, and its contour is clean.
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(fitness, nan=np.nan, neginf=-1e3) / (values[:, None] - values)
    ax.set_facecolor(GREY)
    shade = COLOURS[2 if mutual else 5]
    if np.all(values % 1 == 0):
        wins = np.where(
            np.isnan(fitness), np.nan, data.mutually_invasible if mutual else fitness > 1e-12
        )
        ax.pcolormesh(values, values, wins, cmap=ListedColormap(["white", shade]), vmin=0, vmax=1)
    else:
        beside = np.stack(
            [np.append(np.diag(slope, 1), np.nan), np.append(np.nan, np.diag(slope, -1))]
        )
        np.fill_diagonal(slope, np.ma.masked_invalid(beside).mean(axis=0).filled(np.nan))
        ax.contourf(
            values, values, np.where(np.isnan(fitness), np.nan, 0.0), [-1, 1], colors="white"
        )
        for sign in (1, -1):
            field = np.minimum(sign * slope, -sign * slope.T) if mutual else sign * slope
            filled = ax.contourf(values, values, field, [1e-12, np.inf], colors=shade)
            low, high = values[[0, -1]]
            half = Polygon(
                [(low, low), (high, high), (low, high) if sign > 0 else (high, low)],
                transform=ax.transData,
            )
            filled.set_clip_path(half)
    ax.plot(values[[0, -1]], values[[0, -1]], color="black", linewidth=0.8)
    handles: list[Any] = [
        Patch(color=shade, label="each invades the other" if mutual else "mutant invades")
    ]
    handles += [Patch(color=GREY, label="no resident")] * bool(np.isnan(fitness).any())
    for kind, style in KIND_MARKERS.items():
        if len(points := data.singular_value.values[data.singular_kind.values == kind]):
            handles += ax.plot(
                points,
                points,
                linestyle="",
                markersize=9,
                markeredgecolor="white",
                label=kind,
                **style,
            )
    roles = ("first", "second") if mutual else ("resident", "mutant")
    ax.set(xlabel=f"{roles[0]} {trait}", ylabel=f"{roles[1]} {trait}", aspect="equal")
    legend(ax, handles)
    return ax


def landscape(result: Any, *, ax: Axes | None = None) -> Axes:
    """Fitness against the mutant's trait, from `invasion_fitness` of a row or a grid of mutants."""
    data, ax = as_data(result, "InvasionFitness"), axes(ax)
    dims = data.fitness.dims
    traits = [str(name) for name in data.data_vars if "." in str(name)]
    varied = [(k, v) for k, v in series(data, traits, list(map(str, dims))) if np.ptp(v) > 0]
    if len(dims) not in (1, 2) or len(varied) < len(dims):
        raise InputError("A landscape needs a row of different mutants, or a grid over two traits.")
    fitness = np.where(np.isfinite(data.fitness), data.fitness, np.nan)
    if len(dims) == 2:
        reach = np.nanmax(np.abs(fitness))
        mesh = ax.pcolormesh(
            varied[0][1],
            varied[1][1],
            fitness,
            cmap="RdBu_r",
            vmin=-reach,
            vmax=reach,
            rasterized=True,
        )
        ax.figure.colorbar(mesh, ax=ax, label="invasion fitness")
        ax.set(xlabel=f"mutant {varied[0][0]}", ylabel=f"mutant {varied[1][0]}")
        return ax
    (label, values), error = varied[0], 2 * data.standard_error.values
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.fill_between(
        values, fitness - error, fitness + error, color=COLOURS[0], alpha=0.25, linewidth=0
    )
    ax.plot(values, fitness, color=COLOURS[0])
    ax.set(xlabel=f"mutant {label}", ylabel="invasion fitness")
    return ax
