"""Sharing the points of a block among the cores or devices."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._numerics.arrays import lane_count, take_lanes, with_lanes
from .._numerics.compiling import by_shape, compile_lowered, core_count


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def chunk_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with lanes, for the device of the calling thread.

    Its first argument is compiled in.
    """
    compiling = threading.Lock()

    @by_shape
    def executable(device: Any, task: Any, *arguments: Any) -> Any:
        with jax.default_device(device):
            lowered = jax.jit(functools.partial(function, task)).lower(*arguments)
        return compile_lowered(lowered, 2, xla_cpu_use_fusion_emitters=True)

    @functools.wraps(function)
    def call(task: Any, *arguments: Any) -> Any:
        with compiling:
            found = executable(jax.config.jax_default_device, task, *arguments)
        return jax.tree.map(np.asarray, found(*arguments))

    return call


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

    def chunked(self, function: Callable[[Any], Any], points: Any, lanes: int, pad: bool) -> Any:
        """A function of so many lanes at a time.

        With `pad` the last chunk is filled up too. There is then one compilation, and a point goes
        through the same machine code whatever else is in the sweep.
        """
        count = lane_count(points)

        def one(first: int) -> Any:
            index = np.minimum(
                np.arange(first, first + lanes if pad else min(first + lanes, count)), count - 1
            )
            chunk = take_lanes(points, index)
            return with_lanes(function(with_lanes(chunk, lanes) if pad else chunk), len(index))

        parts = self.each(one, range(0, count, lanes))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1)[..., :count], *parts)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
