"""What a function reads from outside itself: globals, closures, defaults, and what they hold."""

import argparse
import dis
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._engine.lanes import without_keys
from ..._jaxpr.internals import Tracer, outside_trace

_DEEPEST = 12  # references from the function
_MOST_ITEMS = 10_000  # of one container; a longer one is known by its length alone
_LIBRARIES = [Path(sysconfig.get_path(k)) for k in ("stdlib", "purelib", "platlib")]
_TABLES = "pandas", "xarray"
_WRAPPED = "__wrapped__ __func__ __self__ func args keywords fun jvp fwd bwd callback_func".split()  # noqa: SIM905


def references(functions: Mapping[str, Any]) -> dict[str, str]:
    """Digest each value that the functions reach, by the way to it. Any process gives the same."""
    return {path: v if isinstance(v, str) else "traced" for path, v in _reached(functions)}


def tracers_in(functions: Mapping[str, Any]) -> list[Any]:
    """Find the traced values that the functions reach."""
    return list({id(v): v for _, v in _reached(functions) if isinstance(v, Tracer)}.values())


def _reached(functions: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    walk = _Walk({_package(getattr(f, "__module__", "")) for f in functions.values()})
    for name, function in functions.items():
        yield from walk.values(name, function, set(), 0)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


@functools.cache
def _is_library(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None)
    installed = file is not None and any(map(Path(file).is_relative_to, _LIBRARIES))
    return installed or package in sys.stdlib_module_names


@functools.lru_cache(4096)
def _read(code: types.CodeType) -> tuple[frozenset[str], frozenset[str], str]:
    """Give the names that it uses, the modules that it imports, and a digest of what it does."""
    inner = [_read(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    constants = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in code.co_consts]
    plain = [c for c in constants if not isinstance(c, types.CodeType)]
    imports = {i.argval for i in dis.get_instructions(code) if i.opname == "IMPORT_NAME"}
    text = repr((code.co_code, code.co_names, plain, [part[2] for part in inner]))
    names = frozenset(code.co_names).union(*[part[0] for part in inner])
    return names, frozenset(imports).union(*[part[1] for part in inner]), _digest(text.encode())


def _digest(data: bytes) -> str:
    return hashlib.sha1(data, usedforsecurity=False).hexdigest()


class _Walk:
    def __init__(self, homes: set[str]) -> None:
        self.homes = homes - {"jax", "equinox", "functools"}  # a model may be an installed package
        self.seen: dict[tuple[int, frozenset[str]], Any] = {}

    def _is_own(self, module: str | None) -> bool:
        package = _package(module)
        return package != "evodyn" and (package in self.homes or not _is_library(package))

    def values(self, path: str, value: Any, names: Any, depth: int) -> Iterator[tuple[str, Any]]:
        """Yield what a value holds. `names` are the attributes that its holder's code may read."""
        if isinstance(value, numbers.Number | str | bytes | np.generic | None):
            yield path, repr(value)
        elif isinstance(value, jax.Array):
            with outside_trace():
                digest = value if isinstance(value, Tracer) else _of_table(without_keys(value))
            yield path, digest
        elif isinstance(value, np.ndarray) or _package(type(value).__module__) in _TABLES:
            yield path, _of_table(value)
        elif depth < _DEEPEST and (key := (id(value), frozenset(names))) not in self.seen:
            self.seen[key] = value
            if isinstance(value, types.FunctionType) and self._is_own(value.__module__):
                names, _, digest = _read(value.__code__)
                yield path, digest
            elif isinstance(value, dict | list | tuple | set | frozenset):
                yield path, str(len(value))
            for step, part in self._parts(value, names):
                yield from self.values(f"{path}.{step}", part, names, depth + 1)

    def _parts(self, value: Any, names: Any) -> Iterator[tuple[Any, Any]]:
        if isinstance(value, dict | list | tuple):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            yield from list(items) if len(value) <= _MOST_ITEMS else ()
        elif isinstance(value, types.ModuleType | type):
            home = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
            if self._is_own(home):
                yield from _named(vars(value), names | {"__call__"})
        elif isinstance(value, types.FunctionType) and self._is_own(value.__module__):
            yield from _named(value.__globals__, names)
            yield from _named(sys.modules, _read(value.__code__)[1])
            yield from (("defaults", value.__defaults__), ("keywords", value.__kwdefaults__))
            for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
                try:
                    yield name, cell.cell_contents
                except ValueError:
                    continue  # not assigned yet
        elif self._is_own(type(value).__module__):
            slots = getattr(type(value), "__slots__", ())
            yield from ((name, getattr(value, name, None)) for name in slots)
            yield from list(getattr(value, "__dict__", {}).items())
            yield from ((kind.__name__, kind) for kind in type(value).__mro__)
        elif isinstance(value, types.SimpleNamespace | argparse.Namespace | eqx.Module):
            yield from list(vars(value).items())
        elif callable(value):
            yield from ((name, getattr(value, name, None)) for name in _WRAPPED)


def _named(namespace: Mapping[str, Any], names: Any) -> list[tuple[str, Any]]:
    return [(name, namespace[name]) for name in sorted(names) if name in namespace]


def _of_table(value: Any) -> str:
    if hasattr(value, "data_vars"):
        return " ".join(map(_of_table, value.data_vars.values()))
    array = np.asarray(value)
    data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"{array.shape} {_digest(data)}"
