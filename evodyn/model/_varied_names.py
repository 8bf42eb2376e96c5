"""Addressing one number of a model by name, as sweeps and continuations do."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.lanes import xp
from .._errors import InputError, unknown
from ._model import Model, check_ranges, unchecked


def split_entry(name: str) -> tuple[str, int | None]:
    """Split a name such as "lam[2]" into the vector and its entry, counted from zero."""
    if match := re.fullmatch(r"(.+)\[(\d+)\]", name):
        return match[1], int(match[2]) - 1
    return name, None


def check_varied(model: Model, name: str, values: np.ndarray, starts_too: bool = True) -> None:
    definition = model._definition
    base, entry = split_entry(name)
    known = [*model.params, *([*definition.state_names, "seed"] if starts_too else [])]
    if base not in known:
        raise unknown("name to vary", base, known)
    if entry is not None:
        size = np.size(model.params[base]) if np.ndim(model.params.get(base, 0)) == 1 else 0
        if not size:
            raise InputError(f"{name} picks an entry, but {base} is not a vector parameter.")
        if not 0 <= entry < size:
            numbered = f"The entries of {base} are numbered 1 to {size}"
            raise InputError(f"{numbered}, so there is no {name}.")
    if np.isnan(values).any():
        raise InputError(f"The values of {name} include NaN.")
    if base in model.params:
        check_ranges(definition, {base: values})


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    params: dict[str, Any] = {}
    start = {}
    for name, given in values.items():
        (base, entry), value = split_entry(name), xp.asarray(given, dtype=float)
        if entry is not None:
            vector = params.get(base, model.params[base])
            params[base] = xp.where(np.arange(len(vector)) == entry, value, vector)
        elif base in model.params:
            stated = np.shape(model.params[base])
            params[base] = xp.broadcast_to(value, stated) if np.ndim(value) == 0 else value
        elif base != "seed":
            start[base] = value
    return unchecked(model, params, start)
