"""From MODEL and the shared options to a model."""

import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import click

from .. import catalog
from .._errors import InputError, one_of, unknown
from ..model._model import Model, resolved
from ..model.user_code._tracebacks import explain
from . import _parsing


def load_model(spec: str) -> Model:
    file, colon, name = spec.rpartition(":")
    if not colon or not file.lower().endswith(".py"):
        file, name = spec, ""
    if not file.lower().endswith(".py"):
        if spec not in catalog.names():
            error = unknown("model", spec, catalog.names())
            raise InputError(f"{error} Your own is given as file.py:name.")
        return catalog.load(spec)
    module = _run_file(Path(file))
    models = [key for key, value in vars(module).items() if isinstance(value, Model)]
    if not models or (not name and len(models) > 1):
        advice = "Write model = ed.Model(...) in it."
        advice = f"Choose one, as in {file}:{models[0]}." if models else advice
        raise InputError(f"{file} defines {len(models)} models. {advice}")
    name = name or models[0]
    one_of(f"model in {file}:", name, models)
    model = getattr(module, name)
    if model._definition.name == "model":
        object.__setattr__(model._definition, "name", f"{Path(file).name}:{name}")
    return model


def _run_file(path: Path) -> types.ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    module, before = types.ModuleType("_evodyn_model"), set(sys.modules)
    module.__file__ = str(path)
    # It is a module only while it runs, so that a cluster is sent its functions and not its name.
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except SyntaxError as error:
        place, line = f"{error.filename}, line {error.lineno}", (error.text or "").strip()
        raise InputError(f"{place}: {error.msg}.\n    {line}") from error
    except Exception as error:
        raise explain(f"Loading {path}", error) from error
    finally:
        del sys.modules[module.__name__]
    installed = [Path(sysconfig.get_path(key)) for key in ("stdlib", "purelib", "platlib")]
    for name in sorted(set(sys.modules) - before):
        file = Path(getattr(sys.modules[name], "__file__", None) or installed[0])
        library = any(map(file.is_relative_to, installed)) or name.startswith("evodyn")
        if not library and file.is_file():
            OWN_MODULES.append(sys.modules[name])
    return module


OWN_MODULES: list[types.ModuleType] = []  # that the user's file imported from beside it


def configured(options: dict[str, Any]) -> Model:
    """Load the model, and apply --params, --set, --start, --variance and --seed."""
    model = load_model(options["model"])
    params: dict[str, Any] = {}
    labels = None
    if options["params"]:
        from .._io.parameters import read_parameters

        params, labels, notes = read_parameters(options["params"], list(resolved(model).params))
        for note in notes:
            click.echo(f"Note: {note}", err=True)
    given = {k: _parsing.values(f"--{k}", options[k]) for k in ("start", "variance")}
    params |= _parsing.values("--set", options["set"])
    return model.replace(params=params, seed=options["seed"], labels=labels, **given)
