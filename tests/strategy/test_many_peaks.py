"""The search ends where selection leads, and not on a pass between two peaks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import evodyn as ed

POINTS = 100


def hills(size, held):
    """Fitness is a sum of waves. With `held`, one more trait presses on a constraint."""

    def fitness(focal, n, x, p):
        y = focal["bug"]["y"]
        height = jnp.sum(jnp.cos(p["waves"].reshape(size, size) @ y + p["phase"]) - 0.1 * y**2)
        return {"bug": 20 + height + focal["bug"]["z"] - jnp.sum(n["bug"])}

    traits = {"y": ed.Real(np.zeros(size)), "z": ed.Real(0.0, 0.01 * held)}
    return ed.Model(
        {"bug": ed.Species(1.0, traits)},
        {"waves": np.eye(size).ravel(), "phase": np.zeros(size)},
        fitness=fitness,
        constraints={"bug": lambda own, x, p: -own["bug"]["z"]} if held else {},
        time="continuous",
    )


def summit(waves, phase, start):
    def gradient(_, y):
        return -waves.T @ np.sin(waves @ y + phase) - 0.2 * y

    return solve_ivp(gradient, (0, 500), start, method="LSODA", rtol=1e-8, atol=1e-10).y[:, -1]


def landscapes(size, mixing):
    rng = np.random.default_rng(size)
    waves = np.eye(size) * rng.uniform(1, 4, (POINTS, size, 1))
    waves += mixing * rng.uniform(-1, 1, waves.shape)
    return waves, rng.uniform(0, 2 * np.pi, (POINTS, size)), rng.uniform(-2, 2, (POINTS, size))


@pytest.mark.parametrize(("size", "mixing", "held"), [(2, 2, False), (2, 2, True), (6, 0, False)])
def test_the_search_climbs_a_peak(size, mixing, held):
    waves, phase, start = landscapes(size, mixing)
    points = {"waves": waves.reshape(POINTS, -1), "phase": phase, "bug.y": start}
    found = ed.sweep(hills(size, held), points=points, job="ess")
    assert found.convergence_stable.all()
    expected = [summit(*point) for point in zip(waves, phase, start, strict=True)]
    # A start that is close to a watershed may fall to either side.
    assert np.isclose(found["bug.y_mean"], expected, atol=1e-5).all(axis=1).mean() >= 0.95


def test_it_does_so_under_jit():
    model, points = hills(2, False), landscapes(2, 2)

    def search(waves, phase, start):
        params = {"waves": waves.ravel(), "phase": phase}
        return ed.find_ess(model, params=params, start={"bug.y": start}).traits["bug"]["y"][0]

    expected = [summit(*point) for point in zip(*points, strict=True)]
    found = jax.jit(jax.vmap(search))(*points)
    assert np.isclose(found, expected, atol=1e-5).all(axis=1).mean() >= 0.95


@pytest.mark.parametrize("variance", [1e-2, 1e-5])
def test_a_start_that_selection_takes_to_a_pass_ends_there(variance):
    def fitness(focal, n, x, p):
        a, b = focal["bug"]["a"], focal["bug"]["b"]
        return {"bug": 5 - (a**2 - 1) ** 2 - (b**2 - 1) ** 2 - jnp.sum(n["bug"])}

    species = {"bug": ed.Species(1.0, {"a": ed.Real(0.2, variance), "b": ed.Real(0.0)})}
    found = ed.find_ess(ed.Model(species, {}, fitness=fitness, time="continuous"))
    assert found.kind == "repeller"
    np.testing.assert_allclose([found.traits["bug"][k][0] for k in "ab"], [1, 0], atol=1e-9)
