"""Caches that last as long as the model whose compiled code they hold.

Each executable keeps memory maps, and Linux ends a process that has 65,530. So nothing global may
hold one. Models that share their functions are a *family*, and each of them holds its store.
"""

import collections
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Store(dict[Any, Any]):
    """A cache for each function. Unlike a dict, it can be referred to weakly."""


_stores: weakref.WeakValueDictionary[str, Store] = weakref.WeakValueDictionary()
# A result, or a model that JAX has rebuilt, holds no store, and must not compile at every call.
_recent: collections.deque[Store] = collections.deque(maxlen=3)
_lock = threading.Lock()


def store_of(family: str) -> Store:
    if (store := _stores.get(family)) is None:
        with _lock:
            store = _stores.setdefault(family, Store())
    if not (_recent and _recent[-1] is store):
        _recent.append(store)
    return store


def family_in(arguments: tuple[Any, ...]) -> str:
    """Find the family of the first argument that belongs to a model, if any does."""
    found = (family_in(v) if isinstance(v, tuple) else getattr(v, "_family", "") for v in arguments)
    return next(filter(None, found), "")


def cached_in(family: str, function: Callable[..., T], entries: int = 256) -> Callable[..., T]:
    """Give the version of a function that remembers its results in this family's store."""
    store = store_of(family)
    if (cached := store.get(function)) is None:
        cached = store.setdefault(function, functools.lru_cache(entries)(function))
    return cached
