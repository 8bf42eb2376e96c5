"""`coexistence` and `boundary`, against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import evodyn as ed
from evodyn._numerics.contours import Crossing, contours

FINCH = ed.catalog.load("gaussian-competition")


def _ricker(n, x, p):
    z = x["fish"]["z"]
    overlap = jnp.exp(-((z[:, None] - z) ** 2) / (2 * p["sigma"] ** 2))
    return {"fish": n["fish"] * jnp.exp(p["r"] - z**2 - overlap @ n["fish"])}


RICKER = ed.Model({"fish": ed.Species(0.5, {"z": ed.Real(0.2)})}, {"r": 1.0, "sigma": 0.5}, _ricker)


def _displacement(n, x, p):
    a, b = x["a"]["z"], x["b"]["z"]
    overlap = 0.5 * jnp.exp(-((a[:, None] - b) ** 2))
    return {
        "a": n["a"] * (1 - (a - 0.2) ** 2 - n["a"].sum() - overlap @ n["b"]),
        "b": n["b"] * (1 - (b + 0.2) ** 2 - n["b"].sum() - n["a"] @ overlap),
    }


def test_the_trait_evolution_plot(tmp_path):
    found = ed.coexistence(FINCH, (-2, 2), 40)
    x, y = np.meshgrid(*found.values, indexing="ij")
    overlap, ratio = np.exp(-((x - y) ** 2) / 0.98), np.exp((y**2 - x**2) / 2)
    np.testing.assert_array_equal(found.coexist, np.maximum(ratio, 1 / ratio) * overlap < 1)
    first = 1000 * (np.exp(-(x**2) / 2) - overlap * np.exp(-(y**2) / 2))
    both = found.coexist
    np.testing.assert_allclose(found.densities[0][both], first[both] / (1 - overlap[both] ** 2))
    (pair,) = found.coalitions
    apart = np.sqrt(0.49 / 2 * np.log(2 / 0.49 - 1))
    assert pair.traits["finch"]["beak"] == pytest.approx([-apart, apart])
    assert pair.kind == "branching"
    ed.save(found, tmp_path / "pairs.nc")
    ed.plot.coexistence(ed.load(tmp_path / "pairs.nc")).figure.savefig(tmp_path / "pairs.pdf")


def test_two_species_displace_each_other():
    species = {k: ed.Species(0.5, {"z": ed.Real(0.0)}) for k in "ab"}
    model = ed.Model(species, {}, _displacement, time="continuous")
    found = ed.coexistence(model, {"a.z": (0, 0.9), "b.z": (-0.9, 0)}, 21)
    (pair,) = found.coalitions
    z = pair.traits["a"]["z"].item()
    overlap = 0.5 * np.exp(-4 * z**2)
    assert z - 0.2 == pytest.approx(2 * z * overlap * (1 - (z - 0.2) ** 2) / (1 + overlap))
    assert found.paths
    for path in found.paths:
        assert path[-1] == pytest.approx([z, -z], abs=2e-3)


def test_pairs_on_a_cycle_are_selected_as_at_the_equilibrium():
    """Log growth is linear in the densities, so its time mean is that at rest."""
    cycling = ed.coexistence(RICKER, (-0.6, 0.6), 8, params={"r": 2.3})
    with pytest.warns(ed.EvodynWarning, match="unstable"):
        resting = ed.coexistence(RICKER, (-0.6, 0.6), 8, params={"r": 2.3}, on="equilibrium")
    assert cycling.coexist.any()
    np.testing.assert_array_equal(cycling.coexist, resting.coexist)
    np.testing.assert_allclose(cycling.gradient, resting.gradient, atol=1e-5)


def test_where_branching_begins_agrees_with_theory_and_a_sweep(tmp_path):
    found = ed.boundary(RICKER, {"r": (0.3, 1.8), "sigma": (0.3, 1.1)}, points=9)
    assert found.sides == [("branching", "css")]
    (curve,) = found.curves
    np.testing.assert_allclose(curve["sigma"], np.sqrt(curve["r"] / 2), atol=0.8e-6)
    grid = ed.sweep(RICKER, dict(zip(found.parameters, found.values, strict=True)), job="ess")
    np.testing.assert_array_equal(found.regions, grid.kind)
    ed.save(found, tmp_path / "plane.nc")
    ed.plot.boundary(ed.load(tmp_path / "plane.nc")).figure.savefig(tmp_path / "plane.svg")


def test_where_the_ecology_loses_stability():
    found = ed.boundary(
        RICKER, {"r": (1.1, 2.6), "sigma": (1.5, 2)}, "ecologically_stable", points=4
    )
    np.testing.assert_allclose(found.curves[0]["r"], 2, atol=1.5e-6)


def test_where_a_species_is_lost():
    """At the best virulence, R0 = b N / (2 sqrt(mu + gamma))."""
    box = {"N": (5e4, 4e5), "gamma": (0.02, 0.2)}
    found = ed.boundary(ed.catalog.load("virulence"), box, "persistence", points=7)
    (curve,) = found.curves
    np.testing.assert_allclose(curve["N"], 2 * np.sqrt(1e-3 + curve["gamma"]) / 3e-6, atol=0.35)
    assert "infected" in found.sides[0][1]


def test_where_branching_begins_on_a_cycle():
    found = ed.boundary(RICKER, {"r": (2.15, 2.4), "sigma": (0.9, 1.3)}, points=3, on="attractor")
    (curve,) = found.curves
    np.testing.assert_allclose(curve["sigma"], np.sqrt(curve["r"] / 2), atol=0.4e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ed.boundary(RICKER, {"r": (1, 2)}), "two parameters"),
        (lambda: ed.boundary(RICKER, {"r": (1, 2), "sigm": (1, 2)}), "sigma"),
        (lambda: ed.boundary(RICKER, {"r": (1, 2), "sigma": (1, 2)}, points=10**4), "points"),
        (lambda: ed.coexistence(ed.catalog.load("patch-choice")), "Real or Interval"),
        (lambda: ed.landscape(RICKER), "find_ess"),
        (lambda: ed.structure(RICKER), "stages"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ed.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    "command",
    [
        "coexistence gaussian-competition --vary finch.beak=-2:2 --points 20",
        "boundary gaussian-competition --vary sigma_c=0.5:1.4 --vary sigma_k=0.6:1.2 --points 4",
        "landscape gaussian-competition --vary finch.beak=-2:2",
        "continue gaussian-competition --vary K0=100:200 --no-evolve --points 5",
        "structure fishing",
    ],
)
def test_commands(command, cli, tmp_path):
    status, out, err = cli(f"{command} --out found.nc --plot found.png")
    assert (status, err) == (0, "")
    assert out
    assert ed.load(tmp_path / "found.nc").attrs["model"] == command.split()[1]
    assert (tmp_path / "found.png").exists()
    assert json.loads(cli(f"{command} --json")[1])["status"] == "converged"


def test_the_edges_of_viability_lie_between_the_points_of_an_invasibility_plot():
    """R0 = 1 is a quadratic in the root of virulence."""
    found = ed.pip(ed.catalog.load("virulence"), bounds=(0.001, 0.3), points=15)
    edges = np.sort(np.roots([1, -0.6, 0.051])) ** 2
    np.testing.assert_allclose(found.viable_ranges, [edges], atol=0.3 / 14 / 50)


def test_the_landscape_at_a_branching_point():
    data = ed.landscape(ed.find_ess(FINCH), bounds=(-1, 1), points=5).to_xarray()
    beak = np.linspace(-1, 1, 5)
    np.testing.assert_allclose(data.fitness, 1 - np.exp(beak**2 / 2 - beak**2 / 0.98), atol=1e-9)
    assert data.resident_value.values == pytest.approx([0], abs=1e-9)


def test_a_region_is_followed_past_where_the_start_is_viable():
    """A fished stock persists only by maturing earlier than it starts."""
    found = ed.boundary(
        ed.catalog.load("fishing"), {"F": (0.1, 1.2), "f": (0.5, 3)}, "persistence", points=5
    )
    (curve,) = found.curves
    deaths = 0.2 + curve["F"]
    age = 0.65 / (0.35 * deaths)
    np.testing.assert_allclose(curve["f"], deaths * (1 + deaths * age) / age**0.65, atol=1e-5)


def test_a_thin_region_between_two_points_keeps_its_own_curves():
    """Near the origin, the wedge in which two competitors coexist passes between the points."""

    def dynamics(n, x, p):
        return {
            "a": n["a"] * (p["u"] - n["a"] - 0.8 * n["b"]),
            "b": n["b"] * (p["v"] - n["b"] - 0.7 * n["a"]),
        }

    species = {k: ed.Species(1.0) for k in "ab"}
    model = ed.Model(species, {"u": 1, "v": 1}, dynamics, time="continuous")
    found = ed.boundary(model, {"u": (-0.5, 1), "v": (-0.37, 1)}, "persistence", points=7)
    lines = {
        ("a lost", "all persist"): (1, -0.8),
        ("all persist", "b lost"): (-0.7, 1),
        ("a and b lost", "a lost"): (0, 1),
        ("a and b lost", "b lost"): (1, 0),
    }
    assert set(found.sides) == set(lines)
    for sides, curve in zip(found.sides, found.curves, strict=True):
        np.testing.assert_allclose(lines[sides] @ np.array([curve["u"], curve["v"]]), 0, atol=2e-6)
    data = found.to_xarray()
    (wedge,) = data.outline_points.values[data.outline_region.values == "all persist"]
    assert _area(wedge) == pytest.approx(1 - 0.8 / 2 - 0.7 / 2, rel=1e-3)


def _area(outline):
    x, y = outline[np.isfinite(outline[:, 0])].T
    return np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) / 2


def test_the_edge_of_two_species_coexistence_lies_between_the_points():
    model = ed.Model(
        {k: ed.Species(0.5, {"z": ed.Real(0.0)}) for k in "ab"},
        {},
        _displacement,
        time="continuous",
    )
    found = ed.coexistence(model, {"a.z": (-1, 1.3), "b.z": (-1.3, 1)}, 21)
    ((a, b),) = found.to_xarray().outline_points.values.transpose(0, 2, 1)
    own, other, overlap = 1 - (a - 0.2) ** 2, 1 - (b + 0.2) ** 2, 0.5 * np.exp(-((a - b) ** 2))
    assert np.minimum(own - overlap * other, other - overlap * own) == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_outlines_part_the_box_among_any_labels(seed):
    rng, values = np.random.default_rng(seed), np.tile(np.arange(7.0), (2, 1))
    labels, crossings = rng.integers(4, size=(7, 7)), {}
    for a in np.ndindex(7, 7):
        for b in [(a[0] + 1, a[1]), (a[0], a[1] + 1)]:
            if max(b) < 7 and labels[a] != labels[b]:
                place = tuple(a + rng.uniform(0.1, 0.9) * np.subtract(b, a))
                crossings[a, b] = [Crossing(place, labels[a], labels[b])]
    outlines = contours(labels, values, crossings).outlines
    assert all((ring[0] == ring[-1]).all() for _, ring in outlines)
    assert sum(_area(ring) for _, ring in outlines) == pytest.approx(36)


def test_a_thin_region_where_the_start_is_not_viable():
    found = ed.boundary(RICKER, {"r": (-0.3, 1.5), "sigma": (0.1, 1)}, points=8)
    curves = dict(zip(found.sides, found.curves, strict=True))
    assert set(curves) == {("branching", "css"), ("css", "extinct")}
    edge = curves["branching", "css"]
    np.testing.assert_allclose(edge["r"], 2 * edge["sigma"] ** 2, atol=2e-6)
    np.testing.assert_allclose(curves["css", "extinct"]["r"], 0, atol=2e-6)
