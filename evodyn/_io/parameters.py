"""Parameter files: TOML, JSON, or a table with one row per patch."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, unknown
from .tables import Table, read_table
from .text import decode, matching_names, read_bytes


def read_parameters(path: Path, known: Sequence[str]) -> Table:
    if path.suffix.lower() not in (".toml", ".json"):
        columns, labels, notes = read_table(path, known)
        return Table({k: v if len(v) > 1 else v[0] for k, v in columns.items()}, labels, notes)
    text = decode(path, read_bytes(path))[0].replace("\u00a0", " ")
    try:
        is_json = path.suffix.lower() == ".json"
        stated = json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {path.suffix[1:].upper()}: {error}.") from None
    if not isinstance(stated, dict) or not stated:
        raise InputError(f"{path} must hold names with their values, such as lam = [3, 1.2].")
    (section, inner), *others = stated.items()
    if not others and isinstance(inner, dict) and section.lower() in ("params", "parameters"):
        stated = inner
    values = {}
    for key, value in stated.items():
        assigned = re.compile(rf"(?<!\w){re.escape(key)}\W?\s*[=:]")
        line = next((k for k, row in enumerate(text.split("\n"), 1) if assigned.search(row)), 1)
        place, names = f"{path}, line {line}", matching_names(key, known)
        if not names:
            raise InputError(f"{place}: {unknown('parameter', key, known)}")
        if len(names) > 1 or names[0] in values:
            problem = f"{key!r} could be {' or '.join(names)}, or repeats it"
            raise InputError(f"{place}: {problem}. Write each name once, exactly.")
        try:
            values[names[0]] = np.array(_numbers(value), dtype=float)
        except (ValueError, OverflowError):
            wanted = "a number or a list of numbers"
            raise InputError(f"{place}: {key} must be {wanted}, not {value!r}.") from None
    return Table(values, (), [])


def _numbers(value: Any) -> Any:
    if isinstance(value, list) and value:
        return [_numbers(entry) for entry in value]
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and value == value
    if is_number or str(value).lower() in ("inf", "-inf", "infinity"):  # JSON has no infinity
        return float(value)
    raise ValueError(value)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise ValueError(f"{key!r} is given twice")
        seen[key] = value
    return seen
