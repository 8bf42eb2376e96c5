"""The two ways a call can fail, and helpers for wording them."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A model, name, value or file cannot be used. The message names the cause."""


class NoAnswer(RuntimeError):
    """An analysis ended without an answer. `result` is what `throw=False` would have returned."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class EvodynWarning(UserWarning):
    """An answer holds only under a condition that the message states."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """Make an error for a misspelt name, which offers the nearest."""
    names = list(known)
    wanted = str(name).lower()
    nearest = [n for n in names if wanted in (n.lower(), n.lower().rpartition(".")[2])]
    nearest = nearest or difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Known: {', '.join(names) or 'none'}.")


def one_of(what: str, name: str, known: Iterable[str]) -> None:
    names = list(known)
    if name not in names:
        raise unknown(what, name, names)


def whole_number(
    name: str, value: Any, low: int = 1, high: int = 10**9, default: Any = None
) -> int:
    value = default if value is None else value
    if not (isinstance(value, numbers.Real) and low <= float(value) <= high) or float(value) % 1:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(float(value))


def positive(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < float("inf")):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
