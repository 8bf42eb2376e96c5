"""Rewriting a loop over tiny arrays as a loop over scalars.

Under vmap, arrays of one or two morphs put a short axis innermost, which XLA cannot vectorise.
As scalars, every operation becomes one pass over the batch. On the way, the terms of a mutant at
density zero vanish, the model's repeated evaluations merge, and whatever depends only on the
parameters leaves the loop. An operation that is not known here is kept as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from . import _vector_math
from ._graph import Graph, Node

T = TypeVar("T")
_MAX_SIZE = 64  # of an array that is spelt out
_MAX_NODES = 4000  # beyond this, compiling costs more than it saves

_ELEMENTWISE = frozenset(
    """abs add and atan atan2 ceil clamp convert_element_type cos cosh digamma div eq erf erfc exp
    exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh
    xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_FAST = {"log": _vector_math.log, "log1p": _vector_math.log1p, "pow": _vector_math.power}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")


def _broadcast(
    a: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    cuts: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[cuts]


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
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


def _small(aval: Any) -> bool:
    return math.prod(aval.shape) <= _MAX_SIZE and not jax.dtypes.issubdtype(
        aval.dtype, jax.dtypes.extended
    )


def _filled(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Node]) -> np.ndarray:
    array = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        array[index] = entry(index)
    return array


