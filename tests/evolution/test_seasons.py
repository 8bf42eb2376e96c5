"""On cycles the verbs do what they do at equilibrium.

Fitness is linear in the densities here, so their means obey the model without its cycle.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from zoo import mean_trait, one_species

import evodyn as ed

SIGMA = 0.6
# Two morphs at +-y have 1 - y^2 = N (1 + a), and a vanishing gradient if a N = sigma^2.
Y = brentq(lambda y: (1 - y**2) / (1 + np.exp(2 * y**2 / SIGMA**2)) - SIGMA**2, 0.01, 0.9)


def competing(y, n, x, p):
    overlap = jnp.exp(-((y - x) ** 2) / (2 * p["sigma"] ** 2))
    return 1 + 0.8 * jnp.sin(2 * np.pi * p["t"] / 5) - y**2 - overlap @ n


SEASONAL = one_species(competing, ed.Real(0.3), {"sigma": SIGMA}, time="continuous", period=5)


def three_morphs(sigma):
    """The outer trait at which selection stops, with a third morph at zero."""

    def gradient(y):
        x = np.array([y, 0, -y])
        overlap = np.exp(-((x[:, None] - x) ** 2) / (2 * sigma**2))
        return -2 * y + (overlap[0] * (y - x) / sigma**2) @ np.linalg.solve(overlap, 1 - x**2)

    return brentq(gradient, 0.3, 0.7)


def test_branching_to_two_morphs_and_then_to_three_with_no_more_compiling(compilations):
    tree = ed.branch(SEASONAL)
    assert (tree.status, tree.coalition.attractor) == ("converged", "cycle")
    np.testing.assert_allclose(np.sort(tree.traits["a"]["y"]), [-Y, Y], atol=1e-7)
    compilations.clear()
    found = ed.branch(SEASONAL, params={"sigma": 0.35}).traits["a"]["y"]
    np.testing.assert_allclose(np.sort(found), three_morphs(0.35) * np.array([-1, 0, 1]), atol=1e-7)
    assert not compilations


def test_substitutions_reach_coexistence():
    run = ed.substitutions(SEASONAL, 1500, mutation_size=0.5, replicates=2, max_morphs=6, saves=3)
    for traits, densities in zip(
        run.traits["a"]["y"][:, -1], run.densities["a"][:, -1], strict=True
    ):
        y = traits[densities > 0]
        assert y.min() < -0.1 < 0.1 < y.max()
        overlap = np.exp(-((y[:, None] - y) ** 2) / (2 * SIGMA**2))
        np.testing.assert_allclose(overlap @ densities[densities > 0], 1 - y**2, atol=1e-7)


def test_a_lone_morph_keeps_its_place():
    options = {"params": {"sigma": 2}, "mutation_size": 0.1, "replicates": 8, "saves": 3}
    traits = ed.substitutions(SEASONAL, 20, **options).traits["a"]["y"]
    assert traits.shape == (8, 3, 1)
    # By dy/dt = -0.02 y (1 - y^2). Some ten steps of 0.01 give each a deviation of 0.035.
    assert traits[:, -1].mean() == pytest.approx((1 + 91 / 9 * np.exp(0.8)) ** -0.5, abs=0.04)


def test_continuation_finds_where_branching_begins():
    curve = ed.continuation(SEASONAL, "sigma", (0.9, 0.6), 5)
    (change,) = [c for c in curve.changes if c["what"] == "kind"]
    assert (change["after"], change["value"]) == ("branching", pytest.approx(0.5**0.5, abs=1e-5))


def folded(y, n, x, p):
    """The singular strategies are the roots of c + m - m^3, which folds at c = +-2 / sqrt(27)."""
    mean = mean_trait(n, x)
    return (y - mean) * (p["c"] + mean - mean**3) - (y - mean) ** 2


def _predation(focal, n, x, p):
    prey, predator = n["a"].sum(), n["b"].sum()
    own = 1 - prey / p["K"] - predator / (1 + prey)
    return {
        "a": own + predator * folded(focal["a"]["y"], n["a"], x["a"]["y"], p),
        "b": prey / (1 + prey) - 0.5,
    }


PREDATION = ed.Model(
    {"a": ed.Species(1.0, {"y": ed.Real(-1.2)}), "b": ed.Species(1.0)},
    {"c": 0, "K": 4},
    fitness=_predation,
    time="continuous",
)
RICKER = one_species(
    lambda y, n, x, p: jnp.exp(2.3 - n.sum() + folded(y, n, x, p)), ed.Real(-1.2), {"c": 0}
)


@pytest.mark.parametrize("model", [PREDATION, RICKER])
def test_continuation_goes_round_folds(model):
    curve = ed.continuation(model, "c", (-0.6, 0.6), 8, on="attractor")
    folds = [change["value"] for change in curve.changes if change["what"] == "fold"]
    np.testing.assert_allclose(folds, np.array([2, -2]) / 27**0.5, atol=1e-6)
    y = curve.strategies.traits["a"]["y"][:, 0]
    np.testing.assert_allclose(y**3 - y, curve.values, atol=1e-7)
    assert set(curve.strategies.attractor) == {"cycle"}
    assert set(curve.strategies.kind[np.abs(y) < 0.55]) == {"garden-of-eden"}


def test_continuation_passes_from_a_cycle_to_rest():
    curve = ed.continuation(PREDATION, "K", (3.6, 2.5), 4, on="auto")
    (change,) = curve.changes
    assert (change["before"], change["after"]) == ("cycle", "equilibrium")
    assert (change["value"], curve.values[-1]) == (pytest.approx(3, abs=0.02), 2.5)
