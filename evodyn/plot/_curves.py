"""The curves from `continuation`, with their changes marked."""

import itertools
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._style import COLOURS, GREY, KIND_MARKERS, legend

Lines = list[tuple[str, np.ndarray]]
_MARKS = 0.12  # of the axes' diagonal, between the marks of a kind
_CROWDED = 0.025  # of the range: changes this close share one label


def _runs(*keys: np.ndarray) -> list[slice]:
    """Find runs of points that agree in every key. Each reaches to the first of the next."""
    breaks = np.flatnonzero(np.any([key[1:] != key[:-1] for key in keys], axis=0)) + 1
    return [slice(a, b + 1) for a, b in itertools.pairwise([0, *breaks, len(keys[0])])]


def strategies(ax: Axes, data: xarray.Dataset, lines: Lines) -> None:
    values, kinds = data[data.attrs["parameter"]].values, data.kind.values
    stable = data.ecologically_stable.values
    for label, y in lines:
        for part in _runs(kinds, stable):
            style = KIND_MARKERS.get(kinds[part][0], {"color": GREY})
            line = "-" if stable[part][0] else "--"
            ax.plot(values[part], y[part], line, markevery=(_MARKS / 4, _MARKS), ms=5, **style)
        if 1 < len(lines) <= 8 and not any(str(dim).endswith("_morph") for dim in data.dims):
            place = values[len(y) // 4], y[len(y) // 4]
            ax.annotate(label, place, (0, 4), textcoords="offset points", size="small", ha="center")
    handles = [Line2D([], [], label=k, ms=5, **v) for k, v in KIND_MARKERS.items() if k in kinds]
    dashed = Line2D([], [], color="0.4", linestyle="--", label="ecology unstable")
    handles += [dashed] * (not stable.all())
    changes = zip(data.change_what.values, data.change_after.values, strict=True)
    _mark_changes(
        ax,
        data,
        [what if what in ("fold", "pitchfork") else f"{what}: {to}" for what, to in changes],
    )
    legend(ax, handles)


def densities(
    ax: Axes, data: xarray.Dataset, lines: Lines, ranges: list[Lines], cycles: list[Lines]
) -> None:
    """Draw densities. `ranges` and `cycles` each hold the minima, and then the maxima."""
    values, stable = data[data.attrs["parameter"]].values, data.stable.values
    on_cycle, attracts = data.cycle_value.values, data.cycle_stable.values
    handles: list[Any] = []
    fluctuates = ~np.isin(data.attractor.values, ["equilibrium", "extinction", "divergence"])
    for k, (label, y) in enumerate(lines):
        style: dict[str, Any] = {"color": COLOURS[k % 7], "linewidth": 2.4 / (1 + k % 3)}
        low, high = (extreme[k][1] for extreme in ranges)
        ax.fill_between(values, low, high, fluctuates, color=style["color"], alpha=0.15, lw=0)
        for part in _runs(stable):
            ax.plot(values[part], y[part], "-" if stable[part][0] else "--", **style)
        for branch, extreme in itertools.product(range(data.sizes["cycle"]), cycles):
            own = np.flatnonzero(data.cycle_branch.values == branch)
            for points in (own[part] for part in _runs(attracts[own])):
                line = "-" if attracts[points[0]] else ":"
                ax.plot(on_cycle[points], extreme[k][1][points], line, color=style["color"], lw=0.8)
        handles.append(Line2D([], [], label=label, **style))
    keys = [
        (not stable.all(), Line2D([], [], color="0.4", ls="--", label="unstable")),
        (attracts.any(), Line2D([], [], color="0.4", lw=0.8, label="extremes of a cycle")),
        (not attracts.all(), Line2D([], [], color="0.4", lw=0.8, ls=":", label="unstable cycle")),
        (fluctuates.any(), Patch(color=GREY, label="range of the attractor")),
    ]
    changes = zip(data.change_what.values, data.change_cycle.values, strict=True)
    _mark_changes(ax, data, [what + " of a cycle" * bool(k >= 0) for what, k in changes])
    legend(ax, handles + [key for shown, key in keys if shown])


def _mark_changes(ax: Axes, data: xarray.Dataset, notes: list[str]) -> None:
    span = np.ptp(data[data.attrs["parameter"]].values)
    labelled: list[float] = []
    for value, note in zip(data.change_value.values, notes, strict=True):
        ax.axvline(value, color="0.7", linewidth=0.7, zorder=0)
        if any(abs(value - other) <= _CROWDED * span for other in labelled):
            continue
        labelled.append(value)
        text = f"{value * (abs(value) > 1e-6 * span) + 0:.5g}  {note}"
        style: Any = {"rotation": 90, "va": "top", "ha": "right", "size": "x-small", "color": "0.3"}
        ax.text(value, 0.98, text, transform=ax.get_xaxis_transform(), **style)
