"""Telling whether a store holds the sweep that is asked for."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._points import Region, region_shape

_NAMES = {name: name for name in ("model", "seed", "labels")}
_NAMES |= {"functions": "model functions (or the version of JAX)", "parameters": "parameter"}
_NAMES |= {"start": "start of", "variances": "variance of"}
_NAMES |= {"settings": "setting", "varied": "values of"}
_ROUNDING = 1e-13  # of a result that should be zero, as a gradient at rest


def spread_over(regions: list[Region], count: int) -> Iterator[tuple[int, ...]]:
    """Give the first and the last point, and others at no regular place between."""
    for share in [0.0, 1.0, *(np.arange(1, count - 1) * 0.618 % 1)] if regions else ():
        region = regions[round(share * (len(regions) - 1))]
        shape = region_shape(region)
        index = np.unravel_index(round(share * (math.prod(shape) - 1)), shape)
        yield tuple(int(cut.start + k) for cut, k in zip(region, index, strict=True))


def agree(stored: Any, now: Any, tolerance: float) -> bool:
    if np.asarray(now).dtype.kind != "f":
        return np.asarray(stored).tolist() == np.asarray(now).tolist()
    return np.allclose(stored, now, tolerance, _ROUNDING, equal_nan=True)


def differences_between(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = []
    for key, noun in _NAMES.items():
        old, new = stored.get(key), wanted[key]
        if old == new:
            continue
        if key in ("model", "seed", "functions", "labels") or old is None:
            listed = key not in ("functions", "labels")
            found.append(f"its {noun} is {old}, not {new}" if listed else f"its {noun} differ")
            continue
        old, new = json.loads(old), json.loads(new)
        changed = [name for name in old | new if old.get(name) != new.get(name)]
        changes = [f"its {noun} {k}: {old.get(k)}, not {new.get(k)}" for k in changed]
        found += changes or ["its axes are in another order"]
    return found[:4]
