"""Figures that divide a plane into regions: of two residents' traits, or of two parameters."""

import json
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ._style import COLOURS, as_data, axes, hatching, legend, marked_by_kind, pale, word_colours

_ARROWS = 13  # along an axis


def coexistence(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the trait evolution plot, or the phase plane of two species, from `coexistence`.

    An isocline is solid where its resident is at a fitness maximum, and dashed at a minimum.
    """
    data, ax = as_data(result, "Coexistence"), axes(ax)
    x, y, traits = data["first"].values, data["second"].values, data.trait.values
    alone = traits[0] == traits[1]
    names = [f"first {traits[0]}", f"second {traits[1]}"] if alone else traits
    shade = pale(COLOURS[5])
    if alone:
        ax.contourf(x, y, _margin(data).T, [0, np.inf], colors=[shade])
    else:
        ax.add_patch(PathPatch(_enclosed(data.outline_points.values), color=shade))
    handles: list[Any] = [Patch(color=shade, label="they coexist")]
    for k, name in enumerate(names):
        gradient, curvature = data.gradient.values[k].T, data.curvature.values[k].T
        style: dict[str, Any] = {"color": COLOURS[k], "linewidth": 2.2 - k}
        for line, shown in [("-", curvature < 0), ("--", curvature >= 0)]:
            field = np.where(_widened(shown), gradient, np.nan)
            if (field > 0).any() and (field < 0).any():
                ax.contour(x, y, field, [0], colors=COLOURS[k], linewidths=2.2 - k, linestyles=line)
        handles.append(Line2D([], [], label=f"isocline of {name}", **style))
    handles.append(Line2D([], [], color="0.4", linestyle="--", label="at a fitness minimum"))
    _arrows(ax, data, x, y)
    for path in data.path_traits.values:
        ax.plot(*path.T, color="black", linewidth=0.8)
    points, kinds = data.coalition_traits.values, data.coalition_kind.values
    if alone:
        points, kinds = np.vstack([points, points[:, ::-1]]), np.tile(kinds, 2)
    handles += marked_by_kind(ax, points, kinds)
    ax.set(xlabel=names[0], ylabel=names[1], xlim=x[[0, -1]], ylim=y[[0, -1]], box_aspect=1)
    legend(ax, handles)
    return ax


def _widened(shown: np.ndarray) -> np.ndarray:
    """Widen a region by one point, so that the two parts of an isocline meet."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(shown, (0, 1)), (2, 2))
    return np.asarray(windows.any(axis=(2, 3)))


def _margin(data: xarray.Dataset) -> np.ndarray:
    """Give a field that is positive where the pair coexists, and smooth across the edge."""
    least = np.nan_to_num(data.fitness.values, nan=-1.0, neginf=-1.0).min(axis=0)
    apart = abs(data["first"] - data["second"]).values
    least = np.divide(least, apart, out=0 * least, where=apart > 0)
    return np.where(data.coexist, least, -np.abs(least) - np.finfo(float).tiny)


def _arrows(ax: Axes, data: xarray.Dataset, x: np.ndarray, y: np.ndarray) -> None:
    """Draw the direction of the canonical equation, all of one length on the page."""
    some = slice(len(x) // _ARROWS // 2, None, max(1, len(x) // _ARROWS))
    velocity = (data.gradient * data.densities * data.variance).values[:, some, some]
    velocity = velocity / np.array([np.ptp(x), np.ptp(y)])[:, None, None]
    with np.errstate(all="ignore"):
        across, up = velocity / np.hypot(*velocity)
    ax.quiver(x[some], y[some], across.T, up.T, color="0.35", pivot="mid", scale=26, width=0.004)


def boundary(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the regions from `boundary`, filled and named, with the curves between them."""
    data, ax = as_data(result, "Boundary"), axes(ax)
    rows = json.loads(data.attrs["rows"])
    words, handles = sorted(set(data.outline_region.values)), []
    for word, colour in zip(words, word_colours(words), strict=True):
        style: dict[str, Any] = {"facecolor": pale(colour)} | hatching(colour)
        outlines = data.outline_points.values[data.outline_region.values == word]
        ax.add_patch(PathPatch(_enclosed(outlines), **style))
        handles.append(Patch(label=word, **style))
    for outline in data.outline_points.values:
        ax.plot(*outline.T, color="black", linewidth=1.0)
    x, y = (data[row].values for row in rows)
    ax.set(xlabel=rows[0], ylabel=rows[1], xlim=x[[0, -1]], ylim=y[[0, -1]])
    legend(ax, handles)
    return ax


def _enclosed(outlines: np.ndarray) -> Path:
    rings = [Path(points[np.isfinite(points[:, 0])], closed=True) for points in outlines]
    return Path.make_compound_path(*rings)
