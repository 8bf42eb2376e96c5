"""The command line. JAX is imported only once a command needs it."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import click

from .._errors import InputError, NoAnswer
from ._commands import evodyn

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for an answer, 1 if none was found, and 2 for bad input."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            words = [word for word in arguments if word != "--debug"]
            return evodyn.main(words, "evodyn", standalone_mode=False) or 0
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. A sweep to .zarr resumes with the same command.", err=True)
        return 130
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except Exception as error:
        if "--debug" in arguments:
            traceback.print_exc()
        status, message = _explained(error)
        click.echo(f"Error: {message}", err=True)
        if "--json" in arguments:
            import json

            word = "bad_input" if status == 2 else "error"
            click.echo(json.dumps({"status": word, "message": message}))
        return status


def _explained(error: Exception) -> tuple[int, str]:
    if isinstance(error, click.ClickException):
        return 2, f"{error.format_message()} See --help."
    if isinstance(error, InputError | NoAnswer):
        return 1 + isinstance(error, InputError), str(error)
    if isinstance(error, OSError):
        advice = "a sweep to .zarr resumes with the same command"
        return 1, f"{error}. Files written earlier are intact, and {advice}."
    first_line = str(error).strip().partition("\n")[0]
    advice = "This was not foreseen; --debug shows where it happened."
    return 1, f"{type(error).__name__}: {first_line} {advice}"


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
