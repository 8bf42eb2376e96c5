"""Curves that cross themselves or turn at a corner, and edges between basins."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def _alone(rate, start, params):
    def dynamics(n, x, p):
        return {"N": rate(n["N"], p)}

    return ed.Model({"N": ed.Species(start)}, params, dynamics, time="continuous")


def test_a_pitchfork_of_equilibria_is_found_from_the_side():
    model = _alone(lambda n, p: (p["a"] - 0.3) * (n - 2) - (n - 2) ** 3, 2.5, {"a": 1.0})
    (change,) = ed.continuation(model, "a", (1, -1), evolve=False).changes
    assert (change["what"], change["value"]) == ("pitchfork", pytest.approx(0.3, abs=1e-6))


def test_a_pitchfork_of_strategies_is_no_fold():
    """The gradient is a sin(y) - y, whose side roots meet at a = 1."""
    model = one_species(
        lambda y, n, x, p: 5 - p["a"] * jnp.cos(y) - y**2 / 2 - n.sum(),
        ed.Real(1.5),
        {"a": 2.0},
        time="continuous",
    )
    (change,) = ed.continuation(model, "a", (2, 0)).changes
    assert (change["what"], change["value"]) == ("pitchfork", pytest.approx(1, abs=1e-5))


def test_equilibria_turn_at_a_kink():
    """A harvest that stops rising at N = 1 gives a fold at 1.5625, and a corner at 1.5."""
    model = _alone(lambda n, p: n * (2.5 - n) - p["h"] * jnp.minimum(n, 1.0), 2.0, {"h": 1.0})
    curve = ed.continuation(model, "h", (1, 2), evolve=False)
    assert (curve.status, curve.values[-1]) == ("converged", 2)
    assert [change["value"] for change in curve.changes] == pytest.approx([1.5625, 1.5], abs=1e-6)


def test_strategies_turn_at_a_bound():
    """The gradient is 1 - a - (y - 1)^2, whose repeller meets zero at a = 0."""
    model = one_species(
        lambda y, n, x, p: 4 + (1 - p["a"]) * y - (y - 1) ** 3 / 3 - n.sum(),
        ed.Interval(2.0, 0, 5),
        {"a": -0.5},
        time="continuous",
    )
    curve = ed.continuation(model, "a", (-0.5, 1.5))
    assert (curve.status, curve.values[-1], curve.strategies.traits["a"]["y"][-1]) == (
        "converged",
        1.5,
        0,
    )
    folds = [change["value"] for change in curve.changes if change["what"] == "fold"]
    assert folds == pytest.approx([1, 0], abs=1e-6)


def test_strategies_turn_at_a_kink():
    """The same, but fitness falls steeply below zero in place of a bound."""

    def growth(y, n, x, p):
        return 6 + (1 - p["a"]) * y - (y - 1) ** 3 / 3 + 3 * jnp.minimum(y, 0.0) - n.sum()

    model = one_species(growth, ed.Real(2.0), {"a": -0.5}, time="continuous")
    curve = ed.continuation(model, "a", (-0.5, 1.5), points=10)
    assert (curve.status, curve.values[-1], curve.strategies.kind[-1]) == ("converged", 1.5, "css")
    assert curve.strategies.traits["a"]["y"][-1] == pytest.approx(0, abs=1e-8)


def test_an_edge_between_basins_is_located_and_admitted():
    """The start, N = 1, lies on the Allee threshold where a + b = 1."""
    model = _alone(lambda n, p: n * (n - p["a"] - p["b"]) * (3 - n), 1.0, {"a": 0.5, "b": 0.5})
    with pytest.warns(ed.EvodynWarning, match="the start decides"):
        plane = ed.boundary(model, {"a": (0.1, 0.9), "b": (0.2, 0.73)}, "persistence", points=5)
    (curve,) = plane.curves
    np.testing.assert_allclose(curve["a"] + curve["b"], 1, atol=1e-4)
