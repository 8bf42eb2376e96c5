import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import FISH, fish_dynamics, fish_fitness, fish_like

import evodyn as ed


def growing(rate):
    return lambda n, x, p: {"fish": n["fish"] * jnp.exp(rate(n["fish"], x["fish"]["size"], p))}


def refusal(model, **arguments):
    with pytest.raises(ed.InputError) as caught:
        ed.simulate(model, 1, **arguments)
    return str(caught.value)


@pytest.mark.parametrize(
    ("rate", "said"),
    [
        (lambda n, x, p: 1 - x**2 - n, "Splitting 'fish' into two identical morphs"),
        (lambda n, x, p: 1 - (x - x.mean()) - n.sum() * x[0], "at density zero changed the others"),
        (lambda n, x, p: jnp.where(n > 0, 1 - n.sum(), 0), "does not grow as the resident does"),
        (lambda n, x, p: jnp.log(x - 1) - n.sum(), "NaN or infinity for 'fish'"),
        (
            lambda n, x, p: jnp.sqrt(jnp.where(x > 1, x, 0 * x)) - n.sum(),
            "jnp.where evaluates both",
        ),
    ],
)
def test_a_model_that_would_mislead_is_refused(rate, said):
    assert said in refusal(fish_like(dynamics=growing(rate)))


def test_the_checks_also_run_under_jit():
    lonely = fish_like(dynamics=growing(lambda n, x, p: p["r"] - n))
    with pytest.raises(ed.InputError, match="Splitting"):
        jax.jit(lambda r: ed.simulate(lonely, 1, params={"r": r}))(1.0)


def test_dynamics_and_fitness_must_agree():
    other = growing(lambda n, x, p: 1 - x**2 - 2 * n.sum())
    assert "disagree" in refusal(fish_like(dynamics=other, fitness=fish_fitness))


def test_either_form_gives_the_other():
    start = {"fish.size": [-0.2, 0.5], "fish": [0.3, 0.6]}
    size, n = np.array([-0.2, 0.5]), np.array([0.3, 0.6])
    gap = size[:, None] - size
    overlap = np.exp(-(gap**2) / 0.5)
    for stated in ({"dynamics": fish_dynamics}, {"fitness": fish_fitness}):
        run = ed.lande(fish_like(**stated), 1, start=start)
        np.testing.assert_allclose(
            run.final_densities["fish"], n * np.exp(1 - size**2 - overlap @ n)
        )
        gradient = -2 * size + (overlap * gap / 0.25) @ n
        np.testing.assert_allclose(run.final_traits["fish"]["size"], size + 0.01 * gradient)


def branching(n, x, p):
    return 1 if x[0] > 0 else 2


def assigning(n, x, p):
    x[0] = 1


@pytest.mark.parametrize(
    ("rate", "line", "remedy"),
    [
        (branching, "return 1 if x[0] > 0 else 2", "jnp.where"),
        (assigning, "x[0] = 1", ".at[i].set(v)"),
        (lambda n, x, p: np.exp(x), "np.exp(x)", "jnp.exp for np.exp"),
        (lambda n, x, p: math.exp(p["r"]), "math.exp", "jnp.exp for math.exp"),
        (lambda n, x, p: math.exp(x), "math.exp", "jnp.exp for math.exp"),
        (lambda n, x, p: jnp.ones(2) * jnp.ones(3), "jnp.ones(3)", "first axis for morphs"),
        (lambda n, x, p: p["sgima"], "sgima", "Did you mean 'sigma'"),
    ],
)
def test_slips_get_the_users_line_and_the_remedy(rate, line, remedy):
    said = refusal(fish_like(dynamics=growing(rate)))
    assert "test_checks.py, line" in said
    assert line in said
    assert remedy in said


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"params": {"Sigma": 1}}, "Did you mean 'sigma'"),
        ({"params": {"sigma": 0}}, "sigma must lie in (0, inf)"),
        ({"params": {"r": "one"}}, "must be a number"),
        ({"params": {"r": [1, 2, 3]}}, "r has shape (3,)"),
        ({"start": {"size": 1}}, "Did you mean 'fish.size'"),
        ({"start": {"fish": -1}}, "not negative: -1.0"),
        ({"start": {"fish": [1, 1], "fish.size": [1, 2, 3]}}, "different numbers of morphs"),
    ],
)
def test_bad_values_are_named(arguments, said):
    assert said in refusal(FISH, **arguments)


@pytest.mark.parametrize(
    ("species", "said"),
    [
        (
            ed.Species(1, {"size": ed.Interval(2, 0, 1)}),
            "2.0, must be finite and lie from 0.0 to 1.0",
        ),
        (ed.Species(1, {"size": ed.Simplex([0.5, 0.6])}), "sum to 1"),
        (ed.Species(1, {"size": ed.Integer(1.5, 0, 3)}), "whole numbers"),
        (ed.Species(1, {"size": ed.Real(0, variance=-1)}), "variance of fish.size"),
        (ed.Species(1, {"size": ed.Real([0, 0])}, [[1, 2], [2, 1]]), "positive semidefinite"),
    ],
)
def test_bad_trait_spaces_are_named(species, said):
    assert said in refusal(fish_like(species={"fish": species}, dynamics=fish_dynamics))


def test_a_wrong_result_is_named():
    assert "Did you mean 'fish'" in refusal(fish_like(dynamics=lambda n, x, p: {"fsh": n["fish"]}))
    assert "each morph" in refusal(fish_like(dynamics=lambda n, x, p: {"fish": n["fish"].sum()}))
    assert "one number" in refusal(fish_like(fitness=lambda f, n, x, p: {"fish": n["fish"]}))


def test_float32_is_refused():
    with jax.enable_x64(False):
        assert "float64" in refusal(FISH)
