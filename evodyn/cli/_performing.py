"""What every analysis command does around its own work: load, report, save and draw."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

import evodyn as ed

from .._errors import EvodynWarning
from .._verbs import part_for
from ._options import Flags


class Outcome:
    """A result, with what the command adds to its summary, and what it saves and draws instead."""

    def __init__(self, result: Any, **extra: Any) -> None:
        self.result, self.extra = result, extra
        self.listed: list[dict[str, Any]] = []  # summaries to report in place of its own
        self.figure: Callable[[], Any] = lambda: result
        self.saved: Callable[[], Any] = lambda: result

    def list_all(self, key: str, results: list[Any], more: Callable[[Any], Flags]) -> None:
        from .._result import stacked_results

        self.extra[key] = self.listed = [_summary(one) | more(one) for one in results]
        self.saved = lambda: stacked_results(results)


def _summary(result: Any) -> dict[str, Any]:
    return {"status": result.status} | result._summary()


def performed(
    action: Callable[["ed.Model", Flags], Outcome], stores_itself: bool = False
) -> Callable[..., int]:
    """Turn a function of the model and the options into a command's callback."""

    @functools.wraps(action)
    def perform(**options: Any) -> int:
        from .._io.files import check_destination
        from ._loading import configured

        if options["out"] and not stores_itself:
            check_destination(options["out"], options["force"])
        if options["plot"]:
            check_destination(options["plot"], options["force"], (".png", ".svg", ".pdf"))
        # A print in the user's model must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EvodynWarning)
            outcome = action(configured(options), options)
        notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is EvodynWarning))
        status = _tell(outcome, notes, options["json"])
        # A failed search has nothing to keep, but a run that failed has its results so far.
        if not (status and isinstance(outcome.result, ed.Strategy | ed.Attractor)):
            _keep(outcome, options | ({"out": None} if stores_itself else {}))
        return status

    return perform


def _tell(outcome: Outcome, notes: list[str], as_json: bool) -> int:
    """Print the report or the JSON, and give the exit status."""
    from .._io.json import strict_json
    from .._status import MODEL_AT_FAULT

    result = outcome.result
    is_sweep = not isinstance(result, ed.Result)
    answered = is_sweep or result._is_answer()
    summary = ({} if is_sweep else _summary(result)) | outcome.extra
    summary |= {} if answered else {"message": result._reason()}
    if as_json:
        click.echo(strict_json(summary | {"warnings": notes}))
    elif answered:
        report = part_for("Sweep" if is_sweep else type(result).__name__, "report")
        lines = (line for one in outcome.listed or [summary] for line in report(one))
        click.echo("\n".join(lines) if report else repr(result))
    for note in notes:
        click.echo(f"Warning: {note}", err=True)
    if answered:
        return 0
    click.echo(f"No answer ({summary['status']}). {summary['message']}", err=True)
    return 2 if MODEL_AT_FAULT.has(result._code) else 1


def _keep(outcome: Outcome, options: Flags) -> None:
    if options["out"]:
        ed.save(outcome.saved(), options["out"], force=options["force"])
    if options["plot"]:
        from ._figures import write_figure

        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore"):
            write_figure(outcome.figure(), options["plot"])
