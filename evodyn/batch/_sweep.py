"""`sweep`: one job at many points."""

import contextlib
import functools
import json
import math
import os
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from .._engine.kernels import by_shape
from .._engine.lanes import only_lane
from .._errors import EvodynWarning, InputError, one_of, positive, whole_number
from .._io.files import check_destination, save
from .._io.json import plain, strict_json
from .._progress import is_watched, shown
from .._result import provenance
from .._types import On, Params
from ..ecology import _run
from ..ecology._attractor_search import DEFAULT_STEPS as ATTRACTOR_STEPS
from ..ecology._kernels import WINDOW
from ..ecology._residents import resolve_on
from ..ecology._simulate import step_length
from ..evolution._canonical import MAX_STEPS
from ..evolution._lande import LANDE, check_selection_through
from ..model._fingerprint import fingerprint
from ..model._model import Model
from ..model._varied_names import split_entry, with_values
from ..model.checks._prepare import prepare
from ..model.community._build import evaluate
from ..model.community._community import Community
from ..model.environment._noise import equations_at
from ..model.user_code._tracebacks import forward_mode
from ..selection._invasion import needs_traits
from ..strategy._solve import DEFAULT_TOLERANCE
from ..variation._grid import Bounds
from ..variation._settings import Rates
from ._cluster import run_here, run_on_cluster, run_once
from ._jobs import JOBS, JobName
from ._points import Points, region_shape
from ._solve_job import SolveJob
from ._stores import MemoryStore, ZarrStore
from ._time_job import TimeJob
from ._variation_job import OPTIONS, VARIABLE, VariationJob, options_for

if TYPE_CHECKING:
    import xarray


def sweep(
    model: Model,
    vary: Mapping[str, Any] | None = None,
    *,
    job: JobName = "lande",
    points: Any = None,
    steps: int | None = None,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    dt: float | None = None,
    settle: float | None = None,
    classify: bool = True,
    tolerance: float = DEFAULT_TOLERANCE,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    client: Any = None,
    progress: bool | None = None,
    size: float | None = None,
    mutation_rate: Rates | None = None,
    mutation_size: Rates | None = None,
    replicates: int | None = None,
    leap: float | None = None,
    bounds: Bounds | None = None,
    grid_points: int | None = None,
    inheritance: Literal["clonal", "infinitesimal"] | None = None,
) -> "xarray.Dataset":
    """Run a job at every point of a grid or table, on all cores or devices.

    The Dataset has one dimension for each varied name, a `status` for each point, and
    `<name>_mean`, `_min` and `_max` of every density, trait and observable over the second half
    of the run, or over the attractor. A point that fails has NaN, and changes no other point.

    Args:
        model: The model.
        vary: Values by name, to be crossed. A name is a parameter, one entry of one (`"lam[2]"`),
            a starting density or trait (`"host"`, `"host.n"`), or `"seed"` for replicates.
        job: What to run: `simulate`, `lande`, `canonical`, `find_ess`, `attractor`,
            `individuals`, `distribution` or `moments`.
        points: A table with one row per point: a dict of columns, a DataFrame, or a file.
        steps: As in the job's own function.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        on: The resident state, for `"ess"` and `"canonical"`.
        dt: In continuous time, the length of a step.
        settle: Stop a point once nothing has changed by more than this share in 25 steps.
        classify: For `"ess"`, whether to add the verdicts. They take most of the time.
        tolerance: For `"ess"`, the standard error to reach in chaos or noise.
        out: A `.nc`, `.csv` or `.zarr` path. A Zarr store is written as the sweep goes, is resumed
            by the same call, and comes back as `load` gives it.
        force: Whether to replace `out` if it exists.
        client: A `dask.distributed.Client` to run on.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        size: As in `individuals`. It may be varied instead, as may the next two.
        mutation_rate: As in `individuals`, `distribution` and `moments`.
        mutation_size: Likewise.
        replicates: As in `individuals`.
        leap: Likewise.
        bounds: As in `distribution`.
        grid_points: Its `points`.
        inheritance: As in `distribution`.
    """
    from tqdm import tqdm

    one_of("job", job, JOBS)
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be an ed.Model, not {model!r}.")
    model = model.replace(params=params, start=start)
    variable = [
        k
        for k in VARIABLE
        if k in OPTIONS.get(job, ()) and k not in (*model.params, *model._definition.species)
    ]
    where = Points(model, vary, points, variable)
    path = None if out is None else Path(out)
    resumable = path is not None and path.suffix.lower() == ".zarr"
    if path is not None:
        check_destination(path, force or resumable)
    first = {name: v[0] for name, v in where.values(tuple(slice(0, 1) for _ in where.dims)).items()}
    _check_size(with_values(model, first), where.size, job, path, resumable)
    with np.errstate(all="ignore"), shown("sweep"), forward_mode():
        c = _checked(model, first, dense=job not in ("ecology", "lande", *OPTIONS))
    given = {
        "size": size,
        "mutation_rate": mutation_rate,
        "mutation_size": mutation_size,
        "replicates": replicates,
        "leap": leap,
        "bounds": bounds,
        "grid_points": grid_points,
        "inheritance": inheritance,
    }
    varied = {  # at their easiest
        name: (values.max() if name == "size" else values.min()).item()
        for axis in where.axes
        for name, values in axis.columns.items()
        if name in variable
    }
    options = options_for(job, given, list(varied))
    runner: TimeJob | SolveJob | VariationJob
    if job in OPTIONS:
        if settle is not None or dt is not None or steps is None:
            raise InputError(f"The job {job} needs steps, and takes neither settle nor dt.")
        runner = VariationJob(model, c, job, whole_number("steps", steps), options, varied)
        with np.errstate(all="ignore"), forward_mode():
            runner.one(c, varied, 1)  # a faulty option is an error, and not every point's status
        settings = {"job": job, "steps": steps} | plain(options)
    else:
        runner, settings = _make_job(
            model, c, job, steps, on, dt, settle, classify, tolerance, where.size
        )
    attributes = _attributes(model, c, where, settings, first)
    store = MemoryStore(where, c.labels, attributes)
    if path is not None and resumable:
        store = ZarrStore(path, force, where, c.labels, attributes)
    with contextlib.closing(store):
        share = (
            where.size // (4 * max(sum(client.nthreads().values()), 1)) if client else where.size
        )
        store.tile_shape = store.tile_shape or where.tile_shape(
            min(runner.tile, max(share, runner.lanes))
        )
        regions = [(region, store.has(region)) for region in where.regions(store.tile_shape)]
        todo = [region for region, finished in regions if not finished]
        store.recheck(
            [r for r, finished in regions if finished], functools.partial(run_once, runner)
        )
        tiles = (
            run_on_cluster(runner, where, todo, client) if client else run_here(runner, where, todo)
        )
        done, assumed = where.size - sum(math.prod(region_shape(region)) for region in todo), 0
        hidden = not (is_watched() if progress is None else progress)
        with (
            contextlib.closing(tiles),
            tqdm(total=where.size, initial=done, unit="point", disable=hidden) as bar,
        ):
            for region, tile in tiles:
                store.write(region, tile)
                bar.update(math.prod(region_shape(region)))
                if job in ("ess", "canonical"):
                    assumed += np.sum(
                        (tile["attractor"][1] == "equilibrium") & ~tile["ecologically_stable"][1]
                    )
        data = store.result()
    if assumed:
        message = (
            f"At {assumed:,} points an unstable equilibrium was assumed: see ecologically_stable."
        )
        warnings.warn(message, EvodynWarning, stacklevel=2)
    if path is not None and not resumable:
        save(data, path, force=force)
    return data


