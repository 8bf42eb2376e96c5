"""Parameters that are numbers, arrays, dicts or equinox modules.

Analyses see only arrays of floats, in one flat dict by path, such as `"site.warmth"`. The rest is
a *template*, which is filled in again for the user's functions.
"""

import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import ARRAYS, is_key, is_traced
from .._errors import InputError, unknown
from .._types import Array, Params


@dataclasses.dataclass(frozen=True)
class _Place:
    """Where an array belongs in a template."""

    path: str
    dtype: Any


def numeric(what: str, value: Any) -> Any:
    """Give a value as an array of floats, or an error that says `what` it was meant to be."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:  # NumPy, so that stating a model starts no JAX backend and pickling cannot round a value
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.size == 0 or np.isnan(array).any():
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not name or set(name) & set("./=,["):
        raise InputError(f"The name {name!r} must be text with none of . / = , [ in it.")


def _by_path(function: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    def of_leaf(path: Any, leaf: Any) -> Any:
        return function(f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}", leaf)

    return jax.tree.map_with_path(of_leaf, value)


def checked_parameter(name: str, value: Any) -> Any:
    """Give a parameter with all its real numbers as float64 arrays."""
    if isinstance(value, Mapping):
        for key in value:
            check_name(key)
        return {key: checked_parameter(f"{name}.{key}", inner) for key, inner in value.items()}
    if isinstance(value, eqx.Module):
        return _by_path(_checked_leaf, name, value)
    if callable(value) or is_key(value):
        raise InputError(
            f"The parameter {name} cannot be traced. It must be a number or an array of numbers, a "
            f"dict of them, or an equinox module, not {value!r}."
        )
    return numeric(f"The parameter {name}", value)


def _checked_leaf(path: str, leaf: Any) -> Any:
    """Trace a module's floats and arrays. Its ints, flags and functions are compiled in."""
    if isinstance(leaf, ARRAYS) and not is_key(leaf) and leaf.dtype.kind in "biu":
        return leaf if is_traced(leaf) else np.asarray(leaf)
    if isinstance(leaf, (*ARRAYS, float)):
        return checked_parameter(path, leaf)
    if not isinstance(leaf, Hashable):
        raise InputError(f"The parameter {path} can be neither traced nor hashed: {leaf!r}.")
    return leaf


def split_parameters(params: Params) -> tuple[dict[str, Array], dict[str, Any]]:
    """Give the arrays by path, and a template for each dict or module."""
    arrays = {name: v for name, v in params.items() if not isinstance(v, dict | eqx.Module)}
    nested = {name: v for name, v in params.items() if name not in arrays}

    def taken(path: str, leaf: Any) -> Any:
        if isinstance(leaf, ARRAYS):
            arrays[path] = leaf.astype(float)
        return _Place(path, leaf.dtype) if path in arrays else leaf

    return arrays, {name: _by_path(taken, name, value) for name, value in nested.items()}


def filled_in(templates: dict[str, Any], arrays: Params) -> dict[str, Any]:
    """Undo `split_parameters`. Other entries, such as the time, are passed on."""
    rest = dict(arrays)

    def filled(leaf: Any) -> Any:
        return rest.pop(leaf.path).astype(leaf.dtype) if isinstance(leaf, _Place) else leaf

    return jax.tree.map(filled, templates) | rest


def with_parameters(params: Params, new: Params, within: str = "") -> dict[str, Any]:
    """Replace parameters by name or by path. A dict replaces only the entries that it names."""
    params = dict(params)
    for path, value in new.items():
        name, _, rest = str(path).partition(".")
        old, full = params.get(name), f"{within}{path}"
        if isinstance(old, dict) and (rest or isinstance(value, Mapping)):
            inner = {rest: value} if rest else value
            params[name] = with_parameters(old, inner, f"{within}{name}.")
        elif path in params and not isinstance(value, Mapping):
            params[name] = checked_parameter(full, value)
        elif isinstance(value, Mapping):
            inner = {f"{path}.{key}": v for key, v in value.items()}
            params = with_parameters(params, inner, within)
        elif path in (known := split_parameters(params))[0]:
            arrays = known[0] | {path: numeric(f"The parameter {full}", value)}
            params[name] = filled_in(known[1], arrays)[name]
        else:
            raise unknown("parameter", full, [within + k for k in known[0]])
    return params


class Range(NamedTuple):
    low: float
    high: float
    brackets: str

    @classmethod
    def parse(cls, name: str, stated: Any) -> "Range":
        try:
            if not isinstance(stated, str):
                low, high = stated
                return cls(float(low), float(high), "[]")
            if match := re.fullmatch(r"\s*([\[(])(.+),(.+)([\])])\s*", stated):
                return cls(float(match[2]), float(match[3]), match[1] + match[4])
        except (TypeError, ValueError):
            pass
        raise InputError(f"The range of {name!r} must look like '(0, 1]', not {stated!r}.")

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:g}, {self.high:g}{self.brackets[1]}"

    def check(self, name: str, values: np.ndarray) -> None:
        above = values >= self.low if self.brackets[0] == "[" else values > self.low
        below = values <= self.high if self.brackets[1] == "]" else values < self.high
        if (outside := values[~(above & below)]).size:
            raise InputError(f"The parameter {name} must lie in {self}, but is {outside[0]:g}.")
