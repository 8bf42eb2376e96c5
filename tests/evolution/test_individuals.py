"""Finite populations against theory. Tolerances are four standard errors, and any stated bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from zoo import FISH, one_species

import evodyn as ed
from evodyn.variation import _replicates

STILL = {"mutation_rate": 0, "mutation_size": 0}
ONE = STILL | {"size": 1, "saves": 2}


def agrees(values, expected, bias=0.0):
    values = np.asarray(values, dtype=float)
    return abs(values.mean() - expected) <= 4 * values.std() / np.sqrt(len(values)) + bias


def constant(**more):
    def births(focal, n, x, p):
        return {"a": p["b"]}

    return one_species(
        lambda y, n, x, p: p["r"], ed.Real(0.0), {"r": 1.3, "b": 0.8}, births=births, **more
    )


BRANCHING, BIRTH_DEATH = constant(), constant(time="continuous")


@pytest.mark.parametrize("survival", [0, 0.5])
def test_establishment_in_discrete_time(survival):
    births = 1.3 - survival
    loss = brentq(lambda q: (1 - survival + survival * q) * np.exp(births * (q - 1)) - q, 0, 0.99)
    run = ed.individuals(BRANCHING, 40, params={"b": births}, replicates=3000, **ONE)
    assert run.status == "completed"
    assert agrees(run.statuses == "extinct", loss)
    assert agrees(run.extinction_times["a"] == 1, (1 - survival) * np.exp(-births))


def test_establishment_in_continuous_time():
    run = ed.individuals(BIRTH_DEATH, 8, params={"b": 2, "r": 1}, replicates=4000, **ONE)
    for time in (0.5, 8):
        assert agrees(
            run.extinction_times["a"] <= time, np.expm1(time) / (2 * np.exp(time) - 1), 0.005
        )


def test_mean_growth_does_not_depend_on_the_leap():
    """At 1e12 individuals, chance leaves an error of about 1e-6."""
    for leap in (0.2, 0.02):
        run = ed.individuals(
            BIRTH_DEATH, 2, params={"b": 2, "r": 1}, leap=leap, **ONE | {"size": 1e12}
        )
        assert np.log(run.final_densities["a"]) / 2 == pytest.approx(1, abs=1e-5)


GAME = ed.Model(
    {"a": ed.Species(1.0, {"y": ed.Real(0.0)})},
    {"s": 0.0},
    payoff=lambda focal, n, x, p: {"a": 1 + p["s"] * focal["a"]["y"]},
)


def test_fixation_in_a_wright_fisher_population():
    k = np.arange(41)
    chain = stats.binom.pmf(k, 40, (1.05 * k / (40 + 0.05 * k))[:, None])
    start = {"a": [38, 2], "a.y": [0, 1]}
    run = ed.individuals(
        GAME, 400, params={"s": 0.05}, start=start, replicates=1000, **ONE | {"size": 40}
    )
    assert np.all(run.final_counts["a"].sum(axis=1) == 40)
    assert agrees(run.final_means["a"]["y"], np.linalg.matrix_power(chain, 400)[2] @ k / 40)


def test_the_neutral_balance_of_mutation_and_drift():
    run = ed.individuals(GAME, 400, size=40, mutation_rate=0.05, mutation_size=0.3, replicates=500)
    assert agrees(run.final_variances["a"]["y"], 39 * 0.05 * 0.3**2)
    assert agrees(run.final_means["a"]["y"] ** 2, (400 - 39) * 0.05 * 0.3**2)


def test_a_game_in_continuous_time_follows_the_replicator_equation():
    def payoff(focal, n, x, p):
        return {"a": 1 + focal["a"]["y"]}

    game = ed.Model(
        {"a": ed.Species(1.0, {"y": ed.Real(0.0)})}, payoff=payoff, births=payoff, time="continuous"
    )
    run = ed.individuals(game, 2, start={"a": [0.8, 0.2], "a.y": [0, 1]}, **ONE | {"size": 10**6})
    assert run.final_counts["a"].sum() == 10**6
    assert run.final_means["a"]["y"] == pytest.approx(1 / (1 + 4 * np.exp(-2)), abs=0.004)


STABILISING = one_species(
    lambda y, n, x, p: jnp.exp(1 - y**2 / 2 - n.sum()), ed.Real(1.0, variance=1e-10)
)


def test_individuals_tend_to_the_distribution_as_the_root_of_their_number():
    mutation = {"mutation_rate": 0.2, "mutation_size": 0.2}
    with pytest.warns(ed.EvodynWarning, match="coarse"):  # it starts as one phenotype
        limit = ed.distribution(STABILISING, 15, bounds={"a.y": (-2, 3)}, **mutation).final_means[
            "a"
        ]["y"]
    errors = []
    for size in (400, 6400):
        run = ed.individuals(
            STABILISING, 15, size=size, replicates=100, saves=2, start={"a": 1}, **mutation
        )
        errors.append(np.sqrt(np.mean((run.final_means["a"]["y"] - limit) ** 2)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.4)


def test_individuals_tend_to_the_canonical_path_as_mutations_shrink():
    """dy/dt = -size rate step^2 y (1 - y^2 / 2). The scatter goes as the root of the step."""
    expected, scatter = (0.5 + 0.5 * np.exp(1)) ** -0.5, []
    for step in (0.04, 0.01):
        size, steps = round(80 / step), round(8 / step**2)  # each sweep ends before the next
        run = ed.individuals(
            STABILISING,
            steps,
            size=size,
            mutation_rate=0.5 / steps / size / step**2,
            mutation_size=step,
            replicates=24,
            saves=2,
        )
        assert agrees(run.final_means["a"]["y"], expected, step)
        scatter.append(run.final_means["a"]["y"].std())
    assert scatter[0] / scatter[1] == pytest.approx(2, rel=0.5)


def test_a_small_population_fails_to_branch_where_a_large_one_does():
    options = {
        "mutation_rate": 0.01,
        "mutation_size": 0.03,
        "replicates": 6,
        "start": {"fish.size": 0},
    }
    small, large = (ed.individuals(FISH, 2000, size=size, **options) for size in (40, 3000))
    # The dimorphism has a variance of 0.1 or more.
    assert np.all(small.final_variances["fish"]["size"] < 0.02)
    assert np.all(large.final_variances["fish"]["size"] > 0.1)


OUTBREAK = {"size": 500, "mutation_rate": 0.1, "mutation_size": 0.03, "start": {"fish": 0.02}}


def test_a_replicate_is_the_same_in_any_batch_and_room_grows():
    few, many = (
        ed.individuals(FISH, 60, replicates=k, ancestry=k == 2, **OUTBREAK) for k in (2, 9)
    )
    np.testing.assert_array_equal(few.samples["fish"]["size"], many.samples["fish"]["size"][:2])
    other = ed.individuals(FISH.replace(seed=1), 60, **OUTBREAK)
    assert len({*many.final_means["fish"]["size"], *other.final_means["fish"]["size"]}) == 10
    counts, sizes = many.final_counts["fish"], many.final_phenotypes["fish"]["size"]
    assert np.all((counts > 0).sum(axis=1) > 64)
    np.testing.assert_allclose(counts.sum(axis=1) / 500, many.final_densities["fish"])
    np.testing.assert_allclose(
        np.nansum(counts * sizes, 1) / counts.sum(1), many.final_means["fish"]["size"]
    )


def test_a_population_that_outgrows_the_limit_stops_with_a_status(monkeypatch):
    monkeypatch.setattr(_replicates, "MAX_CAPACITY", 32)
    with pytest.raises(ed.NoAnswer, match="more phenotypes than the limit") as caught:
        ed.individuals(FISH, 60, **OUTBREAK)
    run = caught.value.result
    assert run.status == "max_morphs"
    assert np.isfinite(run.densities["fish"][0, 1]) and np.isnan(run.final_densities["fish"])


def test_ancestors_coalesce_and_differ_from_their_heirs_by_mutations():
    run = ed.individuals(
        GAME, 400, size=40, mutation_rate=0.05, mutation_size=0.3, replicates=60, ancestry=True
    )
    traits, clones = run.ancestry["a"]["y"], run.ancestors["a"]
    np.testing.assert_array_equal(traits[:, -1], run.samples["a"]["y"][:, -1])
    assert not traits[:, 0].any() and np.mean(np.ptp(clones[:, 25], axis=1) == 0) > 0.95
    assert agrees((np.diff(traits[:, :, 0]) != 0).ravel(), 1 - 0.95**4)


def test_traits_stay_in_their_spaces():
    traits = {
        "u": ed.Interval(0.9, 0, 1),
        "s": ed.Simplex([1, 0, 0]),
        "k": ed.Integer(2, 0, 3),
        "c": ed.Real(5.0, 0),
    }
    model = ed.Model(
        {"a": ed.Species(1.0, traits)},
        fitness=lambda focal, n, x, p: {"a": jnp.exp(1 - n["a"].sum())},
        constraints={"a": lambda focal, x, p: focal["a"]["u"] - 0.5},
    )
    seen = ed.individuals(model, 40, size=100, mutation_rate=0.3, mutation_size=0.4).samples["a"]
    assert (seen["u"].min(), seen["u"].max()) == (pytest.approx(0.5), 1)
    assert (
        seen["s"].min() == 0
        and np.allclose(seen["s"].sum(axis=-1), 1)
        and seen["s"][..., 2].max() > 0.5
    )
    assert (set(seen["k"].ravel()), set(seen["c"].ravel())) == ({0, 1, 2, 3}, {5})


def _consumer(n, x, p):
    young, old = n["a"].T
    feeding = x["a"]["u"] * n["food"] * (1 + jnp.sin(2 * np.pi * p["t"]) / 2) * jnp.exp(p["z"])
    return {
        "food": 5 * (1 - n["food"]) - feeding @ old,
        "a": jnp.stack([feeding * old - 1.5 * young, young - 0.5 * old], axis=1),
    }


def _young(focal, n, x, p):
    feeding = (
        focal["a"]["u"] * n["food"][0] * (1 + jnp.sin(2 * np.pi * p["t"]) / 2) * jnp.exp(p["z"])
    )
    return {"a": jnp.array([[0, feeding], [0, 0]])}


EVERYTHING = ed.Model(
    {"food": ed.Species(1.0), "a": ed.Species([0.5, 0.5], {"u": ed.Real(2.0, variance=1e-8)})},
    dynamics=_consumer,
    births=_young,
    time="continuous",
    period=1,
    noise=lambda key, p: {"z": 0.5 * p["z"] + 0.3 * jax.random.normal(key)},
    memory={"z": 0.0},
    events=[ed.Event(0.4, lambda n, x, p: {"a": n["a"] @ jnp.array([[0.6, 0.1], [0.5, 1]])})],
)


def test_every_level_has_the_ecology_of_a_model_with_everything():
    expected = {k: v.sum() for k, v in ed.simulate(EVERYTHING, 6).final_densities.items()}
    finite = ed.individuals(EVERYTHING, 6, leap=0.005, **ONE | {"size": 1e8})
    narrow = ed.distribution(EVERYTHING, 6, bounds={"a.u": (1.999, 2.001)}, points=41)
    for run, tolerance in [(finite, 0.005), (narrow, 1e-6), (ed.moments(EVERYTHING, 6), 1e-6)]:
        for name, density in expected.items():
            assert run.final_densities[name] == pytest.approx(density, rel=tolerance)


def test_a_leap_does_not_miss_a_pulse():
    def growth(y, n, x, p):
        return -jnp.exp(-(((p["t"] - 61.3) / 0.05) ** 2)) / (0.05 * np.sqrt(np.pi))

    model = one_species(growth, ed.Real(0.0), births=lambda *_: {"a": 0.0}, time="continuous")
    run = ed.individuals(model, 600, **ONE | {"size": 1e9})
    assert run.final_densities["a"] == pytest.approx(np.exp(-1), rel=0.03)


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (BRANCHING, {"params": {"b": -0.1}}, "births of 'a' are negative"),
        (BRANCHING, {"params": {"b": 0.1}}, "above one.*Add all newborns"),
        (BRANCHING, {"params": {"b": 2}}, "exceed its fitness"),
        (BIRTH_DEATH, {}, "death rate is negative"),
        (ed.catalog.load("competition"), {}, "births=lambda"),
        (FISH, {"size": 0.1}, "starts with 0.05 individuals"),
        (FISH, {"size": 1e13}, "from 1 to 1,000,000,000,000"),
        (FISH, {"size": 1e6, "mutation_rate": 0.01}, "more phenotypes than the limit"),
        (FISH, {"mutation_rate": 2}, "must be a probability"),
        (FISH, {"mutation_size": {"fish.sise": 1}}, "Did you mean 'fish.size'"),
        (FISH, {"replicates": 10**5}, "Lower saves"),
        (GAME, {"size": 10.5}, "whole number"),
    ],
)
def test_what_cannot_be_read_as_individuals_is_refused(model, changes, words):
    with pytest.raises(ed.InputError, match=words):
        ed.individuals(model, 100, **{"size": 100} | STILL | changes)


def test_births_that_turn_negative_later_are_named():
    model = one_species(lambda y, n, x, p: 4.5 * (1 - n.sum()), ed.Real(0.0), density=0.1)
    with pytest.raises(ed.NoAnswer, match="births of 'a' are negative"):
        ed.individuals(model, 100, size=1000, **STILL)


def test_a_replicate_may_end_with_its_first_extinction():
    def fitness(focal, n, x, p):
        return {"weed": 3.0, "moth": 0.0}

    both = {name: ed.Species(1.0, {"y": ed.Real(0.0)}) for name in ("weed", "moth")}
    model = ed.Model(both, fitness=fitness)
    run = ed.individuals(model, 100, size=50, until_extinction=True, **STILL)
    assert (run.status, run.statuses[0], run.extinction_times["moth"][0]) == (
        "completed",
        "extinct",
        1,
    )
    assert ed.individuals(model, 100, size=50, throw=False, **STILL).status == "diverged"
