"""Finding the switches in a traced function: `minimum`, `abs`, `where`, `clip` and their kin."""

import collections
import functools
import operator
from collections.abc import Sequence
from typing import Any

from . import internals
from .blurring import is_table
from .internals import SWITCHES, Equation, Program, callback_of, is_jax_function, jaxpr_of, name_of
from .interpreter import Rules, interpret, states_its_derivative
from .scopes import is_in_model


def _is_smooth(equation: Equation) -> bool:
    """Recognise functions such as `logaddexp`, whose switches only keep them from overflowing."""
    return states_its_derivative(equation) and is_jax_function(equation)


class _Reach(Rules[int]):
    """A value is the set of inputs that it depends on, as bits."""

    def __init__(self) -> None:
        self.found: set[int] = set()
        self.unread: set[int] = set()  # those of them that the rules of blurring may not know

    def constant(self, value: Any, aval: Any) -> int:
        return 0

    def enters(self, equation: Equation, args: list[int]) -> bool:
        return any(args) and not states_its_derivative(equation) and not is_table(equation)

    def apply(self, equation: Equation, args: list[int], in_model: bool) -> list[int]:
        marks = functools.reduce(operator.or_, args, 0)
        if marks and not _is_smooth(equation):
            # In a loop or a branch, any input may reach any other.
            inner = _Reach()
            for program in internals.subprograms(equation):
                interpret(program, inner, [marks] * len(jaxpr_of(program).invars), in_model)
            self.found |= inner.found
            if not is_table(equation):
                self.unread |= inner.unread if name_of(equation) == internals.SCAN else inner.found
            # What cannot be looked into is unknown, and so never smooth.
            may_switch = name_of(equation) in SWITCHES or callback_of(equation) is not None
            if in_model and may_switch and any(map(internals.is_real, equation.invars)):
                self.found.add(marks)
                self.unread |= set() if name_of(equation) in internals.EXTREMES else {marks}
        return [marks] * len(equation.outvars)


def reaching_switches(program: Program, marks: Sequence[int]) -> tuple[set[int], set[int]]:
    """Find the sets of inputs that meet at some switch, given bits for each input.

    Also give those that meet at one which is not a plain minimum, maximum or table.
    """
    interpret(program, rules := _Reach(), marks)
    return rules.found, rules.unread


def operations(program: Program, within: bool = False) -> collections.Counter[str]:
    """Count the user's operations on real numbers, but not the switches of a smooth function."""
    found: collections.Counter[str] = collections.Counter()
    for equation in jaxpr_of(program).eqns:
        if not any(map(internals.is_real, equation.invars)):
            continue
        smooth = name_of(equation) == internals.FORWARD_RULE and is_jax_function(equation)
        in_model = is_in_model(equation, within)
        found.update([name_of(equation)] * (in_model and not smooth))
        for inner in internals.subprograms(equation):
            for name, count in operations(inner, in_model).items():
                if not (smooth and name in SWITCHES | {internals.STOP_GRADIENT}):
                    found[name] += count * equation.params.get("length", 1)
    return found
