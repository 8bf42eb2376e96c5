"""Marks on a traced program that tell the user's own operations from the library's."""

import contextlib
from typing import Any

import jax

from .internals import Equation, scopes_of

_MODEL, _SMOOTH, _ABSENT = "evodyn_model", "evodyn_smooth", "evodyn_absent"


def model_scope() -> contextlib.AbstractContextManager[Any]:
    return jax.named_scope(_MODEL)


def smooth_scope() -> contextlib.AbstractContextManager[Any]:
    """Mark a function that a model calls, whose switches change only how a value is computed."""
    return jax.named_scope(_SMOOTH)


def absent_scope() -> contextlib.AbstractContextManager[Any]:
    """Mark zeros that mean no effect: a rare mutant's density, and the residents' tangents."""
    return jax.named_scope(_ABSENT)


def makes_absent(equation: Any) -> bool:
    return _ABSENT in scopes_of(equation)


def is_in_model(equation: Equation, within: bool) -> bool:
    """Say whether an operation is the user's own. `within` says so of the call that holds it."""
    scopes = scopes_of(equation)
    model, smooth = scopes.rfind(_MODEL), scopes.rfind(_SMOOTH)
    return within if model == smooth else model > smooth
