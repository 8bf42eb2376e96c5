import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import DESIGNED, mean_trait

import evodyn as ed


@pytest.mark.parametrize(
    ("slope", "curvature", "kind"),
    [(-1, -1, "css"), (-1, 1, "branching"), (1, -1, "garden-of-eden"), (1, 1, "repeller")],
)
def test_the_four_kinds(slope, curvature, kind):
    found = ed.find_ess(DESIGNED, params={"c0": -0.2 * slope, "c1": slope, "curvature": curvature})
    assert found.traits["bug"]["x"] == pytest.approx(0.2, abs=1e-12)
    assert (found.kind, found.convergence_stable) == (kind, slope < 0)
    assert found.uninvadable == ("strict" if curvature < 0 else "no")
    assert found.selection_jacobian == pytest.approx(slope)


def test_several_starts_give_the_distinct_singular_points():
    found = ed.find_ess(DESIGNED, params={"c1": 1, "c3": -1}, starts=8)
    np.testing.assert_allclose([one.traits["bug"]["x"][0] for one in found], [-1, 0, 1], atol=1e-12)
    assert [one.kind for one in found] == ["css", "garden-of-eden", "css"]


def test_a_very_flat_optimum_is_still_found_precisely():
    found = ed.find_ess(DESIGNED, params={"c1": 0, "c3": -1})
    assert found.traits["bug"]["x"] == pytest.approx(0, abs=1e-8)


def test_classify_takes_printed_digits_but_not_a_wrong_answer():
    assert ed.classify(DESIGNED, {"bug.x": 0.33333333}, params={"c0": 1 / 3}).kind == "css"
    wrong = ed.classify(DESIGNED, {"bug.x": 0.3}, params={"c0": 0.5})
    assert (wrong.kind, wrong.uninvadable) == ("not-singular", "no")
    assert wrong.best_mutant["bug"]["x"] == pytest.approx(0.5, abs=1e-6)
    assert wrong.best_mutant_fitness["bug"] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("params", "status"),
    [({"harm": 1}, "extinct"), ({"boon": 1}, "diverged"), ({}, "diverged"), ({"r": -1}, "extinct")],
)
def test_a_failed_search_gives_its_status_and_no_number(params, status):
    params = {"c0": 1, "c1": 0} | params
    found = ed.find_ess(DESIGNED, params=params, on="equilibrium", throw=False)
    assert found.status == status
    assert np.isnan(found.traits["bug"]["x"])
    with pytest.raises(ed.NoAnswer, match=status):
        ed.find_ess(DESIGNED, params=params, on="equilibrium")


def test_under_jit_vmap_and_grad():
    def ess(c0, r):
        found = ed.find_ess(DESIGNED, params={"c0": c0, "c1": -2, "r": r})
        return found.traits["bug"]["x"][0] + found.densities["bug"][0], found

    both = jax.vmap(jax.grad(ess, argnums=(0, 1), has_aux=True))
    (by_c0, by_r), found = jax.jit(both)(jnp.array([0.2, 0.6, 0.2]), jnp.array([1, 1.5, 2.5]))
    np.testing.assert_allclose([by_c0[:2], by_r[:2]], [[0.5, 0.5], [1, 1]], rtol=1e-10)
    # At r = 2.5 the population cycles, and the equilibrium must not pass for the answer.
    assert list(found.status) == ["converged", "converged", "unstable"]
    np.testing.assert_allclose(found.traits["bug"]["x"][:, 0], [0.1, 0.3, np.nan])


def test_continuation_passes_both_folds():
    """The gradient c0 + x - x^3 has folds at c0 = +-2 / sqrt(27)."""
    curve = ed.continuation(DESIGNED, "c0", (-1, 1), 20, params={"c1": 1, "c3": -1})
    x = curve.strategies.traits["bug"]["x"][:, 0]
    np.testing.assert_allclose(curve.values, x**3 - x, atol=1e-10)
    assert curve.values[-1] == 1
    for what in ("fold", "kind"):
        located = [change["value"] for change in curve.changes if change["what"] == what]
        np.testing.assert_allclose(located, [2 / 27**0.5, -2 / 27**0.5], atol=1e-9)


