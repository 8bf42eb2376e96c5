"""The values are those in the documentation of EcoEvo (Klausmeier), recomputed separately."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import mean_trait

import evodyn as ed

MODEL = ed.catalog.load("competition")
PAIR = {"competitor.x": [-0.3, 0.3]}


@pytest.mark.parametrize("sigma", [0.5, 0.9])
def test_the_generalist(sigma):
    found = ed.find_ess(MODEL, params={"sigma": sigma})
    assert found.traits["competitor"]["x"] == pytest.approx(0, abs=1e-12)
    assert found.selection_jacobian == pytest.approx(-2)
    assert found.hessian["competitor"] == pytest.approx(1 / sigma**2 - 2)
    if sigma == 0.5:
        assert abs(found.best_mutant["competitor"]["x"]) == pytest.approx(0.588705, abs=1e-6)
        assert found.best_mutant_fitness["competitor"] == pytest.approx(0.1534264097, abs=1e-10)


def test_the_pair():
    found = ed.find_ess(MODEL, start=PAIR)
    np.testing.assert_allclose(
        found.traits["competitor"]["x"], [-0.3409841888, 0.3409841888], atol=1e-10
    )
    np.testing.assert_allclose(found.densities["competitor"], 0.6337297830, atol=1e-10)
    np.testing.assert_allclose(
        np.sort(np.linalg.eigvals(found.selection_jacobian)), [-3.1943765, -0.7879990], atol=1e-7
    )
    assert found.uninvadable == "strict"
    local = ed.find_ess(MODEL, start=PAIR, params={"sigma": 0.45})
    assert local.traits["competitor"]["x"][1] == pytest.approx(0.3492566223, abs=1e-10)
    assert (local.uninvadable, local.best_mutant["competitor"]["x"]) == (
        "local",
        pytest.approx(0, abs=1e-5),
    )
    assert local.best_mutant_fitness["competitor"] == pytest.approx(3.11213804e-4, abs=1e-12)


def test_three_morphs_from_one_ancestor(cli):
    status, out, _ = cli("branch competition --set sigma=0.45 --json --plot tree.svg --out tree.nc")
    found = json.loads(out)
    order = np.argsort(np.ravel(found["traits"]["competitor"]["x"]))
    assert (status, found["status"], found["uninvadable"]) == (0, "converged", "strict")
    np.testing.assert_allclose(
        np.array(found["traits"]["competitor"]["x"])[order],
        [-0.3552421653, 0, 0.3552421653],
        atol=1e-10,
    )
    np.testing.assert_allclose(
        np.array(found["densities"]["competitor"])[order],
        [0.6580069226, 0.0363143893, 0.6580069226],
        atol=1e-10,
    )
    assert list(ed.load("tree.nc").event_kind.values) == ["branching", "invasion"]


def test_without_distant_mutants_or_with_a_cap_it_stops_early():
    assert ed.branch(MODEL, params={"sigma": 0.45}, distant=False).coalition.uninvadable == "local"
    with pytest.raises(ed.NoAnswer, match="max_morphs") as caught:
        ed.branch(MODEL, params={"sigma": 0.45}, max_morphs=2)
    assert caught.value.result.lineages["competitor"]["x"].shape[1] == 2


def test_continuation(cli):
    _, out, _ = cli(
        "continue competition --vary sigma=1:0.6:0.05 --json --plot curve.pdf --out curve.csv"
    )
    change = json.loads(out)["changes"][0]
    assert (change["after"], change["value"]) == ("branching", pytest.approx(0.5**0.5, abs=1e-8))
    (change,) = ed.continuation(MODEL, "sigma", (0.5, 0.445), 5, start=PAIR).changes
    assert (change["after"], change["value"]) == ("local", pytest.approx(0.4520686, abs=1e-7))


def test_invasibility_plot():
    plot = ed.pip(MODEL, bounds=(-1.25, 1.25), points=26)
    x, viable = plot.values, np.abs(plot.values) < 1
    expected = 1 - x**2 - np.exp(-2 * (x - x[:, None]) ** 2) * (1 - x[:, None] ** 2)
    np.testing.assert_allclose(
        plot.fitness, np.where(viable[:, None], expected, np.nan), atol=1e-13
    )
    assert plot.singular_points == [{"value": pytest.approx(0, abs=1e-10), "kind": "branching"}]
    assert plot.mutually_invasible[9, 16]
    assert not plot.mutually_invasible[16, 18]


def test_substitutions_approach_the_canonical_equation():
    """dx/dt = -2 v x (1 - x^2) has x^2 / (1 - x^2) decaying at the rate 4v."""
    gaps = []
    for size in (2, 0.5, 0.05):
        runs = ed.substitutions(
            MODEL,
            50,
            replicates=200,
            mutation_size=size,
            saves=6,
            params={"sigma": 2},
            start={"competitor.x": 0.8},
        )
        odds = 0.64 / 0.36 * np.exp(-0.04 * runs.times)
        mean = runs.mean_traits["competitor"]["x"].mean(axis=0)
        gaps.append(np.abs(mean - np.sqrt(odds / (1 + odds))).max())
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 0.01


def test_substitutions_branch_at_random():
    runs = ed.substitutions(
        MODEL, 3000, replicates=200, mutation_size=0.5, saves=6, params={"sigma": 0.55}, throw=False
    )
    ends = runs.traits["competitor"]["x"][runs.statuses == "completed", -1]
    assert len(ends) > 150
    assert np.mean(np.nanmax(ends, axis=1) - np.nanmin(ends, axis=1) > 0.4) > 0.9


def test_an_evolutionary_cycle_is_reported():
    """The gradient is a limit cycle's normal form, so the traits circle at radius one."""

    def fitness(focal, n, x, p):
        a, b = (mean_trait(n["bug"], x["bug"][name]) for name in "ab")
        outwards, own = 1 - a**2 - b**2, focal["bug"]
        selection = (own["a"] - a) * (a * outwards - b) + (own["b"] - b) * (b * outwards + a)
        return {"bug": 1 - jnp.sum(n["bug"]) + selection}

    bug = ed.Species(1, {"a": ed.Real(0.5), "b": ed.Real(0.5)})
    tree = ed.branch(ed.Model({"bug": bug}, fitness=fitness, time="continuous"), steps=3000)
    assert tree.status == "evolutionary_cycle"
    assert np.hypot(*tree.traits["bug"].values()) == pytest.approx(1, abs=1e-6)
