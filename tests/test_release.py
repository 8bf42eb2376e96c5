"""What a program written against a release can rely on. Never regenerate the records."""

import json
from pathlib import Path

import pytest
import released_surface as now

RECORDS = sorted((Path(__file__).parent / "data").glob("release-*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_and_arguments(released):
    names = now.names()
    for name, then in released["names"].items():
        assert name in names
        for part in ("attributes", "bases"):
            assert set(then.get(part, ())) <= set(names[name].get(part, ())), name
        old, new = then.get("arguments", []), names[name].get("arguments", [])
        by_place = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(by_place)] == by_place, name
        assert all(argument in new for argument in old), name
        assert all(argument[2] is not None for argument in new if argument not in old), name


@pytest.mark.parametrize("part", ["flags", "catalogue"])
def test_commands_and_models(released, part):
    found = getattr(now, part)()
    for name, entries in released[part].items():
        assert set(entries) <= set(found[name]), name


def test_json_keys_and_stored_variables(released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command, then in released["runs"].items():
        found = now.outputs(command)
        for part, entries in then.items():
            assert not set(entries) - set(found[part]), command
