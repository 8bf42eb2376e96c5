"""Noticing that something a model reads has been edited since it was compiled.

The model then gets a new identity, so that every verb compiles it afresh.
"""

import contextlib
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..._engine.caches import store_of
from .._definition import Definition
from ._references import references


@dataclasses.dataclass
class _Watch:
    seen: dict[str, str]
    own_doing: set[str] = dataclasses.field(default_factory=set)  # as a counter of calls is
    successor: Any = None

    def sees_an_edit(self, now: dict[str, str]) -> bool:
        own = tuple(f"{path}." for path in self.own_doing)
        return any(not f"{path}.".startswith(own) for path, _ in self.seen.items() ^ now.items())


_watches: weakref.WeakKeyDictionary[Any, _Watch] = weakref.WeakKeyDictionary()
_lock = threading.RLock()


def up_to_date(definition: Any) -> Any:
    """Give the definition itself, or its successor since the last edit."""
    with _lock:
        if (watch := _watches.get(definition)) is None:
            return definition
        if watch.successor is not None:
            watch.successor = up_to_date(watch.successor)
        elif watch.sees_an_edit(references(definition.functions)):
            watch.successor = definition.renewed()
            store_of(definition.family).clear()
        return watch.successor or definition


@contextlib.contextmanager
def tracing(definition: Any) -> Iterator[None]:
    """Watch a call of the user's code. What that changes itself is no edit."""
    with _lock:
        before = references(definition.functions)
        watch = _watches.setdefault(definition, _Watch(dict(before)))
        try:
            yield
        finally:
            after = references(definition.functions)
            watch.own_doing.update(path for path in before if before[path] != after.get(path))
            watch.seen.update((path, after[path]) for path in after.keys() - before.keys())


def traced_once(*static: int) -> Callable[..., Any]:
    """Keep the traces of a function whose first argument is a definition, with that definition.

    `static` counts from the second. JAX's own caches must not hold the first, or it would never go.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(definition: Definition, *args: Any) -> Any:
            def watched(*args: Any) -> Any:
                with tracing(definition):
                    return function(definition, *args)

            jit = functools.partial(jax.jit, watched, static_argnums=static, inline=True)
            return definition.once(function, jit)(*args)

        return call

    return decorate
