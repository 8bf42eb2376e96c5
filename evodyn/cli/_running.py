"""What the commands do, once their options are parsed."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

import evodyn as ed

from .._errors import EvodynWarning, InputError
from .._io.files import check_destination
from .._io.json import strict_json
from .._result import stacked_results
from ..model.checks._prepare import prepare
from ..model.user_code._tracebacks import forward_mode
from . import _parsing, _report
from ._loading import OWN_MODULES, configured, load_model

Options = dict[str, Any]
_MODEL_AT_FAULT = ("non_finite", "negative_density", "invalid_rates")  # these count as bad input


class Outcome:
    """A result, with how to show it."""

    def __init__(self, result: Any, report: Callable[..., Iterator[str]], **extra: Any) -> None:
        self.result, self.report, self.extra = result, report, extra
        self.figure: Callable[[], tuple[Any, ...]] = lambda: (result,)
        self.saved: Callable[[], Any] = lambda: result


def perform(action: Callable[[ed.Model, Options], Outcome], options: Options) -> int:
    out, figure = options["out"], options["plot"]
    if out:
        resumes = action is sweep and out.suffix.lower() == ".zarr"
        check_destination(out, options["force"] or resumes)
    if figure:
        check_destination(figure, options["force"], (".png", ".svg", ".pdf"))
    # A print in the user's model must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EvodynWarning)
        outcome = action(configured(options), options)
    notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is EvodynWarning))
    result, is_sweep = outcome.result, action is sweep
    answered = is_sweep or result._is_answer()
    summary = ({} if is_sweep else {"status": result.status} | result._summary()) | outcome.extra
    if not answered:
        summary["message"] = result._reason()
    if options["json"]:
        click.echo(strict_json(summary | {"warnings": notes}))
    elif answered:
        click.echo("\n".join(outcome.report(summary)))
    for note in notes:
        click.echo(f"Warning: {note}", err=True)
    if not answered:
        click.echo(f"No answer ({summary['status']}). {summary['message']}", err=True)
    # A failed search has nothing to keep, but a run that failed has its results so far.
    if answered or not isinstance(result, ed.Strategy | ed.Attractor):
        if out and not is_sweep:
            ed.save(outcome.saved(), out, force=options["force"])
        if figure:
            from ._figures import write_figure

            with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore"):
                drawn, *marks = outcome.figure()
                write_figure(drawn, figure, *marks)
    if answered:
        return 0
    return 2 if summary["status"] in _MODEL_AT_FAULT else 1


def _verdicts(found: ed.Strategy) -> dict[str, Any]:
    names = ("selection_jacobian", "selection_jacobian_error", "gradient", "hessian", "eigenvalues")
    return {name: getattr(found, name) if found.converged else None for name in names} | {
        "trait_labels": found.trait_labels
    }


def ess(model: ed.Model, options: Options) -> Outcome:
    search = {"on": options["on"], "tolerance": options["tolerance"], "throw": False}
    several = ed.find_ess(model, starts=options["starts"], **search) if options["starts"] else []
    found = several[0] if len(several) == 1 else ed.find_ess(model, **search)
    found = found if found.converged or not several else several[0]
    outcome = Outcome(found, _report.strategy, **_verdicts(found))
    if several:
        listed = [{"status": one.status} | one._summary() | _verdicts(one) for one in several]
        outcome.extra["singular_points"] = listed
        outcome.report = lambda _: (line for one in listed for line in _report.strategy(one))
        outcome.saved = lambda: stacked_results(several)
    if options["sensitivity"] and found.converged:
        slopes = ed.sensitivity(model, start=found.traits, on=options["on"])
        outcome.extra["sensitivity"], outcome.saved = slopes.traits, lambda: slopes

    def figure() -> tuple[Any, ...]:
        if found._layout.discrete.any():
            return (ed.pip(model, start=found.traits, on=options["on"], throw=False),)
        at_rest = found.attractor == "equilibrium"
        path = ed.canonical(
            model,
            None if at_rest else 200,
            on="equilibrium" if at_rest else "attractor",
            throw=False,
        )
        return path, found.traits

    outcome.figure = figure
    return outcome


def simulate(model: ed.Model, options: Options) -> Outcome:
    job, steps = options["job"], options["steps"]
    if job == "canonical":
        return Outcome(
            ed.canonical(model, steps, duration=options["duration"], on=options["on"], throw=False),
            _report.run,
        )
    if options["duration"] is not None:
        raise InputError("--duration is for --job canonical. The other jobs take --steps.")
    run, steps = ed.lande if job == "lande" else ed.simulate, steps or 10_000
    every = options["every"] or max(1, steps // 200_000)
    return Outcome(run(model, steps, every=every, dt=options["dt"], throw=False), _report.run)


def attractor(model: ed.Model, options: Options) -> Outcome:
    limit = {"steps": options["steps"]} if options["steps"] else {}
    several = ed.attractor(model, starts=options["starts"] or 1, throw=False, **limit)
    outcome = Outcome(several[0], _report.attractor, eigenvalues=several[0].eigenvalues)
    if options["starts"]:
        outcome.extra["attractors"] = listed = [
            {"status": one.status} | one._summary() for one in several
        ]
        outcome.report = lambda _: (line for one in listed for line in _report.attractor(one))
        outcome.saved = lambda: stacked_results(several)
    start = several[0].state if several[0].converged else None
    outcome.figure = lambda: (ed.simulate(model, 200, start=start, throw=False),)
    return outcome


def _ranges(flag: str, given: list[str]) -> dict[str, tuple[float, float]]:
    texts = _parsing.assignments(flag, given)
    return {k: _parsing.interval(text, f"{flag} {k}")[:2] for k, text in texts.items()}


def _given(options: Options, *names: str) -> Options:
    """The options of a population that varies, where they are stated."""
    found = {
        k: options[k]
        for k in ("mutation_rate", "mutation_size", *names)
        if options[k] not in (None, ())
    }
    if "bounds" in found:
        found["bounds"] = _ranges("--bounds", found["bounds"])
    return found


def individuals(model: ed.Model, options: Options) -> Outcome:
    given = _given(
        options, "steps", "saves", "size", "replicates", "leap", "ancestry", "until_extinction"
    )
    if not {"size", "mutation_rate", "mutation_size"} <= set(given):
        raise InputError("individuals needs --size, --mutation-rate and --mutation-size.")
    return Outcome(ed.individuals(model, throw=False, **given), _report.census)


def distribution(model: ed.Model, options: Options) -> Outcome:
    given = _given(options, "steps", "saves", "bounds", "points", "inheritance")
    return Outcome(ed.distribution(model, throw=False, **given), _report.census)


def moments(model: ed.Model, options: Options) -> Outcome:
    return Outcome(
        ed.moments(model, throw=False, **_given(options, "steps", "saves")), _report.census
    )


def _one_interval(options: Options) -> tuple[str, tuple[float, float], dict[str, Any]]:
    ((name, text),) = _parsing.assignments("--vary", [options["vary"]]).items()
    first, last, count = _parsing.interval(text, f"--vary {name}")
    count = options["points"] or count
    return name, (first, last), {"points": count} if count else {}


def _trait_axis(
    options: Options, points: int
) -> tuple[str | None, tuple[float, float] | None, dict[str, Any]]:
    if options["vary"]:
        return _one_interval(options)
    return options.get("trait"), None, {"points": options["points"] or points}


def pip(model: ed.Model, options: Options) -> Outcome:
    name, bounds, points = _trait_axis(options, 101)
    result = ed.pip(model, name, bounds, on=options["on"], throw=False, **points)
    return Outcome(result, _report.invasibility)


def branch(model: ed.Model, options: Options) -> Outcome:
    chosen = {name: options[name] for name in ("distant", "max_morphs", "steps", "on")}
    return Outcome(ed.branch(model, throw=False, **chosen), _report.run)


def follow(model: ed.Model, options: Options) -> Outcome:
    name, bounds, points = _one_interval(options)
    found = ed.continuation(
        model, name, bounds, on=options["on"], evolve=options["evolve"], throw=False, **points
    )
    return Outcome(found, _report.curve if options["evolve"] else _report.ecological_curve)


def coexistence(model: ed.Model, options: Options) -> Outcome:
    bounds = _ranges("--vary", options["vary"]) or None
    found = ed.coexistence(model, bounds, options["points"], on=options["on"], throw=False)
    return Outcome(found, _report.coexistence)


def boundary(model: ed.Model, options: Options) -> Outcome:
    chosen = {name: options[name] for name in ("what", "points", "on")}
    return Outcome(
        ed.boundary(model, _ranges("--vary", options["vary"]), throw=False, **chosen),
        _report.boundary,
    )


def landscape(model: ed.Model, options: Options) -> Outcome:
    name, bounds, points = _trait_axis(options, 201)
    found = ed.find_ess(model, on=options["on"], throw=False)
    if not found.converged:
        return Outcome(found, _report.strategy)
    around = ed.landscape(found, name, bounds, **points)
    return Outcome(
        around, _report.landscape, traits=found.traits, densities=found.densities, kind=found.kind
    )


def structure(model: ed.Model, options: Options) -> Outcome:
    return Outcome(ed.structure(model, on=options["on"], throw=False), _report.structure)


def sweep(model: ed.Model, options: Options) -> Outcome:
    texts, points = _parsing.assignments("--vary", options["vary"]), options["points"]
    if sum(bool(options[name]) for name in ("points", "sobol", "latin")) > 1:
        raise InputError("Give only one of --points, --sobol and --latin.")
    if count := options["sobol"] or options["latin"]:
        box = _ranges("--vary", options["vary"])
        points = (ed.sobol if options["sobol"] else ed.latin_hypercube)(
            box, count, options["seed"] or 0
        )
        texts = {}
    vary = {name: _parsing.axis(text, f"--vary {name}") for name, text in texts.items()}
    chosen = {
        k: options[k]
        for k in ("job", "steps", "on", "dt", "settle", "classify", "tolerance", "out", "force")
    }
    chosen |= _given(options, "size", "replicates", "leap", "bounds", "grid_points", "inheritance")
    with _client(options["scheduler"]) as client:
        data = ed.sweep(
            model, vary, points=points, client=client, progress=options["progress"], **chosen
        )
    counts: dict[str, int] = {}
    first = data.status.dims[0]
    stride = max(1, 10**6 * data.sizes[first] // data.status.size)  # a store need not fit in memory
    for row in range(0, data.sizes[first], stride):
        for word, seen in data.status[row : row + stride].to_series().value_counts().items():
            counts[str(word)] = counts.get(str(word), 0) + int(seen)
    summary = {
        "points": data.status.size,
        "dimensions": dict(data.status.sizes),
        "statuses": counts,
    }
    return Outcome(data, _report.sweep, status="completed", out=str(options["out"]), **summary)


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs dask. In the checkout, run: pip install ".[cluster]"'
        ) from None
    for module in OWN_MODULES:
        cloudpickle.register_pickle_by_value(module)
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {address}: {error}") from error


def describe(spec: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr):
        model = load_model(spec)
    d = model._definition
    return {
        "name": d.name,
        "description": d.description.strip(),
        "time": "continuous" if d.continuous else "discrete",
        "species": {
            k: {t: type(trait).__name__ for t, trait in s.traits.items()}
            for k, s in d.species.items()
        },
        "parameters": dict(model.params),
        "ranges": {name: str(allowed) for name, allowed in d.ranges.items()},
        "observables": list(d.observables),
    }


def check(options: Options) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr), forward_mode():
        model = configured(options)
        d = (c := prepare(model, dense=False)).definition
        c = c if d.drifts else prepare(model)
        passed = [
            "parameters, starts, bounds and variances are in range",
            "the model is finite at the start",
        ]
        if c.layout.with_traits:
            passed += [
                "splitting a resident in two leaves the totals unchanged",
                "a morph at density zero changes nothing",
            ]
            passed += [
                "a mutant equal to the resident grows as it does",
                "the selection gradient is finite",
            ]
        passed += ["dynamics and fitness agree"] * bool(d.dynamics and d.fitness)
        passed += ["the effects of events obey the same rules"] * bool(d.events)
        if c.conserved:
            passed.append(f"conserved totals, kept as in the start: {len(c.conserved.values)}")
        found = None if d.drifts else ed.attractor(model, throw=False)
    return {
        "status": "passed",
        "checks": passed,
        "attractor": found.kind if found else "none",
        "densities": found.densities if found else None,
    }
