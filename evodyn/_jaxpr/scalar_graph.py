"""A graph of scalar operations, which merges repeats and folds constants.

A product with zero stays, since NaN or infinity times zero is NaN. Only the zero called `absent`
takes its terms away, as a symbolic zero does in differentiation.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Function
from .internals import ORDERINGS

_FOLDED: dict[str, Function] = {"max": np.maximum, "min": np.minimum, "abs": np.abs}
_FOLDED |= {k: getattr(operator, k) for k in ("add", "sub", "mul", "neg", *ORDERINGS, "eq", "ne")}
_COMMUTING = ("add", "mul", "and", "or", "max", "min", "eq", "ne")


@dataclasses.dataclass(eq=False)
class Node:
    """A scalar; or an array too large to spell out, or the results of a call that is kept whole."""

    number: int
    name: str
    dtype: Any
    varies: bool  # from one pass of the loop to the next
    emit: Callable[..., Any] | None = None
    args: Sequence["Node"] = ()
    value: Any = None  # of a constant

    def equals(self, value: float) -> bool:
        return self.value is not None and bool(self.value == value)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}
        zero = np.float64(0)
        self.absent = self._add(Node(0, "constant", zero.dtype, False, lambda: zero, (), zero))

    def input(self, dtype: Any, varies: bool) -> Node:
        return self._add(Node(len(self.nodes), "input", dtype, varies))

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)[()]
        key = ("constant", str(dtype), value.tobytes())
        if key not in self._known:
            node = Node(len(self.nodes), "constant", dtype, False, lambda: value, (), value)
            self._known[key] = self._add(node)
        return self._known[key]

    def apply(self, name: str, detail: Any, dtype: Any, emit: Function, args: list[Node]) -> Node:
        """Add an operation. `detail` is whatever else tells two of this name apart."""
        if simpler := self._simplified(name, dtype, args):
            return simpler
        numbers = [arg.number for arg in args]
        key = (name, detail, str(dtype), *(sorted(numbers) if name in _COMMUTING else numbers))
        if key not in self._known:
            varies = any(arg.varies for arg in args)
            self._known[key] = self._add(Node(len(self.nodes), name, dtype, varies, emit, args))
        return self._known[key]

    def _add(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def _simplified(self, name: str, dtype: Any, args: Sequence[Node]) -> Node | None:
        if self.absent in args and self._vanishes(name, dtype, args):
            return self.absent
        constant = bool(args) and all(arg.value is not None for arg in args)
        if constant and name in _FOLDED:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[name](*[arg.value for arg in args]), dtype)
        if name == "convert_element_type" and (constant or args[0].dtype == dtype):
            return self.constant(args[0].value, dtype) if constant else args[0]
        if name == "select_n" and (args[0].value is not None or len(set(args[1:])) == 1):
            return args[1 + int(args[0].value or 0)]
        if name == "neg" and args[0].name == "neg":
            return args[0].args[0]
        if name in ("add", "mul") or (name in ("and", "or") and dtype == np.bool_):
            neutral = name in ("mul", "and")
            for one, other in (args, args[::-1]):
                if one.equals(neutral):
                    return other
                if dtype == np.bool_ and one.equals(not neutral):
                    return one
        if name in ("sub", "div") and args[1].equals(name == "div"):
            return args[0]
        return None

    def _vanishes(self, name: str, dtype: Any, args: Sequence[Node]) -> bool:
        """Say whether an operation on what is absent is absent too."""
        if name in ("add", "sub", "neg", "select_n", "convert_element_type"):
            terms = args[1:] if name == "select_n" else args
            return dtype == np.float64 and all(term.equals(0) for term in terms)
        if name == "div":
            return not args[1].equals(0)
        return name == "mul"

    def needed(self, wanted: Sequence[Node]) -> list[Node]:
        """List what these nodes depend on, in order."""
        numbers = {node.number for node in wanted}
        for node in reversed(self.nodes):
            if node.number in numbers:
                numbers.update(arg.number for arg in node.args)
        return [node for node in self.nodes if node.number in numbers]

    def evaluate(
        self, wanted: list[Node], values: dict[int, Any], only_fixed: bool = False
    ) -> None:
        """Emit what `wanted` depends on into `values`, which holds the inputs."""
        for node in self.needed(wanted):
            if node.number not in values and not (only_fixed and node.varies):
                assert node.emit is not None
                values[node.number] = node.emit(*[values[arg.number] for arg in node.args])
