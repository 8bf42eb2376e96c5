"""What `evodyn models` and `evodyn check` find out about a model."""

import contextlib
import sys
from typing import Any

import evodyn as ed

from ..model._model import resolved
from ..model.checks._prepare import prepare
from ..model.user_code._tracebacks import forward_mode
from ._loading import configured, load_model

_RULES = [
    "splitting a resident in two leaves the totals unchanged",
    "a morph at density zero changes nothing",
    "a mutant equal to the resident grows as it does",
    "the selection gradient is finite",
]


def describe(spec: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr):
        model = load_model(spec)
    d = model._definition
    species = {k: {t: type(v).__name__ for t, v in s.traits.items()} for k, s in d.species.items()}
    return {
        "name": d.name,
        "description": d.description.strip(),
        "time": "continuous" if d.continuous else "discrete",
        "species": species,
        "parameters": resolved(model).params,
        "ranges": {name: str(allowed) for name, allowed in d.ranges.items()},
        "observables": list(d.observables),
    }


def check(options: dict[str, Any]) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr), forward_mode():
        model = configured(options)
        d = (c := prepare(model, dense=False)).definition
        c = c if d.drifts else prepare(model)
        passed = ["parameters, starts, bounds and variances are in range"]
        passed += ["the model is finite at the start"]
        if c.layout.with_traits:
            passed += _RULES
        passed += ["dynamics and fitness agree"] * bool(d.dynamics and d.fitness)
        passed += ["the effects of events obey the same rules"] * bool(d.events)
        if c.conserved:
            passed.append(f"conserved totals, kept as in the start: {len(c.conserved.values)}")
        found = None if d.drifts else ed.attractor(model, throw=False)
    kind, densities = (found.kind, found.densities) if found else ("none", None)
    return {"status": "passed", "checks": passed, "attractor": kind, "densities": densities}
