"""Pulses, troughs, neutral cycles and stiffness, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import one_species

import evodyn as ed

TIGHT = {"rtol": 1e-12, "atol": 1e-14}
FLOW = {"time": "continuous"}


def window(p):
    day = p["t"] % 365
    return jnp.where((day >= p["day"]) & (day < p["day"] + p["width"]), 1 / p["width"], 0.0)


def bell(p):
    days = (p["t"] - p["day"] + 182.5) % 365 - 182.5
    return jnp.exp(-((days / p["width"]) ** 2)) / (p["width"] * np.sqrt(np.pi))


def by_floor(p):
    since = p["t"] - p["day"] - 365 * jnp.floor((p["t"] - p["day"]) / 365)
    return (since < p["width"]) / p["width"]


def tent(p):
    return jnp.maximum(0, 1 - jnp.abs(p["t"] % 365 - p["day"]) / p["width"]) / p["width"]


def stocked(pulse, **more):
    """One unit arrives in a year, so the mean density is 1 / (365 d)."""

    def dynamics(n, x, p):
        return {"trout": pulse(p) - p["d"] * n["trout"]}

    params = {"day": 100.0, "width": 1.0, "d": 0.01}
    return ed.Model({"trout": ed.Species(1.0)}, params, dynamics, **FLOW, **more)


STOCKED = {pulse: stocked(pulse, period=365) for pulse in (window, bell, by_floor, tent)}


@pytest.mark.parametrize("pulse", STOCKED)
def test_a_pulse_is_seen_whatever_its_day_and_width(pulse):
    for day, width in [(100, 1), (17.3, 1), (250.9, 1 / 24), (363.1, 0.02)]:
        found = ed.attractor(STOCKED[pulse], params={"day": day, "width": width})
        assert found.period == pytest.approx(365)
        assert found.densities["trout"] == pytest.approx(1 / 3.65, rel=1e-7), (day, width)


def test_runs_and_sweeps_integrate_their_means_and_find_their_extremes():
    model, days = STOCKED[window], [0.0, 17.3, 363.9]
    peak = -np.expm1(-0.01) / 0.01 / -np.expm1(-3.65)
    data = ed.sweep(model, {"day": days}, job="ecology", steps=20)
    for found in (data, ed.simulate(model, 20).to_xarray()):
        np.testing.assert_allclose(found.trout_mean, 1 / 3.65, rtol=1e-8)
        np.testing.assert_allclose(found.trout_max, peak, rtol=1e-8)
        np.testing.assert_allclose(found.trout_min, peak * np.exp(-3.64), rtol=1e-8)
    assert set(data.status.values) == {"max_steps"}
    attractors = ed.sweep(model, {"day": days}, job="attractor")
    np.testing.assert_allclose(attractors.trout_mean, 1 / 3.65, rtol=1e-8)


def test_pulses_are_seen_under_jit():
    def mean(day):
        return ed.simulate(STOCKED[window], 20, params={"day": day}).mean_densities["trout"]

    np.testing.assert_allclose(jax.jit(jax.vmap(mean))(np.array([17.3, 200])), 1 / 3.65, rtol=1e-8)


@pytest.mark.parametrize("more", [{}, {"period": 365}])
def test_a_pulse_that_never_repeats(more):
    model = stocked(lambda p: (jnp.abs(p["t"] - 3000.4) < 0.005) * 100.0, **more)
    steps, options = 10 if more else 3650, {"params": {"d": 0.0}}
    assert ed.simulate(model, steps, **options).final_densities["trout"] == pytest.approx(2)
    data = ed.sweep(model, {"trout": [1, 2]}, job="ecology", steps=steps, **options)
    np.testing.assert_allclose(data.trout_final, [2, 3], rtol=1e-8)


def test_a_switch_that_is_out_of_step_with_the_period_is_refused():
    with pytest.raises(ed.InputError, match="does not repeat with its period"):
        ed.attractor(stocked(window, period=360))


def test_a_season_selects_though_the_residents_do_not_feel_it():
    """Fitness has the mean 0.01 (2y - y^2) - y / 365, less crowding. The start avoids all risk."""

    def growth(y, n, x, p):
        return 0.01 * (0.5 + 2 * y - y**2 - n.sum()) - bell(p) * y

    params = {"day": 41.7, "width": 0.2}
    model = one_species(growth, ed.Interval(0.0, 0, 2), params, period=365, **FLOW)
    assert ed.selection_gradient(model).value["a"]["y"] == pytest.approx(0.02 - 1 / 365, rel=1e-8)
    found = ed.find_ess(model)
    assert (found.kind, found.traits["a"]["y"]) == ("css", pytest.approx(1 - 1 / 7.3, abs=1e-7))


def test_a_pulse_that_moves_with_a_trait():
    """Breeding lasts a day around the trait, and pays best on day 200."""

    def growth(y, n, x, p):
        day = p["t"] % 365
        breeding = jnp.exp(-((day - y) ** 2) / 2) / np.sqrt(2 * np.pi)
        return breeding * (1 - ((day - 200) / 100) ** 2) - 0.002 * n.sum()

    model = one_species(growth, ed.Interval(150.0, 120, 280, variance=400), period=365, **FLOW)
    found = ed.find_ess(model)
    assert found.traits["a"]["y"] == pytest.approx(200, abs=1e-3)
    assert found.densities["a"] == pytest.approx((1 - 1e-4) / 0.73, rel=1e-7)
    run = ed.lande(model, 3, start={"a.y": 150})
    assert run.final_traits["a"]["y"] > 160


def test_a_trait_may_set_the_time_of_a_jump():
    """Mean fitness is 2 (1 - y) + y - N, whose slope autodiff alone would give as plus one."""

    def growth(y, n, x, p):
        return jnp.where(p["t"] % 1 > y, 2.0, 0.0) + y - n.sum()

    model = one_species(growth, ed.Interval(0.3, 0, 1), period=1, **FLOW)
    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        assert ed.selection_gradient(model).value["a"]["y"] == pytest.approx(-1, abs=1e-6)
    assert ed.attractor(model).densities["a"] == pytest.approx(1.7, rel=1e-8)


def test_a_pulse_breaks_a_total_that_is_conserved_on_other_days():
    def dynamics(n, x, p):
        uptake = n["N"] * n["P"] - 0.5 * n["P"]
        return {"N": window(p) * (3 - n["N"]) - uptake, "P": uptake}

    species, params = {"N": ed.Species(1.0), "P": ed.Species(1.0)}, {"day": 50.0, "width": 0.01}
    found = ed.attractor(
        ed.Model(species, params, dynamics, period=365, **FLOW), steps=7200, throw=False
    )
    assert found.densities["P"] > 10  # it gains in every year


def test_a_fault_that_shows_only_in_season_is_found():
    def dynamics(n, x, p):
        return {"a": n["a"] * (1 - n["a"].sum() - window(p) * x["a"]["u"][0])}

    species, params = {"a": ed.Species(1.0, {"u": ed.Real(0.3)})}, {"day": 50.0, "width": 1.0}
    with pytest.raises(ed.InputError, match="density zero changed the others"):
        ed.find_ess(ed.Model(species, params, dynamics, period=365, **FLOW))


@pytest.mark.parametrize(
    ("supply", "mean"),
    [
        (lambda t: t % 20 > 13.1, 0.345),
        (lambda t: jnp.maximum(0, -jnp.sin(np.pi * t / 10)) ** 2, 0.25),
    ],
)
def test_a_supply_that_returns_after_a_deep_trough(supply, mean):
    def dynamics(n, x, p):
        return {"R": supply(p["t"] + p["shift"]) - p["d"] * n["R"]}

    model = ed.Model({"R": ed.Species(1.0)}, {"d": 1, "shift": 0}, dynamics, period=20, **FLOW)
    for d, shift in [(4, 0), (30, 0), (30, 9)]:  # in the last, each season ends with none left
        params = {"d": d, "shift": shift}
        found, run = ed.attractor(model, params=params), ed.simulate(model, 4, params=params)
        assert (found.status, found.kind, run.status) == ("converged", "cycle", "max_steps")
        np.testing.assert_allclose([found.densities["R"], run.mean_densities["R"]], mean / d, 1e-8)


def period_of(log_field, start, level, end):
    def section(t, y):
        return y[0] - level

    section.direction = 1
    run = solve_ivp(log_field, (0, end), np.log(start), "DOP853", events=section, **TIGHT)
    return np.diff(run.t_events[0])[-1], run.y.min()


def _predation(prey, predator, p):
    return 1 - prey / p["K"] - predator / (1 + prey), 0.3 * prey / (1 + prey) - 0.05


PREDATION = ed.Model(
    {"N": ed.Species(1.0), "P": ed.Species(1.0)},
    {"K": 10},
    lambda n, x, p: {k: n[k] * r for k, r in zip("NP", _predation(n["N"], n["P"], p), strict=True)},
    extinction=0,
    **FLOW,
)


@pytest.mark.parametrize(("capacity", "depth"), [(12, -40), (45, -250)])
def test_a_long_crawl_past_a_saddle_is_a_cycle(capacity, depth):
    def field(t, y):
        return _predation(*np.exp(np.minimum(y, 10)), {"K": capacity})

    period, lowest = period_of(field, [1, 1], 0, 6000)
    found = ed.attractor(PREDATION, params={"K": capacity})
    assert lowest < depth
    assert (found.kind, found.period) == ("cycle", pytest.approx(period, rel=1e-7))


def test_a_neutral_cycle_has_the_period_of_its_own_start():
    def dynamics(n, x, p):
        return {"N": n["N"] * (2 - n["P"]), "P": n["P"] * (0.5 * n["N"] - 0.3)}

    model = ed.Model({"N": ed.Species(0.6), "P": ed.Species(1.0)}, {}, dynamics, **FLOW)
    for predators in (1.9, 6, 20):
        field = lambda t, y: [2 - np.exp(y[1]), 0.5 * np.exp(y[0]) - 0.3]  # noqa: E731
        period, _ = period_of(field, [0.6, predators], np.log(0.6), 200)
        found = ed.attractor(model, start={"P": predators})
        assert (found.kind, found.stable) == ("cycle", False)
        assert found.period == pytest.approx(period, rel=1e-6)
        np.testing.assert_allclose(np.ravel(list(found.densities.values())), [0.6, 2], rtol=1e-6)


def test_a_run_that_samples_a_cycle_once_a_period_is_not_at_rest():
    def dynamics(n, x, p):
        u, v = n["a"] - 2, n["b"] - 2
        pull = 1 - u**2 - v**2
        return {"a": pull * u - 2 * np.pi * v, "b": pull * v + 2 * np.pi * u}

    model = ed.Model({"a": ed.Species(2.5), "b": ed.Species(2.0)}, {}, dynamics, **FLOW)
    swept = ed.sweep(model, {"a": [2.5]}, job="ecology", steps=300, settle=1e-6)
    for data in (ed.simulate(model, 300).to_xarray(), swept):
        assert data.status == "max_steps"
        np.testing.assert_allclose(
            np.ravel([data.a_min, data.a_mean, data.a_max]), [1, 2, 3], atol=1e-4
        )


def _oregonator(a, b, c):
    return 77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)


def test_a_stiff_relaxation_cycle():
    model = ed.Model(
        dict(zip("abc", map(ed.Species, (1.0, 2.0, 3.0)), strict=True)),
        dynamics=lambda n, x, p: dict(zip("abc", _oregonator(*n.values()), strict=True)),
        **FLOW,
    )

    def section(t, y):
        return y[0] - 1000

    section.direction = 1
    run = solve_ivp(
        lambda t, y: [*_oregonator(*y[:3]), y[0]],
        (0, 1000),
        [1, 2, 3, 0],
        "LSODA",
        events=section,
        **TIGHT,
    )
    period = np.diff(run.t_events[0])[-1]
    final = ed.simulate(model, 1000).final_densities
    np.testing.assert_allclose(np.ravel(list(final.values())), run.y[:3, -1], rtol=1e-6)
    found = ed.attractor(model)
    assert (found.kind, found.period) == ("cycle", pytest.approx(period, rel=1e-7))
    assert found.densities["a"] == pytest.approx(np.diff(run.y_events[0][:, 3])[-1] / period, 1e-6)


def test_a_sweep_may_mix_stiff_points_with_others():
    """A pool that relaxes to a consumer's density at any speed, and feeds nothing back."""

    def dynamics(n, x, p):
        return {"a": n["a"] * (1 - n["a"]), "pool": p["k"] * (n["a"] - n["pool"])}

    model = ed.Model({"a": ed.Species(0.1), "pool": ed.Species(0.5)}, {"k": 1}, dynamics, **FLOW)
    data = ed.sweep(model, {"k": [1, 1e4, 1e9]}, job="ecology", steps=60)
    assert set(data.status.values) == {"converged"}
    data = ed.sweep(model, {"k": [1, 1e9]}, job="ecology", steps=4)
    np.testing.assert_allclose([*data.a_final, data.pool_final[1]], 1 / (1 + 9 * np.exp(-4)), 1e-8)


