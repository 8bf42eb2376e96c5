"""One answer, however a model is written and whichever verb is asked."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from zoo import mean_trait, one_species

import evodyn as ed


def with_own_derivative(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda at, by: jax.jvp(f, at, by))
    return wrapped


WRAPPERS = [jax.checkpoint, lambda f: jax.jit(jax.checkpoint(f)), with_own_derivative]


def maximiser(gain):
    return one_species(
        lambda y, n, x, p: (2 + gain(y)) / (1 + n.sum()), ed.Interval(0.15, 0.01, 1.2)
    )


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_wrapped_pulse_is_met(wrap):
    """A stocking of area two, in a thousandth of the year."""
    stocking = wrap(lambda t: jnp.where(jnp.abs(t - 0.613) < 5e-4, 2000.0, 0.0))
    model = ed.Model(
        {"a": ed.Species(1.0)},
        {},
        lambda n, x, p: {"a": 0 * n["a"] + stocking(p["t"] % 1)},
        time="continuous",
        period=1,
    )
    assert ed.simulate(model, 1).final_densities["a"] == pytest.approx(3)


@pytest.mark.parametrize("wrap", WRAPPERS[:2])  # a rule for the derivative is not blurred
def test_a_wrapped_kink_is_found(wrap):
    found = ed.find_ess(maximiser(wrap(lambda y: jnp.minimum(3 * y, 1 - y))))
    assert (found.traits["a"]["y"], found.kind) == (pytest.approx(0.25, abs=1e-7), "css")


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"left": "extrapolate", "right": "extrapolate"}, 0.5), ({"left": 0.0}, 0.2)],
)
def test_interp_keeps_its_options(options, expected):
    table = jnp.array([0.0, 0.1, 0.2])
    found = ed.find_ess(maximiser(lambda y: jnp.interp(y, table, table, **options) - y**2))
    assert found.traits["a"]["y"] == pytest.approx(expected, abs=1e-7)


def test_a_condition_may_be_passed_into_a_call():
    gate = jax.checkpoint(lambda is_open, value: jnp.where(is_open, value, 0.0))
    found = ed.find_ess(maximiser(lambda y: gate(y > 0.05, y - y**2)))
    assert found.traits["a"]["y"] == pytest.approx(0.5)


def test_a_subclass_of_a_trait_keeps_to_its_space():
    class Effort(ed.Interval):
        pass

    class Diet(ed.Simplex):
        pass

    class Clutch(ed.Integer):
        pass

    def rising(trait):
        return one_species(lambda y, n, x, p: jnp.exp(1 + 0.3 * y.ravel()[0] - n.sum()), trait)

    assert ed.lande(rising(Effort(0.5, 0, 1, 0.1)), 100).final_traits["a"]["y"] == 1
    np.testing.assert_allclose(ed.find_ess(rising(Diet([0.5, 0.5]))).traits["a"]["y"], [[1, 0]])
    assert ed.find_ess(rising(Clutch(1, 0, 3))).traits["a"]["y"] == 3


def test_a_new_kind_of_trait_is_one_class():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Logarithmic(ed.Real):
        _pack = classmethod(lambda cls, name, starts: jnp.log(starts))
        _unpack = classmethod(lambda cls, values: jnp.exp(values))

    model = one_species(
        lambda y, n, x, p: jnp.exp(1.5 + jnp.log(y) - y / 2 - n.sum()), Logarithmic(1)
    )
    assert ed.find_ess(model).traits["a"]["y"] == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("power", "q", "kind"), [(4, 1, "branching"), (4, -1, "css"), (6, 1, "branching")]
)
def test_every_verb_gives_the_same_verdict_where_curvature_is_silent(power, q, kind):
    def growth(y, n, x, p):
        away = y - (mean := mean_trait(n, x))
        return jnp.exp(1 - n.sum() - p["k"] * mean * away + q * away**power)

    model = one_species(growth, ed.Interval(0.3, -1, 1), {"k": 1.0})
    assert ed.find_ess(model).kind == kind
    assert [point["kind"] for point in ed.pip(model).singular_points] == [kind]
    assert set(ed.sweep(model, {"k": [1, 2]}, job="ess")["kind"].values) == {kind}


@pytest.mark.parametrize("on", ["auto", "equilibrium"])
def test_a_sweep_moves_a_start_that_is_not_viable(on):
    """The parasite's R0 is 4 sqrt(a) / (m + a), which is largest at a = m and then 2 / sqrt(m)."""
    model = one_species(
        lambda y, n, x, p: 4 * jnp.sqrt(y) * (1 - n.sum()) - p["m"] - y,
        ed.Interval(0.05, 0.001, 20),
        {"m": 2.0},
        density=0.1,
        time="continuous",
    )
    with pytest.warns(ed.EvodynWarning, match="do not persist at the start"):
        assert ed.find_ess(model, on=on).traits["a"]["y"] == pytest.approx(2)
    data = ed.sweep(model, {"m": [0.1, 2, 5]}, job="ess", on=on)
    np.testing.assert_allclose(data["a.y_mean"], [0.1, 2, np.nan])
    assert list(data.status.values) == ["converged", "converged", "extinct"]
    assert list(data.start_moved.values) == [False, True, False]
