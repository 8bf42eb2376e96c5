"""Which inputs of a traced program each of its results depends on."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

from .internals import Equation, Program
from .interpreter import Rules, interpret


class _Dependence(Rules[int]):
    """A value is the set of inputs that it depends on, as bits."""

    def constant(self, value: Any, aval: Any) -> int:
        return 0

    def apply(self, equation: Equation, args: list[int], in_model: bool) -> list[int]:
        return [functools.reduce(operator.or_, args, 0)] * len(equation.outvars)


def dependence(program: Program, marks: Sequence[int]) -> list[int]:
    """Give each result's bits, from those of the inputs."""
    return interpret(program, _Dependence(), marks)
