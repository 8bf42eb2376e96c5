"""Models with `minimum`, `maximum`, `abs`, `where` and `clip`. All values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import mean_trait, one_species

import evodyn as ed

RAMPS = {
    "where": lambda d: jnp.where(d > 0, d, 0.0),
    "clip": lambda d: jnp.clip(d, 0, 5),
    "sign": lambda d: (jnp.sign(d) + 1) / 2 * jnp.abs(d) * (d != 0),
    "mask": lambda d: (d > 0) * d,
    "relu": jax.nn.relu,
}


def contest(ramp):
    """The larger takes from the smaller. Selection is s N - 2y, with N = 2 - y^2."""

    def dynamics(n, x, p):
        y = x["a"]["y"]
        gain = ramp(y[:, None] - y)
        takes = p["s"] * gain / (1 + gain)
        return {"a": n["a"] * (2 - y**2 - (1 - takes + takes.T) @ n["a"])}

    species = {"a": ed.Species(1.0, {"y": ed.Real(0.1)})}
    return ed.Model(species, {"s": 0.5}, dynamics, time="continuous")


CONTEST, BALANCE = contest(RAMPS["where"]), 6**0.5 - 2


@pytest.mark.parametrize("name", RAMPS)
def test_a_switch_at_the_resident_gives_the_true_gradient(name):
    gradient = ed.selection_gradient(contest(RAMPS[name])).value["a"]["y"]
    np.testing.assert_allclose(gradient, 0.5 * 1.99 - 0.2, rtol=1e-9)


def test_every_verb_uses_it():
    found = ed.find_ess(CONTEST)
    assert found.kind == "css"
    grid = {"s": [0.5]}
    answers = [
        found.traits["a"]["y"][0],
        jax.jit(lambda: ed.find_ess(CONTEST).traits["a"]["y"][0])(),
        ed.lande(CONTEST, 2000).final_traits["a"]["y"][0],
        ed.canonical(CONTEST).final_traits["a"]["y"][0],
        ed.pip(CONTEST, bounds=(0, 1), points=9).singular_points[0]["value"],
        ed.continuation(CONTEST, "s", (0.4, 0.5), 2).strategies.traits["a"]["y"][-1, 0],
        ed.sweep(CONTEST, grid, job="ess")["a.y_mean"].item(),
        ed.sweep(CONTEST, grid, job="lande", steps=2000)["a.y_final"].item(),
    ]
    np.testing.assert_allclose(answers, BALANCE, rtol=1e-7)


def test_fitness_that_curves_up_on_one_side_alone_is_invaded():
    """The curvatures are -2 - 2 s N and -2 + 2 s N, whose mean is negative."""
    found = ed.find_ess(CONTEST, params={"s": 1})
    np.testing.assert_allclose(found.traits["a"]["y"], 3**0.5 - 1)
    assert (found.kind, found.uninvadable) == ("branching", "no")
    assert (
        ed.pip(CONTEST, bounds=(0, 1), points=9, params={"s": 1}).singular_points[0]["kind"]
        == "branching"
    )


def limited(y, cap):
    return jnp.minimum(y, cap) * jnp.exp(-y / 10)


PEAKS = {
    "minimum": lambda y, p: limited(y, p["cap"]),
    "where": lambda y, p: jnp.where(y < p["cap"], y, p["cap"]) * jnp.exp(-y / 10),
    "abs": lambda y, p: 3 - jnp.abs(y - p["cap"]) + y / 2,
    "symmetric": lambda y, p: 9 - jnp.abs(y - p["cap"]),
    "min": lambda y, p: jnp.min(jnp.array([y, p["cap"], 9 - y])) * jnp.exp(-y / 10),
    "interp": lambda y, p: jnp.interp(y, jnp.array([0, 2, p["cap"], 9]), jnp.array([0, 3, 4, 2.0])),
    "scan": lambda y, p: jax.lax.scan(
        lambda s, _: (s + limited(y, p["cap"]) / 3, None), 0.0, length=3
    )[0],
}


def clutch(eggs, **more):
    def growth(y, n, x, p):
        return eggs(y, p) / (1 + n.sum() / 500)

    return one_species(growth, ed.Interval(1.5, 0, 9), {"cap": 4.0}, density=100.0, **more)


CLUTCH = clutch(PEAKS["minimum"])


@pytest.mark.parametrize("name", PEAKS)
def test_an_optimum_at_a_kink_is_an_answer(name):
    found = ed.find_ess(clutch(PEAKS[name]))
    np.testing.assert_allclose(found.traits["a"]["y"], 4, rtol=1e-9)
    assert (found.kind, found.uninvadable) == ("css", "strict")
    assert found.hessian["a"].item() == -np.inf


def test_every_verb_finds_it():
    np.testing.assert_allclose(ed.canonical(CLUTCH).final_traits["a"]["y"], 4, rtol=1e-9)
    np.testing.assert_allclose(ed.branch(CLUTCH).traits["a"]["y"], 4, rtol=1e-9)
    (point,) = ed.pip(CLUTCH, bounds=(1.5, 6), points=8).singular_points
    assert point == {"value": pytest.approx(4), "kind": "css"}
    kinds = [ed.classify(CLUTCH, {"a.y": y}).kind for y in (4, 4.000001, 4.001, 3.9)]
    assert kinds == ["css", "css", "not-singular", "not-singular"]
    slopes = ed.sensitivity(CLUTCH)
    np.testing.assert_allclose(slopes.traits["cap"]["a"]["y"], 1, rtol=1e-5)
    np.testing.assert_allclose(slopes.densities["cap"]["a"], 500 * 0.6 * np.exp(-0.4), rtol=1e-5)
    data = ed.sweep(CLUTCH, {"cap": [3, 4, 8.9]}, job="ess")
    np.testing.assert_allclose(data["a.y_mean"], [3, 4, 8.9], rtol=1e-9)
    assert set(data.kind.values) == {"css"}


@pytest.mark.parametrize("bounds", [(4, 7), (7, 4)])
def test_a_curve_runs_on_and_off_a_kink(bounds):
    model = clutch(lambda y, p: jnp.minimum(y, p["cap"]) * jnp.exp(-y / 5.2))
    curve = ed.continuation(model, "cap", bounds, 6)
    assert curve.values[-1] == bounds[1] and not curve.changes
    found = curve.strategies.traits["a"]["y"][:, 0]
    np.testing.assert_allclose(found, np.minimum(curve.values, 5.2), rtol=1e-8)


def test_three_essential_resources_all_limit():
    """Growth is the least of v u R, and uptake depletes each alike, so u goes as 1 / (v supply)."""
    v, supply = np.array([2.0, 3.0, 7.0]), np.array([5.0, 2.0, 1.5])

    def growth(u, n, x, p):
        return jnp.min(v * u * supply / (1 + n.sum())) - 0.3

    found = ed.find_ess(one_species(growth, ed.Simplex([0.6, 0.3, 0.1]), time="continuous"))
    np.testing.assert_allclose(
        found.traits["a"]["y"][0], 1 / (v * supply) / np.sum(1 / (v * supply))
    )
    assert (found.kind, found.uninvadable) == ("css", "strict")


def test_evolution_slides_along_a_curved_ridge():
    """On the unit circle, the point nearest to (1.2, 0.9)."""

    def growth(y, n, x, p):
        return 5 - jnp.sum((y - np.array([1.2, 0.9])) ** 2) - 3 * jnp.abs(y @ y - 1) - n.sum()

    model = one_species(growth, ed.Real([-0.2, 0.8]), time="continuous")
    found = ed.find_ess(model)
    assert (found.kind, found.uninvadable) == ("css", "strict")
    for traits in (found.traits, ed.canonical(model).final_traits):
        np.testing.assert_allclose(traits["a"]["y"][0], [0.8, 0.6], rtol=1e-8)


def test_many_traits_each_at_a_kink_or_short_of_it():
    cap = np.linspace(0.3, 1.7, 20)

    def growth(y, n, x, p):
        return jnp.sum(jnp.minimum(y, cap) - y**2 / 2) - n.sum()

    found = ed.find_ess(one_species(growth, ed.Interval(np.full(20, 0.5), 0, 3), time="continuous"))
    np.testing.assert_allclose(found.traits["a"]["y"][0], np.minimum(cap, 1), rtol=1e-8)
    assert found.kind == "css"


def test_a_kink_with_stages():
    def growth(y, n, x, p):
        return jnp.array([[0, limited(y, 4) / (1 + n.sum())], [0.5, 0.6]])

    found = ed.find_ess(one_species(growth, ed.Interval(1.5, 0, 9), density=[1.0, 1.0]))
    np.testing.assert_allclose(found.traits["a"]["y"], 4, rtol=1e-9)
    assert found.kind == "css"


@pytest.mark.parametrize(
    ("noise", "attractor", "accuracy"), [(False, "cycle", 1e-6), (True, "stochastic", 8e-3)]
)
def test_a_kink_where_the_residents_fluctuate(noise, attractor, accuracy):
    def growth(y, n, x, p):
        return limited(y, 4) * jnp.exp(p.get("weather", 1.25) - n.sum())

    more = {"noise": lambda key, p: {"weather": jax.random.normal(key) / 4}} if noise else {}
    found = ed.find_ess(one_species(growth, ed.Interval(2.5, 0, 9), **more))
    assert (found.attractor, found.kind, found.uninvadable) == (attractor, "css", "strict")
    np.testing.assert_allclose(found.traits["a"]["y"], 4, atol=accuracy)


def test_a_valley_with_a_kink_is_a_repeller():
    def growth(y, n, x, p):
        crowding = 2 * mean_trait(n, x) * y + n.sum()
        return 2 + jnp.abs(y) * p["k"] - crowding - y**2

    found = ed.classify(
        one_species(growth, ed.Real(0.3), {"k": 0.1}, time="continuous"), {"a.y": 0}
    )
    assert (found.kind, found.uninvadable) == ("repeller", "no")


def against_the_mean(advantage):
    def growth(y, n, x, p):
        return 2 - (y - 0.3) ** 2 + advantage(y - x) @ n / n.sum() - n.sum()

    return one_species(growth, ed.Real(0.1), time="continuous")


@pytest.mark.parametrize("advantage", [jnp.sign, lambda d: jnp.abs(d) / 10], ids=["jump", "corner"])
def test_there_is_no_ess_where_nearby_mutants_invade_everywhere(advantage):
    model = against_the_mean(advantage)
    with pytest.raises(ed.NoAnswer, match=r"jump or an upward corner.*no ESS.*a\.y = 0\.3"):
        ed.find_ess(model)
    results = [
        ed.classify(model, {"a.y": 0.3}, throw=False),
        ed.canonical(model, throw=False),
        ed.branch(model, throw=False),
    ]
    assert [result.status for result in results] == ["nonsmooth"] * 3
    assert ed.sweep(model, {"a": [1.0]}, job="ess").status.item() == "nonsmooth"


def test_a_jump_is_named_though_the_search_runs_away():
    def growth(y, n, x, p):
        return 2 + y / 100 - jnp.sign(y - x) @ n / n.sum() - n.sum()

    found = ed.find_ess(one_species(growth, ed.Real(0.1), time="continuous"), throw=False)
    assert found.status == "nonsmooth"


@pytest.mark.filterwarnings("ignore:Selection is neutral")
def test_a_downward_corner_makes_a_range_of_uninvadable_strategies():
    """Conformity outweighs selection within 0.05 of the optimum, so evolution stops there."""
    model = against_the_mean(lambda d: -jnp.abs(d) / 10)
    verdicts = [ed.classify(model, {"a.y": y}).uninvadable for y in (0.2, 0.27, 0.34, 0.4)]
    assert verdicts == ["no", "strict", "strict", "no"]
    np.testing.assert_allclose(ed.canonical(model).final_traits["a"]["y"], 0.25, rtol=1e-5)


def test_the_canonical_equation_does_not_cross_a_cliff():
    """A seed below a mass of one loses half its chance, and every larger one only costs more."""

    def growth(y, n, x, p):
        return jnp.where(y >= 1, 3, 1.5) * jnp.exp(-y / 5) / (1 + n.sum())

    model = one_species(growth, ed.Interval(2.0, 0, 3))
    with pytest.raises(ed.NoAnswer, match="drops by a jump") as error:
        ed.canonical(model)
    assert 1 <= np.nanmin(error.value.result.traits["a"]["y"]) < 1.11
    assert ed.branch(model, throw=False).status == "cliff"


def test_a_kink_that_moves_with_the_season():
    """Capacity pays while the light exceeds it, which at the ESS is a quarter of the time."""

    def growth(y, n, x, p):
        light = 1 + 0.5 * jnp.sin(2 * jnp.pi * p["t"])
        return 2 * jnp.minimum(y, light) - 0.5 * y - n.sum()

    found = ed.find_ess(one_species(growth, ed.Interval(0.8, 0, 3), time="continuous", period=1))
    error = found.standard_error["a"]["y"].item()
    assert abs(found.traits["a"]["y"].item() - 1 - 0.125**0.5) < 2 * error < 1e-4
    assert (found.kind, found.uninvadable) == ("css", "strict")


def test_under_jit_a_kink_gives_no_verdict():
    search = jax.jit(lambda y: ed.find_ess(CLUTCH, start={"a.y": y}).converged)
    assert not search(4.0) and not search(1.5)
