"""What the engine promises of every verb: little tracing, transformations, and a sign of life."""

import io
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import FISH, fish_dynamics, fish_fitness, fish_like

import evodyn as ed
from evodyn import _progress

VERBS = {
    "simulate": lambda m: ed.simulate(m, 5),
    "lande": lambda m: ed.lande(m, 5),
    "equilibrium": ed.equilibrium,
    "attractor": ed.attractor,
    "invasion_fitness": lambda m: ed.invasion_fitness(m, {"fish.size": 0.1}),
    "selection_gradient": ed.selection_gradient,
    "find_ess": ed.find_ess,
    "classify": ed.classify,
    "sensitivity": ed.sensitivity,
    "canonical": ed.canonical,
    "pip": lambda m: ed.pip(m, points=5).singular_points,
    "continuation": lambda m: ed.continuation(m, "r", (1, 1.2), 2),
    "sweep": lambda m: ed.sweep(m, {"r": [1, 1.2]}, job="ess"),
}


@pytest.mark.parametrize(
    ("form", "function"), [("dynamics", fish_dynamics), ("fitness", fish_fitness)]
)
def test_all_verbs_together_trace_the_model_a_few_times(form, function):
    calls = []

    def counted(*args):
        calls.append(len(args[-3]["fish"]))
        return function(*args)

    model = fish_like(**{form: counted})
    for name, call in VERBS.items():
        before = len(calls)
        call(model)
        # The residents, a mutant beside them, and the checks' three morphs.
        assert len(calls) - before <= (2 if before else 4), name
    assert set(calls) <= {1, 2, 3}


def test_other_values_compile_nothing(compilations):
    ed.find_ess(FISH)
    compilations.clear()
    assert ed.find_ess(FISH, params={"sigma": 0.9}, start={"fish.size": -0.4}).kind == "css"
    assert not compilations


def test_a_radiation_compiles_no_more_than_one_branching(compilations):
    counts = {}
    for sigma in (0.6, 0.3):
        compilations.clear()
        tree = ed.branch(fish_like(dynamics=fish_dynamics), params={"sigma": sigma})
        counts[len(tree.densities["fish"])] = len(compilations)
    assert min(counts) == 2 and max(counts) >= 4
    assert counts[max(counts)] <= counts[2] + 2


# With size s and growth r the fish rest at r - s^2, and the selection gradient is -2s.
TRACED = {
    "simulate": (lambda p: ed.simulate(FISH, 200, params=p).final_densities["fish"][0], -0.09),
    "lande": (lambda p: ed.lande(FISH, 2000, params=p).final_densities["fish"][0], 0),
    "equilibrium": (lambda p: ed.equilibrium(FISH, params=p).densities["fish"][0], -0.09),
    "attractor": (lambda p: ed.attractor(FISH, params=p).densities["fish"][0], -0.09),
    "canonical": (
        lambda p: ed.canonical(FISH, 200, params=p, on="equilibrium").final_densities["fish"][0],
        0,
    ),
    "classify": (lambda p: ed.classify(FISH, params=p).densities["fish"][0], -0.09),
}


@pytest.mark.parametrize("name", TRACED)
def test_verbs_work_under_jit_and_vmap(name):
    (call, offset), r = TRACED[name], np.array([0.7, 1.3])
    found = jax.jit(jax.vmap(lambda r: call({"r": r})))(r)
    np.testing.assert_allclose(found, r + offset, rtol=1e-7)


def test_selection_works_under_jit_and_vmap():
    def measure(size):
        start = {"fish.size": size}
        fitness = ed.invasion_fitness(FISH, {"fish.size": 0.0}, start=start, on="equilibrium")
        gradient = ed.selection_gradient(FISH, start=start, on="equilibrium")
        plot = ed.pip(FISH, bounds=(0, 0.2), points=2, params={"r": 1 + size})
        return fitness.value, gradient.value["fish"]["size"], plot.fitness[1, 0]

    size = np.array([0.1, 0.3])
    fitness, gradient, plotted = jax.jit(jax.vmap(measure))(size)
    np.testing.assert_allclose(np.ravel(fitness), 1 - np.exp(-2 * size**2) * (1 - size**2))
    np.testing.assert_allclose(np.ravel(gradient), -2 * size)
    np.testing.assert_allclose(plotted, 1 + size - np.exp(-0.08) * (0.96 + size))


def test_a_flow_is_plotted_under_jit():
    """Residents x rest at 1 - x^2, and compete through a Gaussian kernel."""

    def plot(sigma):
        return ed.pip(
            ed.catalog.load("competition"), bounds=(-0.5, 0.5), points=3, params={"sigma": sigma}
        ).fitness

    x = np.linspace(-0.5, 0.5, 3)
    y = x[:, None]
    expected = 1 - y**2 - np.exp(-((y - x) ** 2) / (2 * 0.5**2)) * (1 - x**2)
    np.testing.assert_allclose(jax.jit(plot)(0.5), expected.T, atol=1e-9)


def test_a_flow_passes_its_saddle_under_jit():
    """Founder control between two species that differ only in numbers: the commoner wins."""

    def flow(n, x, p):
        a, b = n["a"], n["b"]
        return {"a": a * (1 - a.sum() - 2 * b.sum()), "b": b * (1 - b.sum() - 2 * a.sum())}

    species = {"a": ed.Species(0.1, {"size": ed.Real(0.0)}), "b": ed.Species(0.1)}
    model = ed.Model(species, dynamics=flow, time="continuous")
    found = jax.jit(jax.vmap(lambda a: ed.equilibrium(model, start={"a": a}).densities))(
        np.array([0.05, 0.09, 0.11, 0.3])
    )
    np.testing.assert_allclose(np.ravel(found["a"]), [0, 0, 1, 1], atol=1e-9)
    np.testing.assert_allclose(np.ravel(found["b"]), [1, 1, 0, 0], atol=1e-9)


def test_a_model_may_hold_its_own_solver():
    """Within a year, dN/dt = N (r - N) for a time 1. The best trait maximises r."""
    import diffrax

    def fitness(focal, n, x, p):
        def rate(y):
            return 1 - (y - 0.4) ** 2

        def field(t, state, _):
            crowd = jnp.sum(state[0])
            return state[0] * (rate(x["bug"]["y"]) - crowd), rate(focal["bug"]["y"]) - crowd

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Heun(),
            0,
            1,
            0.25,
            (n["bug"], 0.0),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return {"bug": jnp.exp(solution.ys[1][0])}

    found = ed.find_ess(ed.Model({"bug": ed.Species(0.5, {"y": ed.Real(0.1)})}, fitness=fitness))
    np.testing.assert_allclose([found.traits["bug"]["y"], found.densities["bug"]], [[0.4], [1]])


def test_a_long_call_shows_what_it_is_doing(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "find_ess: checking the model" in text:
                shown.set()
            return super().write(text)

    def slow(n, x, p):
        assert shown.wait(60)
        return fish_dynamics(n, x, p)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0.0)
    assert ed.find_ess(fish_like(dynamics=slow)).converged
    assert sys.stderr.getvalue().endswith("\r")  # the line is cleared


def test_nothing_is_shown_in_a_pipe(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0.0)
    ed.find_ess(FISH)
    assert capsys.readouterr() == ("", "")
