"""Distributions and moments against closed forms, and each level's figures, files and sweeps."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from zoo import FISH, one_species

import evodyn as ed

GAUSSIAN = one_species(
    lambda y, n, x, p: jnp.exp(1 - y**2 / (2 * p["w"]) - n.sum()), ed.Real(0.5, 0.04), {"w": 2}
)
GRID = {"bounds": {"a.y": (-3, 3)}}


def positive_root(*coefficients):
    return np.roots(coefficients).max()


def test_selection_alone_narrows_a_normal_density():
    """Precisions add in each generation."""
    precision = 25 + 10 / 2
    for run in (ed.distribution(GAUSSIAN, 10, **GRID), ed.moments(GAUSSIAN, 10)):
        assert run.status == "completed"
        assert run.final_variances["a"]["y"] == pytest.approx(1 / precision, rel=1e-7)
        assert run.final_means["a"]["y"] == pytest.approx(0.5 * 25 / precision, rel=1e-7)


def test_the_balance_of_mutation_and_selection():
    """V = V w / (V + w) + 0.01, and the density is 1 + log of the mean of the Gaussian."""
    mutation, variance = {"mutation_rate": 1, "mutation_size": 0.1}, positive_root(1, -0.01, -0.02)
    for run in (
        ed.distribution(GAUSSIAN, 400, **GRID, **mutation),
        ed.moments(GAUSSIAN, 400, **mutation),
    ):
        assert run.final_variances["a"]["y"] == pytest.approx(variance, rel=1e-6)
        assert run.final_densities["a"] == pytest.approx(1 - np.log1p(variance / 2) / 2, rel=1e-6)
    finite = ed.individuals(GAUSSIAN, 100, size=3000, replicates=8, **mutation)
    assert finite.variances["a"]["y"][:, 60:].mean() == pytest.approx(variance, rel=0.04)


def test_rare_mutations_make_a_house_of_cards():
    """With steps much wider than the population, the load is the mutation rate."""
    with pytest.warns(ed.EvodynWarning, match="too coarse"):
        run = ed.distribution(
            GAUSSIAN,
            3000,
            mutation_rate=1e-3,
            mutation_size=1,
            params={"w": 0.005},
            start={"a.y": 0},
            bounds={"a.y": (-5, 5)},
        )
    assert 1 - run.final_densities["a"] == pytest.approx(1e-3, rel=0.1)


def test_the_infinitesimal_model_has_its_equilibrium_variance():
    """V = V w / (V + w) / 2 + V0 / 2."""
    run = ed.distribution(GAUSSIAN, 200, inheritance="infinitesimal", params={"w": 0.1}, **GRID)
    assert run.final_variances["a"]["y"] == pytest.approx(
        positive_root(2, 0.1 - 0.04, -0.004), rel=1e-6
    )


def _two_traits(focal, n, x, p):
    return {
        "a": 1
        - focal["a"]["y"] @ jnp.array([[2.0, 0.5], [0.5, 1]]) @ focal["a"]["y"] / 2
        - n["a"].sum()
    }


def test_two_correlated_traits_in_continuous_time():
    """Precisions grow by the curvature. With mutation, V H V = births x rate x step^2."""
    first, curvature = np.array([[0.04, 0.02], [0.02, 0.09]]), np.array([[2, 0.5], [0.5, 1]])
    species = {"a": ed.Species(1.0, {"y": ed.Real([0.3, -0.2])}, covariance=first)}
    model = ed.Model(species, fitness=_two_traits, births=lambda *_: {"a": 2.0}, time="continuous")
    after = np.linalg.inv(np.linalg.inv(first) + 5 * curvature)
    for run in (ed.distribution(model, 5, bounds={"a.y": (-2, 2)}), closed := ed.moments(model, 5)):
        np.testing.assert_allclose(run.final_variances["a"]["y"], np.diag(after), rtol=1e-6)
        np.testing.assert_allclose(
            run.final_means["a"]["y"], after @ np.linalg.solve(first, [0.3, -0.2]), rtol=1e-6
        )
    np.testing.assert_allclose(closed.covariances["a"][-1, 0], after, rtol=1e-7)
    balance = ed.moments(model, 500, mutation_rate=0.1, mutation_size=0.1).covariances["a"][-1, 0]
    np.testing.assert_allclose(balance @ curvature @ balance, 0.002 * np.eye(2), atol=1e-9)
    neutral = ed.Model(species, fitness=lambda *_: {"a": 1.0})
    mated = ed.distribution(neutral, 3, bounds={"a.y": (-2, 2)}, inheritance="infinitesimal")
    y, z = np.meshgrid(*mated.grids["a"].values(), indexing="ij")
    assert np.sum(mated.cells["a"][-1] * (y - 0.3) * (z + 0.2)) == pytest.approx(0.02, rel=1e-6)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_moments_follow_local_adaptation_as_the_distribution_does(time):
    def growth(y, n, x, p):
        own = 0.5 - (y - jnp.array([-0.3, 0.5])) ** 2 / 2 - n.sum(axis=0)
        moves = 0.2 * jnp.array([[-1, 1], [1, -1]])
        return jnp.diag(own) + moves if time == "continuous" else (np.eye(2) + moves) * jnp.exp(own)

    model = one_species(growth, ed.Real(0.0, 0.01), density=[0.5, 0.0], time=time)
    grid, closed = ed.distribution(model, 30, bounds={"a.y": (-1, 1)}), ed.moments(model, 30)
    for name in ("final_means", "final_variances"):
        assert getattr(closed, name)["a"]["y"] == pytest.approx(
            getattr(grid, name)["a"]["y"], rel=0.02
        )
    assert closed.final_densities["a"] == pytest.approx(grid.final_densities["a"], rel=1e-3)


def modes(density):
    inner = density[1:-1]
    return np.sum((inner > density[:-2]) & (inner >= density[2:]) & (inner > 0.05 * density.max()))


def test_clones_split_at_a_branching_point_where_mating_keeps_one_mode():
    """The carrying capacity ends at a size of one, so no smooth density is stable."""
    options = {"bounds": {"fish.size": (-1.5, 1.5)}, "params": {"sigma": 0.6}}
    mutation = {"mutation_rate": 0.01, "mutation_size": 0.03}
    clonal = ed.distribution(FISH, 3000, **options, **mutation)
    sexual = ed.distribution(FISH, 3000, inheritance="infinitesimal", **options, **mutation)
    assert [modes(run.cells["fish"][-1]) for run in (clonal, sexual)] == [2, 1]
    with pytest.warns(ed.EvodynWarning, match="more than the moment closure can bear"):
        closed = ed.moments(FISH, 3000, params={"sigma": 0.6}, **mutation)
    assert closed.status == "too_wide" and 0 < closed.valid_until < 3000
    pair = ed.moments(
        FISH.replace(variance={"fish.size": 1e-4}),
        5000,
        params={"sigma": 0.6},
        start={"fish.size": [-0.3, 0.3]},
        mutation_rate=1e-2,
        mutation_size=0.003,
    )
    assert pair.status == "completed"
    assert pair.final_variances["fish"]["size"] == pytest.approx(
        clonal.final_variances["fish"]["size"], rel=0.05
    )


def test_a_variance_that_bursts_is_too_wide():
    model = one_species(lambda y, n, x, p: 1 + y**2 - n.sum(), ed.Real(0.0, 0.1), time="continuous")
    with pytest.warns(ed.EvodynWarning, match="closure"):
        run = ed.moments(model, 20)
    assert (run.status, run.valid_until <= 5) == ("too_wide", True)


def test_an_edge_warns_unless_it_is_a_bound(recwarn):
    def rising(trait):
        model = one_species(lambda y, n, x, p: jnp.exp(y - n.sum()), trait)
        return ed.distribution(
            model, 300, bounds={"a.y": (0, 1)}, mutation_rate=1, mutation_size=0.05
        )

    assert rising(ed.Interval(0.5, 0, 1)).final_means["a"]["y"] > 0.8
    assert not [w for w in recwarn if w.category is ed.EvodynWarning]
    with pytest.warns(ed.EvodynWarning, match="no bound of the trait"):
        assert rising(ed.Real(0.5)).to_xarray().grid_too_narrow


def test_an_integer_trait_mutates_by_one():
    model = one_species(lambda y, n, x, p: 1.0, ed.Integer(20, 0, 40, variance=1e-6))
    run = ed.distribution(model, 10, mutation_rate=0.3, mutation_size=1)
    assert run.final_variances["a"]["y"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (GAUSSIAN, {}, "needs finite, rising bounds"),
        (GAUSSIAN, {"bounds": {"a.y": (1, 2)}}, "outside its bounds"),
        (GAUSSIAN, {"bounds": {"a.z": (-1, 1)}}, "Did you mean 'a.y'"),
        (GAUSSIAN, GRID | {"points": 10**5}, "from 5 to 2,001"),
        (GAUSSIAN, GRID | {"inheritance": "sexual"}, "infinitesimal"),
        (ed.catalog.load("patch-choice"), {}, "simplex"),
        (ed.catalog.load("competition"), {"mutation_rate": 0.1}, "births=lambda"),
    ],
)
def test_a_grid_that_cannot_be_made_is_refused(model, options, words):
    with pytest.raises(ed.InputError, match=words):
        ed.distribution(model, 10, **options)


def test_the_canonical_path_is_drawn_on_the_clock_of_the_individuals():
    finite = ed.individuals(GAUSSIAN, 50, size=200, mutation_rate=0.01, mutation_size=0.1)
    path = ed.canonical(GAUSSIAN)
    ax = ed.plot.levels(
        finite, path, ed.lande(GAUSSIAN, 50), ed.moments(GAUSSIAN, 50), ax=Figure().subplots()
    )
    lines = {line.get_label(): line for line in ax.lines}
    assert {"Lande", "moments, ± 2 s.d.", "individuals"} < set(lines)
    assert lines["canonical"].get_xdata()[5] == pytest.approx(
        path.times[5] * 0.04 / (200 * 0.01 * 0.01)
    )


def test_sweeps_of_each_level(tmp_path):
    mutation = {"mutation_rate": 1, "mutation_size": 0.1, "steps": 400}
    expected = [positive_root(1, -0.01, -0.01 * w) for w in (1, 2)]
    for job, more in [("moments", {}), ("distribution", GRID)]:
        data = ed.sweep(
            GAUSSIAN, {"w": [1, 2]}, job=job, out=tmp_path / f"{job}.zarr", **mutation, **more
        )
        np.testing.assert_allclose(data["a.y_variance_final"], expected, rtol=1e-6)
    options = {
        "job": "individuals",
        "steps": 300,
        "replicates": 3,
        "mutation_rate": 0,
        "mutation_size": 0,
    }
    data = ed.sweep(GAUSSIAN, {"size": [0.1, 2, 500]}, **options)
    assert list(data.status) == ["invalid_start", "completed", "completed"]
    assert data.replicate_status.values[1:].tolist() == [["extinct"] * 3, ["completed"] * 3]
    np.testing.assert_array_equal(
        ed.sweep(GAUSSIAN, {"size": [500]}, **options).a_final[0], data.a_final[2]
    )
    with pytest.raises(ed.InputError, match="needs size"):
        ed.sweep(GAUSSIAN, {"w": [1]}, **options)
    with pytest.raises(ed.InputError, match="size belongs to the jobs individuals"):
        ed.sweep(GAUSSIAN, {"w": [1]}, size=10)


@pytest.mark.parametrize(
    "command",
    [
        "individuals fish.py:model --size 200 --mutation-rate 0.01 --mutation-size 0.05 "
        "--replicates 2 --ancestry",
        "distribution fish.py:model --bounds fish.size=-2:2 --points 101",
        "moments fish.py:model --mutation-rate 0.01",
    ],
)
def test_each_level_has_a_command_a_figure_and_a_file(command, cli):
    assert cli("new fish.py")[0] == 0
    status, out, err = cli(f"{command} --steps 20 --json --out run.nc --plot run.png")
    assert status == 0, err
    data, printed = ed.load("run.nc"), json.loads(out)
    np.testing.assert_allclose(
        data["fish.size"].isel(time=-1), printed["final_means"]["fish"]["size"]
    )
    assert Path("run.png").stat().st_size
    assert "fish.size variance" in cli(f"{command} --steps 20 --out run.csv")[1]


def test_a_sweep_of_individuals_from_the_command_line(cli):
    cli("new fish.py")
    options = "--steps 20 --mutation-rate 0.01 --mutation-size 0.05 --replicates 2 --plot s.png"
    status, _, err = cli(
        f"sweep fish.py:model --job individuals --vary size=100,200 {options} --out s.nc"
    )
    assert status == 0, err
    assert ed.load("s.nc").fish_final.shape == (2, 2)
