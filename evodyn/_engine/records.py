"""Frozen dataclasses that JAX can look into.

equinox has these, but importing it adds a tenth to the time of a first answer.
"""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of a compiled program, and not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Any hashable value, as an argument that is compiled in."""

    value: Any
