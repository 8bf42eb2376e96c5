import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

import evodyn as ed
from evodyn._numerics.linear import dominant_eigenvalue, solve
from evodyn._numerics.projection import onto_polyhedron, onto_simplex
from evodyn._numerics.roots import falling_root
from evodyn._numerics.special import logrel


def test_removable_singularities_have_the_right_derivatives():
    u = np.array([-40, -0.5, -0.031, -0.029, -1e-9, 0, 1e-9, 0.029, 0.031, 3])
    integrands = {
        ed.exprel: lambda t, u, k: t**k * np.exp(u * t),
        logrel: lambda t, u, k: [1, -t, 2 * t**2][k] / (1 + u * t) ** (k + 1),
    }
    for function, integrand in integrands.items():
        points = u if function is ed.exprel else u[1:]
        for order in range(3):
            expected = [quad(integrand, 0, 1, (v, order), epsabs=1e-14)[0] for v in points]
            np.testing.assert_allclose(jax.jit(jax.vmap(function))(points), expected, rtol=1e-10)
            function = jax.grad(function)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_solve_pivots_and_ignores_the_scale_of_rows(size):
    rng = np.random.default_rng(size)
    matrix, answer = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1
    matrix *= 10.0 ** rng.integers(-12, 12, (size, 1))
    np.testing.assert_allclose(jax.jit(solve)(matrix, matrix @ answer), answer, rtol=1e-9)


def test_dominant_eigenvalue_survives_periodic_cycles_and_repeated_eigenvalues():
    @jax.jit
    def derivatives(base, change, t):
        def root(t):
            return dominant_eigenvalue(base + t * change)

        return root(t), jax.grad(root)(t), jax.hessian(root)(t)

    fecundity = np.zeros((3, 3))
    fecundity[0, 2] = 1
    # A three-year semelparous cycle grows by the cube root of lifetime reproduction.
    found = derivatives(np.diag([0.5, 0.25], -1), fecundity, 8.0)
    np.testing.assert_allclose(found, [1, 1 / 24, -1 / 288], rtol=1e-10)
    # Complete mixing: the other two eigenvalues are both zero.
    found = derivatives(np.ones((3, 3)), np.eye(3), 0.0)
    np.testing.assert_allclose(found, [3, 1, 0], atol=1e-10)


def test_projections_agree_with_a_general_optimiser():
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
            rows, offsets = np.vstack([np.ones(5), np.eye(5)]), np.eye(6)[0]
            found = jax.jit(onto_polyhedron)(z, covariance, rows, offsets, offsets > 0)
            np.testing.assert_allclose(found, expected, atol=1e-6)
            if covariance[0, 1] == 0:
                np.testing.assert_allclose(
                    jax.jit(onto_simplex)(z, 0 * z, 1.0), expected, atol=1e-6
                )


def test_bracketed_root_where_newton_alone_diverges():
    def root(a):
        return falling_root(lambda z, a: a - jnp.arctan(z), a, -50.0, 50.0, jnp.array(40.0))

    value, slope = jax.value_and_grad(root)(0.5)
    assert value == pytest.approx(brentq(lambda z: 0.5 - np.arctan(z), -50, 50), abs=1e-11)
    assert slope == pytest.approx(1 / np.cos(0.5) ** 2)
