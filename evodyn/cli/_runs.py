"""The commands that follow populations and traits through time."""

import click

import evodyn as ed

from .._errors import InputError
from ._options import COUNT, Flags, analysis_options, chosen, dt_option, on_option, steps_option
from ._performing import Outcome, performed

_JOBS = click.Choice(["ecology", "lande", "canonical"])


@click.command()
@click.option("--job", type=_JOBS, default="lande", show_default=True)
@steps_option
@click.option("--every", type=COUNT, help="Save only every so many steps.")
@dt_option
@click.option("--duration", type=float, help="For canonical: stop at this evolutionary time.")
@on_option()
@analysis_options
@performed
def simulate(model: "ed.Model", options: Flags) -> Outcome:
    """Follow densities and traits through time."""
    job, steps = options["job"], options["steps"]
    if job == "canonical":
        return Outcome(ed.canonical(model, steps, throw=False, **chosen(options, "duration", "on")))
    if options["duration"] is not None:
        raise InputError("--duration is for --job canonical. The other jobs take --steps.")
    run, steps = ed.lande if job == "lande" else ed.simulate, steps or 10_000
    every = options["every"] or max(1, steps // 200_000)
    return Outcome(run(model, steps, every=every, dt=options["dt"], throw=False))


@click.command()
@click.option("--starts", type=COUNT, help="Try this many starts, to find coexisting attractors.")
@steps_option
@analysis_options
@performed
def attractor(model: "ed.Model", options: Flags) -> Outcome:
    """Tell equilibrium, cycle and chaos apart."""
    starts = options["starts"] or 1
    several = ed.attractor(model, starts=starts, throw=False, **chosen(options, "steps"))
    outcome = Outcome(several[0], eigenvalues=several[0].eigenvalues)
    if options["starts"]:
        outcome.list_all("attractors", several, lambda _: {})
    start = several[0].state if several[0].converged else None
    outcome.figure = lambda: ed.simulate(model, 200, start=start, throw=False)
    return outcome


@click.command()
@click.option("--distant/--no-distant", default=True, help="Let distant mutants invade, or not.")
@click.option("--max-morphs", type=COUNT, default=8, show_default=True)
@steps_option
@on_option()
@analysis_options
@performed
def branch(model: "ed.Model", options: Flags) -> Outcome:
    """Follow evolution through branching points."""
    given = chosen(options, "distant", "max_morphs", "steps", "on")
    return Outcome(ed.branch(model, throw=False, **given))