@pytest.mark.parametrize(
    ("rate", "status", "words"),
    [
        (lambda b: b**2, "diverged", "time 2"),
        (lambda b: -jnp.sqrt(b - 0.25) - 1, "integration_failed", r"time 0\.189"),
        (lambda b: -0.2 + 0 * b, "negative_density", "negative"),
        (lambda b: jnp.where(b > 1.6, -1.0, 0.5), "integration_failed", r"time 2\.2.*flips"),
    ],
)
def test_a_run_that_cannot_go_on_says_when_and_why(rate, status, words):
    def dynamics(n, x, p):
        return {"calm": -n["calm"], "wild": rate(n["wild"])}

    model = ed.Model({"calm": ed.Species(1.0), "wild": ed.Species(0.5)}, {}, dynamics, **FLOW)
    with pytest.raises(ed.NoAnswer, match=f"(?s)(?=.*density of wild).*{words}") as caught:
        ed.simulate(model, 100, dt=0.125)
    run = caught.value.result
    assert run.status == status
    assert run.densities["calm"][1] == pytest.approx(np.exp(-0.125))


def test_an_ess_in_stiff_seasons():
    """Whatever the resource does, its mean is 0.2 / u + u, which is least at the root of 0.2."""

    def dynamics(n, x, p):
        u, supply = x["a"]["u"], 1 + 0.9 * jnp.sin(2 * np.pi * p["t"])
        return {
            "R": 1e6 * (supply - n["R"] * (1 + u @ n["a"])),
            "a": n["a"] * (u * n["R"] - 0.2 - u**2),
        }

    species = {"R": ed.Species(1.0), "a": ed.Species(0.5, {"u": ed.Interval(0.3, 0, 1)})}
    found = ed.find_ess(ed.Model(species, {}, dynamics, period=1, **FLOW))
    assert (found.kind, found.traits["a"]["u"]) == ("css", pytest.approx(0.2**0.5, abs=1e-7))