def test_continuation_finds_the_loss_of_stability_and_keeps_what_it_has():
    with pytest.warns(ed.EvodynWarning, match="unstable"):
        (change,) = ed.continuation(DESIGNED, "r", (1, 3), 7).changes
    assert (change["what"], change["value"]) == ("ecologically_stable", pytest.approx(2, abs=1e-8))
    ended = ed.continuation(DESIGNED, "r", (1, -1), 5)
    assert (ended.status, ended.values[-1]) == ("extinct", pytest.approx(0, abs=1e-5))
    with pytest.raises(ed.NoAnswer, match="diverged") as caught:
        ed.continuation(DESIGNED, "c1", (-1, 1), 5, params={"c0": 1})
    assert caught.value.result.values[-1] == pytest.approx(0, abs=1e-4)


def test_evolutionary_suicide():
    tree = ed.branch(DESIGNED, params={"c0": 1, "c1": 0, "harm": 1})
    assert tree.status == "evolutionary_suicide"
    assert tree.traits["bug"]["x"] == pytest.approx(1, abs=1e-5)


def test_canonical_equation_against_its_solution():
    """With N = 2 - x and gradient 1, dx/dt = v (2 - x)."""
    path = ed.canonical(DESIGNED, params={"c0": 1, "c1": 0, "harm": 1, "r": 2}, duration=100)
    times = path.times[np.isfinite(path.times)]
    np.testing.assert_allclose(
        path.traits["bug"]["x"][: len(times), 0], 2 - 1.7 * np.exp(-0.01 * times), atol=1e-8
    )
    assert (path.status, times[-1]) == ("max_steps", 100)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_path_does_not_overshoot_to_where_nothing_limits_the_population(time):
    """Weeds are limited only by a toxin, whose share y falls steadily and then stops at W(1) d.

    Their density r(y) / y therefore rises to its final value, and no further.
    """
    d = 1e-6

    def fitness(focal, n, x, p):
        y = focal["weed"]["shares"][0]
        rate = 1 - y**2 / 2 - d**2 * jnp.exp(-y / d) - x["weed"]["shares"][:, 0] @ n["weed"]
        return {"weed": rate if time == "continuous" else jnp.exp(rate)}

    weed = ed.Species(1000.0, {"shares": ed.Simplex([9.5e-4, 1 - 9.5e-4])})
    path = ed.canonical(ed.Model({"weed": weed}, fitness=fitness, time=time))
    assert path.status == "converged"
    np.testing.assert_allclose(np.nanmax(path.densities["weed"]), 1 / (0.56714329 * d), rtol=0.02)


def _two_traits(focal, n, x, p):
    own, target = focal["bug"], p["target"]
    loss = (own["a"] - target[0]) ** 2 + (own["b"] - target[1]) ** 2
    return {"bug": jnp.exp(1 - loss / 10 - jnp.sum(n["bug"]))}


def test_bounds_constraints_correlations_and_fixed_traits():
    """The ESS is the allowed point nearest the target, whatever the genetic correlation."""
    traits = {"a": ed.Interval(0.1, 0, 1), "b": ed.Interval(0.1, 0, 3)}
    model = ed.Model(
        {"bug": ed.Species(1, traits, covariance=[[0.2, 0.15], [0.15, 0.3]])},
        {"target": [2, 0.5], "radius": 10},
        fitness=_two_traits,
        constraints={
            "bug": lambda own, x, p: p["radius"] ** 2 - own["bug"]["a"] ** 2 - own["bug"]["b"] ** 2
        },
    )
    first = ed.lande(model, 3000).traits["bug"]
    np.testing.assert_allclose([first["a"][1], first["b"][1]], 0.1 + np.array([[0.088], [0.081]]))
    for changed, expected in [
        (model, [1, 0.5]),
        (model.replace(params={"target": [1.2, 1.6], "radius": 1}), [0.6, 0.8]),
        (model.replace(variance={"bug.b": 0}, params={"target": [0.7, 2]}), [0.7, 0.1]),
    ]:
        found = ed.find_ess(changed)
        assert (found.kind, found.uninvadable) == ("css", "strict")
        for traits in (found.traits, ed.lande(changed, 3000).final_traits):
            np.testing.assert_allclose(np.ravel(list(traits["bug"].values())), expected, atol=1e-9)
    assert ed.find_ess(model).traits["bug"]["a"] == 1


