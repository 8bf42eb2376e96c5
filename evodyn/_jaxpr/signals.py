"""The values inside a function that depend on time but not on the state.

A pulse is plain in these, whatever the state that it acts on. One that is too narrow to be sampled
still shows in what it is made of: the two comparisons of a window, or the square in a bell curve.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._types import Array
from .interpreter import bind

TIME, STATE = 1, 2  # marks of inputs; the caller may use higher bits
_SPELT_OUT = 16  # a larger array counts by the sum of its entries
# With one operand that depends on time, these make no new feature.
_PLAIN = frozenset(
    """add add_any and broadcast_in_dim concatenate convert_element_type copy dot_general mul neg
    not or pad reduce_sum reshape slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


class Signal(NamedTuple):
    values: Array  # None unless the inputs were given
    marks: int  # of all the inputs that it depends on


def signals(program: Any, marks: Sequence[int], inputs: Sequence[Array] | None) -> list[Signal]:
    found: list[Signal] = []
    values = [None] * len(marks) if inputs is None else inputs
    _run(program, list(map(Signal, values, marks)), found, inputs is not None)
    return found


def _run(closed: Any, args: list[Signal], found: list[Signal], compute: bool) -> list[Signal]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [Signal(v, 0) for v in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + args, strict=True))

    def read(v: Any) -> Signal:
        return Signal(v.val, 0) if hasattr(v, "val") else known[v]

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        args = [read(v) for v in equation.invars]
        marks = functools.reduce(int.__or__, [arg.marks for arg in args], 0)
        if name in _CALLS and marks & TIME:
            out = _run(params.get("jaxpr") or params["call_jaxpr"], args, found, compute)
        else:
            values = bind(equation, [arg.values for arg in args]) if compute else equation.outvars
            out = [Signal(v if compute else None, marks) for v in values]
            if _makes_features(equation, args, marks):
                kept = [s for s, v in zip(out, equation.outvars, strict=True) if _is_number(v)]
                found += [Signal(_few(s.values) if compute else None, marks) for s in kept]
        known.update(zip(equation.outvars, out, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _makes_features(equation: Any, args: list[Signal], marks: int) -> bool:
    name, timed = equation.primitive.name, [bool(arg.marks & TIME) for arg in args]
    if marks & STATE:  # a loop is not looked into, so its results must stand in
        return any(timed) and name in ("scan", "while", "cond")
    rounds = name == "convert_element_type" and _is_real(equation.invars[0]) > _is_real(
        equation.outvars[0]
    )
    plain = (name in _PLAIN and not rounds) or (name == "div" and not timed[1])
    return sum(timed) > plain


def _is_real(v: Any) -> bool:
    return bool(jnp.issubdtype(v.aval.dtype, jnp.floating))


def _is_number(v: Any) -> bool:
    dtype = getattr(v.aval, "dtype", complex)
    return not jax.dtypes.issubdtype(dtype, jax.dtypes.extended) and not jnp.issubdtype(
        dtype, jnp.complexfloating
    )


def _few(values: Array) -> Array:
    values = jnp.ravel(values).astype(float)
    return values if len(values) <= _SPELT_OUT else values.sum(keepdims=True)
