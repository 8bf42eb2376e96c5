"""Trends, measured series, and noise with a memory."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import one_species

import evodyn as ed


def tracking(y, n, x, p):
    return 0.5 - (y - p["k"] * p["t"]) ** 2 / 20 - n.sum()


TREND = one_species(tracking, ed.Real(0.0, variance=0.5), {"k": 0.05}, time="continuous")


def test_evolutionary_rescue_has_its_critical_rate():
    """The lag settles at 10 k / G, and the density at 0.5 less its square over 20."""
    run = ed.lande(TREND, 1000)
    np.testing.assert_allclose(
        [run.final_traits["a"]["y"], run.final_densities["a"]], [[49], [0.45]]
    )
    critical = 0.5 * np.sqrt(2 * 0.5 / 10)
    data = ed.sweep(TREND, {"k": critical * np.array([0.98, 1.02])}, steps=5000)
    assert list(data.status) == ["max_steps", "extinct"]
    assert data.a_final[0] == pytest.approx(0.5 * (1 - 0.98**2), rel=1e-6)


@pytest.mark.parametrize("verb", [ed.find_ess, ed.attractor, ed.equilibrium, ed.canonical, ed.pip])
def test_settled_residents_are_refused_under_a_trend(verb):
    with pytest.raises(ed.InputError, match=r"never settle.*ed\.simulate, ed\.lande"):
        verb(TREND)


def test_only_a_model_that_asks_is_given_the_time():
    def unpacking(y, n, x, p):
        (r,) = p.values()
        return jnp.exp(r - y**2 - n.sum())

    assert ed.find_ess(one_species(unpacking, ed.Real(0.3), {"r": 1})).kind == "css"
    own = one_species(lambda y, n, x, p: jnp.exp(p["t"] - n.sum() - y**2), ed.Real(0.0), {"t": 0.7})
    assert ed.equilibrium(own).densities["a"] == pytest.approx(0.7)


def test_a_measured_series_is_integrated_exactly():
    rng = np.random.default_rng(0)
    days = np.sort(np.append([0, 700.01, 700.02, 700.03, 1000], rng.uniform(0, 1000, 300)))
    rates = np.where(days == 700.02, 50, rng.normal(0, 0.02, len(days)))

    def dynamics(n, x, p):
        return {"a": n["a"] * jnp.interp(p["t"], p["days"], p["rates"])}

    model = ed.Model(
        {"a": ed.Species(1.0)}, {"days": days, "rates": rates}, dynamics, time="continuous"
    )
    final = ed.simulate(model, 1000).final_densities["a"]
    assert np.log(final) == pytest.approx(np.trapezoid(rates, days), abs=1e-8)


def weather(key, p):
    return {
        "last": p["z"],
        "z": p["rho"] * p["z"] + jnp.sqrt(1 - p["rho"] ** 2) * jax.random.normal(key),
    }


def cued(y, n, x, p):
    return 1 - 0.2 * (y * p["last"] - p["z"]) ** 2 - n.sum()


AUTOCORRELATED = {"params": {"rho": 0.7}, "noise": weather, "memory": {"z": 0}}
CUED = {
    "discrete": one_species(lambda *a: jnp.exp(cued(*a)), ed.Real(0.3), **AUTOCORRELATED),
    "continuous": one_species(cued, ed.Real(0.3), time="continuous", **AUTOCORRELATED),
}


@pytest.mark.parametrize("time", CUED)
def test_the_best_slope_on_the_last_weather_is_its_autocorrelation(time):
    found = ed.find_ess(CUED[time], tolerance=0.01)
    assert found.kind == "css"
    assert abs(found.traits["a"]["y"] - 0.7) < 4 * found.standard_error["a"]["y"] < 0.04


@pytest.mark.parametrize(
    ("time", "dt"), [("discrete", None), ("continuous", 1), ("continuous", 1 / 3)]
)
def test_each_draw_follows_the_last(time, dt):
    """A counter, so that the densities add up its values."""

    def dynamics(n, x, p):
        return {"a": p["count"] + n["a"] * (time == "discrete")}

    model = ed.Model(
        {"a": ed.Species(1.0)},
        {},
        dynamics,
        time=time,
        noise=lambda key, p: {"count": p["count"] + 1},
        memory={"count": 10},
    )
    steps, expected = round(3000 / (dt or 1)), 1 + np.arange(11, 3011).sum()
    assert ed.simulate(model, steps, dt=dt).final_densities["a"] == pytest.approx(
        expected, rel=1e-12
    )
    data = ed.sweep(model, {"a": [1.0]}, job="ecology", steps=steps, dt=dt)
    assert data.a_final == pytest.approx(expected, rel=1e-12)
    if dt is None:
        with pytest.raises(ed.InputError, match="wanders without bound"):
            ed.attractor(model)


@pytest.mark.parametrize("switching", [0.02, 2e-4])
def test_standard_errors_allow_for_the_memory(switching):
    """A Markov environment. The gradient at zero is the mean of its two optima, which is 0.5."""

    def noise(key, p):
        return {"state": jnp.where(jax.random.uniform(key) < p["q"], 1 - p["state"], p["state"])}

    def growth(y, n, x, p):
        return jnp.exp(1 - (y - jnp.array([0.0, 1.0])[p["state"]]) ** 2 / 2 - n.sum())

    model = one_species(growth, ed.Real(0.0), {"q": switching}, noise=noise, memory={"state": 0})
    found = [ed.selection_gradient(model.replace(seed=k), samples=8 * 3600) for k in range(24)]
    values, errors = (
        np.ravel([getattr(f, k)["a"]["y"] for f in found]) for k in ("value", "standard_error")
    )
    assert 0.6 < np.sqrt(np.mean((values - 0.5) ** 2) / np.mean(errors**2)) < 1.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"memory": {"z": 0.0, "rain": 0.0}}, "'rain' is never set"),
        ({"noise": None}, "there is no noise"),
        ({"memory": {"z": 0.0, "rho": 1.0}}, "both a parameter and a memory"),
        ({"memory": ["z"]}, "must be a dict"),
        ({"memory": {"z": "warm"}}, "must be a number"),
    ],
)
def test_a_faulty_memory_is_named(changes, words):
    with pytest.raises(ed.InputError, match=words):
        ed.simulate(one_species(cued, ed.Real(0.3), **AUTOCORRELATED | changes), 2)


def by_diffrax(n):
    term = diffrax.ODETerm(lambda t, y, _: y * (1 - y.sum()))
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, n, throw=False).ys[0]


def by_scipy(n):
    return solve_ivp(lambda t, y: y * (1 - y.sum()), (0, 1), n).y[:, -1]


def test_a_solver_without_forward_mode_is_differentiated_by_values():
    def fitness(focal, n, x, p):
        return {
            "a": by_diffrax(n["a"]).sum() / n["a"].sum() * jnp.exp(-((focal["a"]["y"] - 0.3) ** 2))
        }

    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        found = ed.find_ess(ed.Model({"a": ed.Species(0.5, {"y": ed.Real(0.1)})}, fitness=fitness))
    assert found.traits["a"]["y"] == pytest.approx(0.3)


def test_a_solver_that_cannot_be_traced_is_given_the_remedy():
    species = {"a": ed.Species(0.5, {"y": ed.Real(0.1)})}
    model = ed.Model(species, dynamics=lambda n, x, p: {"a": by_scipy(n["a"])})
    with pytest.raises(ed.InputError, match=r"diffrax\.ForwardMode"):
        ed.find_ess(model)
