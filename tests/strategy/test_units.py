"""Answers that depend on no unit, and on no zero."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def _competition(y, n, x, p):
    overlap = jnp.exp(-(((y - x) / p["unit"]) ** 2) / (2 * 0.6**2))
    return 1 - overlap @ n * jnp.exp(((y - p["zero"]) / p["unit"]) ** 2 / 2)


SHIFTED = one_species(
    _competition,
    ed.Real(lambda p: p["zero"] + 0.4 * p["unit"], variance=lambda p: 0.01 * p["unit"] ** 2),
    {"zero": 0.0, "unit": 1.0},
    time="continuous",
)


def test_a_plot_and_a_split_follow_the_fitness_and_not_the_numbers():
    plain = ed.pip(SHIFTED).values
    half = 0.6 * np.sqrt(np.log(2 / 0.6**2 - 1) / 2)  # where two equal morphs feel no selection
    for zero, unit in [(1990.0, 1.0), (3e-8, 1e-9)]:
        params = {"zero": zero, "unit": unit}
        plot = ed.pip(SHIFTED, params=params)
        np.testing.assert_allclose((plot.values - zero) / unit, plain, atol=0.5)
        assert [point["kind"] for point in plot.singular_points] == ["branching"]
        tree = ed.branch(SHIFTED, params=params, max_morphs=2, throw=False)
        found = np.sort(tree.traits["a"]["y"] - zero) / unit
        np.testing.assert_allclose(found, [-half, half], atol=1e-5)


def _spawning(y, n, x, p):
    eggs = p["unit"] * 8 * y * jnp.exp(-y) / (1 + n[:, 1].sum())
    return jnp.array([[0, eggs], [0.5 / p["unit"], 0.5]])


@pytest.mark.parametrize("unit", [1.0, 1e10])
def test_eggs_may_be_counted_in_any_unit(unit):
    """At the ESS half of the adults are new, and the adults hold two thirds of the value."""
    model = one_species(_spawning, ed.Interval(0.4, 0, 9), {"unit": unit}, density=[1.0, 1.0])
    found = ed.find_ess(model)
    assert (found.kind, found.uninvadable, found.ecologically_stable) == ("css", "strict", True)
    assert found.densities["a"][0] == pytest.approx((8 / np.e - 1) * np.array([unit, 1]), rel=1e-8)
    stages = ed.structure(model, start=found.traits)
    value = stages.stable_structure["a"] * stages.reproductive_values["a"]
    assert value[0] == pytest.approx([1 / 3, 2 / 3], rel=1e-8)
