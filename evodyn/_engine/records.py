"""Frozen dataclasses that JAX can look into.

An equinox module would do, but makes a warm search for an ESS two fifths slower.
"""

import copy
import dataclasses
import pickle
import threading
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declare a field that is part of a compiled program, and not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Any hashable value, as an argument that is compiled in."""

    value: Any


_pickling = threading.local()


class PickledByValue:
    """An object that holds functions which pickle cannot name, such as lambdas and closures."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not getattr(_pickling, "active", False):
            import cloudpickle

            _pickling.active = True
            try:
                return pickle.loads, (cloudpickle.dumps(self, protocol),)
            except (pickle.PicklingError, TypeError):
                pass  # a function may read a lock or a file, and yet be found by its name
            finally:
                _pickling.active = False
        return object.__reduce_ex__(self, protocol)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: Any) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)
