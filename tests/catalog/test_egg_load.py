"""Van Baalen, "The evolution of parasitoid egg load"."""

import numpy as np
import pytest
from scipy import stats

import evodyn as ed

MODEL = ed.catalog.load("egg-load").replace(params={"max_eggs": 50})


def gains(eggs, hosts, rivals, **params):
    start = {"host": 2 * hosts, "parasitoid": rivals, "parasitoid.eggs": eggs}
    run = ed.simulate(MODEL, 1, start=start, params={"max_eggs": 10**6} | params, throw=False)
    return run.observables["gain"][0], run.observables["gain_with_extra_egg"][0]


def test_gain():
    assert gains(30, 20, 1)[0] == pytest.approx(12.6305934497, abs=1e-10)
    assert gains(30, 40, 0.5)[1] == pytest.approx(26.0324016369, abs=1e-10)


@pytest.mark.parametrize("rivals", [1e-9, 3, 500, 1e5, 1e12])
def test_with_eggs_to_spare_it_is_equation_10_at_any_density(rivals):
    assert gains(10**5, 7, rivals)[0] == pytest.approx(-7 * np.expm1(-rivals) / rivals, rel=1e-7)


@pytest.mark.parametrize(("hosts", "rivals"), [(3000, 1000), (3e5, 1e5), (1e8, 2)])
def test_the_truncation_holds_where_eggs_and_hosts_are_both_many(hosts, rivals):
    p = np.arange(int(rivals + 12 * rivals**0.5 + 40))
    eggs = 3 + 3 * p
    met = hosts * stats.poisson.cdf(eggs - 1, hosts) + eggs * stats.poisson.sf(eggs, hosts)
    assert gains(3, hosts, rivals)[0] == pytest.approx(
        np.sum(stats.poisson.pmf(p, rivals) * 3 * met / eggs), rel=1e-7
    )


@pytest.mark.parametrize("k", [0.1, 5])
def test_clumped_hosts(k):
    n = np.arange(20_000)
    expected = np.sum(stats.nbinom.pmf(n, k, k / (k + 10)) * np.minimum(n, 12))
    assert gains(12, 10, 0, k=k)[0] == pytest.approx(expected, rel=1e-11)


def test_best_load_without_rivals():
    def best(hosts):
        return max(range(1, 40), key=lambda eggs: -np.expm1(-5 / eggs) * gains(eggs, hosts, 0)[0])

    assert [best(hosts) for hosts in (1, 2, 5, 10, 20, 40)] == [2, 3, 5, 8, 16, 31]


def test_the_ess_on_the_cycle():
    found = ed.find_ess(MODEL)
    assert (found.traits["parasitoid"]["eggs"], found.kind, found.uninvadable) == (
        3,
        "css",
        "strict",
    )
    mutants = ed.invasion_fitness(MODEL, {"parasitoid.eggs": [2, 4]}, start=found.traits)
    np.testing.assert_allclose(mutants.value, [-0.1080, -0.0020], atol=5e-5)


def test_one_egg_cannot_hold_the_host_in_check():
    assert ed.find_ess(MODEL, start={"parasitoid.eggs": 1}, throw=False).status == "diverged"
