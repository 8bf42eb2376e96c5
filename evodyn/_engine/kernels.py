"""Kernels: JAX functions of one point, compiled when first needed and called with lanes."""

import contextlib
import functools
import gc
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jaxpr.internals import CPU_OPTIONS, EMITTERS_OPTION, LEVEL_OPTION, outside_trace
from .._jaxpr.interpreter import work
from .._progress import doing
from .._types import Array, Function, T
from .caches import cached_in, family_in
from .lanes import ARRAYS, lane_count, one_lane, only_lane, under_trace, with_lanes
from .packing import Packing

_WIDEST = 2048  # lanes in one call
_VALUES_PER_CALL = 2**17  # in and out; more would leave the cache
_WORTH_OPTIMISING = 40_000  # values; below this, optimising takes longer than all calls together
_WORTH_A_THREAD = 1e-3  # seconds; waking one takes a tenth of this


class Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


def _shapes_of(arguments: Any, lanes: bool = False) -> tuple[Any, tuple[Any, ...], list[Array]]:
    """Split arguments into what is compiled in, with shapes in place of arrays, and the arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    end = -1 if lanes else None
    shapes = tuple([Shape(v.shape[:end], v.dtype) if isinstance(v, ARRAYS) else v for v in leaves])
    return structure, shapes, [v for v in leaves if isinstance(v, ARRAYS)]


def by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function's result for each set of shapes, which it gets in place of arrays."""

    def of_shapes(structure: Any, leaves: tuple[Any, ...]) -> Any:
        shapes = [jax.ShapeDtypeStruct(*v) if isinstance(v, Shape) else v for v in leaves]
        with outside_trace():
            return function(*structure.unflatten(shapes))

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return cached_in(family_in(args), of_shapes)(*_shapes_of(args)[:2])

    return call