def test_levene_model_branches():
    """Geritz, Kisdi, Meszena and Metz (1998), Evolutionary Ecology 12: 35-57.

    With two equal patches, the generalist is a branching point if d > sigma.
    """

    def dynamics(n, x, p):
        survival = jnp.exp(-((x["plant"]["x"][:, None] - p["d"] * jnp.array([-1, 1])) ** 2) / 2)
        seedlings = n["plant"][:, None] * survival
        return {"plant": jnp.sum(seedlings / seedlings.sum(axis=0), axis=1)}

    model = ed.Model({"plant": ed.Species(1, {"x": ed.Real(0.8)})}, {"d": 1.5}, dynamics)
    for d, kind in [(1.5, "branching"), (0.5, "css")]:
        found = ed.find_ess(model, params={"d": d})
        assert (found.traits["plant"]["x"], found.kind) == (pytest.approx(0, abs=1e-12), kind)
        assert found.hessian["plant"] == pytest.approx(d**2 - 1)


def test_hawk_dove_game_ends_on_its_bound():
    """Maynard Smith (1982), Evolution and the Theory of Games: hawks are min(1, V / C)."""

    def fitness(focal, n, x, p):
        own, other = focal["bird"]["hawk"], mean_trait(n["bird"], x["bird"]["hawk"])
        payoff = (
            own * (other * (p["V"] - p["C"]) / 2 + (1 - other) * p["V"])
            + (1 - own) * (1 - other) * p["V"] / 2
        )
        return {"bird": (5 + payoff) / (1 + jnp.sum(n["bird"]))}

    model = ed.Model(
        {"bird": ed.Species(1, {"hawk": ed.Interval(0.1, 0, 1)})}, {"V": 3, "C": 2}, fitness=fitness
    )
    pure, mixed = ed.find_ess(model), ed.find_ess(model, params={"C": 4})
    assert (pure.traits["bird"]["hawk"], pure.uninvadable, pure.kind) == (1, "strict", "css")
    assert (mixed.traits["bird"]["hawk"], mixed.uninvadable) == (
        pytest.approx(0.75, abs=1e-12),
        "weak",
    )
    path = ed.canonical(model)
    assert (path.final_traits["bird"]["hawk"], np.nanmax(path.traits["bird"]["hawk"])) == (1, 1)


def test_virulence():
    """Anderson and May (1982), Parasitology 85: 411-426: the ESS maximises R0.

    With transmission 5 sqrt(virulence), it is the sum of the death and recovery rates. The start
    has no susceptibles, and the trade-off has no slope at its bound.
    """

    def dynamics(n, x, p):
        virulence = x["infected"]["virulence"]
        infections = 5 * jnp.sqrt(virulence) * n["infected"] * n["susceptible"]
        return {
            "susceptible": 1
            - 0.2 * n["susceptible"]
            - infections.sum()
            + 0.5 * n["infected"].sum(),
            "infected": infections - (0.7 + virulence) * n["infected"],
        }

    infected = ed.Species(0.1, {"virulence": ed.Interval(3.0, 0, np.inf)})
    model = ed.Model(
        {"susceptible": ed.Species(0), "infected": infected}, {}, dynamics, time="continuous"
    )
    found = ed.find_ess(model)
    assert found.traits["infected"]["virulence"] == pytest.approx(0.7, abs=1e-10)
    assert (found.kind, found.uninvadable, found.ecologically_stable) == ("css", "strict", True)


def test_strong_selection_on_one_trait_does_not_hide_weak_selection_on_another():
    def dynamics(n, x, p):
        cost = 100 * (x["bug"]["size"] - 1) ** 2 + 1e-6 * (x["bug"]["colour"] - 1) ** 2
        return {"bug": n["bug"] * jnp.exp(1 - jnp.sum(n["bug"]) - cost)}

    traits = {"size": ed.Real(1.0), "colour": ed.Real(0.3)}
    model = ed.Model({"bug": ed.Species(0.5, traits)}, {}, dynamics)
    assert ed.classify(model).kind == "not-singular"
    assert ed.classify(model, {"bug": {"colour": 1.0}}).kind == "css"


def test_a_tiny_share_does_not_hide_selection_among_the_others():
    """Input matching (Parker 1978): the shares of foragers equal the shares of food."""
    food = np.array([1e-8, 0.5, 0.5 - 1e-8])

    def dynamics(n, x, p):
        share = x["bug"]["share"]
        intake = share @ (food / (n["bug"] @ share))
        return {"bug": n["bug"] * intake}

    model = ed.Model({"bug": ed.Species(1, {"share": ed.Simplex(food)})}, {}, dynamics)
    assert ed.classify(model).kind == "css"
    off = ed.classify(model, {"bug": {"share": [1e-8, 0.3, 0.7 - 1e-8]}})
    assert off.kind == "not-singular"
