"""Continuous time, against SciPy's integrators."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from zoo import mean_trait

import evodyn as ed

TIGHT = {"rtol": 1e-12, "atol": 1e-14, "method": "DOP853"}


def _rosenzweig_macarthur(focal, n, x, p):
    """The prey's trait is drawn to the squared predator density, and leaves the ecology alone."""
    prey, predator = jnp.sum(n["prey"]), jnp.sum(n["predator"])
    mean = mean_trait(n["prey"], x["prey"]["x"])
    selection = (focal["prey"]["x"] - mean) * (predator**2 - mean)
    return {
        "prey": p["speed"] * (1 - prey / p["K"] - predator / (1 + prey)) + selection,
        "predator": prey / (1 + prey) - 0.5,
    }


PREDATION = ed.Model(
    {"prey": ed.Species(1.0, {"x": ed.Real(1.0)}), "predator": ed.Species(1.0)},
    {"K": 4, "speed": 1},
    fitness=_rosenzweig_macarthur,
    time="continuous",
)


def field(t, y, capacity=4, speed=1):
    prey, predator = y[:2]
    feeding = prey / (1 + prey)
    return [
        speed * (prey * (1 - prey / capacity) - feeding * predator),
        predator * (feeding - 0.5),
        predator**2,
    ]


@pytest.fixture(scope="module")
def limit_cycle():
    """Its period, and the mean of the squared predator density."""

    def section(t, y):
        return y[0] - 1

    section.direction = 1
    run = solve_ivp(field, (0, 1000), [1, 1, 0], events=section, **TIGHT)
    period = np.diff(run.t_events[0])[-1]
    return period, np.diff(run.y_events[0][:, 2])[-1] / period


def test_limit_cycle(limit_cycle):
    found = ed.attractor(PREDATION)
    assert found.kind == "cycle"
    assert found.period == pytest.approx(limit_cycle[0], rel=1e-8)
    assert found.eigenvalues[0] == pytest.approx(1, abs=1e-7)
    assert ed.attractor(PREDATION, params={"K": 2.5}).kind == "equilibrium"


def test_ess_on_a_limit_cycle(limit_cycle):
    found = ed.find_ess(PREDATION, on="attractor")
    assert (found.attractor, found.kind) == ("cycle", "css")
    assert found.traits["prey"]["x"] == pytest.approx(limit_cycle[1], abs=1e-7)
    assert abs(limit_cycle[1] - 1.5**2) > 0.05  # the answer at the equilibrium
    assert found.selection_jacobian == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("speed", [1, 1e6])
def test_trajectories_stiff_or_not(speed):
    run = ed.simulate(PREDATION, 5, params={"K": 0.9, "speed": speed}, start={"predator": 0.5})
    expected = solve_ivp(
        field, (0, 5), [1, 0.5, 0], "Radau", args=(0.9, speed), rtol=1e-11, atol=1e-13
    )
    np.testing.assert_allclose(
        np.ravel(list(run.final_densities.values())), expected.y[:2, -1], rtol=1e-6
    )


def test_seasons_with_stages():
    """A Floquet exponent: eggs hatch at a rate that evolves, and adults breed in summer."""

    def matrix(hatching, adults, t, xp):
        fecundity = 3 * (1 + xp.sin(2 * np.pi * t))
        return xp.array([[-hatching - 0.1, fecundity], [hatching, -1 - adults]])

    def fitness(focal, n, x, p):
        return {"midge": matrix(focal["midge"]["hatching"], n["midge"][:, 1].sum(), p["t"], jnp)}

    midge = ed.Species([1.0, 1.0], {"hatching": ed.Real(1.0)})
    model = ed.Model({"midge": midge}, fitness=fitness, time="continuous", period=1)
    resident = solve_ivp(
        lambda t, n: matrix(1, n[1], t, np) @ n, (0, 80), [1, 1], dense_output=True, **TIGHT
    ).sol

    def mutant(t, y):
        return (matrix(2, resident(t)[1], t, np) @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(mutant, (79, 80), np.eye(2).ravel(), **TIGHT).y[:, -1].reshape(2, 2)
    found = ed.invasion_fitness(model, {"midge.hatching": 2.0})
    assert found.attractor == "cycle"
    assert found.value == pytest.approx(np.log(np.linalg.eigvals(monodromy).max()), abs=1e-7)
