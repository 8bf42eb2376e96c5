"""The commands for populations that vary within."""

import functools

import click

import evodyn as ed

from .._errors import InputError
from . import _options
from ._options import COUNT, Flags, chosen
from ._performing import Outcome, performed

_SHARED = "steps", "saves", "mutation_rate", "mutation_size"
_count = functools.partial(click.option, type=COUNT, show_default=True)
_census = _options.together(
    _count("--steps", default=1000, help="Generations, units of time, or seasons."),
    _count("--saves", default=101, help="Times to save."),
    _options.mutation_options,
)


@click.command()
@_census
@_options.finite_options
@click.option("--ancestry", is_flag=True, help="Record the ancestors of the survivors.")
@click.option("--until-extinction", is_flag=True, help="End a replicate when it loses a species.")
@_options.analysis_options
@performed
def individuals(model: "ed.Model", options: Flags) -> Outcome:
    """Simulate a finite population, with mutation."""
    given = chosen(options, *_SHARED, "size", "replicates", "leap", "ancestry", "until_extinction")
    if not {"size", "mutation_rate", "mutation_size"} <= set(given):
        raise InputError("individuals needs --size, --mutation-rate and --mutation-size.")
    return Outcome(ed.individuals(model, throw=False, **given))


@click.command()
@_census
@_options.grid_options
@click.option("--points", type=COUNT, help="On each axis.  [default: 201, or 41 for two traits]")
@_options.analysis_options
@performed
def distribution(model: "ed.Model", options: Flags) -> Outcome:
    """Follow the density over a grid of traits."""
    given = chosen(options, *_SHARED, "bounds", "points", "inheritance")
    return Outcome(ed.distribution(model, throw=False, **given))


@click.command()
@_census
@_options.analysis_options
@performed
def moments(model: "ed.Model", options: Flags) -> Outcome:
    """Follow the means and covariances of traits."""
    return Outcome(ed.moments(model, throw=False, **chosen(options, *_SHARED)))
