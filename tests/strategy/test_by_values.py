"""Models that autodiff cannot differentiate, or differentiates wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from literature import MODELS, outcome
from zoo import one_species

import evodyn as ed


def _called_back(y, n, x, p):
    """Bessel's function J1 has its first peak at 1.8411837813."""
    shape = jax.ShapeDtypeStruct((), float)
    gain = jax.pure_callback(scipy.special.j1, shape, y / p["size"], vmap_method="expand_dims")
    return 4 * gain / (1 + n.sum())


def test_every_analysis_goes_on_by_differences_and_says_so():
    model, peak = one_species(_called_back, ed.Interval(1.5, 0.5, 3), {"size": 1.0}), 1.8411837813
    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        found, slopes = ed.find_ess(model), ed.sensitivity(model)
        path, plot = ed.canonical(model), ed.pip(model, points=11)
    assert found.traits["a"]["y"] == pytest.approx(peak, abs=1e-9)
    assert 0 < found.standard_error["a"]["y"] < 1e-9
    assert found.to_xarray().attrs["derivatives"] == "differences"
    assert slopes.traits["size"]["a"]["y"] == pytest.approx(peak, abs=1e-7)
    assert path.final_traits["a"]["y"] == pytest.approx(peak, abs=1e-7)
    assert plot.singular_points == [{"value": pytest.approx(peak), "kind": "css"}]
    swept = ed.sweep(model, {"size": [0.8, 1.2]}, job="ess")
    np.testing.assert_allclose(swept["a.y_mean"], peak * swept["size"], rtol=1e-8)


def test_lande_feels_a_threshold_on_a_noisy_cue():
    """Staying pays 2 - cue in log fitness, so it should end where the cue passes two."""

    def growth(y, n, x, p):
        return jnp.exp(jnp.where(p["cue"] < y, 2 - p["cue"], 0.0) + 1 - n.sum())

    noise = lambda key, p: {"cue": 1 + 2 * jax.random.uniform(key)}  # noqa: E731
    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        run = ed.lande(one_species(growth, ed.Real(1.4), noise=noise), 4000)
    assert run.traits["a"]["y"][2000:].mean() == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("name", ["abrams_1987", "paltridge_denholm_1974", "smith_fretwell_1974"])
def test_models_from_the_literature(name):
    assert len(MODELS) == 20
    assert outcome(name) == "right"


def test_a_ridge_inside_a_branch_is_followed_to_its_top():
    """The lesser of 3 u and v is greatest, less a cost of u^2 + v^2, at v = 3 u = 0.45."""

    def growth(y, n, x, p):
        least = jax.lax.cond(3 * y[0] < y[1], lambda: 3 * y[0], lambda: y[1])
        return 2 + least - y @ y - n.sum()

    found = ed.find_ess(one_species(growth, ed.Real([0.4, 0.2]), time="continuous"))
    assert found.kind == "css"
    np.testing.assert_allclose(found.traits["a"]["y"][0], [0.15, 0.45], atol=1e-6)


def test_a_threshold_in_kelvin_is_as_sharp_as_any():
    """Both morphs are equally fit at 291 K."""

    def growth(y, n, x, p):
        return 3 * jnp.where(p["heat"] > y, 1.0, jnp.exp(0.3 * (291 - p["heat"]))) / (1 + n.sum())

    noise = lambda key, p: {"heat": 290 + 2 * jax.random.normal(key)}  # noqa: E731
    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        found = ed.find_ess(one_species(growth, ed.Real(292.0), noise=noise))
    error = found.standard_error["a"]["y"]
    assert abs(found.traits["a"]["y"] - 291) < 4 * error < 0.2


def test_rough_values_give_a_wider_error():
    """Thirty halvings leave the root of 2 R = 4 - y^2 good to 1e-8. Fitness peaks at y = 1."""

    def growth(y, n, x, p):
        low, high = 0.0, 8.0
        for _ in range(30):
            middle = (low + high) / 2
            below = 2 * middle < 4 - y**2
            low, high = jnp.where(below, middle, low), jnp.where(below, high, middle)
        return y + low - n.sum()

    with pytest.warns(ed.EvodynWarning, match="differences of values"):
        found = ed.find_ess(one_species(growth, ed.Interval(0.5, 0, 1.8), time="continuous"))
    assert abs(found.traits["a"]["y"] - 1) < 4 * found.standard_error["a"]["y"] < 1e-3
    assert found.kind == "css"
