"""Many stages, many traits, and species that evolve at very different speeds."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import evodyn as ed

BENCHMARKS = Path(__file__).parents[2] / "experiments" / "benchmarks"
CASES = runpy.run_path(str(BENCHMARKS / "first_answers.py"))


@pytest.mark.parametrize("name", ["virulence", "ages", "mesh", "sites", "traits"])
def test_the_benchmark_models_have_their_closed_forms(name):
    model, expected, accuracy = CASES[name]()
    found = ed.find_ess(model)
    (y,) = [traits["y"][0] for traits in found.traits.values() if traits]
    np.testing.assert_allclose(y, expected, atol=accuracy)
    assert (found.kind, found.uninvadable) == ("css", "strict")


@pytest.mark.parametrize(
    ("density", "start", "message"),
    [(np.ones(2001), 0.0, "2,001 densities.*2,000"), (1.0, np.zeros(501), "501 traits.*500")],
)
def test_too_large_a_model_is_refused_before_it_is_called(density, start, message):
    model = ed.Model({"a": ed.Species(density, {"y": ed.Real(start)})}, fitness=lambda *_: 1 / 0)
    with pytest.raises(ed.InputError, match=message):
        ed.find_ess(model)


def test_a_nan_that_only_reverse_mode_meets_does_no_harm():
    best = np.linspace(0.5, 1.5, 20)

    def fitness(focal, n, x, p):
        y = focal["a"]["y"]
        unused = jnp.where(y > 9, jnp.sqrt(y - 9), 0.0)
        return {"a": 9 - jnp.sum((y - best) ** 2 + unused) - n["a"].sum()}

    species = {"a": ed.Species(1.0, {"y": ed.Real(np.ones(20))})}
    found = ed.find_ess(ed.Model(species, fitness=fitness, time="continuous"))
    np.testing.assert_allclose(found.traits["a"]["y"][0], best)


def test_the_canonical_equation_copes_with_any_ratio_of_speeds():
    """A virus tracks its host at once, so the host's trait decays at its own rate of 0.02."""

    def fitness(focal, n, x, p):
        host = jnp.sum(n["host"] * x["host"]["y"]) / n["host"].sum()
        return {
            "host": 1 - n["host"].sum() - focal["host"]["y"] ** 2 + host**2,
            "virus": 1 - n["virus"].sum() / 1e9 - (focal["virus"]["y"] - host) ** 2,
        }

    species = {k: ed.Species(v, {"y": ed.Real(0.5)}) for k, v in {"host": 1, "virus": 1e9}.items()}
    path = ed.canonical(ed.Model(species, fitness=fitness, time="continuous"), 300, duration=50)
    ends = [path.final_traits[name]["y"][0] for name in species]
    np.testing.assert_allclose(ends, 0.5 * np.exp(-1), rtol=1e-6)
