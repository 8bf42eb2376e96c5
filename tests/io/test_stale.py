"""Nothing stale and nothing lost. The populations here rest at r - 1."""

import json
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zoo import one_species

import evodyn as ed
from evodyn._io import files

FACTOR = 1.0


def crowded(rate, params=None, species="a", **more):
    def dynamics(n, x, p):
        return {species: n[species] * rate(p) / (1 + n[species].sum())}

    return ed.Model({species: ed.Species(1.0)}, params or {"r": 2.0}, dynamics, **more)


def swept(model, vary=None, **options):
    return ed.sweep(model, vary or {"r": [2.0, 3.0]}, job="ecology", steps=300, **options)


class Settings:
    factor = 1.0

    def rate(self, p):
        return p["r"] * self.factor


def holders(monkeypatch):
    array, table, settings = np.ones(1), pd.DataFrame({"v": [1.0]}), Settings()
    monkeypatch.setitem(sys.modules, "helper", helper := types.ModuleType("helper"))
    helper.factor = 1.0

    def imported(p):
        import helper

        return p["r"] * helper.factor

    return {
        "global": (lambda p: p["r"] * FACTOR, lambda: monkeypatch.setitem(globals(), "FACTOR", 5)),
        "array": (lambda p: p["r"] * array, lambda: array.fill(5)),
        "table": (lambda p: p["r"] * table.v[0], lambda: table.update({"v": [5.0]})),
        "object": (settings.rate, lambda: setattr(settings, "factor", 5)),
        "module": (imported, lambda: setattr(helper, "factor", 5)),
    }


@pytest.mark.parametrize("kind", ["global", "array", "table", "object", "module"])
def test_every_verb_sees_an_edit(kind, monkeypatch):
    rate, edit = holders(monkeypatch)[kind]
    model = crowded(rate)
    np.testing.assert_allclose(ed.equilibrium(model).densities["a"], 1)
    edit()
    np.testing.assert_allclose(ed.equilibrium(model).densities["a"], 9)
    np.testing.assert_allclose(ed.simulate(model, 300).final_densities["a"], 9)


def test_a_result_is_not_completed_with_an_edited_model():
    peak = [0.3]
    model = one_species(lambda y, n, x, p: jnp.exp(1 - (y - peak[0]) ** 2 - n.sum()), ed.Real(0.1))
    plot = ed.pip(model, bounds=(0, 0.9), points=6)
    peak[0] = 0.6
    np.testing.assert_allclose(ed.find_ess(model).traits["a"]["y"], 0.6)
    np.testing.assert_allclose(plot.singular_points[0]["value"], 0.3)


def test_a_store_is_refused_after_a_callback_has_changed(tmp_path):
    def model(k):
        shape = jax.ShapeDtypeStruct((), float)
        return crowded(
            lambda p: jax.pure_callback(lambda r: k * r, shape, p["r"], vmap_method="expand_dims")
        )

    swept(model(1), out=tmp_path / "a.zarr")
    np.testing.assert_allclose(swept(model(1), out=tmp_path / "a.zarr").a_final, [1, 2])
    with pytest.raises(ed.InputError, match=r"functions.*--force"):
        swept(model(2), out=tmp_path / "a.zarr")


def test_finished_points_are_computed_again_before_resuming(tmp_path, monkeypatch):
    def rate(p):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(
            lambda r: r * float(os.environ["RAIN"]), shape, p["r"], vmap_method="expand_dims"
        )

    monkeypatch.setenv("RAIN", "1")
    swept(crowded(rate), out=tmp_path / "a.zarr")
    monkeypatch.setenv("RAIN", "2")
    with pytest.raises(
        ed.InputError, match=r"at r = 2.0, its a_mean is 1.0, and is now 3.*--force"
    ):
        swept(crowded(rate), out=tmp_path / "a.zarr")
    np.testing.assert_allclose(ed.load(tmp_path / "a.zarr").a_final, [1, 2])


def test_a_store_is_refused_after_a_derivative_rule_has_changed(tmp_path):
    def model(k):
        cost = jax.custom_jvp(lambda y: y**2)
        cost.defjvps(lambda dy, _, y: k * y * dy)
        return one_species(lambda y, n, x, p: jnp.exp(1 - cost(y) - n.sum()), ed.Real(0.1))

    ed.sweep(model(2), {"a": [1]}, steps=9, out=tmp_path / "a.zarr")
    with pytest.raises(ed.InputError, match="functions"):
        ed.sweep(model(3), {"a": [1]}, steps=9, out=tmp_path / "a.zarr")


