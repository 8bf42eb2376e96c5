"""A sweep's scalar program must compute what JAX computes, on any values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evodyn as ed
from evodyn._engine.lanes import only_lane
from evodyn._engine.scalar_loop import scalar_loop
from evodyn._jaxpr.scopes import model_scope
from evodyn.evolution._lande import LANDE
from evodyn.model.checks._prepare import prepare

SPECIAL = np.array([0, 1, -1, 2, 3, 8, 0.5, -2.5, np.nan, np.inf, -np.inf])
# Each takes two vectors of three numbers. No rounding error meets a jump in any one of them.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / jnp.where(b == 0, 0, 4 * jnp.sign(b)),
    "whole power": lambda a, b: jnp.floor(jnp.clip(a, -8, 8) ** jnp.round(jnp.clip(b, 0, 3))),
    "integer power": lambda a, b: a**2,
    "whole log": lambda a, b: jnp.floor(jnp.log(a)),
    "maximum": jnp.maximum,
    "minimum": jnp.minimum,
    "where": lambda a, b: jnp.where(a > b, a, -b),
    "abs": lambda a, b: jnp.abs(a) - jnp.sign(b),
    "round": lambda a, b: jnp.round(a) + jnp.ceil(b),
    "remainder": lambda a, b: a % b,
    "dot": lambda a, b: a + a @ b,
    "outer": lambda a, b: jnp.outer(a, b).T.sum(axis=0),
    "product": lambda a, b: a.prod() + b,
    "largest": lambda a, b: jnp.maximum(a[0], a[1]) - b[::-1],
    "boolean dot": lambda a, b: a + (a > 0) @ (b > 0),
    "boolean sum": lambda a, b: ((a > 0) + (b > 0)) * 1.0 + (a <= b).sum(),
    "boolean product": lambda a, b: ((a > 0) * (b != 0)).prod() + b,
    "any": lambda a, b: jnp.where((a > 1).any() & ~(b == b).all(), a, b),
    "integers": lambda a, b: (whole(a) // whole(b) + whole(a) % 3 - whole(a) @ whole(b)) * 1.0,
    "index": lambda a, b: a[jnp.abs(whole(b)) % 3],
    "set": lambda a, b: a.at[1].set(b[2]),
    "pad": lambda a, b: jnp.pad(a, 1)[:3] * jnp.concatenate([b[1:], b[:1]]),
    "cumulate": lambda a, b: jnp.cumsum(a) + jnp.sort(b),
    "finite": lambda a, b: jnp.isfinite(a) + jnp.nan_to_num(b, posinf=7, neginf=-7),
}
# These come last, where their rounding error meets nothing.
ENDINGS = [lambda a, b: a, jnp.power, lambda a, b: jnp.log(a), lambda a, b: jnp.log1p(a) * b]


def whole(a):
    return jnp.clip(jnp.nan_to_num(a), -9, 9).astype(int)


def random_program(rng):
    names = rng.choice(list(OPERATIONS), 5)
    constants = list(rng.choice(SPECIAL[[0, 0, 1, 1, *range(11)]], (2, 3)))
    picks = [rng.integers(4 + k, size=2) for k in range(len(names))]
    ending = ENDINGS[rng.integers(len(ENDINGS))]

    def program(state, parameter):
        with model_scope():
            values = [state, parameter, *map(jnp.asarray, constants)]
            for name, (i, j) in zip(names, picks, strict=True):
                values.append(OPERATIONS[name](values[i], values[j]))
            return jnp.stack([*values[4:], ending(values[-1], state)])

    return program, names


def compare(program, rng, message=""):
    def run(loop, state, parameter):
        blank = jnp.zeros(jax.eval_shape(program, state, parameter).shape)
        return loop(0, 1, lambda _, both: (both[0], program(both[0], parameter)), (state, blank))[1]

    inputs = rng.choice(SPECIAL, (2, 200, 3))
    ours, plain = (
        jax.jit(jax.vmap(lambda *a, f=f: run(f, *a)))(*inputs)
        for f in (scalar_loop, jax.lax.fori_loop)
    )
    np.testing.assert_allclose(ours, plain, rtol=1e-13, err_msg=message)


@pytest.mark.parametrize("seed", range(25))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    program, names = random_program(rng)
    compare(program, rng, str(names))


@pytest.mark.parametrize("ending", ENDINGS[1:])
def test_the_quick_functions_have_the_same_special_values(ending):
    compare(ending, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("growth", "final"),
    [
        (lambda size, p: jnp.floor((p["r"] + 0 * size) ** 3.0), 7),
        (lambda size, p: 2 + (jnp.array([1, 5.0]) > size) @ (jnp.array([1, 5.0]) > p["r"]), 2),
        (
            lambda size, p: 2 + np.array([0.0, 1]) @ jnp.log(jnp.array([p["r"] - 0.5 - size, 2])),
            np.nan,
        ),
    ],
    ids=["whole power", "boolean product", "zero times NaN"],
)
def test_a_sweep_ends_where_a_single_run_does(growth, final):
    def dynamics(n, x, p):
        return {"a": n["a"] * growth(n["a"].sum(), p) / (1 + n["a"].sum())}

    model = ed.Model({"a": ed.Species(1.0)}, {"r": 2.0}, dynamics)
    data, alone = (
        ed.sweep(model, {"r": [2]}, job="ecology", steps=300),
        ed.simulate(model, 300, throw=False),
    )
    np.testing.assert_allclose([data.a_final, alone.final_densities["a"]], final)
    assert data.status.item() == alone.status


def test_only_equal_roots_are_shared_between_a_generation_and_its_observables():
    def root(n, power):
        return ed.falling_root(lambda z: n["a"].sum() - z**power - 0.5 * power, 0, 10)

    model = ed.Model(
        {"a": ed.Species(5.0)},
        {"r": 3.0},
        lambda n, x, p: {"a": n["a"] * p["r"] / root(n, 2.0)},
        observables={"same": lambda n, x, p: root(n, 2.0), "other": lambda n, x, p: root(n, 3.0)},
    )
    data, r = ed.sweep(model, {"r": [2.0, 3.0]}, steps=300), np.array([2.0, 3.0])
    np.testing.assert_allclose(data.same_mean, r)
    np.testing.assert_allclose(data.other_mean, (r**2 - 0.5) ** (1 / 3))


def test_a_mutant_at_density_zero_costs_a_sweep_no_arithmetic():
    def fitness(focal, n, x, p):
        y = focal["a"]["y"]
        return {"a": jnp.exp(p["r"] - y**2 - jnp.sum(n["a"] * jnp.exp(x["a"]["y"])) + y)}

    def dynamics(n, x, p):
        return {"a": n["a"] * fitness(x, n, x, p)["a"]}

    def exponentials(**form):
        model = ed.Model({"a": ed.Species(1.0, {"y": ed.Real(0.1, 0.05)})}, {"r": 1.0}, **form)
        c = only_lane(prepare(model, None, None))
        start = LANDE.begin(c)
        run = jax.make_jaxpr(lambda s: scalar_loop(0, 9, lambda _, s: LANDE.generation(c, s), s))
        data = ed.sweep(model, {"r": [1.0, 1.5]}, steps=2000)
        np.testing.assert_allclose(data["a.y_final"], 0.5)
        np.testing.assert_allclose(data.a_final, (data.r + 0.25) * np.exp(-0.5))
        return str(run(start)).count(" exp ")

    assert exponentials(dynamics=dynamics) == exponentials(fitness=fitness) == 2


# One generation gives `value`, or NaN if that is zero.
HICCUP = ed.Model(
    {"a": ed.Species(1.0), "clock": ed.Species(1.0)},
    {"value": 1.0, "turn": 1000.0},
    lambda n, x, p: {
        "a": jnp.where(
            n["clock"] == p["turn"], jnp.where(p["value"] == 0, np.nan, p["value"]), 1.0
        ),
        "clock": n["clock"] + 1,
    },
)


@pytest.mark.parametrize("turn", [3, 70, 99])
@pytest.mark.parametrize(
    ("value", "status"), [(-1, "negative_density"), (0, "non_finite"), (1e200, "diverged")]
)
def test_a_fault_is_reported_even_if_the_next_generation_hides_it(turn, value, status):
    model = HICCUP.replace(params={"value": value, "turn": turn})
    data = ed.sweep(model, {"turn": [turn, 1000]}, job="ecology", steps=100)
    assert list(data.status.values) == [status, "max_steps"]
    assert ed.simulate(model, 100, throw=False).status == status
    np.testing.assert_allclose(data.a_final, [np.nan, 1])
