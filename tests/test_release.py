"""What a program written against a release can rely on. Never regenerate the records."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_surface as now
import zarr

import evodyn as ed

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


STORED = Path(__file__).parent / "data" / "stored-6f83e3c"


def test_every_kind_of_stored_result_opens_whole():
    record = json.loads((STORED.parent / "release-6f83e3c.json").read_text())["runs"]
    for command, then in record.items():
        if "--out" in command:
            data = ed.load(STORED / command.split()[-1])
            assert sorted(f"{k}{v.dims}" for k, v in data.variables.items()) == then["variables"]
            assert sorted(data.attrs) == then["attributes"]
    kinds = {ed.load(path).attrs["result"] for path in STORED.glob("*.nc")}
    released = json.loads((STORED.parent / "release-6f83e3c.json").read_text())["names"]
    assert kinds == {"Sweep", *(k for k, v in released.items() if "Result" in v.get("bases", ()))}


def test_an_unfinished_search_resumes(tmp_path):
    """By symmetry the singular trait is zero, where the density is one."""
    path = shutil.copytree(STORED / "unfinished-ess.zarr", tmp_path / "a.zarr")
    assert list(ed.load(path).status) == ["converged"] * 2 + ["pending"] * 2
    model, vary = ed.catalog.load("competition"), {"sigma": [0.5, 0.6, 0.9, 1.0]}
    data = ed.sweep(model, vary, job="ess", classify=False, out=path)
    np.testing.assert_allclose(data.competitor_mean, 1)
    np.testing.assert_allclose(data["competitor.x_mean"], 0, atol=1e-12)


def test_a_store_resumes_though_its_version_gave_up_on_a_start(tmp_path):
    """No competitor can persist beyond x = 1."""
    model, path = ed.catalog.load("competition"), tmp_path / "a.zarr"
    options = {"vary": {"competitor.x": [0.3, 2]}, "job": "ess", "classify": False, "out": path}
    ed.sweep(model, **options)
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    group["status"][1], group.attrs["functions"] = "extinct", "an earlier hash"
    zarr.consolidate_metadata(path)
    assert list(ed.sweep(model, **options).status) == ["converged", "extinct"]


def test_an_unfinished_run_resumes_though_it_is_chaotic(tmp_path):
    path = shutil.copytree(STORED / "unfinished-lande.zarr", tmp_path / "a.zarr")
    before = ed.load(path).host1_final.values[:2]
    model, vary = ed.catalog.load("host-preference"), {"A": [4, 12, 5, 6]}
    data = ed.sweep(model, vary, params={"r": 2.8}, steps=2000, out=path)
    assert "pending" not in data.status.values
    np.testing.assert_array_equal(data.host1_final[:2], before)
