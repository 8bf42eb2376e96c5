import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

import evodyn as ed
from evodyn._engine.drivers import iterate, when
from evodyn._numerics.linear_algebra import determinant_sign, plus_diagonal, solve
from evodyn._numerics.ode import runge_kutta, stiff
from evodyn._numerics.perron import perron
from evodyn._numerics.projection import onto_polyhedron, onto_simplex

DRIVERS = pytest.mark.parametrize("driver", [lambda f: f, jax.jit], ids=["python", "traced"])
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_removable_singularities_have_the_right_derivatives():
    u = np.array([-40, -0.5, -0.031, -0.029, -1e-9, 0, 1e-9, 0.029, 0.031, 3])
    integrands = {
        ed.exprel: lambda t, u, k: t**k * np.exp(u * t),
        ed.logrel: lambda t, u, k: [1, -t, 2 * t**2][k] / (1 + u * t) ** (k + 1),
    }
    for function, integrand in integrands.items():
        points = u if function is ed.exprel else u[1:]
        for order in range(3):
            expected = [quad(integrand, 0, 1, (v, order), epsabs=1e-14)[0] for v in points]
            np.testing.assert_allclose(jax.jit(jax.vmap(function))(points), expected, rtol=1e-10)
            function = jax.grad(function)


@DRIVERS
def test_each_lane_runs_for_as_long_as_it_needs(driver):
    """The Collatz sequences from 1 to 7 have these lengths."""

    def step(factor, state):
        n, count = state
        return when(n % 2 == 1, lambda a, b: a * b + 1, (factor, n), n // 2), count + 1

    def lengths(starts):
        return iterate(step, lambda state: state[0] > 1, (np.array([3]),), (starts, 0))[1]

    assert driver(lengths)(np.arange(1, 8)).tolist() == [0, 1, 7, 2, 5, 8, 16]


def test_a_long_loop_goes_on_compiled():
    kinds = set()

    def step(limit, count):
        kinds.add(isinstance(count[0], jax.core.Tracer))
        return count[0] + 1, count[0] + 1 < limit

    ends, _ = iterate(step, lambda s: s[1], (np.array([2, 700, 9]),), (0, True), compile_after=5)
    assert (ends.tolist(), kinds) == ([2, 700, 9], {False, True})


@DRIVERS
@pytest.mark.parametrize("shape", [(4,), (3, 4), (3, 1)], ids=["number", "vector", "shared"])
def test_only_the_diagonal_is_added_to(shape, driver):
    values = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    found = driver(plus_diagonal)(np.ones((3, 3, 4)), values)
    for lane, added in enumerate(np.broadcast_to(values, (3, 4)).T):
        np.testing.assert_array_equal(found[..., lane], 1 + np.diag(added))


@DRIVERS
@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_solve_pivots_ignores_the_scale_of_rows_and_survives_a_singular_lane(size, driver):
    rng = np.random.default_rng(size)
    matrix, answer = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1
    matrix *= 10.0 ** rng.integers(-12, 12, (size, 1))
    singular = np.ones((size, size)) * (size > 1)
    rhs = np.stack([matrix @ answer, answer], axis=-1)
    found = driver(solve)(np.stack([matrix, singular], axis=-1), rhs)
    np.testing.assert_allclose(found[:, 0], answer, rtol=1e-9)
    assert not np.isfinite(found[:, 1]).all()


@DRIVERS
@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_the_sign_of_a_determinant(size, driver):
    matrices = np.random.default_rng(size).normal(size=(40, size, size))
    found = driver(determinant_sign)(np.moveaxis(matrices, 0, -1))
    np.testing.assert_array_equal(found, np.sign(np.linalg.det(matrices)))


@DRIVERS
@pytest.mark.parametrize("size", [2, 7, 60])
def test_the_perron_root_agrees_with_lapack(size, driver):
    rng = np.random.default_rng(size)
    dense, units = rng.uniform(size=(size, size)), 10.0 ** rng.uniform(-4, 4, size)
    leslie = np.diag(rng.uniform(0.1, 1, size - 1), -1)
    barren = leslie.copy()
    leslie[0, : (size + 1) // 2] = 3  # the old do not breed, so it is reducible
    diffusion = 1e4 * (np.eye(size, k=1) + np.eye(size, k=-1))
    diffusion += np.diag(rng.normal(size=size) - diffusion.sum(axis=0))
    signed = dense + dense.T - 0.7
    matrices = [dense, leslie, diffusion, signed]
    expected = [np.linalg.eigvals(m).real.max() for m in matrices]
    found = driver(perron)(np.stack([*matrices, dense * units / units[:, None], barren], axis=-1))
    np.testing.assert_allclose(found.value[:5], [*expected, expected[0]], rtol=1e-9, atol=1e-10)
    assert found.value[5] == pytest.approx(0, abs=1e-12)


def test_dominant_eigenvalue_survives_periodic_cycles_and_repeated_eigenvalues():
    @jax.jit
    def derivatives(base, change, t):
        def root(t):
            return perron((base + t * change)[..., None]).value[0]

        return root(t), jax.grad(root)(t), jax.hessian(root)(t)

    fecundity = np.zeros((3, 3))
    fecundity[0, 2] = 1
    # A three-year semelparous cycle grows by the cube root of lifetime reproduction.
    found = derivatives(np.diag([0.5, 0.25], -1), fecundity, 8.0)
    np.testing.assert_allclose(found, [1, 1 / 24, -1 / 288], rtol=1e-10)
    # Complete mixing: the other two eigenvalues are both zero.
    found = derivatives(np.ones((3, 3)), np.eye(3), 0.0)
    np.testing.assert_allclose(found, [3, 1, 0], atol=1e-10)


@DRIVERS
def test_projections_agree_with_a_general_optimiser(driver):
    rng = np.random.default_rng(0)
    for _ in range(5):
        z, root = rng.normal(size=5), rng.normal(size=(5, 5))
        for covariance in (np.eye(5), root @ root.T + np.eye(5)):
            metric = np.linalg.inv(covariance)
            expected = minimize(
                lambda y, z=z, m=metric: (y - z) @ m @ (y - z),
                np.full(5, 0.2),
                bounds=[(0, None)] * 5,
                constraints={"type": "eq", "fun": lambda y: y.sum() - 1},
                tol=1e-14,
            ).x
            rows = np.vstack([np.ones(5), np.eye(5)])
            limits = np.eye(6)[0], np.append(1, np.full(5, np.inf))
            found, _ = driver(onto_polyhedron)(
                *[v[..., None] for v in (z, covariance, rows, *limits)]
            )
            np.testing.assert_allclose(found[:, 0], expected, atol=1e-6)
            if covariance[0, 1] == 0:
                np.testing.assert_allclose(driver(onto_simplex)(z, 0 * z, 1.0), expected, atol=1e-6)


def test_bracketed_root_where_newton_alone_diverges():
    def root(a):
        return ed.falling_root(lambda z: a - jnp.arctan(z), -50, 50, 40)

    value, slope = jax.value_and_grad(root)(0.5)
    assert value == pytest.approx(brentq(lambda z: 0.5 - np.arctan(z), -50, 50), abs=1e-10)
    assert slope == pytest.approx(1 / np.cos(0.5) ** 2)
    assert jax.hessian(root)(0.5) == pytest.approx(2 * np.tan(0.5) / np.cos(0.5) ** 2)
    assert np.isnan(root(2.0))
    assert ed.falling_root(lambda z: 1e-20 * (1e-14 - z**2), 0, 1e-6) == pytest.approx(
        1e-7, rel=1e-9
    )


@pytest.mark.parametrize(
    ("step", "order", "length"),
    [
        (runge_kutta.dop853, 8, 0.3),
        (functools.partial(runge_kutta.dop853, unrolled=True), 8, 0.3),
        (functools.partial(stiff.linearly_implicit, shape=(1, 1)), 6, 0.06),
    ],
)
def test_the_integrators_have_their_order(step, order, length):
    """y' = t y has the solution exp(t^2 / 2). The error of one step is of one order more."""
    compiled = jax.jit(lambda h: step(lambda t, y: t * y, 1.0, np.exp([0.5]), h).y[0])
    long, short = (abs(compiled(h) - np.exp((1 + h) ** 2 / 2)) for h in (length, length / 2))
    assert np.log2(long / short) == pytest.approx(order + 1, abs=0.7)
