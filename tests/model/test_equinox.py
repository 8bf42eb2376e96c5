"""Models among JAX's transformations and equinox's modules. Every value is a closed form."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def peaked(best, params=None, start=0.5, **more):
    """The ESS is best(p). Under Lande, a tenth of the way to it is closed in each generation."""

    def growth(y, n, x, p):
        return jnp.exp(1 - (y - best(p)) ** 2 - n.sum())

    return one_species(growth, ed.Real(start, variance=0.05), params, **more)


def ess(model, **options):
    return ed.find_ess(model, **options).traits["a"]["y"][0]


def after_ten(model, **options):
    return ed.lande(model, 10, **options).final_traits["a"]["y"][0]


class Power(eqx.Module):
    scale: float
    power: int
    table: jax.Array
    pick: jax.Array

    def __call__(self, warmth):
        return self.scale * warmth**self.power + self.table[self.pick]


POWER = Power(2.0, 2, jnp.array([0.0, 0.1]), jnp.array(1))
NESTED = peaked(
    lambda p: p["curve"](p["site"]["air"]["warmth"]) + p["site"]["shift"],
    {"curve": POWER, "site": {"air": {"warmth": 0.5}, "shift": 0.0}},
    ranges={"site.air.warmth": "[0, 1]"},
)


def test_a_model_is_a_module_that_can_be_compared_hashed_and_copied():
    assert isinstance(NESTED, eqx.Module)
    assert NESTED.replace() == copy.deepcopy(NESTED) == NESTED != NESTED.replace(seed=1)
    assert {NESTED: 1}[NESTED.replace()] == 1
    assert list(NESTED.species["a"].traits) == ["y"]
    moved = eqx.tree_at(lambda m: m.params["curve"].scale, NESTED, np.asarray(1.0))
    assert ess(moved) == pytest.approx(0.35)
    assert eqx.filter_jit(ess)(moved) == pytest.approx(0.35)


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({}, 0.6),
        ({"site.air.warmth": 0.6}, 0.82),
        ({"site": {"shift": 0.1}}, 0.7),
        ({"curve.scale": 1}, 0.35),
        ({"curve": {"pick": 0}}, 0.5),
        ({"curve": Power(2.0, 3, POWER.table, POWER.pick)}, 0.35),
    ],
)
def test_parameters_are_replaced_by_name_or_by_path(params, expected):
    assert ess(NESTED, params=params) == pytest.approx(expected)


def test_every_analysis_names_them_by_path(tmp_path):
    slopes = ed.sensitivity(NESTED).traits
    assert slopes["site.air.warmth"]["a"]["y"] == pytest.approx(2)
    assert slopes["curve.scale"]["a"]["y"] == pytest.approx(0.25)
    ed.sweep(NESTED, {"curve.scale": [1, 3]}, job="ess", out=tmp_path / "a.zarr")
    np.testing.assert_allclose(ed.load(tmp_path / "a.zarr")["a.y_mean"], [0.35, 0.85])
    curve = ed.continuation(NESTED, "site.air.warmth", (0.5, 0.7)).to_xarray()
    np.testing.assert_allclose(curve["a.y_mean"], 2 * curve["site.air.warmth"] ** 2 + 0.1)


def test_a_module_has_a_gradient():
    slope = eqx.filter_grad(lambda curve: ess(NESTED, params={"curve": curve}))(POWER)
    np.testing.assert_allclose(slope.table, [0, 1])


def test_a_network_is_a_parameter_and_a_module_is_a_function():
    class Fitness(eqx.Module):
        crowding: jax.Array

        def __call__(self, focal, n, x, p):
            miss = focal["a"]["y"] - p["net"](p["warmth"])
            return {"a": 1 - miss**2 - self.crowding * n["a"].sum()}

    net = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    species, params = {"a": ed.Species(1.0, {"y": ed.Real(0.0)})}, {"net": net, "warmth": 0.3}

    def found(fitness):
        return ed.find_ess(ed.Model(species, params, fitness=fitness, time="continuous"))

    assert found(Fitness(jnp.array(2.0))).traits["a"]["y"] == pytest.approx(float(net(0.3)))
    slope = eqx.filter_grad(lambda f: found(f).densities["a"][0])(Fitness(jnp.array(2.0)))
    assert slope.crowding == pytest.approx(-0.25)


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_a_function_may_close_over_a_traced_value(transform):
    assert transform(lambda b: ess(peaked(lambda p: b**2)))(0.7) == pytest.approx(1.4)


def test_so_may_a_start_and_the_noise():
    def run(first, key):
        return after_ten(
            peaked(lambda p: p["b"], start=first, noise=lambda *_: {"b": jax.random.uniform(key)})
        )

    firsts, keys = np.array([0.2, 0.6]), jax.random.split(jax.random.key(1))
    best = jax.vmap(jax.random.uniform)(keys)
    np.testing.assert_allclose(jax.vmap(run)(firsts, keys), best + (firsts - best) * 0.9**10)


def test_a_total_is_held_in_a_model_that_is_stated_under_a_trace():
    """S + I = 1, and R0, 8 sqrt(a) / (m + a), is largest at a = m."""

    def virulence(m):
        def dynamics(n, x, p):
            a = x["I"]["a"]
            gain = n["I"] * (8 * jnp.sqrt(a) * n["S"][0] - m - a)
            return {"S": -gain.sum(), "I": gain}

        species = {"S": ed.Species(0.9), "I": ed.Species(0.1, {"a": ed.Interval(0.3, 0.01, 5)})}
        found = ed.find_ess(ed.Model(species, {}, dynamics, time="continuous"))
        return found.traits["I"]["a"][0], found.densities["S"][0] + found.densities["I"][0]

    np.testing.assert_allclose(jax.jit(virulence)(0.5), [0.5, 1])


def test_a_key_is_a_seed():
    model = peaked(lambda p: p["b"], noise=lambda key, p: {"b": jax.random.uniform(key)})
    seeds = [7, jax.random.key(7), jax.random.PRNGKey(7)]
    assert len({float(after_ten(model.replace(seed=seed))) for seed in seeds}) == 1
    keys = jax.random.split(jax.random.key(0), 3)
    ends = jax.vmap(lambda key: after_ten(model.replace(seed=key)))(keys)
    np.testing.assert_allclose(ends, [after_ten(model.replace(seed=key)) for key in keys])
    assert len(set(ends.tolist())) == 3


def test_an_edit_of_what_a_module_reads_is_noticed():
    offset = [0.0]

    class Shifted(eqx.Module):
        def __call__(self):
            return offset[0]

    model = peaked(lambda p: p["f"](), {"f": Shifted()})
    assert after_ten(model) == pytest.approx(0.5 * 0.9**10)
    offset[0] = 0.5
    assert after_ten(model) == pytest.approx(0.5)


def test_a_subclass_keeps_its_type_and_its_attributes():
    class Lake(ed.Model):
        def __init__(self, depth):
            super().__init__({"a": ed.Species(1.0)}, {"r": 1}, lambda n, x, p: {"a": p["r"]})
            self.depth = depth

    lake = Lake(3).replace(params={"r": 2})
    assert (type(lake), lake.depth, ed.simulate(lake, 1).final_densities["a"]) == (Lake, 3, 2)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"site": {"soil": "clay"}}, "parameter site.soil must be a number"),
        ({"curve": lambda y: y}, "parameter curve cannot be traced"),
        ({"curve": Power(jax.random.key(0), 1, 0, 0)}, "parameter curve.scale cannot be traced"),
        ({"curve": Power({1}, 1, 0, 0)}, "curve.scale can be neither traced nor hashed"),
        ({"a": {"y": 1}}, "'a.y' names both a trait and a parameter"),
    ],
)
def test_a_parameter_that_cannot_be_used_is_named(params, message):
    with pytest.raises(ed.InputError, match=message):
        peaked(lambda p: 0, params)


def test_a_wrong_path_or_value_is_named():
    with pytest.raises(ed.InputError, match=r"site\.air\.warmth"):
        NESTED.replace(params={"site.air.warmt": 1})
    with pytest.raises(ed.InputError, match=r"site\.air\.warmth must lie in"):
        NESTED.replace(params={"site": {"air": {"warmth": 2}}})


def test_such_a_model_can_be_pickled():
    assert ess(pickle.loads(pickle.dumps(NESTED))) == pytest.approx(0.6)
