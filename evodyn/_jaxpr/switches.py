"""Finding the switches in a traced function: `minimum`, `abs`, `where`, `clip` and their kin."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .scopes import in_model

_SWITCHES = frozenset(
    """abs argmax argmin ceil clamp cummax cummin eq floor ge gt le lt lt_to max min ne reduce_max
    reduce_min rem round sign sort""".split()  # noqa: SIM905
)


def called(equation: Any) -> Any:
    """The program of a plain call. A function with a derivative rule of its own is left alone."""
    name = equation.primitive.name
    if name in ("jit", "pjit", "closed_call"):
        return equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    if name == "custom_jvp_call":
        program = equation.params["call_jaxpr"]
        return program if program.jaxpr.debug_info.func_name in ("relu", "relu6") else None
    return None


def reaching_switches(closed: Any, marks: Sequence[int], within: bool = False) -> set[int]:
    """Given bits for each input of a program, the sets of them that meet at some switch."""
    return _trace_marks(closed, marks, within)[1]


def _trace_marks(closed: Any, marks: Sequence[int], within: bool) -> tuple[list[int], set[int]]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known, found = dict(zip(jaxpr.invars, marks, strict=True)), set()

    def read(v: Any) -> int:
        return 0 if hasattr(v, "val") else known.get(v, 0)

    for equation in jaxpr.eqns:
        name, users = equation.primitive.name, in_model(equation, within)
        given = [read(v) for v in equation.invars]
        union = functools.reduce(int.__or__, given, 0)
        results = [union] * len(equation.outvars)
        if union and (program := called(equation)) is not None:
            results, inner = _trace_marks(program, given, users)
            found |= inner
        elif union and name in ("scan", "while", "cond"):
            for program in jax.tree.leaves(list(equation.params.values())):
                if hasattr(program, "eqns"):
                    inputs = getattr(program, "jaxpr", program).invars
                    found |= _trace_marks(program, [union] * len(inputs), users)[1]
        elif union and users and name in _SWITCHES:
            found |= {union} if any(map(is_real, equation.invars)) else set()
        known.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars], found


def is_real(v: Any) -> bool:
    return jnp.issubdtype(v.aval.dtype, jnp.floating)
