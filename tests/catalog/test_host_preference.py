"""Abrams and Kawecki (1999)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import evodyn as ed

MODEL = ed.catalog.load("host-preference")
TABLES = pd.read_csv(Path(__file__).parents[2] / "experiments/data/abrams_kawecki_1999.csv")


def test_the_gradient_is_equation_8():
    rng = np.random.default_rng(0)
    for _ in range(50):
        (n1, n2, wasps), x, attack = (
            rng.uniform(0.01, 2, 3),
            rng.uniform(-0.5, 0.5),
            rng.uniform(1, 10),
        )
        z = 1 / (1 + np.exp(-5 * x))
        first, second = (
            -n1 * np.expm1(-attack * z * wasps),
            -n2 * np.expm1(-attack * (1 - z) * wasps),
        )
        start = {"host1": n1, "host2": n2, "parasitoid": wasps, "parasitoid.x": x}
        moved = ed.lande(MODEL, 1, params={"A": attack, "v": 1}, start=start).final_traits[
            "parasitoid"
        ]["x"]
        assert moved - x == pytest.approx(
            5 * (first * (1 - z) - second * z) / (first + second), abs=1e-12
        )


@pytest.mark.parametrize("parasitoid", ["inflexible", "evolving", "ideal-free-1", "ideal-free-2"])
def test_every_cell_of_tables_1_and_2(parasitoid):
    assert len(TABLES) == 91
    cells = TABLES[TABLES.parasitoid == parasitoid]
    model = ed.catalog.load(f"host-preference-{parasitoid}") if "free" in parasitoid else MODEL
    points = (
        cells[["A", "r"]].assign(v=0.05 * (parasitoid == "evolving"))
        if model is MODEL
        else cells[["A", "r"]]
    )
    data = ed.sweep(model, points=points, steps=20_000)
    for cell, status, difference in zip(
        cells.itertuples(), data.status.values, data.host_difference_mean.values, strict=True
    ):
        if cell.extinct_share == 0:
            assert cell.recomputed_min - 0.01 <= difference <= cell.recomputed_max + 0.01, cell
            assert status != "extinct", cell
        elif cell.extinct_share == 1:
            assert status == "extinct", cell


def test_ideal_free_choice_solves_equation_4():
    model = ed.catalog.load("host-preference-ideal-free-1")
    for n1, n2, wasps in [(0.6, 0.4, 0.5), (0.2, 1.5, 9), (0.5, 0.501, 0.003)]:
        z = ed.simulate(
            model, 1, start={"host1": n1, "host2": n2, "parasitoid": wasps}
        ).observables["z"][0]

        def advantage(z, n1=n1, n2=n2, u=4 * wasps):
            return n1 * np.expm1(-u * z) / z - n2 * np.expm1(-u * (1 - z)) / (1 - z)

        assert z == pytest.approx(brentq(advantage, 1e-9, 1 - 1e-9, xtol=1e-14), abs=1e-10)


@pytest.mark.filterwarnings("ignore::evodyn.EvodynWarning")
@pytest.mark.parametrize(
    ("r", "attack", "attractor", "z", "accuracy", "assumed"),
    [
        (0.8, 1.8, "equilibrium", 0.7115085, 1e-7, 0.7115085),
        (2.0, 1.8, "cycle", 0.5342554, 1e-7, 0.6680300),
        (0.8, 4.0, "quasiperiodic", 0.71385, 1e-5, 0.7297709),
    ],
)
def test_the_ess_when_hosts_differ(r, attack, attractor, z, accuracy, assumed):
    params = {"r": r, "A": attack, "r_ratio": 3}
    found = ed.find_ess(MODEL, params=params)
    assert (found.attractor, found.kind, found.observables["z"]) == (
        attractor,
        "css",
        pytest.approx(z, abs=accuracy),
    )
    assert ed.find_ess(MODEL, params=params, on="equilibrium").observables["z"] == pytest.approx(
        assumed, abs=1e-7
    )
