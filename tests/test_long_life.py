"""Compiled code goes when its model does, and results cross between processes."""

import gc
import pickle
import weakref

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import FISH, one_species

import evodyn as ed
from evodyn._engine import kernels

VERBS = {
    "simulate": lambda m: ed.simulate(m, 5),
    "lande": lambda m: ed.lande(m, 5),
    "attractor": ed.attractor,
    "find_ess": ed.find_ess,
    "sensitivity": ed.sensitivity,
    "canonical": ed.canonical,
    "pip": ed.pip,
    "continuation": lambda m: ed.continuation(m, "r", (1, 1.1)),
    "moments": lambda m: ed.moments(m, 5),
}


def shifted(shift):
    def growth(y, n, x, p):
        return jnp.exp(p["r"] - (y - shift[0]) ** 2 - n.sum())

    return one_species(growth, ed.Real(lambda p: 0.1 * p["r"]), {"r": 1.0})


@pytest.fixture
def living(monkeypatch):
    """Gives a function that counts the executables, compiled since now, that are still alive."""
    made, original = weakref.WeakSet(), kernels.compile_lowered

    def compile_lowered(*args, **options):
        made.add(executable := original(*args, **options))
        return executable

    def count():
        gc.collect()
        return len(made)

    monkeypatch.setattr(kernels, "compile_lowered", compile_lowered)
    return count


def test_discarded_models_take_their_code_with_them(living):
    counts = []
    for k in range(6):
        model = shifted([k / 10])
        assert ed.attractor(model).converged
        ed.sweep(model, {"r": [1, 1.5]}, steps=3)
        counts.append(living())
    assert 0 < counts[-1] <= counts[-3]


def test_nothing_keeps_a_discarded_model_s_functions():
    """The code of the last four is kept."""
    functions = []
    for k in range(6):
        model = shifted([k / 10])
        ed.find_ess(model), ed.sweep(model, {"r": [1, 1.5]}, steps=3)
        functions.append(weakref.ref(model._definition.fitness))
    gc.collect(), gc.collect()
    assert functions[0]() is None


def test_so_do_the_earlier_versions_of_an_edited_model(living):
    model, counts = shifted(shift := [0.0]), []
    for shift[0] in (0.1, 0.2, 0.3):
        assert ed.attractor(model).densities["a"] == pytest.approx(1 - (0.1 - shift[0]) ** 2)
        counts.append(living())
    assert 0 < counts[-1] <= counts[0]


def test_models_that_are_held_never_compile_again(compilations):
    models = [shifted([k / 10]) for k in range(5)]
    for _ in range(2):
        compilations.clear()
        for model in models:
            ed.simulate(model.replace(params={"r": 1.1}), 3)
            gc.collect(0)
    assert not compilations


@pytest.mark.parametrize("name", ed.catalog.names())
def test_catalogue_models_can_be_pickled(name):
    model = ed.catalog.load(name)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("verb", VERBS)
def test_results_can_be_pickled(verb):
    found = VERBS[verb](FISH.replace(params={"sigma": 2.0}))
    before, after = found.to_xarray(), pickle.loads(pickle.dumps(found)).to_xarray()
    assert after.equals(before)
    assert all(np.all(after.attrs[k] == v) for k, v in before.attrs.items() if k != "created")
