"""Results in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_KINDS = {
    "css": "a continuously stable strategy: evolution leads here, and nearby mutants cannot invade",
    "branching": "a branching point: evolution leads here, and then selection is disruptive",
    "garden-of-eden": "a garden of Eden: it resists nearby mutants, but evolution leads away",
    "repeller": "a repeller: evolution does not lead here, and nearby mutants invade",
    "not-singular": "not singular: selection is still moving the traits",
}
_UNINVADABLE = {
    "strict": "yes, every mutant does worse (strict)",
    "weak": "yes, but some mutants are neutral (weak)",
    "local": "only by nearby mutants; a distant one invades",
    "no": "no, nearby mutants invade",
}
_CHANGE = "{what}: {before} -> {after}"
_ENDINGS = {
    "converged": "came to rest",
    "max_steps": "was still changing at the end",
    "extinct": "ended with an extinction",
    "evolutionary_cycle": "goes round an evolutionary cycle",
    "evolutionary_suicide": "ended in evolutionary suicide",
}


def numbers(values: Any, digits: int = 9) -> str:
    """Write morphs between bars, and the entries of a vector between commas."""
    values = np.asarray(values)
    if values.ndim > 1:
        return "  |  ".join(numbers(row, digits) for row in values)
    return ", ".join(f"{0.0 if abs(v) < 1e-200 else v:.{digits}g}" for v in np.atleast_1d(values))


def _line(label: str, text: Any) -> str:
    return f"  {label:<27} {text}"


def _by_morph(values: Any, digits: int = 9) -> str:
    return numbers(np.reshape(values, (len(values), -1)), digits)


def state(summary: dict[str, Any]) -> Iterator[str]:
    for species, traits in summary.get("traits", {}).items():
        for trait, values in traits.items():
            error = summary.get("standard_error", {}).get(species, {}).get(trait, 0)
            # Rounding error about zero would read as a result.
            at_rest = "kind" in summary or "events" in summary
            shown = np.where(np.abs(values) < 1e-14, 0.0, values) if at_rest else values
            doubt = f"  (standard error {_by_morph(error, 2)})" if np.max(error) > 1e-9 else ""
            yield _line(f"{species}.{trait}", _by_morph(shown, 5 if doubt else 9) + doubt)
    for species, values in summary["densities"].items():
        yield _line(f"{species} density", _by_morph(values))
    for name, values in summary.get("observables", {}).items():
        yield _line(name, numbers(values))


def _ecology(summary: dict[str, Any]) -> str:
    kind, period = summary["attractor"], summary.get("period", np.nan)
    kind += f" of period {period:.7g}" if np.isfinite(period) else ""
    return _line("populations", kind + ("" if summary["ecologically_stable"] else ", NOT stable"))


def strategy(summary: dict[str, Any]) -> Iterator[str]:
    yield f"This is {_KINDS[summary['kind']]}."
    yield from state(summary)
    yield _line("uninvadable", _UNINVADABLE[summary["uninvadable"]])
    for species, fitness in summary["best_mutant_fitness"].items():
        if fitness > 0:
            best = summary["best_mutant"][species]
            traits = "; ".join(f"{name} = {numbers(value, 6)}" for name, value in best.items())
            yield _line(f"best {species} mutant", f"{traits}, with fitness {fitness:.6g}")
    strongly = " (strongly: whatever the variances)" * bool(summary["strongly_convergence_stable"])
    yield _line("convergence stable", ("yes" if summary["convergence_stable"] else "no") + strongly)
    yield _ecology(summary)
    for parameter, by_species in summary.get("sensitivity", {}).items():
        for species, traits in by_species.items():
            for trait, slopes in traits.items():
                rows = np.reshape(slopes, (-1, np.size(summary["traits"][species][trait])))
                yield _line(f"d {species}.{trait} / d {parameter}", numbers(np.round(rows, 13), 6))


def run(summary: dict[str, Any]) -> Iterator[str]:
    when = f" (time {summary['time']:.6g})" if "time" in summary else ""
    yield f"The run {_ENDINGS[summary['status']]}{when}."
    if not summary.get("at_rest", True) and "attractor" not in summary:
        yield "Traits are those at the end; densities are means over the second half."
    yield from state(summary)
    for species, times in summary.get("extinction_times", {}).items():
        yield _line(f"{species} died out at", numbers(times[np.isfinite(times)]))
    if "uninvadable" in summary:
        yield _line("uninvadable", _UNINVADABLE[summary["uninvadable"]])
    if "attractor" in summary:
        yield _ecology(summary)
    for event in summary.get("events", [])[:30]:
        yield _line(f"time {event['time']:.5g}", f"{event['event']} in {event['species']}")


def census(summary: dict[str, Any]) -> Iterator[str]:
    yield f"At time {summary['time']:.6g}:"
    statuses = summary.get("statuses", [])
    for word in dict.fromkeys(statuses):
        yield _line(f"replicates {word}", f"{np.sum(statuses == word)} of {len(statuses)}")

    def typical(values: Any) -> str:
        if len(statuses) < 2:
            return numbers(np.ravel(values), 6)
        known = np.reshape(values, (len(statuses), -1))
        known = known[np.isfinite(known).all(axis=1)]
        if not len(known):
            return "none left"
        scatter = numbers(known.std(axis=0), 2)
        return f"{numbers(known.mean(axis=0), 6)}  (replicates scatter by {scatter})"

    for species, density in summary["final_densities"].items():
        yield _line(f"{species} density", typical(density))
        for what in ("mean", "variance"):
            for trait, values in summary[f"final_{what}s"][species].items():
                yield _line(f"{species}.{trait} {what}", typical(values))


def attractor(summary: dict[str, Any]) -> Iterator[str]:
    period = f" of period {summary['period']:.7g}" if np.isfinite(summary["period"]) else ""
    yield f"Long-run behaviour: {summary['kind']}{period}."
    if np.isfinite(summary["lyapunov_exponents"]).any():
        yield from state(summary)
        yield _line("Lyapunov exponents", numbers(summary["lyapunov_exponents"], 4))


def invasibility(summary: dict[str, Any]) -> Iterator[str]:
    low, high = summary["range"]
    yield f"Invasibility along {summary['trait']}, from {low:g} to {high:g}."
    yield _line("residents", ", ".join(f"{k} {word}" for word, k in summary["residents"].items()))
    for point in summary["singular_points"]:
        yield _line(f"singular at {round(point['value'], 12):.7g}", _KINDS[point["kind"]])
    if not summary["singular_points"]:
        yield "  Selection does not change sign in this range."


def curve(summary: dict[str, Any]) -> Iterator[str]:
    name, values = summary["parameter"], summary["values"]
    died = ", where a morph dies out" if summary["status"] == "extinct" else ""
    span = f"from {name} = {values[0]:.9g} to {values[-1]:.9g}"
    yield f"Followed through {len(values)} points, {span}{died}."
    yield _line("at the start", f"{summary['kind'][0]}; uninvadable: {summary['uninvadable'][0]}")
    for change in summary["changes"]:
        turns = change["what"] in ("fold", "pitchfork")
        what = change["what"] if turns else _CHANGE.format_map(change)
        yield _line(f"{name} = {change['value']:.7g}", what)


def ecological_curve(summary: dict[str, Any]) -> Iterator[str]:
    name, values = summary["parameter"], summary["values"]
    yield f"Followed {name} from {values[0]:.9g} to {values[-1]:.9g}, in {len(values)} points."
    yield _line("at the start", "stable" if summary["stable"][0] else "unstable")
    for change in summary["changes"]:
        where = "" if change["cycle"] is None else f", on cycle {change['cycle']}"
        yield _line(f"{name} = {change['value']:.7g}", _CHANGE.format_map(change) + where)
    for k, cycle in enumerate(summary["cycles"]):
        ends = [f"{cycle['values'][i]:.5g} (period {cycle['period'][i]:.4g})" for i in (0, -1)]
        yield _line(f"cycle {k}", f"from {ends[0]} to {ends[1]}; end: {cycle['end']}")


def coexistence(summary: dict[str, Any]) -> Iterator[str]:
    plane = " and ".join(dict.fromkeys(summary["traits"]))
    yield f"Pairs coexist in {summary['coexisting_share']:.0%} of the plane of {plane}."
    for found in summary["coalitions"]:
        yield _line(f"singular at {numbers(np.round(found['values'], 12), 7)}", found["kind"])


def boundary(summary: dict[str, Any]) -> Iterator[str]:
    yield f"Verdicts in this box: {', '.join(summary['verdicts'])}."
    for sides, points in zip(summary["sides"], summary["curves"], strict=True):
        ends = [", ".join(f"{k} = {v[end]:.6g}" for k, v in points.items()) for end in (0, -1)]
        yield _line(" | ".join(sides), "from " + " to ".join(ends))


def landscape(summary: dict[str, Any]) -> Iterator[str]:
    yield f"The residents are {_KINDS[summary['kind']]}."
    yield from state({k: summary[k] for k in ("traits", "densities", "kind")})
    fitness = summary["value"]
    yield _line("fitness of mutants", f"from {np.nanmin(fitness):.6g} to {np.nanmax(fitness):.6g}")


def structure(summary: dict[str, Any]) -> Iterator[str]:
    for species, shares in summary["stable_structure"].items():
        yield f"{species}, by stage:"
        yield _line("share of individuals", _by_morph(shares, 6))
        yield _line("reproductive value", _by_morph(summary["reproductive_values"][species], 6))
        for trait, values in summary["gradient_shares"][species].items():
            yield _line(f"selection on {trait}", _by_morph(values, 6))


def sweep(summary: dict[str, Any]) -> Iterator[str]:
    shape = " x ".join(f"{size} {dim}" for dim, size in summary["dimensions"].items())
    yield f"Swept {summary['points']:,} points ({shape}) into {summary['out']}."
    for word, count in summary["statuses"].items():
        yield _line(word, f"{count:,}" + " (still changing at the end)" * (word == "max_steps"))


def description(model: dict[str, Any]) -> Iterator[str]:
    yield f"{model['name']}, in {model['time']} time\n\n{model['description']}".strip()
    yield "\nSpecies and traits:"
    for species, traits in model["species"].items():
        listed = ", ".join(f"{name} ({kind})" for name, kind in traits.items())
        yield _line(species, listed or "no traits")
    yield "Parameters and defaults:"
    for name, value in model["parameters"].items():
        allowed = f"in {model['ranges'][name]}" if name in model["ranges"] else ""
        yield _line(f"{name} = {numbers(value)}", allowed).rstrip()
    if model["observables"]:
        yield f"Observables: {', '.join(model['observables'])}"


def checks(found: dict[str, Any]) -> Iterator[str]:
    yield from (f"ok: {check}" for check in found["checks"])
    if found["densities"] is None:
        yield "The environment never repeats, so only runs through time apply."
        return
    yield f"With the starting traits, the populations' long-run behaviour is: {found['attractor']}."
