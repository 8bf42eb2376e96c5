"""Marks on a traced program that tell the user's own operations from the library's."""

import contextlib
from typing import Any

import jax

_MODEL, _SMOOTH, _ABSENT = "evodyn_model", "evodyn_smooth", "evodyn_absent"


def model_scope() -> contextlib.AbstractContextManager[Any]:
    return jax.named_scope(_MODEL)


def smooth_scope() -> contextlib.AbstractContextManager[Any]:
    """For a function that a model calls, whose switches change only how a value is computed."""
    return jax.named_scope(_SMOOTH)


def absent_scope() -> contextlib.AbstractContextManager[Any]:
    """For zeros that mean no effect: a rare mutant's density, and the residents' tangents."""
    return jax.named_scope(_ABSENT)


def makes_absent(equation: Any) -> bool:
    return _ABSENT in str(equation.source_info.name_stack)


def in_model(equation: Any, within: bool) -> bool:
    """Whether an operation is the user's own. `within` says so of the call that holds it."""
    names = str(equation.source_info.name_stack)
    return (
        within
        if _MODEL not in names and _SMOOTH not in names
        else (names.rfind(_MODEL) > names.rfind(_SMOOTH))
    )
