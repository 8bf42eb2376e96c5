"""Caches that last as long as the model whose compiled code they hold.

Each executable keeps memory maps, and Linux ends a process that has 65,530. So nothing global may
hold one. Models that share their functions are a *family*, and each of them holds its store.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

from .._types import T


class Store(dict[Any, Any]):
    """A cache for each function. Unlike a dict, it can be referred to weakly."""


_stores: weakref.WeakValueDictionary[str, Store] = weakref.WeakValueDictionary()
_lock = threading.Lock()


@functools.lru_cache(4)  # a result holds no store, and yet must not compile at every call
def store_of(family: str) -> Store:
    with _lock:
        return _stores.setdefault(family, Store())


def family_in(arguments: Any) -> str:
    """Find the family of the first argument that belongs to a model, if any does."""
    if isinstance(arguments, tuple):
        return next(filter(None, map(family_in, arguments)), "")
    found = getattr(arguments, "definition", None) or getattr(arguments, "_definition", None)
    return found.family if found else ""


def cached_in(family: str, function: Callable[..., T], entries: int = 256) -> Callable[..., T]:
    """Give the version of a function that remembers its results in this family's store."""
    store = store_of(family)
    if (cached := store.get(function)) is None:
        cached = store.setdefault(function, functools.lru_cache(entries)(function))
    return cached
