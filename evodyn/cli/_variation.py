"""The commands for populations that vary within."""

import click

import evodyn as ed

from .._errors import InputError
from ._options import (
    COUNT,
    Flags,
    analysis_options,
    chosen,
    finite_options,
    grid_options,
    mutation_options,
    together,
)
from ._performing import Outcome, performed

_SHARED = "steps", "saves", "mutation_rate", "mutation_size"
_census = together(
    click.option(
        "--steps",
        type=COUNT,
        default=1000,
        show_default=True,
        help="Generations, units of time, or seasons.",
    ),
    click.option("--saves", type=COUNT, default=101, show_default=True, help="Times to save."),
    mutation_options,
)


@click.command()
@_census
@finite_options
@click.option("--ancestry", is_flag=True, help="Record the ancestors of the survivors.")
@click.option("--until-extinction", is_flag=True, help="End a replicate when it loses a species.")
@analysis_options
@performed
def individuals(model: "ed.Model", options: Flags) -> Outcome:
    """Simulate a finite population, with mutation."""
    given = chosen(options, *_SHARED, "size", "replicates", "leap", "ancestry", "until_extinction")
    if not {"size", "mutation_rate", "mutation_size"} <= set(given):
        raise InputError("individuals needs --size, --mutation-rate and --mutation-size.")
    return Outcome(ed.individuals(model, throw=False, **given))


@click.command()
@_census
@grid_options
@click.option("--points", type=COUNT, help="On each axis.  [default: 201, or 41 for two traits]")
@analysis_options
@performed
def distribution(model: "ed.Model", options: Flags) -> Outcome:
    """Follow the density over a grid of traits."""
    given = chosen(options, *_SHARED, "bounds", "points", "inheritance")
    return Outcome(ed.distribution(model, throw=False, **given))


@click.command()
@_census
@analysis_options
@performed
def moments(model: "ed.Model", options: Flags) -> Outcome:
    """Follow the means and covariances of traits."""
    return Outcome(ed.moments(model, throw=False, **chosen(options, *_SHARED)))
