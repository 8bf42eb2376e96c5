"""Conserved totals and games. All values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def _sis(n, x, p):
    """The best virulence is gamma, where S = 2 sqrt(gamma) / b. The dead are replaced."""
    y = x["I"]["y"]
    flow = (p["b"] * jnp.sqrt(y) * n["S"] - p["gamma"] - y) * n["I"]
    return {"S": p["leak"] * (5000 - n["S"] - n["I"].sum()) - flow.sum(), "I": flow}


SIS = ed.Model(
    {
        "S": ed.Species(lambda p: p["N"] - 10),
        "I": ed.Species(10.0, {"y": ed.Interval(0.1, 0, np.inf)}),
    },
    {"N": 1e4, "b": 5e-4, "gamma": 0.25, "leak": 0.0},
    _sis,
    time="continuous",
)


def both(result):
    return np.ravel([result.densities["S"], result.densities["I"]])


def test_a_closed_population_keeps_its_size():
    s = 0.35 / (5e-4 * 0.1**0.5)
    for found in (ed.equilibrium(SIS), ed.attractor(SIS), *ed.attractor(SIS, starts=4)):
        np.testing.assert_allclose(both(found), [s, 1e4 - s])
        assert found.stable
        np.testing.assert_allclose(found.eigenvalues.real, [-5e-4 * 0.1**0.5 * (1e4 - s), np.nan])


def test_the_search_and_its_derivatives_keep_it():
    found = ed.find_ess(SIS)
    assert found.kind == "css" and found.ecologically_stable
    np.testing.assert_allclose([*both(found), *found.traits["I"]["y"]], [2000, 8000, 0.25])
    np.testing.assert_allclose(ed.canonical(SIS).final_densities["I"], 8000)
    slopes = ed.sensitivity(SIS).densities
    np.testing.assert_allclose([slopes["N"]["I"], slopes["gamma"]["I"]], [[1], [-4000]])
    slope = jax.jit(jax.grad(lambda g: ed.find_ess(SIS, params={"gamma": g}).densities["I"][0]))(
        0.25
    )
    np.testing.assert_allclose(slope, -4000)
    curve = ed.continuation(SIS, "N", (1e4, 3e3), 5)
    np.testing.assert_allclose(curve.strategies.densities["I"][:, 0], curve.values - 2000)


@pytest.mark.parametrize("job", ["ess", "canonical", "attractor"])
@pytest.mark.parametrize("leak", [[0, 0.1], [0.1, 0]])
def test_a_sweep_keeps_it_at_the_points_that_are_closed(job, leak):
    data = ed.sweep(SIS, {"leak": leak, "N": [1e4, 7e3]}, job=job)
    totals = (data.S_mean + data.I_mean).sel(leak=[0, 0.1])
    np.testing.assert_allclose(totals, [[1e4, 7e3], [5e3, 5e3]])


def test_two_nutrient_cycles_with_weights():
    """Growth stops at N = m K / (r - m) = 0.5, and each total then fixes the rest."""

    def dynamics(n, x, p):
        change = (p["r"] * n["N"] / (2 + n["N"]) - 0.2) * n["alga"]
        return {"N": -p["qN"] * change, "P": -3e-9 * change, "alga": change}

    species = {"N": ed.Species(10.0), "P": ed.Species(2.0), "alga": ed.Species(1e6)}
    found = ed.equilibrium(ed.Model(species, {"r": 1, "qN": 5e-8}, dynamics, time="continuous"))
    grown = 9.5 / 5e-8
    expected = [[0.5], [2 - 3e-9 * grown], [1e6 + grown]]
    np.testing.assert_allclose([found.densities[k] for k in species], expected, rtol=1e-9)
    assert found.stable


def test_a_weight_may_be_a_trait():
    """A cell holds y of the nutrient. The best y is 2, and the start's total is 5 + 3 x 1."""

    def dynamics(n, x, p):
        y = x["cell"]["y"]
        change = (n["R"] * y * jnp.exp(-y / p["best"]) - 0.5) * n["cell"]
        return {"R": -y @ change, "cell": change}

    species = {"R": ed.Species(5.0), "cell": ed.Species(3.0, {"y": ed.Interval(1.0, 0.1, 9)})}
    model, free = ed.Model(species, {"best": 2.0}, dynamics, time="continuous"), np.e / 4
    found = ed.sensitivity(model)
    np.testing.assert_allclose(found.strategy.densities["cell"], (8 - free) / 2)
    np.testing.assert_allclose(found.densities["best"]["cell"], -2 + free / 2)
    np.testing.assert_allclose(ed.branch(model).densities["cell"], (8 - free) / 2)


def test_a_closed_population_in_seasons_has_a_stable_cycle():
    def dynamics(n, x, p):
        flow = (1 + 0.5 * jnp.cos(jnp.pi * p["t"] / 5)) * n["S"] * n["I"] / 100 - 0.4 * n["I"]
        return {"S": -flow, "I": flow}

    species = {"S": ed.Species(99.0), "I": ed.Species(1.0)}
    found = ed.attractor(ed.Model(species, {}, dynamics, time="continuous", period=10))
    assert (found.kind, found.period, found.stable) == ("cycle", 10, True)
    np.testing.assert_allclose(both(found).sum(), 100)


