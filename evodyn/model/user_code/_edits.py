"""Noticing that something a model reads has been edited since it was compiled.

The model then gets a new identity, so that every verb compiles it afresh.
"""

import contextlib
import dataclasses
import threading
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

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
    """The definition itself, or its successor since the last edit."""
    with _lock:
        if (watch := _watches.get(definition)) is None:
            return definition
        if watch.successor is not None:
            watch.successor = up_to_date(watch.successor)
        elif watch.sees_an_edit(references(definition.functions)):
            watch.successor = dataclasses.replace(definition, learnt={}, token=uuid.uuid4().hex)
        return watch.successor or definition


@contextlib.contextmanager
def tracing(definition: Any) -> Iterator[None]:
    """Around each call of the user's code. What that changes itself is no edit."""
    with _lock:
        before = references(definition.functions)
        watch = _watches.setdefault(definition, _Watch(dict(before)))
        try:
            yield
        finally:
            after = references(definition.functions)
            watch.own_doing.update(path for path in before if before[path] != after.get(path))
            watch.seen.update((path, after[path]) for path in after.keys() - before.keys())
