"""The group of all commands, and those that concern a model and no analysis."""

import importlib.resources
from pathlib import Path
from typing import Any

import click

from .. import catalog
from .._errors import InputError
from .._verbs import VERBS
from .._version import __version__
from ._options import FILE, json_option, model_options


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="evodyn")
def evodyn() -> None:
    """Analyse adaptive dynamics and eco-evolutionary models.

    MODEL is a name from `evodyn models`, or your own as file.py:name. The exit status is 0 for an
    answer, 1 if none was found, and 2 for bad input. Add --debug to see a traceback.
    """


@evodyn.command()
@click.argument("model", required=False)
@json_option
def models(model: str | None, json: bool) -> None:
    """List the catalogue, or describe one model."""
    if model is None and not json:
        for name, (_, line) in catalog._ENTRIES.items():
            click.echo(f"{name:<30}{line}")
        return
    from .._io.json import strict_json
    from . import _describing, _report

    if json:
        described = [_describing.describe(name) for name in ([model] if model else catalog.names())]
        click.echo(strict_json(described[0] if model else {"models": described}))
    elif model:
        click.echo("\n".join(_report.description(_describing.describe(model))))


@evodyn.command()
@click.argument("file", type=FILE)
@click.option("--from", "source", metavar="NAME", help="Copy this model of the catalogue.")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def new(file: Path, source: str | None, force: bool) -> None:
    """Write a commented model to start from."""
    from .._io.atomic import replacing
    from .._io.files import check_destination

    check_destination(file, force, (".py",))
    if file.stem in ("evodyn", "jax", "numpy"):
        raise InputError(f"A file called {file.name} would hide the library. Choose another name.")
    template = importlib.resources.files(__package__).joinpath("_template.py").read_text("utf-8")
    text = template.replace("NAME.py", file.name) if source is None else catalog._source(source)
    with replacing(file) as temporary:
        temporary.write_text(text, "utf-8")
    click.echo(f"Wrote {file}. Try: evodyn ess {file}:model")


@evodyn.command()
@model_options
def check(**options: Any) -> None:
    """Check a model for the common mistakes."""
    from .._io.json import strict_json
    from . import _describing, _report

    found = _describing.check(options)
    click.echo(strict_json(found) if options["json"] else "\n".join(_report.checks(found)))


for verb in VERBS.values():
    if verb.command:
        evodyn.add_command(verb.load("command"))
