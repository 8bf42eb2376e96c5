"""A loop rewritten into scalars, for use under vmap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jaxpr.interpreter import interpret
from .._jaxpr.scalar_graph import Node
from .._jaxpr.scalars import Translator, filled, is_small
from .._types import Array, Function, Params, T
from . import vector_math
from .fusion import kept, worth_keeping

_MAX_NODES = 4000  # beyond this, compiling costs more than it saves
_FAST: Params = {"log": vector_math.log, "log1p": vector_math.log1p, "pow": vector_math.power}


def scalar_loop(first: Any, last: Any, body: Callable[[Any, T], T], start: T) -> T:
    """Run a `fori_loop` in scalars. Whatever depends only on the parameters leaves the loop."""
    if (step := _in_scalars(body, first, start, limit=_MAX_NODES)) is None:
        return jax.lax.fori_loop(first, last, body, start)
    end = jax.lax.fori_loop(first, last, lambda k, scalars: step([k, *scalars]), _scalars(start))
    return _arrays(end, start)


def scalar_while(goes_on: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Run a `while_loop` in scalars. The caller has seen to it that the body is small."""
    if (step := _in_scalars(body, start, limit=np.inf)) is None:
        return jax.lax.while_loop(goes_on, body, start)
    end = jax.lax.while_loop(lambda v: goes_on(_arrays(v, start)), step, _scalars(start))
    return _arrays(end, start)


def _in_scalars(body: Function, *arguments: Any, limit: float) -> Function | None:
    program = jax.make_jaxpr(body)(*arguments)
    if program.effects or not all(map(is_small, program.in_avals)):
        return None
    translator = Translator()
    graph = translator.graph

    def varying(aval: Any) -> np.ndarray:
        return filled(aval.shape, lambda _: graph.input(aval.dtype, varies=True))

    inputs = [varying(aval) for aval in program.in_avals]
    outputs = [node for array in interpret(program, translator, inputs) for node in array.ravel()]
    if len(graph.needed(outputs)) > limit:
        return None
    if jax.default_backend() == "cpu":
        _tune_for_cpu(translator, outputs)
    graph.evaluate(outputs, translator.outside, only_fixed=True)
    numbers = [node.number for array in inputs for node in array.ravel()]

    def step(scalars: list[Array]) -> list[Array]:
        values = translator.outside | dict(zip(numbers, scalars, strict=True))
        graph.evaluate(outputs, values)
        return [values[node.number] for node in outputs]

    return step


def _tune_for_cpu(translator: Translator, outputs: list[Node]) -> None:
    # The quick 2**3 may fall just short of 8, which is rounding error unless it meets a floor.
    exact = translator.users if translator.has_jumps else set()
    for node in (nodes := translator.graph.needed(outputs)):
        quick = node.varies and node.name in _FAST and node not in exact
        if quick and all(arg.dtype == np.float64 for arg in node.args):
            node.emit = _FAST[node.name]
    # Keeping a value shortens what later ones would repeat, so a second look drops some of those.
    for node in worth_keeping(nodes, outputs, worth_keeping(nodes, outputs, set())):
        node.emit = lambda *args, emit=node.emit: kept(emit(*args))


def _scalars(tree: Any) -> list[Array]:
    return [leaf[index] for leaf in jax.tree.leaves(tree) for index in np.ndindex(leaf.shape)]


def _arrays(scalars: list[Array], like: T) -> T:
    given = iter(scalars)

    def array(like: Array) -> Array:
        entries = [next(given) for _ in range(like.size)]
        return jnp.array(entries, dtype=like.dtype).reshape(like.shape)

    return jax.tree.map(array, like)