def test_a_store_is_refused_after_its_labels_have_changed(tmp_path):
    model, table = crowded(lambda p: p["r"]), tmp_path / "points.csv"
    options = {"points": table, "job": "ecology", "steps": 9, "out": tmp_path / "a.zarr"}
    table.write_text("site,r\noak,2\nash,3\n")
    ed.sweep(model, **options)
    with pytest.raises(ed.InputError, match="labels"):
        ed.sweep(model.replace(labels=["north"]), **options)
    table.write_text("site,r\nash,2\noak,3\n")
    with pytest.raises(ed.InputError, match="labels"):
        ed.sweep(model, **options)


def test_a_store_with_an_older_hash_resumes_if_its_points_agree(tmp_path):
    path = tmp_path / "a.zarr"
    swept(crowded(lambda p: p["r"]), out=path)
    with files.quiet_zarr():
        zarr.open_group(path, mode="r+").attrs["functions"] = "0" * 32
        zarr.consolidate_metadata(path)
    np.testing.assert_allclose(swept(crowded(lambda p: p["r"]), out=path).a_final, [1, 2])
    with pytest.raises(ed.InputError, match="is now"):
        swept(crowded(lambda p: 2 * p["r"]), out=path)


def test_a_result_never_shows_the_store_that_replaced_its_own(tmp_path, monkeypatch):
    path, model = tmp_path / "a.zarr", crowded(lambda p: p["r"])
    small = swept(model, out=path)
    monkeypatch.setattr(files, "READ_AT_ONCE", 0)
    large = ed.load(path)
    np.testing.assert_allclose(large.a_mean, [1, 2])
    swept(model, {"r": [5.0, 6.0]}, out=path, force=True)
    np.testing.assert_allclose(small.a_final, [1, 2])
    with pytest.raises(ed.InputError, match="has been replaced"):
        large.a_final.load()


NAMES = ["period", "status", "exponent", "a_mean", "point", "label", r"$\lambda$", "growth rate"]
NAMES += [" r", "__r", "r\n", "λ%", "r" * 300, "_nc4_non_coord_r", "coordinates", "r\0"]


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name[:16]))
@pytest.mark.parametrize("kind", ["vary", "points"])
def test_any_name_of_a_parameter_survives_every_format(name, kind, tmp_path):
    model = crowded(lambda p: p[name], {name: 2.0})
    data = ed.sweep(model, **{kind: {name: [2.5, 4.0]}}, job="attractor", out=tmp_path / "s.zarr")
    assert list(data.status) == ["converged"] * 2
    np.testing.assert_array_equal(data[name + "_" * (name == "status")], [2.5, 4])
    np.testing.assert_allclose(data["a_mean" + "_" * (name == "a_mean")], [1.5, 3])
    assert np.isnan(data["period" + "_" * (name == "period")]).all()
    for suffix in ("nc", "zarr"):
        ed.save(data, tmp_path / f"a.{suffix}")
        xr.testing.assert_equal(ed.load(tmp_path / f"a.{suffix}"), data)
    ed.save(data, tmp_path / "a.csv")
    assert name in Path(tmp_path / "a.csv").read_text("utf-8")


@pytest.mark.parametrize("name", ["time", "status", "b_mean"])
def test_a_species_may_be_named_like_an_output(name):
    model = crowded(lambda p: p["r"], species=name, observables={"b": lambda n, x, p: 7.0})
    data = ed.simulate(model, 3).to_xarray()
    columns = [np.ravel(v).tolist() for v in data.variables.values()]
    assert all(kept in columns for kept in ([0, 1, 2, 3], [1] * 4, [7] * 4, [7]))
    assert data.status.item() == "max_steps"


def test_the_command_line_sees_an_edit_to_an_imported_derivative_rule(tmp_path):
    (tmp_path / "model.py").write_text(
        "import evodyn as ed\n"
        "def fitness(focal, n, x, p):\n"
        "    from rules import cost\n"
        "    return {'a': 2 - cost(focal['a']['y']) - n['a'].sum()}\n"
        "species = {'a': ed.Species(1.0, {'y': ed.Real(0.1)})}\n"
        "model = ed.Model(species, fitness=fitness, time='continuous')\n"
    )
    outcomes = []
    for peak in (0.3, 0.5):
        (tmp_path / "rules.py").write_text(
            "import jax\n"
            "cost = jax.custom_jvp(lambda y: (y - 0.3) ** 2)\n"
            f"cost.defjvps(lambda dy, _, y: 2 * (y - {peak}) * dy)\n"
        )
        command = [sys.executable, "-B", "-m", "evodyn", "ess", "model.py:model", "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        found = json.loads(done.stdout)
        outcomes.append((*found["traits"]["a"]["y"], b"differences" in done.stderr))
    assert outcomes == [(pytest.approx(0.3), False), (pytest.approx(0.3), True)]
