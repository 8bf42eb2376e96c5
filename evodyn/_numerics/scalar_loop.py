"""A loop rewritten into scalars, for use under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from . import vector_math
from .scalarise import Translator, filled, is_small

T = TypeVar("T")
_MAX_NODES = 4000  # beyond this, compiling costs more than it saves
_FAST: dict[str, Any] = {
    "log": vector_math.log,
    "log1p": vector_math.log1p,
    "pow": vector_math.power,
}


def scalar_loop(first: Any, last: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`jax.lax.fori_loop`. Whatever depends only on the parameters leaves the loop."""
    program = jax.make_jaxpr(body)(first, start)
    if program.effects or not all(map(is_small, program.in_avals)):
        return jax.lax.fori_loop(first, last, body, start)
    translator = Translator()
    graph = translator.graph

    def varying(aval: Any) -> np.ndarray:
        return filled(aval.shape, lambda _: graph.input(aval.dtype, varies=True))

    inputs = [varying(aval) for aval in program.in_avals]
    outputs = [node for array in translator.run(program, inputs) for node in array.ravel()]
    if len(graph.needed(outputs)) > _MAX_NODES:
        return jax.lax.fori_loop(first, last, body, start)
    # The quick 2**3 may fall just short of 8, which is rounding error unless it meets a floor.
    exact = translator.users if translator.has_jumps else set()
    for node in graph.nodes if jax.default_backend() == "cpu" else ():
        quick = node.varies and node.name in _FAST and node not in exact
        if quick and all(arg.dtype == np.float64 for arg in node.args):
            node.emit = _FAST[node.name]
    graph.evaluate(outputs, translator.outside, only_fixed=True)
    numbers = [node.number for array in inputs for node in array.ravel()]

    def scalar_body(k: Array, scalars: list[Array]) -> list[Array]:
        values = translator.outside | dict(zip(numbers, [k, *scalars], strict=True))
        graph.evaluate(outputs, values)
        return [values[node.number] for node in outputs]

    scalars = [leaf[index] for leaf in jax.tree.leaves(start) for index in np.ndindex(leaf.shape)]
    end = iter(jax.lax.fori_loop(first, last, scalar_body, scalars))

    def array(like: Array) -> Array:
        entries = [next(end) for _ in range(like.size)]
        return jnp.array(entries, dtype=like.dtype).reshape(like.shape)

    return jax.tree.map(array, start)