def _checked(model: Model, first: dict[str, Any], dense: bool) -> Community:
    """A fault at the first point alone is that point's status, not the sweep's error."""
    try:
        return prepare(with_values(model, first), dense=dense)
    except InputError as error:
        with contextlib.suppress(InputError):
            c = prepare(model, dense=dense)
            if c.layout == jax.eval_shape(evaluate, with_values(model, first)).layout:
                return c
        raise error from error.__cause__


def _make_job(
    model: Model,
    c: Community,
    job: str,
    steps: int | None,
    on: On,
    dt: float | None,
    settle: float | None,
    classify: bool,
    tolerance: float,
    points: int,
) -> tuple[TimeJob | SolveJob, dict[str, Any]]:
    if job in ("ecology", "lande"):
        steps = whole_number("steps", _run.DEFAULT_STEPS if steps is None else steps)
        if settle is not None and not c.definition.autonomous:
            raise InputError(
                "In a changing environment a point never settles, so settle cannot be used."
            )
        settle = None if settle is None else positive("settle", settle)
        length = step_length(c, dt)
        if job == "lande" and c.layout.discrete.any():
            warnings.warn(
                "Integer traits have no gradient, so they are held fixed.",
                EvodynWarning,
                stacklevel=3,
            )
        if job == "lande":
            check_selection_through(c, steps, length)
        process = LANDE if job == "lande" else _run.ECOLOGY
        runner = TimeJob(model, c, process, steps * _run.intervals_per_step(c), length, settle)
        return runner, {"job": job, "steps": steps, "dt": length, "settle": settle}
    if settle is not None or dt is not None:
        raise InputError(f"settle and dt belong to the ecology and lande jobs, not to {job}.")
    if job == "attractor":
        steps = whole_number("steps", ATTRACTOR_STEPS if steps is None else steps, WINDOW)
    else:
        needs_traits(c)
        steps = (
            None if steps is None or job == "ess" else whole_number("steps", steps, 1, MAX_STEPS)
        )
    on, tolerance = resolve_on(c, on), positive("tolerance", tolerance)
    settings = {"job": job, "steps": steps, "on": on, "classify": classify, "tolerance": tolerance}
    return SolveJob(model, c, job, on, steps, classify, tolerance, points), settings


def _attributes(
    model: Model, c: Community, where: Points, settings: dict[str, Any], first: dict[str, Any]
) -> dict[str, Any]:
    attributes = provenance(only_lane(c), "Sweep")
    varied = {name for name in first if split_entry(name)[1] is None}
    # What the model's functions make of the varied values is not the same at every point.
    fixed = {"parameters": model.params, "start": model._start, "variances": model._variance}
    for key, values in fixed.items():
        attributes[key] = strict_json({k: v for k, v in sorted(values.items()) if k not in varied})
    return attributes | {
        "settings": json.dumps(settings),
        "varied": json.dumps(where.identity()),
        "labels": json.dumps(c.labels),
        "functions": fingerprint(with_values(model, first)),
    }


@by_shape
def _sizes(model: Model) -> list[int]:
    def state(model: Model) -> Any:
        c = evaluate(model)
        return c.x0, c.n0, equations_at(c, 0.0, c.memory).observe(c.n0, c.x0)

    return [leaf.size for leaf in jax.tree.leaves(jax.eval_shape(state, model))]


def _check_size(model: Model, count: int, job: str, path: Path | None, resumable: bool) -> None:
    import psutil

    traits, *others = _sizes(model)
    numbers = 4 * (traits + sum(others)) + 8 + (3 * traits**2 + 16 * traits if job == "ess" else 0)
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
