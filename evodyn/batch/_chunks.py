"""Running a compiled function over chunks of points, on every core or device.

Every chunk has the same size, the last by padding. So there is one compilation, and a point goes
through the same machine code whatever else is in the sweep.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import compiler_options, join
from ..model._build import build
from ..model._checks import start_findings
from ..model._community import Community
from ..model._model import Model
from ..model._varying import with_values

Values = dict[str, Any]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def chunk_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """jit, with the first argument static."""

    @functools.cache
    def jitted() -> Any:
        return jax.jit(function, static_argnums=0, compiler_options=compiler_options())

    return functools.update_wrapper(lambda *args: jitted()(*args), function)


def community_at(model: Model, values: Values) -> tuple[Community, Array]:
    """The community at one point, and whether its start is valid.

    Its seed is a hash of the point's values, so it does not depend on the point's place.
    """
    key = jax.random.key(model._seed)
    for name in sorted(values):
        for word in jax.lax.bitcast_convert_type(values[name] + 0.0, jnp.uint32).ravel():
            key = jax.random.fold_in(key, word)
    c = build(
        with_values(model, values).replace(seed=jax.random.bits(key, dtype=jnp.uint32).astype(int))
    )
    return c, ~jnp.any(join([jnp.any(found) for _, found in start_findings(c)]))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A thread for each core or device. JAX releases the GIL while it computes."""

    def __init__(self, count: int | None = None) -> None:
        self.devices = jax.local_devices()
        self.count = count or max(len(self.devices), core_count() if on_cpu() else 1)
        self._pool = ThreadPoolExecutor(self.count, "evodyn")
        self._turns = itertools.cycle(self.devices)
        self._compiling = threading.Lock()
        self._compiled: set[Any] = set()

    def each(self, function: Callable[[Any], Any], items: Iterable[Any], tag: Any) -> list[Any]:
        """The first call with a given tag runs alone, so that threads do not all compile it."""

        def task(item: Any, device: Any) -> Any:
            with jax.default_device(device):
                if tag not in self._compiled:
                    with self._compiling:
                        if tag not in self._compiled:
                            result = function(item)
                            self._compiled.add(tag)
                            return result
                return function(item)

        futures = [self._pool.submit(task, item, next(self._turns)) for item in items]
        return [future.result() for future in futures]

    def chunked(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], rows: Any, lanes: int
    ) -> Any:
        """`function(*fixed, chunk)` over a pytree with one row per point."""
        count = len(jax.tree.leaves(rows)[0])

        def one(first: int) -> Any:
            index = np.minimum(np.arange(first, first + lanes), count - 1)
            return jax.tree.map(
                np.asarray, function(*fixed, jax.tree.map(lambda v: v[index], rows))
            )

        parts = self.each(one, range(0, count, lanes), function)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
