"""Strict JSON from arrays."""

import json
import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Turn arrays into nested lists and dicts of Python values."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if hasattr(value, "dtype"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return [value.real, value.imag] if isinstance(value, complex) else value


def strict_json(value: Any, indent: int | None = None) -> str:
    """Write valid JSON, in which NaN becomes null and infinity a string."""

    def mend(entry: Any) -> Any:
        if isinstance(entry, dict):
            return {key: mend(inner) for key, inner in entry.items()}
        if isinstance(entry, list):
            return [mend(inner) for inner in entry]
        if isinstance(entry, float) and not math.isfinite(entry):
            return None if math.isnan(entry) else str(entry)
        return entry

    return json.dumps(mend(plain(value)), allow_nan=False, indent=indent)
