"""Answers that do not depend on the length of a window."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def _tracking(y, n, x, p):
    """Log fitness is quadratic, so the gradient is 0.02 (3 - y) in any seasons."""
    best = 3 + 2 * jnp.cos(2 * jnp.pi * p["t"] / p["year"]) + p["sd"] * p.get("e", 0.0)
    return jnp.exp(0.4 * (1 - n.sum()) - 0.01 * (y - best) ** 2)


def _weather(key, p):
    return {"e": jax.random.normal(key)}


_YEARLY = {"params": {"year": 5000.0, "sd": 0.0}, "period": lambda p: p["year"]}
SEASONS = one_species(_tracking, ed.Real(1.0), **_YEARLY)
SEASONS_IN_NOISE = one_species(_tracking, ed.Real(1.0), noise=_weather, **_YEARLY)


@pytest.mark.parametrize("year", [1301, 5000])
def test_a_long_period_is_a_cycle(year):
    found = ed.find_ess(SEASONS, params={"year": year})
    assert (found.attractor, found.period, found.kind) == ("cycle", year, "css")
    assert found.traits["a"]["y"] == pytest.approx(3, abs=1e-8)


@pytest.mark.parametrize("year", [1301, 5000])
def test_in_noise_every_time_of_year_counts_alike(year):
    found = ed.selection_gradient(SEASONS_IN_NOISE, params={"year": year})
    assert found.value["a"]["y"] == pytest.approx(0.04, abs=1e-12)


def test_a_period_that_cannot_be_held_is_refused_at_once():
    with pytest.raises(ed.InputError, match="period"):
        ed.find_ess(SEASONS, params={"year": 1e9})


def test_a_map_may_have_a_long_cycle_of_its_own():
    """A stand grows by one a year, and burns down when it has reached 2,000."""

    def dynamics(n, x, p):
        return {"wood": jnp.where(n["wood"] > 1999.5, 1.0, n["wood"] + 1)}

    found = ed.attractor(ed.Model({"wood": ed.Species(7.0)}, {}, dynamics))
    assert (found.kind, found.period) == ("cycle", 2000)
    assert found.densities["wood"] == pytest.approx(1000.5)


def test_stages_that_mix_slowly_carry_on():
    """Noise and crowding fall on both sites alike, so the gradient is that of an eigenvalue."""

    def matrix(y):
        return jnp.eye(2) + jnp.array([[1 - y, 0.5], [y, -0.5 + y]]) / 5000

    def growth(y, n, x, p):
        return matrix(y) * jnp.exp(0.001 * p["e"] - n.sum() / 5000)

    model = one_species(growth, ed.Interval(0.3, 0, 1), density=[0.4, 0.4], noise=_weather)
    above, below = (np.log(np.linalg.eigvals(matrix(0.3 + h)).max()) for h in (1e-4, -1e-4))
    found = ed.selection_gradient(model).value["a"]["y"]
    assert found == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_errors_cover_a_sharply_curved_gradient():
    """A share y lives in a drought and the rest in any other year, so the ESS is its chance."""

    def growth(y, n, x, p):
        return 4 * jnp.where(p["e"] > 2.326348, y, 1 - y) / (1 + n.sum())

    model = one_species(growth, ed.Interval(0.2, 0, 1), noise=_weather)
    found = [ed.find_ess(model.replace(seed=seed)) for seed in range(10)]
    misses = [(f.traits["a"]["y"] - 0.01) / f.standard_error["a"]["y"] for f in found]
    assert 0.35 < np.sqrt(np.mean(np.square(misses))) < 1.8  # as 99.9% of ten normal draws are


def test_a_difference_within_its_error_is_a_tie():
    """The mean density is one, so every rate of return is neutral."""
    model = one_species(
        lambda y, n, x, p: jnp.exp(y * (1 - n.sum()) + 0.2 * p["e"]),
        ed.Interval(0.8, 0.1, 1.5),
        noise=_weather,
    )
    with pytest.warns(ed.EvodynWarning, match="neutral"):
        assert ed.classify(model).uninvadable == "weak"


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (lambda key, p: {"e": jax.random.normal(key) + np.random.default_rng().normal()}, "NumPy"),
        (lambda key, p: {"e": jax.random.uniform(jax.random.key(3))}, "ignores its key"),
    ],
)
def test_noise_must_come_from_its_key(noise, cause):
    with pytest.raises(ed.InputError, match=cause):
        ed.simulate(one_species(_tracking, ed.Real(1.0), noise=noise, **_YEARLY), 5)
