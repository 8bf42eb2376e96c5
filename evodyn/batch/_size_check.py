"""Refusing a sweep that would not fit in memory or on the disk, before any work is done."""

import shutil
from pathlib import Path
from typing import Any

import jax

from .._engine.kernels import by_shape
from .._errors import InputError
from .._jaxpr.tracing import trace
from ..model._model import Model
from ..model.community._build import evaluate
from ..model.environment._noise import equations_at
from ._job import Job


@by_shape
def _sizes(model: Model) -> list[int]:
    def state(model: Model) -> Any:
        c = evaluate(model)
        return c.x0, c.n0, equations_at(c, 0.0, c.memory).observe(c.n0, c.x0)

    return [leaf.size for leaf in jax.tree.leaves(trace(state, model)[1])]


def check_size(
    model: Model, count: int, job: type[Job], path: Path | None, resumable: bool
) -> None:
    import psutil

    traits, *others = _sizes(model)
    numbers = 4 * (traits + sum(others)) + 8 + job.more_numbers(traits)
    needed = 8 * numbers * count
    size = f"This sweep of {count:,} points needs about {needed / 2**30:,.1f} GiB"
    if not resumable and needed > 0.6 * (free := psutil.virtual_memory().available):
        raise InputError(
            f"{size} of memory, and {free / 2**30:.1f} are free. Write it to a .zarr store, "
            "or take fewer points."
        )
    if path is not None:
        held = sum(f.stat().st_size for f in path.rglob("*")) if path.is_dir() else 0
        text = 2.5 if path.suffix.lower() == ".csv" else 1
        if text * needed > held + (free := shutil.disk_usage(path.parent).free):
            raise InputError(
                f"{size} on disk, and {free / 2**30:.1f} are free. Write it elsewhere, or "
                "take fewer points."
            )
