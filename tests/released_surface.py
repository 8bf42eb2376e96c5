"""Describes the public surface as plain data. `data/release-*.json` hold it for each release."""

import contextlib
import dataclasses
import inspect
import io
import json

import evodyn as ed
from evodyn.cli import main
from evodyn.cli._commands import evodyn as commands

VARIED = "gaussian-competition --steps 2 --mutation-rate 0.1 --mutation-size 0.1"
# Between them, these print every JSON key and store every kind of result.
RUNS = [
    "models",
    "models competition",
    "check competition",
    "ess competition --starts 2 --sensitivity --out sensitivity.nc",
    "ess competition --out strategy.nc",
    "ess competition --start competitor.x=2 --on equilibrium",
    "ess missing",
    "simulate refuge --job lande --steps 500 --set lam=5 --set k=1.5 --out lande.nc",
    "simulate competition --job canonical --out canonical.nc",
    "attractor refuge-ecological --starts 2 --out attractor.nc",
    "pip competition --points 6 --out pip.nc",
    "branch competition --out tree.nc",
    "continue competition --vary sigma=1:0.6:0.1 --out curve.nc",
    "sweep refuge --vary lam=5,12 --job lande --steps 10 --out lande-sweep.nc",
    "sweep competition --vary sigma=0.5,1 --job ess --on equilibrium --out ess-sweep.nc",
    "sweep competition --vary sigma=0.5,1 --job canonical --on equilibrium --out path-sweep.nc",
    "sweep refuge-ecological --vary lam=5,12 --job attractor --out attractor-sweep.nc",
    "coexistence competition --vary competitor.x=-0.9:0.9 --points 5 --out coexistence.nc",
    "boundary gaussian-competition --vary sigma_c=0.5:1.4 --vary r=0.5:1 --points 3"
    " --out boundary.nc",
    "continue refuge-ecological --vary lam=5:6 --points 2 --no-evolve --out ecology.nc",
    "landscape competition --points 5 --out landscape.nc",
    "structure fishing --out structure.nc",
    f"individuals {VARIED} --size 50 --replicates 2 --ancestry --saves 3 --out individuals.nc",
    f"distribution {VARIED} --bounds finch.beak=-3:3 --points 21 --saves 3 --out distribution.nc",
    f"moments {VARIED} --saves 3 --out moments.nc",
    f"sweep {VARIED} --job individuals --vary size=40,50 --out individuals-sweep.nc",
    f"sweep {VARIED} --job moments --vary r=0.5,1 --out moments-sweep.nc",
]


def arguments(function):
    return [
        [name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
    ]


def names():
    """Each function's arguments, and each class's public attributes."""
    found = {}
    for prefix, module in [("", ed), ("plot.", ed.plot), ("catalog.", ed.catalog)]:
        for name in module.__all__:
            value, entry = getattr(module, name), {}
            found[prefix + name] = entry
            if inspect.isclass(value):
                entry["bases"] = [k.__name__ for k in value.__mro__[1:] if k.__name__ in ed.__all__]
                if issubclass(value, Exception):
                    continue
                members = [*dir(value), *(field.name for field in dataclasses.fields(value))]
                entry["attributes"] = sorted({k for k in members if not k.startswith("_")})
                for member in entry["attributes"]:
                    if inspect.isfunction(method := getattr(value, member, None)):
                        found[f"{name}.{member}"] = {"arguments": arguments(method)}
                if issubclass(value, ed.Result):
                    continue
            if callable(value):
                entry["arguments"] = arguments(value)
    return found


def flags():
    return {
        name: sorted(flag for p in command.params for flag in [*p.opts, *p.secondary_opts])
        for name, command in commands.commands.items()
    }


def catalogue():
    return {name: sorted(ed.catalog.load(name).params) for name in ed.catalog.names()}


def keys(value, path=""):
    if isinstance(value, list):
        return {key for entry in value for key in keys(entry, path)}
    if not isinstance(value, dict):
        return set()
    return {key for k, v in value.items() for key in {path + k, *keys(v, f"{path}{k}/")}}


def outputs(command):
    """The JSON keys that a command prints, and the variables and attributes that it stores."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main([*command.split(), "--json"])
    found = {"json": sorted(keys(json.loads(out.getvalue())))}
    if "--out" in command:
        data = ed.load(command.split()[-1])
        found["variables"] = sorted(f"{k}{v.dims}" for k, v in data.variables.items())
        found["attributes"] = sorted(data.attrs)
    return found


def surface():
    runs = {command: outputs(command) for command in RUNS}
    return {"names": names(), "flags": flags(), "catalogue": catalogue(), "runs": runs}