def test_a_closed_map_with_stages():
    def growth(y, n, x, p):
        return jnp.array([[0.9, 0.3], [0.1, 0.7]])

    found = ed.equilibrium(one_species(growth, ed.Real(0.0), density=[1.0, 7.0]))
    np.testing.assert_allclose(found.densities["a"], [[6, 2]])
    np.testing.assert_allclose(found.eigenvalues.real, [0.6, np.nan])


def test_a_start_at_the_carrying_capacity_is_no_conserved_total():
    def growth(y, n, x, p):
        return 1 - n.sum() / p["K"] - (y - x @ n / n.sum()) * y

    model = one_species(growth, ed.Real(0.2), {"K": 1.0}, time="continuous")
    np.testing.assert_allclose(ed.sensitivity(model).densities["K"]["a"], 1)


def snowdrift(y, x):
    """Doebeli, Hauert and Killingback (2004), whose singular point is 0.6."""
    return 6 * (x + y) - 1.4 * (x + y) ** 2 - 4.56 * y + 1.6 * y**2


def _replicator(normalise, offset=0):
    def growth(y, n, x, p):
        f = n / n.sum() if normalise else n
        return (snowdrift(y, x) + offset) @ f - f @ (snowdrift(x[:, None], x) + offset) @ f

    return one_species(growth, ed.Interval(0.1, 0, 1), time="continuous")


def game(pay, trait, **more):
    def payoff(focal, n, x, p):
        return {"a": jax.vmap(pay, (None, 0))(focal["a"]["y"], x["a"]["y"]) @ n["a"]}

    return ed.Model({"a": ed.Species(50.0, {"y": trait})}, payoff=payoff, **more)


@pytest.mark.parametrize(
    "model",
    [
        game(snowdrift, ed.Interval(0.1, 0, 1), time="continuous"),
        game(lambda y, x: 1 + snowdrift(y, x), ed.Interval(0.1, 0, 1)),
        _replicator(True),
        _replicator(False, offset=-2),
    ],
    ids=["payoff", "discrete payoff", "normalised", "not normalised"],
)
def test_the_snowdrift_game_branches_into_defectors_and_cooperators(model):
    found = ed.find_ess(model)
    np.testing.assert_allclose([found.traits["a"]["y"], found.densities["a"]], [[0.6], [1]])
    assert found.kind == "branching" and found.ecologically_stable
    tree = ed.branch(model)
    order = np.argsort(tree.traits["a"]["y"])
    assert tree.converged and list(tree.traits["a"]["y"][order]) == [0, 1]
    np.testing.assert_allclose(tree.densities["a"][order], [1.16 / 2.8, 1.64 / 2.8])


def test_a_mixed_strategy_on_a_simplex():
    """With a cost for meeting one's own move, each is played in inverse proportion to it."""
    cost = np.array([1.0, 2.0, 4.0])
    model = game(lambda y, x: 5 - jnp.sum(cost * y * x), ed.Simplex([0.2, 0.3, 0.5]))
    found = ed.find_ess(model)
    assert (found.kind, found.uninvadable) == ("css", "weak")
    for traits in (found.traits, ed.canonical(model).final_traits, ed.lande(model).final_traits):
        np.testing.assert_allclose(traits["a"]["y"][0], [4 / 7, 2 / 7, 1 / 7], rtol=1e-6)


def test_a_game_between_two_species():
    """Cournot's duopoly, with costs of 1 and 2 and a price of 10 less the supply."""

    def payoff(focal, n, x, p):
        a, b = focal["a"]["y"], focal["b"]["y"]
        others = {name: n[name] @ x[name]["y"] for name in n}
        return {"a": a * (9 - a - others["b"]), "b": b * (p["top"] - b - others["a"])}

    species = {name: ed.Species(traits={"y": ed.Interval(1.0, 0, 5)}) for name in "ab"}
    model = ed.Model(species, {"top": 8.0}, payoff=payoff, time="continuous")
    data = ed.sweep(model, {"top": [8, 9]}, job="ess")
    np.testing.assert_allclose([data["a.y_mean"], data["b.y_mean"]], [[10 / 3, 3], [7 / 3, 3]])
    assert set(data.kind.values) == {"css"} and data.ecologically_stable.all()


def test_a_faulty_game_is_refused():
    trait = ed.Interval(0.1, 0, 1)
    with pytest.raises(ed.InputError, match=r"mean payoff.*baseline"):
        ed.find_ess(game(lambda y, x: -1 - y * x, trait))
    with pytest.raises(ed.InputError, match="Give it alone"):
        game(snowdrift, trait, dynamics=lambda n, x, p: n)
    with pytest.raises(ed.InputError, match="no stages"):
        ed.find_ess(ed.Model({"a": ed.Species([1, 2], {"y": trait})}, payoff=lambda *_: {"a": 1}))
    with pytest.raises(ed.InputError, match="payoff must give one number"):
        ed.find_ess(ed.Model({"a": ed.Species(1, {"y": trait})}, payoff=lambda *_: {"a": [1, 2]}))


def test_an_epidemic_ends_at_its_final_size():
    """Every state without infection is an equilibrium. Kermack and McKendrick (1927) say which."""

    def dynamics(n, x, p):
        new = 0.003 * n["S"] * n["I"]
        return {"S": -new, "I": new - n["I"], "R": n["I"]}

    species = {"S": ed.Species(999.0), "I": ed.Species(1.0), "R": ed.Species(0.0)}
    left = ed.equilibrium(ed.Model(species, {}, dynamics, time="continuous")).densities["S"]
    np.testing.assert_allclose(left, 999 * np.exp(-0.003 * (1000 - left)), rtol=1e-6)
