import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import evodyn as ed


def _beddington(n, x, p):
    """Beddington, Free and Lawton (1975), with an optional Allee effect and a fault."""
    host, wasp = n["host"], n["wasp"]
    growth = (
        jnp.exp(p["r"] * (1 - p["crowding"] * host) - p["a"] * wasp) * host / (host + p["allee"])
    )
    # Written as a user would, with 0 / 0 when the wasps are gone.
    killed = wasp * host * (1 - jnp.exp(-p["a"] * wasp)) / wasp
    return {"host": host * growth + 0 * jnp.sqrt(p["ceiling"] - host), "wasp": killed}


MODEL = ed.Model(
    {"host": ed.Species(0.5), "wasp": ed.Species(0.1)},
    {"r": 1, "a": 2, "crowding": 1, "allee": 0, "ceiling": 1e300},
    _beddington,
)


def alone(**params):
    return ed.attractor(MODEL, params=params, start={"wasp": 0})


def test_equilibrium_and_its_eigenvalue():
    found = alone(r=1.5)
    assert (found.kind, found.stable) == ("equilibrium", True)
    assert found.densities["host"] == pytest.approx(1, abs=1e-13)
    assert found.eigenvalues[0] == pytest.approx(-0.5)


@pytest.mark.parametrize("r", [2.001, 2.3])
def test_a_cycle_is_polished_and_has_its_multiplier(r):
    low = brentq(lambda n: n * np.exp(r * (1 - n)) - (2 - n), 0.01, 0.999, xtol=1e-15)
    found = alone(r=r)
    assert (found.kind, found.period) == ("cycle", 2)
    assert found.to_xarray().host_min == pytest.approx(low, abs=1e-11)
    assert found.eigenvalues[0] == pytest.approx((1 - r * low) * (1 - r * (2 - low)), abs=1e-9)


def test_periods_along_the_route_to_chaos():
    # May (1975): period 4 from 2.526, 8 from 2.656, 16 from 2.685, and 3 from 3.102.
    assert [alone(r=r).period for r in (2.6, 2.67, 2.688, 3.12)] == [4, 8, 16, 3]


def test_chaos_has_the_lyapunov_exponent_of_a_plain_loop():
    n, total = 0.5, 0.0
    for _ in range(200_000):
        total += np.log(abs(np.exp(3 * (1 - n)) * (1 - 3 * n)))
        n *= np.exp(3 * (1 - n))
    found = alone(r=3)
    assert found.kind == "chaos"
    assert found.lyapunov_exponents[0] == pytest.approx(total / 200_000, abs=0.02)


def test_past_the_neimark_sacker_point_the_orbit_is_quasiperiodic():
    found = ed.attractor(MODEL, params={"r": 0.5, "a": 3.6})
    assert found.kind == "quasiperiodic"
    assert abs(found.lyapunov_exponents[0]) < 1e-6 < -found.lyapunov_exponents[1]


def test_exactly_at_a_bifurcation_it_does_not_guess():
    assert alone(r=2).kind == "undecided"


def test_a_start_on_an_unstable_equilibrium_is_not_mistaken_for_rest():
    assert ed.attractor(MODEL, params={"r": 2.3}, start={"host": 1, "wasp": 0}).kind == "cycle"


def test_extinction_and_divergence_differ():
    gone = ed.attractor(MODEL, params={"a": 0.9})
    assert (gone.kind, gone.status) == ("extinction", "extinct")
    assert (gone.densities["host"], gone.densities["wasp"]) == (pytest.approx(1), 0)
    assert (alone(crowding=0).kind, alone(crowding=0).status) == ("divergence", "diverged")


def test_coexisting_attractors():
    found = ed.attractor(MODEL, params={"allee": 0.2}, start={"wasp": 0}, starts=20)
    assert sorted(one.kind for one in found) == ["equilibrium", "extinction"]


def test_unstable_equilibria():
    # Nicholson-Bailey: P = log(lam) / a, and det J = lam log(lam) / (lam - 1).
    found = ed.equilibrium(MODEL, params={"r": np.log(3), "crowding": 0})
    assert (found.status, found.stable) == ("converged", False)
    assert found.densities["wasp"] == pytest.approx(np.log(3) / 2, rel=1e-12)
    assert np.prod(found.eigenvalues) == pytest.approx(1.5 * np.log(3))
    threshold = brentq(lambda n: np.exp(1 - n) * n / (n + 0.2) - 1, 0.01, 0.3)
    near = {"params": {"allee": 0.2}, "start": {"host": 0.16, "wasp": 0}}
    assert ed.equilibrium(MODEL, **near, near_start=True).densities["host"] == pytest.approx(
        threshold
    )
    assert ed.equilibrium(MODEL, **near).stable


def test_a_trajectory_tells_its_endings_apart():
    def status(**params):
        return ed.simulate(MODEL, 1000, params=params, throw=False).status

    endings = [status(), status(a=4), status(a=0.5), status(a=0, crowding=0), status(ceiling=0.6)]
    assert endings == ["converged", "max_steps", "extinct", "diverged", "non_finite"]
    gone = ed.simulate(MODEL, 1000, params={"a": 0.5})
    assert np.isfinite(gone.densities["wasp"]).all()
    assert gone.densities["wasp"][int(gone.extinction_times["wasp"][0])] == 0
    with pytest.raises(ed.NoAnswer, match="NaN"):
        ed.simulate(MODEL, 1000, params={"ceiling": 0.6})


def test_under_jit_and_vmap_failure_is_data():
    runs = jax.jit(jax.vmap(lambda c: ed.simulate(MODEL, 500, params={"ceiling": c})))(
        jnp.array([0.6, 9])
    )
    assert list(runs.status) == ["non_finite", "converged"]
    assert runs.to_xarray().host.dims == ("batch_0", "sample")
