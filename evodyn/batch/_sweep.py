"""`sweep`: one job at many points."""

import contextlib
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._engine.lanes import only_lane
from .._errors import EvodynWarning, InputError, one_of
from .._io.files import check_destination, save
from .._io.json import strict_json
from .._jaxpr.tracing import trace
from .._progress import is_watched, showing
from .._result import provenance
from .._types import On, Params
from .._verbs import VERBS, jobs
from ..model._fingerprint import fingerprint
from ..model._model import Model, resolved
from ..model._varied_names import split_entry, with_values
from ..model.checks._prepare import prepare
from ..model.community._build import evaluate
from ..model.community._community import Community
from ..model.user_code._tracebacks import forward_mode
from ..strategy._search import DEFAULT_TOLERANCE
from ..variation._grid import Bounds
from ..variation._settings import Rates
from ._job import options_for
from ._points import Points
from ._running import fill
from ._size_check import check_size
from ._stores import MemoryStore, ZarrStore

if TYPE_CHECKING:
    import xarray


_JOB_OPTIONS = """steps on dt settle classify tolerance optimizer size mutation_rate mutation_size
replicates leap bounds grid_points inheritance""".split()  # noqa: SIM905


def sweep(
    model: Model,
    vary: Mapping[str, Any] | None = None,
    *,
    job: str = "lande",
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
    optimizer: Any = None,
) -> "xarray.Dataset":
    """Run a job at every point of a grid or table, on all cores or devices.

    The Dataset has one dimension for each varied name, a `status` for each point, and
    `<name>_mean`, `_min` and `_max` of every density, trait and observable over the second half
    of the run, or over the attractor. A point that fails has NaN, and changes no other point.

    Args:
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
        optimizer: As in `find_ess`.
    """
    arguments = locals()
    given = {name: arguments[name] for name in _JOB_OPTIONS}
    one_of("job", job, jobs())
    kind, model = VERBS[job].load("job"), resolved(model, params, start)
    variable = [k for k in kind.variable if k not in (*model.params, *model.species)]
    where, path = Points(model, vary, points, variable), None if out is None else Path(out)
    resumable = path is not None and path.suffix.lower() == ".zarr"
    if path is not None:
        check_destination(path, force or resumable)
    first = {name: v[0] for name, v in where.values(tuple(slice(0, 1) for _ in where.dims)).items()}
    check_size(with_values(model, first), where.size, kind, path, resumable)
    varied = {k: kind.variable[k](v).item() for k, v in where.columns.items() if k in variable}
    with np.errstate(all="ignore"), showing("sweep"), forward_mode():
        c = _checked(model, first, kind.dense)
        runner = kind(model, c, options_for(job, given, varied), varied, where.size)
    attributes = _attributes(model, c, where, {"job": job} | runner.settings(), first)
    store = MemoryStore(where, c.labels, attributes)
    if path is not None and resumable:
        store = ZarrStore(path, force, where, c.labels, attributes)
    with contextlib.closing(store):
        assumed = fill(store, runner, client, is_watched() if progress is None else progress)
        data = store.result()
    if assumed:
        message = f"At {assumed:,} points an unstable equilibrium was assumed"
        warnings.warn(f"{message}: see ecologically_stable.", EvodynWarning, stacklevel=2)
    if path is not None and not resumable:
        save(data, path, force=force)
    return data


def _checked(model: Model, first: dict[str, Any], dense: bool) -> Community:
    """Check the model. A fault at the first point alone is its status, and no error."""
    try:
        return prepare(with_values(model, first), dense=dense)
    except InputError as error:
        with contextlib.suppress(InputError):
            c = prepare(model, dense=dense)
            if c.layout == trace(evaluate, with_values(model, first))[1].layout:
                return c
        raise error from error.__cause__


def _attributes(
    model: Model, c: Community, where: Points, settings: Params, first: Params
) -> Params:
    attributes = provenance(only_lane(c), "Sweep")
    varied = {name for name in first if split_entry(name)[1] is None}
    # What the model's functions make of the varied values is not the same at every point.
    fixed = {"parameters": model.params, "start": model._start, "variances": model._variance}
    for key, values in fixed.items():
        attributes[key] = strict_json({k: v for k, v in sorted(values.items()) if k not in varied})
    attributes |= {"settings": json.dumps(settings), "varied": json.dumps(where.identity())}
    attributes |= {"labels": json.dumps(c.labels)}
    return attributes | {"functions": fingerprint(with_values(model, first))}
