"""Large stiff systems, whose saved states are read from the path within a step."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import evodyn as ed
from evodyn._numerics.ode import stiff
from evodyn._numerics.ode.dense_output import Path

SITES = 12
START = np.linspace(1, 2, SITES)
MOVES = 1e4 * (np.eye(SITES, k=1) + np.eye(SITES, k=-1))
MOVES -= np.diag(MOVES.sum(axis=0))
GROWTH = np.linspace(-0.1, 0.08, SITES)


def test_the_order_of_the_path():
    def error(h):
        trial = stiff.linearly_implicit(lambda t, y: y**2, 0.0, jnp.ones(1), h, (1, 1), True)
        return abs(Path(0.0, h, trial.y, trial.terms, None).at(0.4 * h)[0] - 1 / (1 - 0.4 * h))

    assert np.log2(error(0.04) / error(0.02)) == pytest.approx(6, abs=0.6)


def test_pulses_events_and_observables_between_saved_states():
    """A bloom of a day and a half, and a harvest of the first sites, in each year."""
    kept = np.where(np.arange(SITES) < 4, 0.5, 1.0)

    def dynamics(n, x, p):
        bloom = jnp.where((p["t"] % 365 > 100) & (p["t"] % 365 < 101.5), 2.5, 0.0)
        return {"fish": (MOVES + np.diag(GROWTH)) @ n["fish"][0] + bloom * n["fish"][0]}

    model = ed.Model(
        {"fish": ed.Species(START)},
        {},
        dynamics,
        time="continuous",
        period=365,
        events=[ed.Event(200, lambda n, x, p: {"fish": kept * n["fish"]})],
        observables={"total": lambda n, x, p: n["fish"].sum()},
    )
    run = ed.simulate(model, 2)
    rates, modes = np.linalg.eigh(MOVES + np.diag(GROWTH))

    def exact(t):
        n, now = START, 0.0
        for stop in [*[s for s in (200, 565) if s <= t], t]:
            n = modes @ (np.exp(rates * (stop - now)) * (modes.T @ n))
            n, now = n * kept ** (stop != t), stop
        return n * np.exp(2.5 * np.clip(t - np.array([100, 465]), 0, 1.5).sum())

    assert_allclose(run.densities["fish"][:, 0], [exact(t) for t in run.times], rtol=1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    pieces = [(365, 465), (465, 466.5), (466.5, 565), (565, 730)]
    catch = sum(
        (b - a) / 2 * w * exact((a + b + (b - a) * z) / 2).sum()
        for a, b in pieces
        for z, w in zip(nodes, weights, strict=True)
    )
    assert run.to_xarray().total_mean == pytest.approx(catch / 365, rel=1e-7)


def test_every_saved_state_of_a_cycle_and_a_species_that_dies_out():
    def rates(prey, predator):
        eaten = prey * predator.mean() / (1 + prey)
        return MOVES @ prey + prey * (1 + GROWTH - prey / 4) - eaten, eaten.mean() - 0.4 * predator

    def dynamics(n, x, p):
        prey, predator = rates(n["prey"][0], n["predator"])
        return {"prey": prey, "predator": predator, "stray": -n["stray"]}

    species = {"prey": ed.Species(START), "predator": ed.Species(0.5), "stray": ed.Species(1.0)}
    run = ed.simulate(ed.Model(species, {}, dynamics, time="continuous"), 2000, dt=0.05)
    peer = solve_ivp(
        lambda t, y: np.concatenate(rates(y[:-1], y[-1:])),
        (0, 100),
        [*START, 0.5],
        "Radau",
        run.times,
        rtol=1e-10,
        atol=1e-14,
    )
    assert_allclose(run.densities["prey"][:, 0], peer.y[:-1].T, rtol=1e-6)
    assert run.extinction_times["stray"] == pytest.approx(-np.log(1e-30), abs=0.05)
    assert not run.densities["stray"][run.times > 69.2].any()


@pytest.mark.parametrize("day", [777.3, 768.03])
def test_a_late_pulse_after_a_long_calm(day):
    """Pulses are sought 256 saved states at a time, so the second begins before it is known."""

    def rate(t, n):
        return n * (1 - n - 50 * jnp.exp(-(((t - day) / 0.05) ** 2)))

    model = ed.Model(
        {"fish": ed.Species(START)},
        {},
        lambda n, x, p: {"fish": MOVES @ n["fish"][0] + rate(p["t"], n["fish"][0])},
        time="continuous",
    )
    end = int(day) + 1
    peer = solve_ivp(rate, (end - 2, end), [1.0], max_step=0.01, rtol=1e-10, atol=1e-12)
    assert_allclose(ed.simulate(model, 800).densities["fish"][end], peer.y[0, -1], rtol=1e-6)


def test_a_trait_arrives_at_its_bound():
    def fitness(focal, n, x, p):
        best = np.linspace(0, 3, SITES)
        return {
            "fish": 100 * MOVES + jnp.diag(4 - (focal["fish"]["z"] - best) ** 2 - n["fish"].sum(0))
        }

    fish = ed.Species(START, {"z": ed.Interval(0.1, 0, 1.2, variance=0.02)})
    model = ed.Model({"fish": fish}, {}, fitness=fitness, time="continuous")
    run = ed.lande(model, 200, dt=0.25)
    well_mixed = np.minimum(1.5 - 1.4 * np.exp(-0.04 * run.times), 1.2)
    assert_allclose(run.traits["fish"]["z"][:, 0], well_mixed, atol=1e-4)
    assert run.final_traits["fish"]["z"] == 1.2
