"""Sharing the points of a tile among the cores or devices."""

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._engine.kernels import Shape, by_shape, compile_lowered, core_count
from .._engine.lanes import lane_count, take_lanes, with_lanes
from .._engine.packing import Packing
from .._types import Array, Function

_compiling = threading.Lock()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _packing(tree: Any) -> Packing:
    return Packing([Shape(v.shape[:-1], v.dtype) for v in jax.tree.leaves(tree)])


@by_shape
def _executable(device: Any, function: Any, task: Any, shared: Any, points: Any) -> tuple[Any, Any]:
    """Compile a function of packed points. Also give the shapes of its results."""
    shapes, lanes, packing = [], jax.tree.leaves(points)[0].shape[-1], _packing(points)

    def of_packs(shared: Any, packs: list[Array]) -> list[Array]:
        given = jax.tree.unflatten(jax.tree.structure(points), packing.unpack(packs))
        found = with_lanes(function(task, *shared, given), lanes)
        shapes.append(jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), found))
        return _packing(found).pack(jax.tree.leaves(found))

    with jax.default_device(device):
        lowered = jax.jit(of_packs).lower(shared, packing.packs(lanes))
    return compile_lowered(lowered, 2, scalars=True), shapes[0]


class Workers:
    """A thread for each core or device. JAX releases the GIL while it computes."""

    def __init__(self, count: int | None = None) -> None:
        self.devices = jax.local_devices()
        self.count = count or max(len(self.devices), core_count() if on_cpu() else 1)
        self._pool = ThreadPoolExecutor(self.count, "evodyn")
        self._turns = itertools.cycle(self.devices)

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        def task(item: Any, device: Any) -> Any:
            with jax.default_device(device), np.errstate(all="ignore"):
                return function(item)

        futures = [self._pool.submit(task, item, next(self._turns)) for item in items]
        return [future.result() for future in futures]

    def chunked(self, function: Callable[[Any], Any], points: Any, lanes: int) -> Any:
        """Apply a function to at most so many lanes at a time."""
        count = lane_count(points)

        def one(index: np.ndarray) -> Any:
            return with_lanes(function(take_lanes(points, index)), len(index))

        parts = self.each(one, np.array_split(np.arange(count), -(-count // lanes)))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)

    def compiled(self, function: Function, task: Any, shared: Any, points: Any, lanes: int) -> Any:
        """Call `function(task, *shared, points)`, compiled for the task and so many lanes.

        The last chunk is filled up too. There is then one compilation, and a point goes through
        the same machine code whatever else is in the sweep.
        """
        count = lane_count(points)
        points = with_lanes(points, count)
        packs = _packing(points).pack(jax.tree.leaves(points))
        like, programs = with_lanes(take_lanes(points, np.array([0])), lanes), {}

        def one(first: int) -> tuple[list[Array], Any]:
            with _compiling:
                if (device := jax.config.jax_default_device) not in programs:  # type: ignore[attr-defined]
                    programs[device] = _executable(device, function, task, shared, like)
            executable, shapes = programs[device]
            index = np.minimum(np.arange(first, first + lanes), count - 1)
            found = executable(shared, [pack.take(index, axis=1) for pack in packs])
            return jax.tree.map(np.asarray, found), shapes

        parts, shapes = zip(*self.each(one, range(0, count, lanes)), strict=True)
        whole = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1)[:, :count], *parts)
        return jax.tree.unflatten(jax.tree.structure(shapes[0]), _packing(shapes[0]).unpack(whole))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
