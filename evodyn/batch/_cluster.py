"""Running tiles on this machine's threads, or on a dask cluster."""

import contextlib
import functools
import itertools
import pickle
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._result import Variables
from ._chunks import Workers
from ._points import Points, Region

Tiles = Generator[tuple[Region, Variables], None, None]


def _run(job: Any, values: dict[str, Any], workers: Workers) -> Variables:
    with np.errstate(all="ignore"):
        return job.run(values, workers)


def run_once(job: Any, values: dict[str, Any]) -> Variables:
    with contextlib.closing(Workers()) as workers:
        return _run(job, values, workers)


def run_here(job: Any, points: Points, regions: Iterable[Region]) -> Tiles:
    """A few tiles are under way at once, so that no core waits at the end of one."""
    workers, waiting = Workers(), iter(regions)
    depth = 2 + workers.count // 4
    with ThreadPoolExecutor(depth) as drivers:
        running: dict[Any, Region] = {}
        try:
            while True:
                for region in itertools.islice(waiting, depth + 1 - len(running)):
                    running[drivers.submit(_run, job, points.values(region), workers)] = region
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            workers.close()


def run_on_cluster(job: Any, points: Points, regions: Iterable[Region], client: Any) -> Tiles:
    """Tiles are collected as they finish, so a dying worker loses only unfinished ones."""
    import cloudpickle
    import distributed

    # As bytes, the model is unpickled only after the worker has imported evodyn and has float64.
    payload, waiting = cloudpickle.dumps(job), iter(regions)
    running: dict[Any, Region] = {}
    try:
        while True:
            idle = 2 * max(sum(client.nthreads().values()), 1) - len(running)
            for region in itertools.islice(waiting, max(idle, 0)):
                running[client.submit(_run_tile, payload, points.values(region), pure=False)] = (
                    region
                )
            if not running:
                return
            for future in distributed.wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        client.cancel(list(running))


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Any:
    if not jax.config.read("jax_enable_x64"):
        raise InputError("A worker has float64 turned off. Unset JAX_ENABLE_X64 where it starts.")
    return pickle.loads(payload)


def _run_tile(payload: bytes, values: dict[str, Any]) -> Variables:
    workers = Workers(len(jax.local_devices()))  # dask decides how many cores a worker uses
    try:
        return _run(_unpack(payload), values, workers)
    finally:
        workers.close()
