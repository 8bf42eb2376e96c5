"""Sharing the points of a tile among the cores or devices."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._engine.kernels import by_shape, compile_lowered, core_count
from .._engine.lanes import lane_count, merge_axes, take_lanes, with_lanes, xp
from .._types import Array

Packs = dict[str, Array]  # by type, since every argument of a call costs microseconds
_compiling = threading.Lock()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _packed(tree: Any) -> Packs:
    rows: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        rows.setdefault(leaf.dtype.name, []).append(merge_axes(leaf, leaf.ndim - 1))
    return {name: xp.concatenate(parts) for name, parts in rows.items()}


def _unpacked(packs: Packs, like: Any) -> Any:
    used = dict.fromkeys(packs, 0)

    def leaf(like: Any) -> Array:
        name, shape = like.dtype.name, like.shape[:-1]
        used[name] += (size := math.prod(shape))
        return packs[name][used[name] - size : used[name]].reshape(*shape, packs[name].shape[1])

    return jax.tree.map(leaf, like)


@by_shape
def _executable(device: Any, function: Any, task: Any, shared: Any, points: Any) -> tuple[Any, Any]:
    """Also gives the shapes of its results."""
    shapes = []

    def of_packs(shared: Any, packs: Packs) -> Packs:
        found = function(task, *shared, _unpacked(packs, points))
        found = with_lanes(found, jax.tree.leaves(points)[0].shape[-1])
        shapes.append(jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), found))
        return _packed(found)

    with jax.default_device(device):
        lowered = jax.jit(of_packs).lower(shared, jax.eval_shape(_packed, points))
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
        """A function of at most so many lanes at a time."""
        count = lane_count(points)

        def one(index: np.ndarray) -> Any:
            return with_lanes(function(take_lanes(points, index)), len(index))

        parts = self.each(one, np.array_split(np.arange(count), -(-count // lanes)))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)

    def compiled(
        self, function: Callable[..., Any], task: Any, shared: Any, points: Any, lanes: int
    ) -> Any:
        """`function(task, *shared, points)`, compiled for the task and for so many lanes.

        The last chunk is filled up too. There is then one compilation, and a point goes through
        the same machine code whatever else is in the sweep.
        """
        count = lane_count(points)
        packs = _packed(with_lanes(points, count))
        like, programs = with_lanes(take_lanes(points, np.array([0])), lanes), {}

        def one(first: int) -> tuple[Packs, Any]:
            with _compiling:
                if (device := jax.config.jax_default_device) not in programs:  # type: ignore[attr-defined]
                    programs[device] = _executable(device, function, task, shared, like)
            executable, shapes = programs[device]
            index = np.minimum(np.arange(first, first + lanes), count - 1)
            found = executable(shared, {name: v.take(index, axis=1) for name, v in packs.items()})
            return jax.tree.map(np.asarray, found), shapes

        parts, shapes = zip(*self.each(one, range(0, count, lanes)), strict=True)
        whole = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1)[:, :count], *parts)
        return _unpacked(whole, shapes[0])

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
