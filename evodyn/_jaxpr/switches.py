"""Finding the switches in a traced function: `minimum`, `abs`, `where`, `clip` and their kin."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

from . import internals
from .internals import SWITCHES, Equation, Program, callback_of, is_jax_function, jaxpr_of, name_of
from .interpreter import Rules, interpret, states_its_derivative


def _is_smooth(equation: Equation) -> bool:
    """Recognise functions such as `logaddexp`, whose switches only keep them from overflowing."""
    return states_its_derivative(equation) and is_jax_function(equation)


class _Reach(Rules[int]):
    """A value is the set of inputs that it depends on, as bits."""

    def __init__(self) -> None:
        self.found: set[int] = set()

    def constant(self, value: Any, aval: Any) -> int:
        return 0

    def enters(self, equation: Equation, args: list[int]) -> bool:
        return any(args) and not _is_smooth(equation)

    def apply(self, equation: Equation, args: list[int], in_model: bool) -> list[int]:
        marks = functools.reduce(operator.or_, args, 0)
        if marks and not _is_smooth(equation):
            # In a loop or a branch, any input may reach any other.
            for program in internals.subprograms(equation):
                interpret(program, self, [marks] * len(jaxpr_of(program).invars), in_model)
            # What cannot be looked into is unknown, and so never smooth.
            may_switch = name_of(equation) in SWITCHES or callback_of(equation) is not None
            if in_model and may_switch and any(map(internals.is_real, equation.invars)):
                self.found.add(marks)
        return [marks] * len(equation.outvars)


def reaching_switches(program: Program, marks: Sequence[int]) -> set[int]:
    """Find the sets of inputs that meet at some switch, given bits for each input."""
    interpret(program, rules := _Reach(), marks)
    return rules.found
