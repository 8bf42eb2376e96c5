"""The options that several commands share, and how their values are read."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from .._errors import InputError, one_of, positive
from .._types import On
from ._parsing import ranges

Decorator = Callable[[Any], Any]
FILE = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


json_option = click.option("--json", is_flag=True, help="Print one JSON object, and no report.")
_repeated = functools.partial(click.option, multiple=True, metavar="NAME=VALUE")
model_options = together(
    click.argument("model"),
    _repeated("--set", help="A parameter: lam=1.5 or lam=3,1.2."),
    _repeated("--start", help="A start: host=10 or host.n=0.4."),
    _repeated("--variance", metavar="TRAIT=VALUE", help="A trait's variance; 0 fixes it."),
    click.option("--params", type=FILE, help="Parameters from TOML, JSON, CSV, TSV or xlsx."),
    click.option("--seed", type=click.IntRange(min=0), help="Of noise and of random choices."),
    json_option,
)
output_options = together(
    click.option("--plot", type=FILE, help="Draw a figure: .png, .svg or .pdf."),
    click.option("--force", is_flag=True, help="Replace files that exist."),
)
_out_option = click.option("--out", type=FILE, help="Save the result: .nc, .csv or .zarr.")
analysis_options = together(model_options, _out_option, output_options)
steps_option = click.option("--steps", type=COUNT, help="Generations, time units or solver steps.")
dt_option = click.option("--dt", type=float, help="In continuous time, the length of a step.")
tolerance_option = click.option(
    "--tolerance",
    default=2e-3,
    show_default=True,
    help="Standard error in chaos or noise, in scales.",
)


def on_option(default: str = "auto", among: tuple[str, ...] = get_args(On)) -> Decorator:
    choices = click.Choice(among)
    return click.option(
        "--on", type=choices, default=default, show_default=True, help="Resident state."
    )


mutation_options = together(
    click.option("--mutation-rate", type=float, help="The probability that a newborn is a mutant."),
    click.option("--mutation-size", type=float, help="The standard deviation of a mutant's step."),
)
finite_options = together(
    click.option("--size", type=float, help="Individuals to a unit of density."),
    click.option("--replicates", type=COUNT, help="Independent populations.  [default: 1]"),
    click.option("--leap", type=float, help="Events a head in one leap of time.  [default: 0.02]"),
)
_INHERITANCE = click.Choice(["clonal", "infinitesimal"])
grid_options = together(
    _repeated("--bounds", metavar="TRAIT=LOW:HIGH", help="An axis of the grid."),
    click.option("--inheritance", type=_INHERITANCE, help="[default: clonal]"),
)


optimizer_options = together(
    click.option("--optimizer", metavar="NAME", help="An optax optimizer, such as adam."),
    click.option("--learning-rate", type=float, help="Of that optimizer.  [default: 0.01]"),
)
Flags = dict[str, Any]


def chosen(options: Flags, *names: str) -> Flags:
    """Pick those of some options that have a value, as a function's keyword arguments."""
    found = {name: options[name] for name in names if options[name] not in (None, ())}
    return found | ({"bounds": ranges("--bounds", found["bounds"])} if "bounds" in found else {})


def optimizer_from(options: Flags) -> Any:
    """Make the optax optimizer that --optimizer and --learning-rate name, if any."""
    name, rate = options["optimizer"], options["learning_rate"]
    if name is None:
        if rate is not None:
            raise InputError("--learning-rate needs an --optimizer, such as adam.")
        return None
    import optax

    def takes_a_rate_alone(function: Any) -> bool:
        found = inspect.signature(function).parameters
        required = {name for name, p in found.items() if p.default is p.empty}
        return [*found][:1] == ["learning_rate"] and required <= {"learning_rate"}

    makers = {k: v for k, v in vars(optax).items() if inspect.isfunction(v) and "scale" not in k}
    one_of("optimizer", name, [k for k, make in makers.items() if takes_a_rate_alone(make)])
    return makers[name](positive("--learning-rate", 0.01 if rate is None else rate))
