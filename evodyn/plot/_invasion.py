"""Figures of invasion fitness."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Polygon, Rectangle
from scipy.interpolate import make_interp_spline

from .._errors import InputError, one_of
from .._types import Params
from ..diagrams import _landscape
from ..diagrams._pip import INVADES
from ..strategy._strategy import Strategy
from ._style import COLOURS, GREY, as_data, axes, legend, marked_by_kind, series, stems

_NO_RESIDENT: Params = {"facecolor": GREY, "edgecolor": "white", "hatch": "//", "linewidth": 0}
_FINE = 400  # points on an axis, between which contours are straight


def invasibility(result: Any, *, mutual: bool = False, ax: Axes | None = None) -> Axes:
    """Draw a pairwise invasibility plot from `pip`, with its singular points marked by kind.

    With `mutual`, it shows the pairs that can invade each other.
    """
    data, ax = as_data(result, "InvasibilityPlot"), axes(ax)
    values, fitness, trait = data.resident.values, data.fitness.values.T, data.trait.item()
    shade = COLOURS[2 if mutual else 5]
    if np.all(values % 1 == 0):
        wins = data.mutually_invasible if mutual else fitness > INVADES
        wins = np.where(np.isnan(fitness), np.nan, wins)
        ax.pcolormesh(values, values, wins, cmap=ListedColormap(["white", shade]), vmin=0, vmax=1)
    else:
        _smooth_regions(ax, data, mutual, shade)
    ax.plot(values[[0, -1]], values[[0, -1]], color="black", linewidth=0.8)
    meaning = "each invades the other" if mutual else "mutant invades"
    handles: list[Any] = [Patch(color=shade, label=meaning)]
    handles += [Patch(label="no resident", **_NO_RESIDENT)] * bool(np.isnan(fitness).any())
    ax.add_patch(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0, **_NO_RESIDENT))
    points = np.repeat(data.singular_value.values[:, None], 2, axis=1)
    handles += marked_by_kind(ax, points, data.singular_kind.values)
    ax.locator_params(nbins=5)
    roles = ("first", "second") if mutual else ("resident", "mutant")
    ax.set(xlabel=f"{roles[0]} {trait}", ylabel=f"{roles[1]} {trait}", aspect="equal")
    legend(ax, handles)
    return ax


def _slopes(data: xarray.Dataset, fine: np.ndarray) -> np.ndarray:
    """Divide fitness by the distance to the diagonal, for a smooth sign. Rows are mutants."""
    values, fitness = data.resident.values, data.fitness.values.T
    with np.errstate(all="ignore"):
        slope = np.nan_to_num(fitness, nan=np.nan, neginf=-1e3) / (values[:, None] - values)
    beside = [np.append(np.diag(slope, 1), np.nan), np.append(np.nan, np.diag(slope, -1))]
    np.fill_diagonal(slope, np.ma.masked_invalid(beside).mean(axis=0).filled(np.nan))

    def refined(row: np.ndarray) -> np.ndarray:
        known = np.isfinite(row)
        if known.sum() < 2:
            return np.nan * fine
        # Unlike np.interp, this carries the line on to where the residents fail.
        return make_interp_spline(values[known], row[known], k=1)(fine)

    return np.apply_along_axis(refined, 0, np.apply_along_axis(refined, 1, slope))


def _smooth_regions(ax: Axes, data: xarray.Dataset, mutual: bool, shade: str) -> None:
    low, high = data.resident.values[[0, -1]]
    slope = _slopes(data, fine := np.linspace(low, high, _FINE))
    if "viable_range" in data:
        first, last = data.viable_range.values.T[..., None]
        viable = ((first <= fine) & (fine <= last)).any(axis=0)
    else:  # stored by the first release
        viable = np.interp(fine, data.resident, np.isfinite(data.fitness).any("mutant")) == 1
    slope[:, ~viable] = np.nan
    # A constraint may forbid some mutants.
    allowed = data.fitness.notnull() | data.fitness.isnull().all("mutant")
    nearest = np.rint(np.interp(fine, data.resident, np.arange(data.resident.size))).astype(int)
    slope[~allowed.values.T[np.ix_(nearest, nearest)]] = np.nan
    known = np.isfinite(slope + slope.T if mutual else slope)
    ax.contourf(fine, fine, np.where(known, 0.0, np.nan), [-1, 1], colors="white")
    for sign in (1, -1):
        field = np.minimum(sign * slope, -sign * slope.T) if mutual else sign * slope
        corner = (low, high) if sign > 0 else (high, low)
        half = Polygon([(low, low), (high, high), corner], transform=ax.transData)
        ax.contourf(fine, fine, field, [INVADES, np.inf], colors=shade).set_clip_path(half)
        if (field > INVADES).any() and (field < 0).any():
            ax.contour(fine, fine, field, [0], colors="black", linewidths=0.8).set_clip_path(half)


def structure(result: Any, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each stage's share of individuals, of value and of selection, from `structure`.

    It shows the first morph. Selection is scaled so that its absolute values sum to one.
    """
    data, ax = as_data(result, "Structure"), axes(ax)
    staged = stems(data, "_structure")
    one_of("species", species := species or staged[0], staged)
    data, along = data.isel({f"{species}_morph": 0}, missing_dims="ignore"), f"{species}_stage"
    share = data[f"{species}_structure"].values
    worth = data[f"{species}_reproductive_value"].values
    lines = {"individuals": share, "reproductive value": share * worth}
    traits = [k for k in stems(data, "_gradient_share") if k.startswith(f"{species}.")]
    traits = [f"{name}_gradient_share" for name in traits]
    for label, values in list(series(data, traits, [along]))[:5]:
        name = label.replace("_gradient_share", "")
        lines[f"selection on {name}"] = values / (np.abs(values).sum() or 1)
    ax.axhline(0, color="0.6", linewidth=0.8)
    for k, (label, values) in enumerate(lines.items()):
        marker = "os^vDPX"[k] if len(values) <= 30 else ""
        line = ["-", "--", ":"][min(k, 2)]
        ax.plot(data[along].values, values, marker=marker, color=COLOURS[k], ls=line, label=label)
    ax.set(xlabel=f"{species} stage", ylabel="share")
    legend(ax)
    return ax


