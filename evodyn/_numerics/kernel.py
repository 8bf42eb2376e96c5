"""Compilation, and small helpers for pytrees inside compiled code."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

T = TypeVar("T")


_ARRAYS = (jax.Array, np.ndarray, np.generic)
_disk: Any = None


class Slot(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


def use_disk_cache(cache: Any) -> None:
    global _disk
    _disk = cache


@functools.cache
def compiler_options(quick: bool = False) -> dict[str, Any] | None:
    """For the CPU, as far as this version of XLA knows them.

    `quick` takes a quarter off the time to compile, which is most of a single analysis.
    """
    wanted: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        # One call to that library stops XLA from compiling the loop around it as a whole.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    if quick:
        wanted |= {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    if jax.default_backend() != "cpu":
        return None
    for name, value in list(wanted.items()):
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            del wanted[name]
    return wanted


def signature(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """All that a compiled program depends on: the structure, and the arrays' shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(Slot(v.shape, v.dtype) if isinstance(v, _ARRAYS) else v for v in leaves)


def by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function's result for each signature. It is given shapes in place of arrays."""

    @functools.lru_cache(maxsize=256)
    def remembered(structure: Any, leaves: tuple[Any, ...]) -> Any:
        shapes = [jax.ShapeDtypeStruct(*v) if isinstance(v, Slot) else v for v in leaves]
        return function(*structure.unflatten(shapes))

    return functools.wraps(function)(lambda *args: remembered(*signature(args)))


def kernel(function: Callable[..., Any], quick: bool = True) -> Callable[..., Any]:
    """Compile a function. Arrays are traced; anything else is part of the compiled program.

    Outside jit the results are NumPy arrays, because every slice of a JAX array is compiled too.
    """
    nested = eqx.filter_jit(function)

    @by_shape
    def program(*args: Any) -> tuple[Any, Any, list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        shapes = [leaf for leaf in leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
        skeleton = []

        def flat(*arrays: Array) -> list[Any]:
            given = iter(arrays)
            filled = [next(given) if isinstance(v, jax.ShapeDtypeStruct) else v for v in leaves]
            out = function(*jax.tree.unflatten(structure, filled))
            skeleton.append(jax.tree.map(lambda v: ... if isinstance(v, _ARRAYS) else v, out))
            return [leaf for leaf in jax.tree.leaves(out) if isinstance(leaf, _ARRAYS)]

        flat.__name__ = function.__name__

        def traced() -> tuple[Any, Any]:
            jitted = jax.jit(flat, compiler_options=compiler_options(quick))
            stage = jitted.trace(*shapes)
            return jitted if _disk is None else stage.lower().compile(), skeleton[0]

        if _disk is None:
            executable, outline = traced()
        else:
            name = f"{function.__module__} {function.__qualname__} {structure} {leaves}"
            executable, outline = _disk.fetch(re.sub(r" at 0x[0-9a-f]+", "", name), traced)
        return executable, *jax.tree.flatten(outline)[::-1]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if under_trace():
            return nested(*args)
        executable, structure, leaves = program(*args)
        results = iter(executable(*[v for v in jax.tree.leaves(args) if isinstance(v, _ARRAYS)]))
        return structure.unflatten([np.asarray(next(results)) if v is ... else v for v in leaves])

    return call


def wide_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel over large arrays, which repays the full optimiser."""
    return kernel(function, quick=False)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_trace() -> bool:
    """Whether the caller is inside jit, vmap or grad, even with arguments that are not traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def choose(condition: Any, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def first_true(cases: list[tuple[Any, Any]], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, dtype=int)
    for holds, value in reversed(cases):
        code = jnp.where(holds, jnp.asarray(value, dtype=int), code)
    return code


def join(parts: list[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


def largest(values: Array) -> Array:
    """The largest magnitude, with NaN counted as infinite: XLA's max may skip a NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), initial=0.0)


def value_and_jacobian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(at)
    return value, jacobian
