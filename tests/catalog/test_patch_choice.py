"""Schreiber, Fox and Getz (2000), and their paper on sex allocation."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import evodyn as ed

MODEL = ed.catalog.load("patch-choice")
pytestmark = pytest.mark.filterwarnings("ignore::evodyn.EvodynWarning")


def single_patches(lam, theta, a, k, log=np.log):
    """Eq. 3."""
    wasps = (log(lam) if np.all(np.isinf(k)) else k * (lam ** (1 / k) - 1)) / a
    return wasps / (theta * (1 - 1 / lam)), wasps


def assert_co_ess(traits, densities, hosts, wasps):
    """Eqs. 5 to 8."""
    np.testing.assert_allclose(traits["host"]["alpha"][0], hosts / hosts.sum(), rtol=1e-8)
    np.testing.assert_allclose(traits["parasitoid"]["beta"][0], wasps / wasps.sum(), rtol=1e-8)
    np.testing.assert_allclose(
        [densities["host"][0], densities["parasitoid"][0]], [hosts.sum(), wasps.sum()], rtol=1e-8
    )


def test_the_main_job(cli):
    status, out, _ = cli("ess patch-choice --json")
    found = json.loads(out)
    assert_co_ess(
        found["traits"],
        found["densities"],
        *single_patches(np.array([3, 1.2]), np.array([1, 0.1]), 1, np.inf),
    )
    assert (status, found["uninvadable"], found["kind"], found["ecologically_stable"]) == (
        0,
        "weak",
        "css",
        True,
    )
    assert np.sum(np.square(found["eigenvalues"][0])) == pytest.approx(0.90315669, abs=1e-8)


@pytest.mark.parametrize("patches", [2, 7, 30])
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), poisson=st.booleans())
def test_random_environments(patches, seed, poisson):
    rng = np.random.default_rng(seed)
    size = patches if patches > 2 else ()  # as in the defaults, which are compiled already
    params = {
        "lam": 1 + 10 ** rng.uniform(-2.5, 1, patches),
        "theta": 10 ** rng.uniform(-2.5, 0, patches),
        "a": 10 ** rng.uniform(-4, 1, size),
        "k": np.full(size, np.inf) if poisson else 10 ** rng.uniform(-0.5, 1, size),
    }
    found = ed.find_ess(MODEL, params=params, on="equilibrium")
    assert_co_ess(found.traits, found.densities, *single_patches(**params))
    assert found.uninvadable == "weak"


def test_hosts_alone_crowd_into_one_patch():
    """Appendix A: the patch with the largest P_i / beta_i."""
    for beta, alpha in [([0.5, 0.5], [1, 0]), ([0.9, 0.1], [0, 1])]:
        found = ed.find_ess(
            MODEL.replace(variance={"parasitoid.beta": 0}, start={"parasitoid.beta": beta}),
            on="equilibrium",
        )
        assert found.traits["host"]["alpha"].tolist() == [alpha]
        assert found.traits["parasitoid"]["beta"].tolist() == [beta]


def test_without_an_attractor_the_equilibrium_answer_comes_with_a_warning(cli):
    status, out, err = cli("ess patch-choice --set lam=3,2 --json")
    found = json.loads(out)
    assert (status, found["attractor"], found["ecologically_stable"]) == (0, "equilibrium", False)
    assert "unstable" in err
    assert_co_ess(
        found["traits"],
        found["densities"],
        *single_patches(np.array([3, 2]), np.array([1, 0.1]), 1, np.inf),
    )


def test_sensitivities_are_the_derivatives_of_the_closed_form():
    params = {"lam": np.array([3, 1.2]), "theta": np.array([1, 0.1]), "a": 0.7, "k": 0.8}

    def closed_form(p):
        wasps = p["k"] * (p["lam"] ** (1 / p["k"]) - 1) / p["a"]
        hosts = wasps / (p["theta"] * (1 - 1 / p["lam"]))
        return hosts / hosts.sum(), wasps / wasps.sum(), hosts.sum()

    alpha, beta, hosts = jax.jit(jax.jacrev(closed_form))(params)
    found = ed.sensitivity(MODEL, params=params)
    for name in params:
        np.testing.assert_allclose(
            found.traits[name]["host"]["alpha"][..., 0, :], alpha[name].T, atol=1e-8
        )
        np.testing.assert_allclose(
            found.traits[name]["parasitoid"]["beta"][..., 0, :], beta[name].T, atol=1e-8
        )
        np.testing.assert_allclose(found.densities[name]["host"][..., 0], hosts[name], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "alpha", "q", "hosts", "determinant"),
    [
        ("sex-allocation", 0.04185671, [1, 0.17236078], 331.20003186, 0.94234593),
        ("sex-allocation-two-sex", 0.50342859, [0.63151720, 0], 55.07412074, 1.13263296),
    ],
)
def test_sex_allocation(name, alpha, q, hosts, determinant):
    found = ed.find_ess(ed.catalog.load(name), on="equilibrium")
    wasp = found.traits["parasitoid"]
    ours = [
        found.traits["host"]["alpha"][0, 0],
        wasp["beta"][0, 0],
        *wasp["q"][0],
        found.densities["host"][0],
    ]
    np.testing.assert_allclose(ours, [alpha, 0.79174407, *q, hosts], atol=1e-8, rtol=0)
    assert {0, 1} & set(wasp["q"][0])
    assert np.prod(found.eigenvalues) == pytest.approx(determinant, abs=1e-8)
    assert (found.uninvadable, found.ecologically_stable) == ("weak", determinant < 1)


def test_scored_by_both_sexes_the_published_co_ess_is_invaded():
    published = {
        "host.alpha": [0.04185671, 0.95814329],
        "parasitoid.beta": [0.79174407, 0.20825593],
        "parasitoid.q": [1, 0.17236078],
    }
    model = ed.catalog.load("sex-allocation-two-sex")
    found = ed.classify(model, published)
    assert found.uninvadable == "no"
    assert np.exp(found.best_mutant_fitness["parasitoid"]) == pytest.approx(2.9009, abs=1e-4)
    assert found.best_mutant["parasitoid"]["beta"].tolist() == [0, 1]


def test_the_paper_as_a_user_would_write_it_leaves_a_sink_empty():
    """As dynamics, with 0 / 0 in any patch that nobody searches. The third patch has lam < 1."""

    def dynamics(n, x, p):
        alpha, beta = x["host"]["alpha"], x["parasitoid"]["beta"]
        hosts, wasps = n["host"] @ alpha, n["parasitoid"] @ beta
        escape = jax.numpy.exp(-wasps)
        return {
            "host": n["host"] * (alpha @ (p["lam"] * escape)),
            "parasitoid": n["parasitoid"] * (beta @ (p["theta"] * hosts * (1 - escape) / wasps)),
        }

    even = ed.Simplex([1 / 3] * 3)
    species = {"host": ed.Species(5, {"alpha": even}), "parasitoid": ed.Species(1, {"beta": even})}
    model = ed.Model(species, {"lam": [3, 1.2, 0.8], "theta": [1, 0.1, 1]}, dynamics)
    hosts, wasps = single_patches(np.array([3, 1.2]), np.array([1, 0.1]), 1, np.inf)
    for beta in ([1 / 3] * 3, [0.9, 0.1, 0]):
        found = ed.find_ess(model, start={"parasitoid.beta": beta})
        assert_co_ess(found.traits, found.densities, np.append(hosts, 0), np.append(wasps, 0))
        assert (found.kind, found.uninvadable) == ("css", "weak")
