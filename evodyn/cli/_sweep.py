"""The command that runs a sweep."""

import collections
import contextlib
import functools
from typing import Any

import click

import evodyn as ed

from .._errors import InputError
from .._verbs import jobs
from . import _options
from ._options import COUNT, FILE, Flags, chosen
from ._parsing import assignments, axis, ranges
from ._performing import Outcome, performed


@click.command()
@click.option("--job", type=click.Choice(jobs()), default="lande", show_default=True)
@click.option("--vary", multiple=True, metavar="NAME=START:STOP:STEP", help="An axis; or NAME=A,B.")
@click.option("--points", type=FILE, help="A table with one row per point.")
@click.option("--sobol", type=COUNT, help="Take so many Sobol points within the ranges of --vary.")
@click.option("--latin", type=COUNT, help="Take a Latin hypercube instead.")
@_options.steps_option
@_options.dt_option
@click.option("--settle", type=float, help="Stop a point once it changes by less than this share.")
@_options.on_option()
@click.option("--classify/--no-classify", default=True, help="For ess: add the verdicts.")
@_options.tolerance_option
@_options.optimizer_options
@_options.mutation_options
@_options.finite_options
@_options.grid_options
@click.option("--grid-points", type=COUNT, help="For distribution: points on each axis.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on a dask cluster.")
@click.option("--progress/--no-progress", default=None, help="By default, only in a terminal.")
@click.option("--out", type=FILE, required=True, help=".nc, .csv, or .zarr, which can be resumed.")
@_options.model_options
@_options.output_options
@functools.partial(performed, stores_itself=True)
def sweep(model: "ed.Model", options: Flags) -> Outcome:
    """Run a job over a grid or table of parameters."""
    vary, points = _points(options)
    given = chosen(options, "job", "steps", "on", "dt", "settle", "classify", "tolerance", "out")
    given |= chosen(options, "force", "progress", "mutation_rate", "mutation_size", "size", "leap")
    given |= chosen(options, "replicates", "bounds", "grid_points", "inheritance")
    with _client(options["scheduler"]) as client:
        given["optimizer"] = _options.optimizer_from(options)
        data = ed.sweep(model, vary, points=points, client=client, **given)
    summary = {"points": data.status.size, "dimensions": dict(data.status.sizes)}
    summary["statuses"] = _counts(data.status)
    return Outcome(data, status="completed", out=str(options["out"]), **summary)


def _points(options: Flags) -> tuple[dict[str, list[float]], Any]:
    """Read the axes to be crossed, and the table or sample."""
    if sum(bool(options[name]) for name in ("points", "sobol", "latin")) > 1:
        raise InputError("Give only one of --points, --sobol and --latin.")
    if count := options["sobol"] or options["latin"]:
        sample = ed.sobol if options["sobol"] else ed.latin_hypercube
        return {}, sample(ranges("--vary", options["vary"]), count, options["seed"] or 0)
    texts = assignments("--vary", options["vary"])
    return {name: axis(text, f"--vary {name}") for name, text in texts.items()}, options["points"]


def _counts(status: Any) -> dict[str, int]:
    counts: collections.Counter[str] = collections.Counter()
    stride = max(1, 10**6 * len(status) // status.size)  # a store need not fit in memory
    for row in range(0, len(status), stride):
        counts.update(status[row : row + stride].to_series().value_counts().to_dict())
    return dict(counts)


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import cloudpickle
        import distributed
    except ImportError:
        advice = 'In the checkout, run: pip install ".[cluster]"'
        raise InputError(f"--scheduler needs dask. {advice}") from None
    from ._loading import OWN_MODULES

    for module in OWN_MODULES:
        cloudpickle.register_pickle_by_value(module)
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {address}: {error}") from error
