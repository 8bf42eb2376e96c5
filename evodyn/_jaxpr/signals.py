"""The values inside a function that depend on time but not on the state.

A pulse is plain in these, whatever the state that it acts on. One that is too narrow to be sampled
still shows in what it is made of: the two comparisons of a window, or the square in a bell curve.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from .internals import REARRANGEMENTS, Equation, Program, bind, is_real, name_of, subprograms
from .interpreter import Rules, interpret

TIME, STATE = 1, 2  # marks of inputs; the caller may use higher bits
_SPELT_OUT = 16  # a larger array counts by the sum of its entries
# With one operand that depends on time, these make no new feature.
_PLAIN = REARRANGEMENTS | {"add", "add_any", "and", "convert_element_type", "dot_general", "mul"}
_PLAIN |= {"neg", "not", "or", "pad", "reduce_sum", "sub"}


class Signal(NamedTuple):
    values: Array  # None unless the inputs were given
    marks: int  # of all the inputs that it depends on


class _Signals(Rules[Signal]):
    def __init__(self, compute: bool) -> None:
        self.compute = compute
        self.found: list[Signal] = []

    def constant(self, value: Any, aval: Any) -> Signal:
        return Signal(value, 0)

    def enters(self, equation: Equation, args: list[Signal]) -> bool:
        return any(arg.marks & TIME for arg in args)

    def apply(self, equation: Equation, args: list[Signal], in_model: bool) -> list[Signal]:
        marks = functools.reduce(operator.or_, [arg.marks for arg in args], 0)
        values = [None] * len(equation.outvars)
        if self.compute:
            values = bind(equation, [arg.values for arg in args])
        if _makes_features(equation, args, marks):
            kept = [v for v, out in zip(values, equation.outvars, strict=True) if _is_number(out)]
            self.found += [Signal(_few(v) if self.compute else None, marks) for v in kept]
        return [Signal(v, marks) for v in values]


def signals(program: Program, marks: Sequence[int], inputs: Sequence[Array] | None) -> list[Signal]:
    """List a program's signals. Without `inputs`, only their marks are found."""
    rules = _Signals(inputs is not None)
    interpret(program, rules, list(map(Signal, inputs or [None] * len(marks), marks)))
    return rules.found


def _makes_features(equation: Any, args: list[Signal], marks: int) -> bool:
    name, timed = name_of(equation), [bool(arg.marks & TIME) for arg in args]
    if marks & STATE:  # a loop is not looked into, so its results must stand in
        return any(timed) and bool(subprograms(equation))
    converts = name == "convert_element_type"
    rounds = converts and is_real(equation.invars[0]) > is_real(equation.outvars[0])
    plain = (name in _PLAIN and not rounds) or (name == "div" and not timed[1])
    return sum(timed) > plain


def _is_number(v: Any) -> bool:
    dtype = getattr(v.aval, "dtype", complex)
    unordered = jax.dtypes.extended, np.complexfloating
    return not any(jax.dtypes.issubdtype(dtype, kind) for kind in unordered)


def _few(values: Array) -> Array:
    values = jnp.ravel(values).astype(float)
    return values if len(values) <= _SPELT_OUT else values.sum(keepdims=True)
