"""What the figures share."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from .._errors import InputError, one_of
from .._types import Params

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]
Chosen = str | Sequence[str] | None  # of variables
GREY = "#DDDDDD"
KIND_MARKERS: dict[str, dict[str, Any]] = {
    "css": {"marker": "o", "color": "black"},
    "branching": {"marker": "^", "color": COLOURS[1]},
    "garden-of-eden": {"marker": "s", "color": COLOURS[2]},
    "repeller": {"marker": "X", "color": COLOURS[3]},
}


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="compressed")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % 7], "linestyle": ["-", "--", ":", "-."][k // 7 % 4]}


def as_data(result: Any, *kinds: str) -> xarray.Dataset:
    """Give the Dataset of a result, or accept one that `ed.load` has made."""
    data = result.to_xarray() if hasattr(result, "to_xarray") else result
    if not isinstance(data, xarray.Dataset) or data.attrs.get("result") not in kinds:
        raise InputError(f"This figure needs a result of the kind {' or '.join(kinds)}.")
    return data


def stems(data: xarray.Dataset, suffix: str) -> list[str]:
    """List the variables that end in this suffix, without it."""
    return [str(name).removesuffix(suffix) for name in data.data_vars if str(name).endswith(suffix)]


def series(
    data: xarray.Dataset, names: Sequence[str], along: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each entry of each named variable, with a label. `"host.alpha[1]"` picks one."""
    for name in names:
        base = name.partition("[")[0]
        one_of("variable", base, map(str, data.data_vars))
        variable = data[base].transpose(*along, ...)
        own = variable.dims[len(along) :]
        entries = {}
        for index in np.ndindex(variable.shape[len(along) :]):
            entry = ",".join(str(data[dim].values[k]) for dim, k in zip(own, index, strict=True))
            entries[f"{base}[{entry}]" if own else base] = variable.values[(..., *index)]
        if name != base:
            one_of("entry", name, entries)
        chosen = [(label, v) for label, v in entries.items() if name in (base, label)]
        yield from ((label.replace("$", r"\$"), values) for label, values in chosen)


def legend(ax: Axes, handles: Any = None) -> None:
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if 0 < len(handles) <= 16:
        beside: Params = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        ax.legend(handles=handles, frameon=False, fontsize="small", **beside)


# A word keeps its colour from figure to figure.
_FAMILIES = [
    ["converged", "max_steps", "diverged", "non_finite", "no_equilibrium"],
    ["equilibrium", "chaos", "cycle", "divergence", "quasiperiodic", "stochastic", "undecided"],
    ["css", "branching", "garden-of-eden", "repeller"],
]
_FIXED = {word: COLOURS[k] for words in _FAMILIES for k, word in enumerate(words)}
_FIXED |= dict.fromkeys(("extinct", "extinction", "unknown", "no answer"), GREY)


def word_colours(words: list[str], fixed: dict[str, str] | None = None) -> list[str]:
    fixed = fixed or _FIXED
    shades = [*COLOURS, *map(str, np.linspace(0.2, 0.9, len(words)))]
    spare = (colour for colour in shades if colour not in map(fixed.get, words))
    colours: list[str] = []
    for word in words:
        colours.append(fixed[word] if word in fixed and fixed[word] not in colours else next(spare))
    return colours


def hatching(colour: str) -> dict[str, Any]:
    """Give a pattern for each colour, which tells regions apart in grey."""
    patterns = ["", "//", "..", "\\\\", "xx", "--", "||", "oo"]
    pattern = patterns[COLOURS.index(colour)] if colour in COLOURS else ""
    return {"hatch": pattern, "edgecolor": "white", "linewidth": 0}


def pale(colour: str) -> str:
    return to_hex(0.55 + 0.45 * np.array(to_rgb(colour)))


def marked_by_kind(ax: Axes, points: np.ndarray, kinds: np.ndarray) -> list[Any]:
    """Mark singular points, which are rows, and give the entries for a legend."""
    handles = []
    for kind, style in KIND_MARKERS.items():
        if len(chosen := points[kinds == kind]):
            style = style | {"linestyle": "", "markersize": 9, "markeredgecolor": "white"}
            handles += ax.plot(*chosen.T, label=kind, clip_on=False, zorder=5, **style)
    return handles
