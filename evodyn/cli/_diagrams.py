"""The commands that compute diagrams."""

from typing import Any, get_args

import click

import evodyn as ed

from .._types import What
from ._options import COUNT, Flags, analysis_options, chosen, on_option
from ._parsing import assignments, interval, ranges
from ._performing import Outcome, performed


def _axis(options: Flags) -> tuple[Any, Any, Flags]:
    """Read one name with its range, and the number of points if that is given or implied."""
    if not options["vary"]:
        return options.get("trait"), None, chosen(options, "points")
    ((name, text),) = assignments("--vary", [options["vary"]]).items()
    first, last, count = interval(text, f"--vary {name}")
    return name, (first, last), chosen({"points": options["points"] or count}, "points")


@click.command()
@click.option("--trait", help="The slice, such as host.alpha[1]. By default the first trait.")
@click.option("--vary", metavar="TRAIT=START:STOP[:STEP]", help="The slice, with its range.")
@click.option("--points", type=COUNT, help="Values on each axis.  [default: 101]")
@on_option()
@analysis_options
@performed
def pip(model: "ed.Model", options: Flags) -> Outcome:
    """Compute a pairwise invasibility plot."""
    name, bounds, points = _axis(options)
    return Outcome(ed.pip(model, name, bounds, on=options["on"], throw=False, **points))


@click.command("continue")
@click.option("--vary", required=True, metavar="NAME=START:STOP[:STEP]", help="The parameter.")
@click.option("--points", type=COUNT, help="About how many points to take.  [default: 50]")
@click.option("--evolve/--no-evolve", default=True, help="Or follow the ecology, at fixed traits.")
@on_option("equilibrium")
@analysis_options
@performed
def follow(model: "ed.Model", options: Flags) -> Outcome:
    """Follow a singular strategy along a parameter."""
    name, bounds, points = _axis(options)
    given = points | chosen(options, "on", "evolve")
    return Outcome(ed.continuation(model, name, bounds, throw=False, **given))


@click.command()
@click.option("--vary", multiple=True, metavar="TRAIT=START:STOP", help="An axis. By default, all.")
@click.option("--points", type=COUNT, help="On each axis.  [default: 61, or 21 on attractors]")
@on_option()
@analysis_options
@performed
def coexistence(model: "ed.Model", options: Flags) -> Outcome:
    """Compute a trait evolution plot, or a phase plane."""
    bounds = ranges("--vary", options["vary"]) or None
    return Outcome(ed.coexistence(model, bounds, throw=False, **chosen(options, "points", "on")))


@click.command()
@click.option("--vary", multiple=True, required=True, metavar="NAME=START:STOP", help="Give two.")
@click.option("--what", type=click.Choice(get_args(What)), default="kind", show_default=True)
@click.option("--points", type=COUNT, help="On each axis.  [default: 25, or 5 on attractors]")
@on_option("equilibrium", ("equilibrium", "attractor"))
@analysis_options
@performed
def boundary(model: "ed.Model", options: Flags) -> Outcome:
    """Find where a verdict changes, over two parameters."""
    given = chosen(options, "what", "points", "on")
    return Outcome(ed.boundary(model, ranges("--vary", options["vary"]), throw=False, **given))


@click.command()
@click.option("--vary", metavar="TRAIT=START:STOP[:STEP]", help="By default the first trait.")
@click.option("--points", type=COUNT, help="Mutants.  [default: 201]")
@on_option()
@analysis_options
@performed
def landscape(model: "ed.Model", options: Flags) -> Outcome:
    """Find the ESS, and the fitness of mutants around it."""
    name, bounds, points = _axis(options)
    found = ed.find_ess(model, on=options["on"], throw=False)
    if not found.converged:
        return Outcome(found)
    around = ed.landscape(found, name, bounds, **points)
    return Outcome(around, traits=found.traits, densities=found.densities, kind=found.kind)
