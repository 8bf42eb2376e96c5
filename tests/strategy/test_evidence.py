"""Every answer is tested by values of fitness, and a failure is given its true cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import FISH, one_species

import evodyn as ed


def test_the_evidence_is_kept_and_is_fitness():
    found = ed.find_ess(FISH)
    for result in (found, ed.canonical(FISH)):
        evidence = result.evidence["fish"]
        y = evidence["mutants"]["size"]
        np.testing.assert_allclose(evidence["resident_fitness"], 0, atol=1e-12)
        np.testing.assert_allclose(evidence["fitness"], 1 - y**2 - np.exp(-2 * y**2), atol=1e-9)
        assert y.min() < -1e-3 and y.max() > 1e-3
    nearby = found.to_xarray().fish_nearby_fitness
    assert nearby.shape == (6, 2) and (nearby[-1] > 0).all()


def lying(bias):
    """Fitness peaks at 0.3. Its derivative is true at the start, and zero at 0.3 + bias / 2."""

    def growth(y, n, x, p):
        lie = jnp.where(y > 0.25, p["bias"] * (y - jax.lax.stop_gradient(y)), 0.0)
        return 2 - (y - 0.3) ** 2 + lie - n.sum()

    return one_species(growth, ed.Real(0.1), {"bias": bias}, time="continuous")


def test_a_false_derivative_gives_a_status_in_every_verb():
    model = lying(0.2)
    with pytest.raises(ed.NoAnswer, match=r"contradict.*stop_gradient.*a\.y = 0\.4") as error:
        ed.find_ess(model)
    assert error.value.result.kind == "unknown" and np.isnan(error.value.result.traits["a"]["y"])
    assert np.nanmax(error.value.result.evidence["a"]["fitness"]) > 0
    results = [
        ed.canonical(model, throw=False),
        ed.branch(model, throw=False),
        ed.continuation(model, "bias", (0.2, 0.3), throw=False),
        ed.continuation(model, "bias", (0.0, 0.3), throw=False),
    ]
    assert [result.status for result in results] == ["inconsistent"] * 4
    assert not jax.jit(lambda: ed.find_ess(model).converged)()
    for job in ("ess", "canonical"):
        data = ed.sweep(model, {"bias": [0, 1e-3, 0.2]}, job=job)
        assert list(data.status) == ["converged", "inconsistent", "inconsistent"]


def test_a_false_curvature_gives_a_status():
    def growth(y, n, x, p):
        held = jax.lax.stop_gradient(y)
        return 2 - (y - 0.3) ** 2 + 5 * (y - held) ** 2 - n.sum()

    model = one_species(growth, ed.Real(0.1), time="continuous")
    assert ed.classify(model, {"a.y": 0.3}, throw=False).status == "inconsistent"


def test_a_false_derivative_gives_way_to_values_on_a_cycle():
    def growth(y, n, x, p):
        return jnp.exp(2.3 - (y - 0.3) ** 2 + 0.2 * (y - jax.lax.stop_gradient(y)) - n.sum())

    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        found = ed.find_ess(one_species(growth, ed.Real(0.1)))
    assert (found.attractor, found.traits["a"]["y"]) == ("cycle", pytest.approx(0.3))


def test_a_site_that_nobody_reaches_does_not_count():
    def growth(y, n, x, p):
        return jnp.diag(1 - (y - 0.3) ** 2 - n.sum(axis=0))

    model = one_species(growth, ed.Real(0.1), density=[1.0, 0.0], time="continuous")
    found = ed.find_ess(model, on="equilibrium")
    assert (found.kind, found.traits["a"]["y"]) == ("css", pytest.approx(0.3))


def correlated(correlation, peak):
    covariance = 0.01 * np.array([[1, correlation], [correlation, 1]])
    species = ed.Species(1.0, {"y": ed.Interval([0.3, 0.3], 0, np.inf)}, covariance)

    def fitness(focal, n, x, p):
        return {"a": 9 - jnp.sum((focal["a"]["y"] - np.array(peak)) ** 2) - n["a"].sum()}

    return ed.Model({"a": species}, fitness=fitness, time="continuous")


@pytest.mark.parametrize("correlation", [0.999, -0.95, 1])
@pytest.mark.parametrize("peak", [(-1, -0.5), (-1, 0.5), (0.2, 0.8)])
def test_a_covariance_changes_no_ess(correlation, peak):
    found = ed.find_ess(correlated(correlation, peak))
    np.testing.assert_allclose(found.traits["a"]["y"][0], np.maximum(peak, 0), atol=1e-12)
    assert found.uninvadable == "strict"


def test_a_covariance_that_stops_the_path_short_is_named():
    """Both traits move together, so they stop at the mean of the two optima."""
    model = correlated(1, (0.2, 0.8))
    with pytest.warns(ed.EvodynWarning, match="covariance"):
        np.testing.assert_allclose(ed.canonical(model).final_traits["a"]["y"], 0.5, rtol=1e-6)
    with pytest.warns(ed.EvodynWarning, match="covariance"):
        assert ed.branch(model).coalition.kind == "not-singular"


def test_evolutionary_suicide_is_named_with_its_place():
    """With an Allee effect, 4 N / (1 + N) = y + N has no root beyond y = 1."""

    def growth(y, n, x, p):
        mean = x @ n / n.sum()
        return 4 * n.sum() / (1 + n.sum()) - n.sum() - mean + (y - mean)

    model = one_species(growth, ed.Real(0.2), density=2.0, time="continuous")
    with pytest.raises(ed.NoAnswer, match=r"evolutionary suicide.*a\.y = (1\b|0\.999)"):
        ed.find_ess(model)
    with pytest.warns(ed.EvodynWarning, match=r"evolutionary suicide.*a\.y = (1\b|0\.999)"):
        assert ed.canonical(model).status == "extinct"
    with pytest.raises(ed.NoAnswer, match="Start from traits at which it persists"):
        ed.find_ess(model, start={"a.y": 2})


@pytest.mark.parametrize("correlation", [0.999, -0.95])
def test_a_full_covariance_lets_the_path_reach_the_ess(correlation):
    path = ed.canonical(correlated(correlation, (-1, 0.5)))
    np.testing.assert_allclose(path.final_traits["a"]["y"][0], [0, 0.5], atol=1e-7)
