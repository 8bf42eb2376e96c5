"""The one loop over a traced program. A set of rules says what its values are."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from . import internals
from .internals import PLAIN_CALLS, WHILE, Equation, Program, jaxpr_of, name_of, subprograms
from .scopes import is_in_model

V = TypeVar("V")
_LOOP_PASSES = 50  # assumed of a loop whose length is not known
_CALLS = PLAIN_CALLS | internals.CALLS_WITH_DERIVATIVE


class Rules(abc.ABC, Generic[V]):
    """What `interpret` makes of constants and equations."""

    @abc.abstractmethod
    def constant(self, value: Any, aval: Any) -> V:
        """Turn a constant of the program into a value."""

    @abc.abstractmethod
    def apply(self, equation: Equation, args: list[V], in_model: bool) -> list[V]:
        """Give the results of an equation. `in_model` says whether the user wrote it."""

    def enters(self, equation: Equation, args: list[V]) -> bool:
        """Say whether to interpret the inside of a call, or to hand all of it to `apply`."""
        return True


def interpret(
    program: Program, rules: Rules[V], args: Sequence[V], within: bool = False
) -> list[V]:
    """Run a program under some rules. `within` says that it is called from the user's code."""
    jaxpr = jaxpr_of(program)
    constants = zip(jaxpr.constvars, internals.constants_of(program), strict=True)
    values = {v: rules.constant(value, v.aval) for v, value in constants}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(v: internals.Variable) -> V:
        return rules.constant(v.val, v.aval) if internals.is_literal(v) else values[v]

    for equation in jaxpr.eqns:
        given, in_model = [read(v) for v in equation.invars], is_in_model(equation, within)
        if name_of(equation) in _CALLS and rules.enters(equation, given):
            results = interpret(subprograms(equation)[0], rules, given, in_model)
        else:
            results = rules.apply(equation, given, in_model)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(v) for v in jaxpr.outvars]


def states_its_derivative(equation: Equation) -> bool:
    """Say whether a call has a derivative rule that its inside would not reproduce."""
    custom = name_of(equation) in internals.CALLS_WITH_DERIVATIVE
    return custom and internals.function_called(equation) not in internals.KINKED_WITH_DERIVATIVE


def all_equations(program: Program, passes: int = 1) -> Iterator[tuple[Equation, int]]:
    """Yield the equations at every depth, each with about how often it runs."""
    for equation in jaxpr_of(program).eqns:
        yield equation, passes
        repeats = equation.params.get("length", _LOOP_PASSES if name_of(equation) == WHILE else 1)
        for inner in subprograms(equation):
            yield from all_equations(inner, passes * repeats)


def _sizes(equation: Equation) -> list[int]:
    return [math.prod(v.aval.shape) for v in equation.outvars]


def work(program: Program) -> int:
    """Count roughly how many values a program computes."""
    return sum(k * sum(_sizes(e)) for e, k in all_equations(program) if not subprograms(e))


def largest_array(program: Program) -> int:
    """Count the values in the largest array that a program makes."""
    return max((size for e, _ in all_equations(program) for size in _sizes(e)), default=0)


def call_key(equation: Equation) -> tuple[Any, ...]:
    """Give a key that two calls of one function share, even if each was traced by itself."""
    return equation.primitive, _key(tuple(equation.params.values()))


def _key(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return value
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if not internals.is_program(value):
        return id(value)
    numbering, inputs = _Numbering(), jaxpr_of(value).invars
    results = interpret(value, numbering, [(k, v.aval) for k, v in enumerate(inputs)])
    return *numbering.steps, tuple(results)


class _Numbering(Rules[Any]):
    """A value is the step that made it, so that equal programs have equal steps."""

    def __init__(self) -> None:
        self.steps: list[Any] = []

    def constant(self, value: Any, aval: Any) -> Any:
        plain = not aval.shape and not isinstance(value, jax.Array)
        return np.asarray(value).tobytes() if plain else (id(value),), aval

    def apply(self, equation: Equation, args: list[Any], in_model: bool) -> list[Any]:
        self.steps.append((call_key(equation), tuple(args)))
        return [(len(self.steps), k, v.aval) for k, v in enumerate(equation.outvars)]