def landscape(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw fitness against the mutant's trait.

    It takes a strategy, the result of `landscape`, or `invasion_fitness` of a row or a grid.
    """
    result = _landscape.landscape(result) if isinstance(result, Strategy) else result
    data, ax = as_data(result, "InvasionFitness"), axes(ax)
    dims = data.fitness.dims
    traits = [str(name) for name in data.data_vars if "." in str(name)]
    varied = [(k, v) for k, v in series(data, traits, list(map(str, dims))) if np.ptp(v) > 0]
    if len(dims) not in (1, 2) or len(varied) < len(dims):
        raise InputError("A landscape needs a row of different mutants, or a grid over two traits.")
    fitness = np.where(np.isfinite(data.fitness), data.fitness, np.nan)
    if len(dims) == 2:
        reach = np.nanmax(np.abs(fitness))
        (_, x), (_, y), *_ = varied
        mesh = ax.pcolormesh(x, y, fitness, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="invasion fitness")
        ax.set(xlabel=f"mutant {varied[0][0]}", ylabel=f"mutant {varied[1][0]}")
        return ax
    (label, values), error = varied[0], 2 * data.standard_error.values
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.fill_between(values, fitness - error, fitness + error, color=COLOURS[0], alpha=0.25, lw=0)
    ax.plot(values, fitness, color=COLOURS[0])
    if "resident_value" in data:
        ax.plot(data.resident_value, 0 * data.resident_value, "o", color="black", label="resident")
        legend(ax)
    ax.set(xlabel=f"mutant {label}", ylabel="invasion fitness")
    return ax
