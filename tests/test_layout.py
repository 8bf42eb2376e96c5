"""The direction of imports, as docs/contributing.md gives it."""

import ast
import graphlib
from pathlib import Path

import evodyn as ed
from evodyn._verbs import VERBS

ROOT = Path(ed.__file__).parent
LAYERS = [
    *["_version", "_setup", "_types", "_errors", "_status", "_progress", "_jaxpr", "_engine"],
    *["_numerics", "_io", "model", "_fields", "_result", "ecology", "selection", "strategy"],
    *["evolution", "variation", "diagrams", "_verbs", "batch"],
    *["catalog", "plot", "cli", "__main__"],
]
MODULES = {
    tuple(part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """Of evodyn's own modules, wherever in the file. The package itself loads names lazily."""
    package = MODULES[module].parent.relative_to(ROOT).parts
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(a.name.split(".")[1:]) for a in node.names if "evodyn." in a.name)
        elif isinstance(node, ast.ImportFrom) and (node.level or "evodyn" in node.module):
            names = tuple(node.module.split(".")) if node.module else ()
            base = package[: len(package) + 1 - node.level] + names if node.level else names[1:]
            for alias in node.names:
                yield (*base, alias.name) if (*base, alias.name) in MODULES else base


def test_imports_run_down_the_layers():
    upward = [
        (module, target)
        for module in MODULES.keys() - {()}
        for target in imports(module)
        if target and LAYERS.index(target[0]) > LAYERS.index(module[0])
    ]
    assert len(MODULES) > len(LAYERS)
    assert not upward


def test_there_is_no_circle():
    graph = {module: set(imports(module)) - {()} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_catalogue_models_use_the_public_interface_alone():
    for module in (m for m in MODULES if len(m) > 1 and m[0] == "catalog"):
        assert all(target[:1] == ("catalog",) for target in imports(module)), module
        for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_"), module
                assert getattr(node.value, "id", "") != "ed" or node.attr in ed.__all__, module


def test_every_part_of_every_verb_can_be_loaded():
    for verb in VERBS.values():
        assert all(callable(verb.load(part)) for part in verb._fields[1:] if getattr(verb, part))
