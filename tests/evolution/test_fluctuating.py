import numpy as np
import pytest
from zoo import RICKER

import evodyn as ed

BEST = np.sqrt(2) - 1  # maximises (1 + x) / (1 + x^2)
TRACKING = {"R": 4.0, "tradeoff": 0, "tracking": 0.05}


def trait(result):
    return result.traits["bug"]["x"][0]


@pytest.mark.parametrize(
    ("rate", "attractor", "accuracy"),
    [(1, "equilibrium", 1e-10), (1.6, "cycle", 1e-7), (2.1, "chaos", 1e-4)],
)
def test_the_ess_maximises_r_over_c_on_any_attractor(rate, attractor, accuracy):
    found = ed.find_ess(RICKER, params={"R": rate}, start={"bug.x": 0.1}, on="attractor")
    assert trait(found) == pytest.approx(BEST, abs=accuracy)
    assert (found.attractor, found.kind, found.uninvadable) == (attractor, "css", "strict")


def test_canonical_equation_follows_the_attractor_through_a_bifurcation():
    path = ed.canonical(RICKER, params={"R": 1.6}, start={"bug.x": 0.1})  # r goes from 1.76 to 2.26
    assert (path.status, path.attractor) == ("converged", "cycle")
    assert path.final_traits["bug"]["x"] == pytest.approx(BEST, abs=1e-5)


def race(middle):
    """The log ratio gained per generation by the larger of two morphs that compete for real."""
    x, n, gained = middle + np.array([-0.005, 0.005]), np.full((1000, 2), 1.0), 0
    n *= np.random.default_rng(0).uniform(0.5, 2, (1000, 1))
    for generation in range(2200):
        total = n.sum(axis=1, keepdims=True)
        growth = 4.0 - total - 0.05 * (x - total**2 / 10) ** 2
        n *= np.exp(growth)
        gained += np.diff(growth).mean() * (generation >= 200)
    return gained / 2000


def test_in_chaos_the_answer_wins_a_real_race_and_its_error_is_honest():
    found = [
        ed.find_ess(RICKER.replace(seed=seed), params=TRACKING, start={"bug.x": 1.0})
        for seed in range(20)
    ]
    answers = np.array([trait(one) for one in found])
    errors = np.array([one.standard_error["bug"]["x"][0] for one in found])
    assert {one.attractor for one in found} == {"chaos"}
    assert errors.max() <= 2e-3
    # With 19 degrees of freedom, 99.9% of ratios lie in this range.
    misses = (answers - np.average(answers, weights=errors**-2)) / errors
    assert 0.5 < np.sqrt(np.sum(misses**2) / 19) < 1.56
    assert race(answers.mean() - 0.01) > 0 > race(answers.mean() + 0.01)
    with pytest.warns(ed.EvodynWarning, match="unstable"):
        assumed = trait(ed.find_ess(RICKER, params=TRACKING, on="equilibrium"))
    assert assumed == pytest.approx(4.0**2 / 10)
    assert answers.mean() - assumed > 0.5


def test_a_jagged_gradient_is_admitted():
    """The residents then pass in and out of the period-three window and its neighbours."""
    given = {"params": TRACKING | {"R": 3.3}, "start": {"bug.x": 1.8}, "throw": False}
    with pytest.warns(ed.EvodynWarning, match="jagged"):
        tried = [ed.find_ess(RICKER.replace(seed=seed), **given) for seed in range(5)]
    # Chaos decides which root each seed finds, so only most of them can be counted on.
    found = [one for one in tried if one.converged]
    errors = np.array([one.standard_error["bug"]["x"][0] for one in found])
    assert np.any([one.roughness for one in found] > 10 * errors)
    assert np.mean([one.roughness > 0 for one in found]) > 0.5


def test_a_resident_lost_during_the_search_gives_its_status():
    # Selection raises r until the troughs of the chaos fall below the extinction threshold.
    found = ed.find_ess(
        RICKER, params={"R": 4.2}, start={"bug.x": -0.3}, on="attractor", throw=False
    )
    assert (found.status, np.isnan(trait(found))) == ("extinct", True)


@pytest.mark.filterwarnings("ignore:For 1 of")  # x = 0.25 is the bifurcation itself
def test_invasibility_plot_on_cycles():
    plot = ed.pip(RICKER, bounds=(0, 0.7), points=15, params={"R": 1.6})
    x = plot.values
    mean_density = 1.6 * (1 + x) / (1 + x**2)
    np.testing.assert_allclose(
        plot.fitness, 1.6 * (1 + x) - np.outer(mean_density, 1 + x**2), atol=1e-9
    )
    assert set(plot.to_xarray().attractor.values) == {"equilibrium", "cycle"}
    assert plot.singular_points == [{"value": pytest.approx(BEST, abs=1e-9), "kind": "css"}]


def test_sweeps_go_on_to_the_attractor_where_they_must():
    """With R below zero only x < -1 is viable, and the ESS is the other root, -1 / BEST."""
    data = ed.sweep(RICKER, {"R": [-1, 1, 1.6]}, job="ess")
    assert list(data.start_moved.values) == [True, False, False]
    assert list(data.attractor.values) == ["equilibrium", "equilibrium", "cycle"]
    np.testing.assert_allclose(data["bug.x_mean"], [-1 / BEST, BEST, BEST], atol=1e-7)
    kinds = ed.sweep(RICKER, {"R": [1, 2.3, 3]}, job="attractor", start={"bug.x": 0})
    assert list(kinds.attractor.values) == ["equilibrium", "cycle", "chaos"]
    assert kinds.period[1] == 2
