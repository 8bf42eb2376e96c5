import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import FISH

import evodyn as ed


def fish_fitness(mutant, resident):
    return 1 - mutant**2 - np.exp(-2 * (mutant - resident) ** 2) * (1 - resident**2)


@pytest.mark.parametrize("resident", [-0.7, 0.0, 0.3])
def test_fitness_is_the_closed_form_and_zero_for_the_resident(resident):
    mutants = np.array([resident, -1, 0.1, 2])
    found = ed.invasion_fitness(FISH, {"fish.size": mutants}, start={"fish.size": resident})
    assert abs(found.value[0]) < 1e-14
    np.testing.assert_allclose(found.value, fish_fitness(mutants, resident), atol=1e-13)


def test_gradient_and_hessian():
    found = ed.selection_gradient(FISH)
    assert found.value["fish"]["size"] == pytest.approx(-0.6)
    assert found.hessian["fish"] == pytest.approx(-2 + 4 * 0.91)


def test_a_resident_that_dies_out_has_no_mutants():
    with pytest.raises(ed.NoAnswer, match="extinct"):
        ed.selection_gradient(FISH, start={"fish.size": 1.5}, on="equilibrium")


def test_two_stages_and_a_periodic_life_cycle():
    """Density acts on births alone, so the ESS maximises lifetime reproduction."""

    def dynamics(n, x, p):
        effort, (young, adults) = x["bird"]["effort"], n["bird"].T
        births = 20 * effort * adults / (1 + jnp.sum(adults))
        survivors = 0.5 * (1 - p["toll"] * effort) * young + p["s"] * (1 - effort**2) * adults
        return {"bird": jnp.stack([births, survivors], axis=1)}

    bird = ed.Species([1.0, 0.0], {"effort": ed.Interval(0.3, 0, 1)})
    model = ed.Model({"bird": bird}, {"s": 0.7, "toll": 0}, dynamics)
    found = ed.find_ess(model)
    assert found.traits["bird"]["effort"] == pytest.approx(np.sqrt(0.3 / 0.7), abs=1e-10)
    assert (found.kind, found.uninvadable) == ("css", "strict")
    biennial = ed.find_ess(model, params={"s": 0, "toll": 0.8}, start={"bird": [1.0, 1.0]})
    assert biennial.traits["bird"]["effort"] == pytest.approx(1 / 1.6, abs=1e-10)
    assert ed.lande(model).final_traits["bird"]["effort"] == pytest.approx(np.sqrt(3 / 7), abs=1e-8)


def test_dispersal_between_unequal_patches():
    """Holt and McPeek (1996), American Naturalist 148: 709-718."""
    capacity = np.array([1.0, 0.5])

    def matrix(d, totals, r, xp):
        return xp.array([[1 - d, d], [d, 1 - d]]) * xp.exp(r * (1 - totals / capacity))

    def fitness(focal, n, x, p):
        return {"moth": matrix(focal["moth"]["d"], n["moth"].sum(axis=0), p["r"], jnp)}

    moth = ed.Species([0.9, 0.2], {"d": ed.Interval(0.02, 0, 0.5)})
    model = ed.Model({"moth": moth}, {"r": 1}, fitness=fitness)
    assert ed.selection_gradient(model).value["moth"]["d"] < 0
    assert ed.find_ess(model).traits["moth"]["d"] == 0

    found = ed.selection_gradient(model, params={"r": 3})
    n, mutants, growth = np.array([0.9, 0.2]), np.ones((2, 2)), np.zeros(2)
    for _ in range(40_000):
        mutants = np.stack(
            [matrix(d, n, 3, np) @ m for d, m in zip((0.0199, 0.0201), mutants, strict=True)]
        )
        growth += np.log(mutants.sum(axis=1)) / 40_000
        mutants /= mutants.sum(axis=1, keepdims=True)
        n = matrix(0.02, n, 3, np) @ n
    slope, error = found.value["moth"]["d"], found.standard_error["moth"]["d"]
    assert found.attractor == "chaos"
    assert slope > 10 * error > 0
    assert abs(slope - np.diff(growth) / 2e-4) < 6 * error


def test_cohens_germination():
    """Cohen (1966), Journal of Theoretical Biology 12: 119-129."""

    def dynamics(n, x, p):
        g = x["plant"]["germination"]
        return {
            "plant": n["plant"] * ((1 - g) * p["s"] + g * p["yield"]) / (1 + jnp.sum(n["plant"]))
        }

    model = ed.Model(
        {"plant": ed.Species(0.5, {"germination": ed.Interval(0.3, 0, 1)})},
        {"Y": 10, "p": 0.6, "s": 0.8},
        dynamics,
        noise=lambda key, p: {"yield": p["Y"] * jax.random.bernoulli(key, p["p"])},
    )
    found = ed.find_ess(model)
    error = found.standard_error["plant"]["germination"]
    assert 0 < error <= 2e-3
    assert abs(found.traits["plant"]["germination"] - (6 - 0.8) / (10 - 0.8)) < 4 * error
    assert (found.attractor, found.kind, found.uninvadable) == ("stochastic", "css", "strict")
    # A mutant like the resident meets the same years, so nothing is left to chance.
    twin = ed.invasion_fitness(model, {"plant.germination": 0.3})
    assert abs(twin.value) + twin.standard_error < 1e-12
    runs = [ed.simulate(model.replace(seed=seed), 20).densities["plant"] for seed in (1, 1, 2)]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])
