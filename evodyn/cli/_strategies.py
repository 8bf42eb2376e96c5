"""The commands that find a strategy, and take it apart."""

from typing import Any

import click

import evodyn as ed

from . import _options
from ._options import COUNT, Flags, chosen
from ._performing import Outcome, performed


def _verdicts(found: "ed.Strategy") -> dict[str, Any]:
    names = ("selection_jacobian", "selection_jacobian_error", "gradient", "hessian", "eigenvalues")
    verdicts = {name: getattr(found, name) if found.converged else None for name in names}
    return verdicts | {"trait_labels": found.trait_labels}


@click.command()
@_options.on_option()
@click.option("--starts", type=COUNT, help="Search from so many starts, and list the results.")
@click.option("--sensitivity", is_flag=True, help="Add derivatives by every parameter.")
@_options.tolerance_option
@_options.optimizer_options
@_options.analysis_options
@performed
def ess(model: "ed.Model", options: Flags) -> Outcome:
    """Find and classify the ESS or Co-ESS."""
    search: Any = chosen(options, "on", "tolerance") | {"throw": False}
    search["optimizer"], starts = _options.optimizer_from(options), options["starts"]
    several: Any = ed.find_ess(model, starts=starts, **search) if starts else []
    found = several[0] if len(several) == 1 else ed.find_ess(model, **search)
    found = found if found.converged or not several else several[0]
    outcome = Outcome(found, **_verdicts(found))
    if several:
        outcome.list_all("singular_points", several, _verdicts)
    if options["sensitivity"] and found.converged:
        slopes = ed.sensitivity(model, start=found.traits, on=options["on"])
        outcome.extra["sensitivity"], outcome.saved = slopes.traits, lambda: slopes

    def figure() -> Any:
        if found._layout.discrete.any():
            return ed.pip(model, start=found.traits, on=options["on"], throw=False)
        steps, on = (200, "attractor") if found._long_run.fluctuates else (None, "equilibrium")
        path = ed.canonical(model, steps, on=on, throw=False)  # type: ignore[arg-type]
        return path.to_xarray().assign_attrs(goal=found.traits)

    outcome.figure = figure
    return outcome


@click.command()
@_options.on_option()
@_options.analysis_options
@performed
def structure(model: "ed.Model", options: Flags) -> Outcome:
    """Give each stage's share, value and selection."""
    return Outcome(ed.structure(model, on=options["on"], throw=False))