def compile_lowered(lowered: Any, level: int, scalars: bool = False) -> Any:
    """Compile with as many of the CPU's options as this version of XLA knows."""
    # The older emitters compile in half the time, but can take minutes over a loop of scalars.
    options = CPU_OPTIONS | {LEVEL_OPTION: level, EMITTERS_OPTION: scalars}
    options = options if jax.default_backend() == "cpu" else {}
    compiler = ThreadPoolExecutor(1)  # so that Ctrl-C need not wait for XLA
    try:
        while True:
            try:
                return compiler.submit(lowered.compile, options).result()
            except jax.errors.JaxRuntimeError as error:
                if not (unknown := [name for name in options if name in str(error)]):
                    raise
                del options[unknown[0]]
    finally:
        compiler.shutdown(wait=False)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _cores() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "evodyn")


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a fifth of the time of tracing and finds little."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Program:
    """A kernel for one set of shapes."""

    def __init__(self, function: Function, hot: bool, structure: Any, leaves: Any) -> None:
        def of_arrays(*arrays: Array) -> Any:
            given = iter(arrays)
            arguments = [next(given) if isinstance(v, Shape) else v for v in leaves]
            # JAX's caches would keep the structure of the result, and any model in it.
            found, trees[0] = jax.tree.flatten(function(*structure.unflatten(arguments)))
            return found

        self.trees = trees = list[Any]([None])  # a closure on self would be freed late
        of_arrays.__name__ = function.__name__
        self.one_point, self.hot = jax.jit(of_arrays), hot
        self.packing = Packing([v for v in leaves if isinstance(v, Shape)])
        self.executables: dict[bool, tuple[Any, int]] = {}
        self.compiling = threading.Lock()  # a sweep's threads all want a kernel at once

    def traced(self, arrays: list[Array]) -> Any:
        if (lanes := lane_count(arrays)) == 1:
            return one_lane(self.one_point(*only_lane(arrays)))
        return jax.vmap(self.one_point, -1, -1)(*with_lanes(arrays, lanes))

    def _unpacked(self, *packs: Array) -> Any:
        return self.one_point(*self.packing.unpack(packs))

    def _in_turn(self, count: Array, *packs: Array) -> Any:
        """Take the first few lanes in turn. On a CPU, one loop beats vmap over tiny arrays."""
        if jax.default_backend() != "cpu":
            return jax.vmap(self._unpacked, -1)(*packs)
        width = packs[0].shape[-1]

        def lane(k: Array, results: Any) -> Any:
            found = self._unpacked(*[jax.lax.dynamic_index_in_dim(p, k, 1, False) for p in packs])
            update = jax.lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda whole, v: update(whole, v, k, 0), results, found)

        shapes = self._trace().out_info
        blank = jax.tree.map(lambda v: jnp.zeros((width, *v.shape), v.dtype), shapes)
        return jax.lax.fori_loop(0, count, lane, blank)

    def _trace(self) -> Any:
        return self.one_point.trace(*[jax.ShapeDtypeStruct(*v) for v in self.packing.shapes])

    def _compile(self, wide: bool) -> tuple[Any, int]:
        traced = self._trace()
        if not wide:
            level = 2 * (self.hot or work(traced.jaxpr) > _WORTH_OPTIMISING)
            return compile_lowered(jax.jit(self._unpacked).lower(*self.packing.packs()), level), 1
        moved = sum(v.size for v in [*self.packing.packs(), *jax.tree.leaves(traced.out_info)])
        width = 2 ** int(math.log2(min(max(_VALUES_PER_CALL // moved, 1), _WIDEST)))
        lowered = jax.jit(self._in_turn).lower(np.array(0), *self.packing.packs(width))
        return compile_lowered(lowered, 2), width

    def run(self, arrays: list[Array], wide: bool) -> Any:
        wide &= not self.hot
        if wide not in self.executables:
            with self.compiling, doing("compiling the model"), _without_collection():
                self.executables[wide] = self.executables.get(wide) or self._compile(wide)
        executable, width = self.executables[wide]
        lanes = max(array.shape[-1] for array in arrays)
        packs = self.packing.pack(arrays, None if lanes == width == 1 else lanes + -lanes % width)

        if wide:  # all are launched before any is awaited, so XLA works while Python packs
            counts = {first: min(lanes - first, width) for first in range(0, lanes, width)}
            launched = [
                executable(np.array(count), *[pack[:, first : first + width] for pack in packs])
                for first, count in counts.items()
            ]
            return jax.tree.map(functools.partial(_lanes_last, lanes), *launched)

        def call(lane: int) -> Any:
            found = executable(*[pack[:, lane] for pack in packs])
            # Only this way of waiting heeds Ctrl-C.
            return jax.block_until_ready(found) if self.hot else found

        begun, parts = time.perf_counter(), [call(0)]
        # XLA runs a loop on one core. A sweep's threads have shared out the cores already.
        shared = self.hot and time.perf_counter() - begun > _WORTH_A_THREAD
        shared &= threading.current_thread() is threading.main_thread()
        parts += (_cores().map if shared else map)(call, range(1, lanes))
        return jax.tree.map(_stacked, *parts)


def _stacked(*lanes: Array) -> np.ndarray:
    arrays = [np.asarray(lane) for lane in lanes]
    return arrays[0][..., None] if len(arrays) == 1 else np.stack(arrays, axis=-1)


def _lanes_last(lanes: int, *parts: Array) -> np.ndarray:
    whole, width = np.empty((*parts[0].shape[1:], lanes), parts[0].dtype), len(parts[0])
    rows = whole.transpose(-1, *range(whole.ndim - 1))
    for first, part in zip(range(0, lanes, width), parts, strict=True):
        rows[first : first + width] = np.asarray(part)[: lanes - first]
    return whole


def kernel(function: Callable[..., T], hot: bool = False) -> Callable[..., T]:
    """Lift a function of one point to lanes. Whatever is not an array is compiled in.

    Outside a trace it returns NumPy arrays. If its first argument is `in_batch`, one call takes
    many lanes in turn. A lane then meets the same machine code in any batch.
    """
    program = functools.partial(_Program, function, hot)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        structure, shapes, arrays = _shapes_of(args, lanes=True)
        found = cached_in(family_in(args), program)(structure, shapes)
        wide = getattr(args[0], "in_batch", False)
        results = found.traced(arrays) if under_trace() else found.run(arrays, wide)
        return jax.tree.unflatten(found.trees[0], results)

    return call


def hot_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Make an optimised kernel for a long loop, which takes one lane at a time."""
    return kernel(function, hot=True)
