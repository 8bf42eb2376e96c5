"""Every kind of result: to a file and back, and into a figure."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import evodyn as ed

MODEL = ed.catalog.load("competition")
PATCHES = ed.catalog.load("patch-choice").replace(
    params={"lam": [3, 2, 1.2], "theta": [1, 0.5, 0.1], "k": 0.7}
)
CHAOTIC = ed.catalog.load("refuge-ecological")
RESULTS = {
    "run": (lambda: ed.lande(PATCHES, 50), ed.plot.time_series),
    "equilibrium": (lambda: ed.equilibrium(MODEL), None),
    "gradient": (lambda: ed.selection_gradient(MODEL), None),
    "landscape": (
        lambda: ed.invasion_fitness(MODEL, {"competitor.x": np.linspace(-1, 1, 9)}),
        ed.plot.landscape,
    ),
    "strategy": (lambda: ed.find_ess(MODEL), None),
    "sensitivity": (lambda: ed.sensitivity(MODEL), None),
    "path": (lambda: ed.canonical(MODEL), ed.plot.time_series),
    "pip": (lambda: ed.pip(MODEL, bounds=(0.1, 1.3), points=26), ed.plot.invasibility),
    "tree": (lambda: ed.branch(MODEL, params={"sigma": 1}), ed.plot.tree),
    "curve": (lambda: ed.continuation(MODEL, "sigma", (1, 0.6), 4), ed.plot.bifurcation),
    "histories": (
        lambda: ed.substitutions(MODEL, 10, replicates=200, saves=6),
        ed.plot.time_series,
    ),
    "sweep": (
        lambda: ed.sweep(CHAOTIC, {"lam": [2, 15], "k": [0.5, 9]}, job="ecology"),
        ed.plot.regime_map,
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_saved_loaded_and_drawn(kind, tmp_path):
    make, draw = RESULTS[kind]
    result = make()
    data = result if isinstance(result, xr.Dataset) else result.to_xarray()
    assert "status" in repr(result)
    for suffix in ("nc", "csv", "zarr"):
        ed.save(result, tmp_path / f"result.{suffix}")
    loaded = ed.load(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, data)
    assert set(ed.load(tmp_path / "result.zarr").variables) == set(data.variables)
    assert {"model", "parameters", "seed", "versions", "evodyn_format"} <= set(loaded.attrs)
    assert set(pd.read_csv(tmp_path / "result.csv").status) == set(data.status.values.ravel())
    if draw:
        ax = plt.subplots()[1]
        assert draw(loaded, ax=ax) is ax
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        plt.close("all")


def test_paths_are_drawn_where_they_lie():
    run = RESULTS["run"][0]()
    alpha = run.traits["host"]["alpha"][:, 0]
    line = ed.plot.phase_plane(run, "host.alpha[3]", "parasitoid").lines[0]
    np.testing.assert_array_equal(
        line.get_xydata(), np.c_[alpha[:, 2], run.densities["parasitoid"]]
    )
    end = ed.plot.simplex(run, "host.alpha").lines[-1].get_xydata()[0]
    np.testing.assert_allclose(end, [alpha[-1, 1] + alpha[-1, 2] / 2, alpha[-1, 2] * 0.75**0.5])
    dots = (
        ed.plot.orbit_diagram(CHAOTIC, "K", [10, 20], "host", params={"c": 1e-9})
        .lines[0]
        .get_xydata()
    )
    np.testing.assert_allclose(dots[:, 1], dots[:, 0])  # without parasitoids the hosts rest at K
    plt.close("all")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path, result = tmp_path / "result.nc", ed.equilibrium(MODEL)
    path.write_text("old")
    with pytest.raises(ed.InputError, match="exists"):
        result.save(path)

    def fail(self, temporary, **_):
        temporary.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="No space"):
        result.save(path, force=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["format-1.nc", "format-1.zarr"])
def test_stored_results_of_each_format_still_open(name):
    """Never regenerate these files. Without parasitoids, the hosts rest at K."""
    data = ed.load(Path(__file__).parents[1] / "data" / name)
    assert data.attrs["evodyn_format"] == 1
    assert list(data.status.values) == ["converged", "converged"]
    np.testing.assert_allclose(data.host_mean, data.K)


def test_a_newer_format_is_refused(tmp_path):
    ed.save(xr.Dataset(attrs={"evodyn_format": 99}), tmp_path / "new.nc")
    with pytest.raises(ed.InputError, match="newer evodyn"):
        ed.load(tmp_path / "new.nc")
