"""Verdicts that neutral directions and slight details must not overturn."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import mean_trait, one_species

import evodyn as ed


@pytest.mark.parametrize(("sign", "kind"), [(1, "css"), (-1, "repeller")])
def test_a_redundant_trait_has_no_say_in_convergence(sign, kind):
    def growth(y, n, x, p):
        return 1 - n.sum() - p["sign"] * (y[0] * y[1] - 6) ** 2

    model = one_species(growth, ed.Real([2.0, 3.0]), {"sign": 1.0}, time="continuous")
    with pytest.warns(ed.EvodynWarning, match="neutral in some direction"):
        assert ed.classify(model, params={"sign": sign}).kind == kind


def test_a_direction_without_variance_has_no_say_either():
    def fitness(focal, n, x, p):
        return {"a": 1 - n["a"].sum() - jnp.sum((focal["a"]["y"] - np.arange(3)) ** 2)}

    species = {"a": ed.Species(1.0, {"y": ed.Real(np.arange(3) + 0.1)}, np.full((3, 3), 0.01))}
    assert ed.find_ess(ed.Model(species, fitness=fitness, time="continuous")).kind == "css"


def test_a_slight_jump_is_a_warning_and_a_large_one_is_no_answer():
    def growth(y, n, x, p):
        return 1 - n.sum() - (y - 1) ** 2 + p["edge"] * jnp.sign(y - x) @ n

    model = one_species(growth, ed.Real(0.7), {"edge": 1e-7}, time="continuous")
    with pytest.warns(ed.EvodynWarning, match="jumps up by 1e-07"):
        found = ed.find_ess(model)
    assert (found.kind, found.uninvadable) == ("css", "strict")
    assert ed.find_ess(model, params={"edge": 0.01}, throw=False).status == "nonsmooth"


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_fitness_may_be_neutral_only_to_rounding(time):
    def growth(y, n, x, p):
        usual = mean_trait(n, x)
        ratio = jnp.exp(30 * jnp.log(y / usual) / 30) * jnp.exp(7 - y) / jnp.exp(7) * jnp.exp(usual)
        return ratio - (time == "continuous")

    found = ed.find_ess(one_species(growth, ed.Interval(0.37, 0.1, 5), density=0.7, time=time))
    assert (found.kind, found.traits["a"]["y"]) == ("css", pytest.approx(1))