class Translator:
    """Turns a jaxpr into a graph. A value is an array of scalar nodes, or a single node."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.outside: dict[int, Any] = {}  # the values of inputs that do not vary

    def known(self, value: Any, aval: Any) -> Any:
        if _small(aval) and not isinstance(value, jax.core.Tracer):
            value = np.asarray(value)
            return _filled(aval.shape, lambda index: self.graph.constant(value[index], aval.dtype))
        node = self.graph.input(aval.dtype, varies=False)
        self.outside[node.number] = value
        return self._spelt_out(node, aval)

    def run(self, closed: Any, args: list[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        values = {v: self.known(c, v.aval) for v, c in constants} | dict(
            zip(jaxpr.invars, args, strict=True)
        )

        def read(v: Any) -> Any:
            return self.known(v.val, v.aval) if hasattr(v, "val") else values[v]

        for equation in jaxpr.eqns:
            out = self._equation(equation, [read(v) for v in equation.invars])
            values.update(
                zip(equation.outvars, out if isinstance(out, list) else [out], strict=True)
            )
        return [read(v) for v in jaxpr.outvars]

    def _equation(self, equation: Any, args: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], args)
        if not all(_small(v.aval) for v in [*equation.invars, *equation.outvars]):
            return self._kept_whole(equation, args)
        aval = equation.outvars[0].aval
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](*args, **params)
        if name == "add_any":
            return _filled(aval.shape, lambda i: self._binary("add", args[0][i], args[1][i]))
        if name in _ELEMENTWISE:
            emit: Any = functools.partial(equation.primitive.bind, **params)
            if name in _FAST and all(v.aval.dtype == np.float64 for v in equation.invars):
                emit = _FAST[name] if jax.default_backend() == "cpu" else emit
            detail = str(params.get("y", params.get("rounding_method")))
            args = [np.broadcast_to(a, aval.shape) for a in args]
            return _filled(
                aval.shape,
                lambda i: self.graph.apply(name, detail, aval.dtype, emit, [a[i] for a in args]),
            )
        if name == "iota":
            return _filled(
                aval.shape, lambda i: self.graph.constant(i[params["dimension"]], aval.dtype)
            )
        if (operation := _REDUCTIONS.get(name.removeprefix("reduce_"))) and name.startswith(
            "reduce_"
        ):
            if not args[0].size and operation == "and":
                return _filled(aval.shape, lambda _: self.graph.constant(True, aval.dtype))
            if args[0].size:
                moved = np.moveaxis(args[0], params["axes"], range(-len(params["axes"]), 0))
                return _filled(
                    aval.shape, lambda i: self._fold(operation, moved[(*i, ...)].ravel())
                )
        if name == "dot_general" and all(
            a.size and v.aval.dtype == aval.dtype
            for a, v in zip(args, equation.invars, strict=True)
        ):
            return self._dot(args, params["dimension_numbers"], aval)
        if name == "pad" and not any(
            low < 0 or high < 0 or gap for low, high, gap in params["padding_config"]
        ):
            padded = _filled(aval.shape, lambda _: args[1][()])
            padded[
                tuple(
                    slice(low, low + size)
                    for (low, _, _), size in zip(
                        params["padding_config"], args[0].shape, strict=True
                    )
                )
            ] = args[0]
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
            sizes = [
                math.prod(array.shape[axis] for axis in axes) for axes in (shared, free, summed)
            ]
            arranged.append(array.transpose(*shared, *free, *summed).reshape(sizes))
        left, right = arranged

        def entry(index: tuple[int, ...]) -> Node:
            pairs = zip(left[index[:2]], right[index[0], index[2]], strict=True)
            return self._fold("add", [self._binary("mul", a, b) for a, b in pairs])

        return _filled((*left.shape[:2], right.shape[1]), entry).reshape(aval.shape)

    def _kept_whole(self, equation: Any, args: list[Any]) -> list[Any]:
        inputs = [self.packed(a, v.aval) for a, v in zip(args, equation.invars, strict=True)]

        def emit(*values: Any) -> Any:
            return _bind(equation, values)

        call = self.graph.apply(
            "whole", (equation.primitive.name, _identity(equation.params)), None, emit, inputs
        )
        results = [
            self.graph.apply("result", k, v.aval.dtype, lambda out, k=k: out[k], [call])
            for k, v in enumerate(equation.outvars)
        ]
        return [
            self._spelt_out(node, v.aval) for node, v in zip(results, equation.outvars, strict=True)
        ]

    def _spelt_out(self, node: Node, aval: Any) -> Any:
        if not _small(aval):
            return node

        def entry(index: tuple[int, ...]) -> Node:
            return (
                self.graph.apply("entry", index, aval.dtype, lambda a: a[index], [node])
                if index
                else node
            )

        return _filled(aval.shape, entry)

    def packed(self, value: Any, aval: Any) -> Node:
        if isinstance(value, Node) or not aval.shape:
            return value if isinstance(value, Node) else value[()]

        def stack(*scalars: Any) -> Any:
            return jnp.array(scalars, dtype=aval.dtype).reshape(aval.shape)

        return self.graph.apply("pack", aval.shape, aval.dtype, stack, list(value.ravel()))


def _identity(params: dict[str, Any]) -> tuple[Any, ...]:
    """Equal for two calls of the same loop or function, which JAX traces once."""
    return tuple(
        id(v) if hasattr(v, "eqns") or isinstance(v, tuple) else str(v) for v in params.values()
    )


def _bind(equation: Any, values: tuple[Any, ...]) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    out = equation.primitive.bind(*functions, *values, **params)
    return list(out) if equation.primitive.multiple_results else [out]


def scalar_loop(first: Any, last: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`jax.lax.fori_loop`, for use under vmap."""
    leaves, tree = jax.tree.flatten(start)
    program = jax.make_jaxpr(body)(first, start)
    if program.effects or not all(_small(aval) for aval in program.in_avals):
        return jax.lax.fori_loop(first, last, body, start)
    translator = Translator()
    graph = translator.graph

    def varying(aval: Any) -> np.ndarray:
        return _filled(aval.shape, lambda _: graph.input(aval.dtype, varies=True))

    inputs = [varying(aval) for aval in program.in_avals]
    outputs = [node for array in translator.run(program, inputs) for node in array.ravel()]
    if len(graph.nodes) > _MAX_NODES:
        return jax.lax.fori_loop(first, last, body, start)
    graph.evaluate(outputs, translator.outside, only_fixed=True)
    numbers = [node.number for array in inputs for node in array.ravel()]

    def scalar_body(k: Any, scalars: list[Any]) -> list[Any]:
        values = translator.outside | dict(zip(numbers, [k, *scalars], strict=True))
        graph.evaluate(outputs, values)
        return [values[node.number] for node in outputs]

    scalars = [leaf[index] for leaf in leaves for index in np.ndindex(leaf.shape)]
    end = iter(jax.lax.fori_loop(first, last, scalar_body, scalars))
    arrays = [
        jnp.array([next(end) for _ in range(v.size)], dtype=v.dtype).reshape(v.shape)
        for v in leaves
    ]
    return jax.tree.unflatten(tree, arrays)
