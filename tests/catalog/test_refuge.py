"""Hochberg and Holt (1995). The numbers come from a separate program."""

import numpy as np
import pytest

import evodyn as ed

MODEL = ed.catalog.load("refuge")


def figure_9(lam):
    return ed.lande(MODEL, 20_000, params={"k": 1.5, "lam": lam})


def end_state(densities, traits):
    return np.ravel(
        [densities["host"], densities["parasitoid"], traits["host"]["n"], traits["parasitoid"]["p"]]
    )


def test_figure_9():
    lost = figure_9(5)
    assert (lost.status, lost.extinction_times["parasitoid"]) == ("extinct", 382)

    cycling = figure_9(10)
    assert cycling.status == "max_steps"
    assert np.ptp(np.log10(cycling.densities["parasitoid"][10_000:])) == pytest.approx(4.5, abs=0.1)
    host, wasp = cycling.traits["host"]["n"], cycling.traits["parasitoid"]["p"]
    assert np.all((wasp >= 0) & (wasp <= host))

    wasps = np.log(figure_9(11).densities["parasitoid"][5000:, 0])
    crashes = np.flatnonzero(wasps < np.median(wasps) - 5)
    bursts = crashes[1:][np.diff(crashes) > 300]
    assert np.diff(bursts).mean() == pytest.approx(1016, abs=10)

    rest = figure_9(12)
    assert rest.status == "converged"
    np.testing.assert_allclose(
        end_state(rest.final_densities, rest.final_traits),
        [718569.39, 203440.13, 8.36902225, 8.09552224],
        rtol=1e-8,
    )


def test_table_1_by_dynamics_and_by_search():
    run, found = ed.lande(MODEL, 20_000, params={"lam": 20}), ed.find_ess(MODEL, params={"lam": 20})
    for state in (
        end_state(run.final_densities, run.final_traits),
        end_state(found.densities, found.traits),
    ):
        np.testing.assert_allclose(
            state, [4171929.78, 76853.222, 9.31651270, 8.54822151], rtol=1e-8
        )


def test_threshold_and_constraints():
    def end(**params):
        return ed.lande(MODEL, 20_000, params=params).final_traits

    assert end(lam=12.2)["host"]["n"] == 0 < end(lam=12.4)["host"]["n"]
    assert end(lam=20, n_max=4)["host"]["n"] == 4
    assert end(lam=20, v_parasitoid=0)["parasitoid"]["p"] == 0


def test_the_ecological_model_meets_equation_6():
    hosts = ed.simulate(
        ed.catalog.load("refuge-ecological"), params={"k": 1, "lam": 15}
    ).final_densities["host"]
    survival = 1 / (1 + hosts * 14 / 1e7)
    assert hosts == pytest.approx(1 / (1 / 15 - survival / 10), rel=1e-6)
