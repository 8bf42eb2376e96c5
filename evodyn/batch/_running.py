"""Running a job's tiles on this machine's threads, or on a dask cluster."""

import contextlib
import copy
import functools
import itertools
import math
import pickle
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._fields import Variables
from ..model.community._at_points import Values
from ._chunks import Workers
from ._job import Job
from ._points import Points, Region, region_shape
from ._stores import MemoryStore

Tiles = Generator[tuple[Region, Variables], None, None]


def _run(job: Job, workers: Workers, values: Values) -> Variables:
    with np.errstate(all="ignore"):
        return job.run(values, workers)


def _run_once(job: Job, values: Values, nudge: float = 0.0, cores: int | None = None) -> Variables:
    job = copy.copy(job)
    job.nudge = nudge
    with contextlib.closing(Workers(cores)) as workers:
        return _run(job, workers, values)


def fill(store: MemoryStore, job: Job, client: Any, progress: bool) -> int:
    """Compute the tiles that a store lacks, and count the points at an unstable equilibrium."""
    from tqdm import tqdm

    points, assumed = store.points, 0
    share = points.size // (4 * _threads(client)) if client else points.size
    store.tile_shape = store.tile_shape or points.tile_shape(min(job.tile, max(share, job.lanes)))
    regions = [(region, store.has(region)) for region in points.regions(store.tile_shape)]
    store.recheck([r for r, finished in regions if finished], functools.partial(_run_once, job))
    todo = [region for region, finished in regions if not finished]
    tiles = run_on_cluster(job, points, todo, client) if client else run_here(job, points, todo)
    done = points.size - sum(math.prod(region_shape(region)) for region in todo)
    bar = tqdm(total=points.size, initial=done, unit="point", disable=not progress)
    with contextlib.closing(tiles), bar:
        for region, tile in tiles:
            store.write(region, tile)
            bar.update(math.prod(region_shape(region)))
            assumed += job.assumed(tile)
    return assumed


def _threads(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


def run_here(job: Job, points: Points, regions: Iterable[Region]) -> Tiles:
    """Run a few tiles at once, so that no core waits at the end of one."""
    workers, waiting = Workers(), iter(regions)
    depth = 2 + workers.count // 4
    running: dict[Any, Region] = {}
    with ThreadPoolExecutor(depth) as drivers, contextlib.closing(workers):
        while True:
            for region in itertools.islice(waiting, depth + 1 - len(running)):
                running[drivers.submit(_run, job, workers, points.values(region))] = region
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


def run_on_cluster(job: Job, points: Points, regions: Iterable[Region], client: Any) -> Tiles:
    """Collect tiles as they finish, so that a dying worker loses only unfinished ones."""
    import cloudpickle
    import distributed

    # As bytes, the model is unpickled only after the worker has imported evodyn and has float64.
    payload, waiting = cloudpickle.dumps(job), iter(regions)
    running: dict[Any, Region] = {}
    try:
        while True:
            idle = 2 * _threads(client) - len(running)
            for region in itertools.islice(waiting, max(idle, 0)):
                values = points.values(region)
                running[client.submit(_run_tile, payload, values, pure=False)] = region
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


def _run_tile(payload: bytes, values: Values) -> Variables:
    # dask decides how many cores a worker uses.
    return _run_once(_unpack(payload), values, cores=len(jax.local_devices()))
