"""Rewriting operations on tiny arrays as operations on scalars.

Under vmap, arrays of one or two morphs put a short axis innermost, which XLA cannot vectorise.
As scalars, every operation becomes one pass over the batch. An operation that is not known here is
kept as it is. A result may differ by rounding error, and in nothing else.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from . import internals
from .internals import ELEMENTWISE, IOTA, JUMPS, LINEAR, REARRANGEMENTS, REDUCTIONS, Tracer, name_of
from .interpreter import Rules, call_key
from .scalar_graph import Graph, Node
from .scopes import makes_absent

_MAX_SIZE = 64  # of an array that is spelt out


def _broadcast(a: Array, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> Array:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    cuts: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[cuts]


_REARRANGE: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *a, dimension: np.concatenate(a, dimension),
    "copy": lambda a: a,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *a, axis: np.stack(a, axis),
    "stop_gradient": lambda a: a,
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: [np.moveaxis(a, axis, 0)[k, ...] for k in range(a.shape[axis])],
}


def is_small(aval: Any) -> bool:
    is_plain = not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return math.prod(aval.shape) <= _MAX_SIZE and is_plain


def filled(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Node]) -> np.ndarray:
    array = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        array[index] = entry(index)
    return array


class Translator(Rules[Any]):
    """Turns a jaxpr into a graph. A value is an array of scalar nodes, or a single node."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.outside: dict[int, Any] = {}  # the values of inputs that do not vary
        self.users: set[Node] = set()  # the operations that the user wrote
        self.has_jumps = False  # whether any of those could turn a rounding error into a step

    def constant(self, value: Any, aval: Any) -> Any:
        if is_small(aval) and not isinstance(value, Tracer):
            value = np.asarray(value)
            return filled(aval.shape, lambda index: self.graph.constant(value[index], aval.dtype))
        node = self.graph.input(aval.dtype, varies=False)
        self.outside[node.number] = value
        return self._spelt_out(node, aval)

    def apply(self, equation: internals.Equation, args: list[Any], in_model: bool) -> list[Any]:
        out = self._equation(equation, args)
        out = out if isinstance(out, list) else [out]
        made = [node for value in out for node in np.ravel(value) if in_model and node.varies]
        self.users.update(made if name_of(equation) not in REARRANGEMENTS else ())
        self.has_jumps |= bool(made) and _may_jump(equation)
        return out

    def _equation(self, equation: Any, args: list[Any]) -> Any:
        name, params = name_of(equation), equation.params
        avals = [v.aval for v in [*equation.invars, *equation.outvars]]
        if internals.subprograms(equation) or not equation.outvars:
            return self._kept_whole(equation, args)
        if not all(is_small(aval) and aval.size for aval in avals):
            if name in REARRANGEMENTS and all(map(is_small, avals)):
                return _REARRANGE[name](*args, **params)
            return self._kept_whole(equation, args)
        aval, reduction = equation.outvars[0].aval, REDUCTIONS.get(name)
        if name == "concatenate" and makes_absent(equation):
            joined = _REARRANGE[name](*args, **params)
            absent = self.graph.absent
            return filled(aval.shape, lambda i: absent if joined[i].equals(0) else joined[i])
        if name in REARRANGEMENTS:
            return _REARRANGE[name](*args, **params)
        if name == "add_any":
            return filled(aval.shape, lambda i: self._binary("add", args[0][i], args[1][i]))
        if name in ELEMENTWISE:
            emit = functools.partial(equation.primitive.bind, **params)
            detail = str(params.get("y", params.get("rounding_method")))
            args = [np.broadcast_to(a, aval.shape) for a in args]
            applied = functools.partial(self.graph.apply, name, detail, aval.dtype, emit)
            return filled(aval.shape, lambda i: applied([a[i] for a in args]))
        if name == IOTA:
            axis = params["dimension"]
            return filled(aval.shape, lambda i: self.graph.constant(i[axis], aval.dtype))
        if reduction:
            moved = np.moveaxis(args[0], params["axes"], range(-len(params["axes"]), 0))
            return filled(aval.shape, lambda i: self._fold(reduction, moved[(*i, ...)].ravel()))
        if name == "dot_general" and all(a.dtype == np.float64 for a in avals):
            return self._dot(args, params["dimension_numbers"], aval)
        if name == "pad":
            widths = params["padding_config"]
            if not any(low < 0 or high < 0 or gap for low, high, gap in widths):
                padded = filled(aval.shape, lambda _: args[1][()])
                spans = zip(widths, args[0].shape, strict=True)
                inner: Any = (*[slice(w[0], w[0] + size) for w, size in spans], ...)
                padded[inner] = args[0]
                return padded
        return self._kept_whole(equation, args)

    def _binary(self, name: str, a: Node, b: Node) -> Node:
        emit = getattr(jax.lax, f"bitwise_{name}" if name in ("and", "or") else name)
        return self.graph.apply(name, "None", a.dtype, emit, [a, b])

    def _fold(self, name: str, nodes: Any) -> Node:
        return functools.reduce(functools.partial(self._binary, name), nodes)

    def _dot(self, args: list[np.ndarray], dimensions: Any, aval: Any) -> np.ndarray:
        arranged = []
        for array, summed, shared in zip(args, *dimensions, strict=True):
            free = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
            sizes = [math.prod(array.shape[k] for k in axes) for axes in (shared, free, summed)]
            arranged.append(array.transpose(*shared, *free, *summed).reshape(sizes))
        left, right = arranged

        def entry(index: tuple[int, ...]) -> Node:
            pairs = zip(left[index[:2]], right[index[0], index[2]], strict=True)
            return self._fold("add", [self._binary("mul", a, b) for a, b in pairs])

        return filled((*left.shape[:2], right.shape[1]), entry).reshape(aval.shape)

    def _kept_whole(self, equation: Any, args: list[Any]) -> list[Any]:
        inputs = [self.packed(a, v.aval) for a, v in zip(args, equation.invars, strict=True)]

        def emit(*values: Any) -> Any:
            return internals.bind(equation, values)

        call = self.graph.apply("whole", call_key(equation), None, emit, inputs)
        avals = [v.aval for v in equation.outvars]
        results = [
            self.graph.apply("result", k, aval.dtype, operator.itemgetter(k), [call])
            for k, aval in enumerate(avals)
        ]
        return list(map(self._spelt_out, results, avals))

    def _spelt_out(self, node: Node, aval: Any) -> Any:
        if not is_small(aval):
            return node

        def entry(index: tuple[int, ...]) -> Node:
            emit = operator.itemgetter(index)
            return self.graph.apply("entry", index, aval.dtype, emit, [node]) if index else node

        return filled(aval.shape, entry)

    def packed(self, value: Any, aval: Any) -> Node:
        if isinstance(value, Node) or not aval.shape:
            return value if isinstance(value, Node) else value[()]

        def stack(*scalars: Any) -> Any:
            return jnp.array(scalars, dtype=aval.dtype).reshape(aval.shape)

        return self.graph.apply("pack", aval.shape, aval.dtype, stack, list(value.ravel()))


def _may_jump(equation: Any) -> bool:
    name, floats = name_of(equation), [v.aval.dtype == np.float64 for v in equation.invars]
    if name == "convert_element_type":
        return floats[0] and equation.outvars[0].aval.dtype != np.float64
    continuous = (*ELEMENTWISE, *REDUCTIONS, *REARRANGEMENTS, *LINEAR)
    return any(floats) and (name in JUMPS or name not in continuous)
