"""An optimizer makes the approach. It may give no answer, but never a wrong one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from zoo import one_species

import evodyn as ed

TWO_PEAKS = one_species(
    lambda y, n, x, p: 4 - (y**2 - p["at"] ** 2) ** 2 - n.sum(),
    ed.Real(0.3),
    {"at": 1.0},
    time="continuous",
)


def trait(found):
    return found.traits["a"]["y"][0]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.02, momentum=0.5),
        optax.adam(optax.cosine_decay_schedule(0.05, 200, 0.1)),
        optax.lbfgs(),
        optax.chain(optax.add_noise(0.01, 0.55, jax.random.key(0)), optax.sgd(0.05)),
        optax.multi_transform({"slow": optax.rmsprop(0.01)}, {"a": {"y": "slow"}}),
    ],
)
def test_any_transformation_leads_to_the_exact_peak(optimizer):
    found = ed.find_ess(TWO_PEAKS, start={"a.y": 0.7}, optimizer=optimizer)
    assert (abs(trait(found)), found.kind) == (pytest.approx(1, abs=1e-10), "css")


def test_the_answer_is_where_the_optimizer_led():
    backwards = ed.find_ess(TWO_PEAKS, optimizer=optax.sgd(-0.02))
    assert (trait(backwards), backwards.kind) == (pytest.approx(0, abs=1e-10), "repeller")


@pytest.mark.parametrize("optimizer", [optax.set_to_zero(), optax.scale(np.nan)])
def test_one_that_leads_nowhere_gives_a_status(optimizer):
    found = ed.find_ess(TWO_PEAKS, optimizer=optimizer, throw=False)
    assert (found.status, np.isnan(trait(found))) == ("optimizer_failed", True)


def test_traits_stay_in_their_spaces():
    """The gain from shares is sum(w log y), which is largest at y = w."""

    def fitness(focal, n, x, p):
        gain = jnp.array([0.2, 0.3, 0.5]) @ jnp.log(focal["a"]["y"]) + focal["a"]["z"]
        return {"a": jnp.exp(1.5 + gain - n["a"].sum())}

    traits = {"y": ed.Simplex([0.6, 0.2, 0.2]), "z": ed.Interval(0.5, 0, 1)}
    model = ed.Model({"a": ed.Species(1.0, traits)}, fitness=fitness)
    found = ed.find_ess(model, optimizer=optax.adam(0.02))
    np.testing.assert_allclose(found.traits["a"]["y"], [[0.2, 0.3, 0.5]])
    assert found.traits["a"]["z"] == 1


def test_it_works_under_jit_grad_and_in_a_sweep():
    adam = optax.adam(0.05)
    slope = jax.grad(lambda at: trait(ed.find_ess(TWO_PEAKS, params={"at": at}, optimizer=adam)))
    assert jax.jit(slope)(1.1) == pytest.approx(1)
    data = ed.sweep(TWO_PEAKS, {"at": [0.8, 1.2]}, job="ess", optimizer=adam)
    np.testing.assert_allclose(data["a.y_mean"], [0.8, 1.2])


def test_on_a_cycle():
    """The best trait is the mean density, which for a Ricker map is r whatever it does."""

    def growth(y, n, x, p):
        mean = n @ x / n.sum()
        return jnp.exp(2.3 - n.sum() - (y - n.sum()) ** 2 + (mean - n.sum()) ** 2)

    model = one_species(growth, ed.Real(1.0))
    found = ed.find_ess(model, optimizer=optax.adam(0.05), on="attractor")
    assert (trait(found), found.period) == (pytest.approx(2.3), 2)


def test_in_noise():
    model = one_species(
        lambda y, n, x, p: jnp.exp(1 - (y - p["best"]) ** 2 - n.sum()),
        ed.Real(0.5),
        noise=lambda key, p: {"best": 1 + 0.1 * jax.random.normal(key)},
    )
    found = ed.find_ess(model, optimizer=optax.sgd(0.1))
    assert abs(trait(found) - 1) < 4 * found.standard_error["a"]["y"] < 0.01


@pytest.mark.parametrize("wrong", ["adam", optax.adam, 0.1])
def test_what_is_no_optimizer_is_named(wrong):
    with pytest.raises(ed.InputError, match="optimizer must be an optax"):
        ed.find_ess(TWO_PEAKS, optimizer=wrong)


def test_the_command_takes_one_by_name(cli):
    status, out, _ = cli("ess patch-choice --optimizer adam --learning-rate 0.01 --json")
    assert (status, json.loads(out)["kind"]) == (0, "css")
    status, _, error = cli("ess patch-choice --optimizer adan2")
    assert status == 2
    assert "adan2" in error


def test_momentum_passes_a_shallow_peak():
    """Both terms are largest at y = 2."""
    model = one_species(
        lambda y, n, x, p: 10 - 0.3 * (y - 2) ** 2 + 0.3 * jnp.cos(4 * y - 8) - n.sum(),
        ed.Real(0.0),
        time="continuous",
    )
    assert ed.find_ess(model).uninvadable == "local"
    assert trait(ed.find_ess(model, optimizer=optax.sgd(0.02, momentum=0.95))) == pytest.approx(2)
