"""Species that are lost or come back, states that fold, and starts that are not viable."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import mean_trait, one_species

import evodyn as ed


def _defence(focal, n, x, p):
    """A grazer needs an intake of 0.3, and gets 1 - u from the plants without it."""
    own, usual = focal["plant"]["u"], mean_trait(n["plant"], x["plant"]["u"])
    plants, grazers = n["plant"].sum(), n["grazer"].sum()
    growth = 1 - plants - 0.2 * grazers + (own - usual) * (p["best"] - (own + usual) / 2)
    return {"plant": growth, "grazer": (1 - usual) * plants - 0.3 - grazers}


GRAZED = ed.Model(
    {"plant": ed.Species(1.0, {"u": ed.Interval(0.2, 0, 1)}), "grazer": ed.Species(0.3)},
    {"best": 0.9},
    fitness=_defence,
    time="continuous",
)


@pytest.mark.parametrize("verb", [ed.find_ess, ed.canonical])
def test_evolution_goes_on_when_a_bystander_is_lost(verb):
    with pytest.warns(ed.EvodynWarning, match="grazer dies out at about plant.u = 0.7"):
        found = verb(GRAZED)
    traits = getattr(found, "final_traits", found.traits)
    assert found.converged
    assert traits["plant"]["u"] == pytest.approx(0.9, abs=1e-7)
    (shift,) = found.shifts
    assert (shift["what"], shift["species"]) == ("lost", "grazer")
    assert shift["traits"]["plant"]["u"] == pytest.approx(0.7, abs=1e-4)


@pytest.mark.filterwarnings("ignore:grazer")
@pytest.mark.parametrize("verb", [ed.find_ess, ed.canonical])
def test_a_bystander_comes_back(verb):
    found = verb(GRAZED, params={"best": 0.4}, start={"plant.u": 0.95})
    assert [shift["what"] for shift in found.shifts][-1] == "returned"
    assert found.shifts[-1]["traits"]["plant"]["u"] == pytest.approx(0.7, abs=1e-4)
    densities = getattr(found, "final_densities", found.densities)
    assert densities["grazer"] == pytest.approx(0.3 / 1.12, rel=1e-6)


@pytest.mark.parametrize(("best", "first", "grazers"), [(0.9, 0.2, 0.0), (0.4, 0.95, 0.3 / 1.12)])
def test_substitutions_go_on_as_a_bystander_comes_or_goes(best, first, grazers):
    given = {"params": {"best": best}, "start": {"plant.u": first}}
    run = ed.substitutions(GRAZED, 1000, mutation_size=0.2, replicates=1, **given)
    assert np.nanmean(run.traits["plant"]["u"][0, -1]) == pytest.approx(best, abs=0.02)
    assert run.densities["grazer"][0, -1] == pytest.approx(grazers, abs=0.02)


def test_a_curve_goes_on_without_a_bystander():
    curve = ed.continuation(GRAZED, "best", (0.4, 0.9))
    assert (curve.status, curve.values[-1]) == ("converged", 0.9)
    assert [(c["what"], c["after"]) for c in curve.changes] == [("species", "plant")]
    assert curve.changes[0]["value"] == pytest.approx(0.7, abs=1e-5)


def _folding(y, n, x, p):
    """Equilibria have (N - 2)^3 - (N - 2) = -x, whose upper branch ends at x = 2 / sqrt(27)."""
    usual, off = mean_trait(n, x), n.sum() - 2
    return off - off**3 - usual + (y - usual) * (1 - (y + usual) / 2)


@pytest.mark.parametrize("verb", [ed.find_ess, ed.canonical])
def test_evolution_goes_on_when_the_ecology_folds(verb):
    model = one_species(_folding, ed.Real(0.0), density=3.0, time="continuous")
    with pytest.warns(ed.EvodynWarning, match="jump to another state"):
        found = verb(model)
    densities = getattr(found, "final_densities", found.densities)
    assert densities["a"] == pytest.approx(2 - 1.324717957, rel=1e-7)  # the plastic number
    assert found.shifts[0]["traits"]["a"]["y"] == pytest.approx(2 / 27**0.5, abs=1e-3)


def _specialist(focal, n, x, p):
    """The parasite can live only on hosts of a size near two, towards which they evolve."""
    size, hosts = mean_trait(n["host"], x["host"]["size"]), n["host"].sum()
    suited = jnp.exp(-((size - 2) ** 2) - (focal["worm"]["gut"] - 1) ** 2)
    host = 1 - hosts - n["worm"].sum() - 0.1 * (focal["host"]["size"] - 2) ** 2
    return {"host": host, "worm": p["reach"] * suited * hosts - 1}


def test_a_viable_start_is_sought_after_the_others_have_evolved():
    species = {
        "host": ed.Species(1.0, {"size": ed.Real(0.0)}),
        "worm": ed.Species(0.1, {"gut": ed.Real(4.0)}),
    }
    model = ed.Model(species, {"reach": 2.0}, fitness=_specialist, time="continuous")
    with pytest.warns(ed.EvodynWarning, match="do not persist at the start"):
        found = ed.find_ess(model)
    assert [found.traits["host"]["size"], found.traits["worm"]["gut"]] == pytest.approx([2, 1])
    assert ed.find_ess(model, params={"reach": 0.9}, throw=False).status == "extinct"
    assert ed.find_ess(model, start={"worm.gut": 4.0}, throw=False).status == "extinct"


def test_a_viable_start_is_sought_in_seasons():
    def growth(y, n, x, p):
        return jnp.exp(0.5 - (y - 5 - 0.5 * (-1) ** p["t"].astype(int)) ** 2 - n.sum())

    with pytest.warns(ed.EvodynWarning, match="do not persist at the start"):
        found = ed.find_ess(one_species(growth, ed.Real(2.0), period=2))
    assert found.traits["a"]["y"] == pytest.approx(5)


def test_rounding_error_keeps_no_predator_alive():
    """Alone there are 3 prey, and a rare predator then multiplies by 3 a."""

    def dynamics(n, x, p):
        caught = n["prey"] * (1 - jnp.exp(-p["a"] * n["predator"]))
        return {"prey": 4 * (n["prey"] - caught) / (1 + n["prey"]), "predator": caught}

    model = ed.Model({"prey": ed.Species(1.0), "predator": ed.Species(1.0)}, {"a": 0.2}, dynamics)
    found = [
        ed.equilibrium(model, params={"a": a}, throw=False) for a in np.arange(0.1, 0.33, 0.004)
    ]
    assert {one.status for one in found} == {"extinct"}


def test_an_empty_share_limits_nothing():
    """Only the time spent in the second patch is crowded, and none is spent there."""
    model = one_species(
        lambda y, n, x, p: 2 / (1 + y[1] * n.sum()), ed.Simplex([1.0, 0.0], variance=0)
    )
    for verb in (ed.equilibrium, ed.attractor, ed.simulate):
        assert verb(model, throw=False).status == "diverged"


@pytest.mark.parametrize("period", [None, 3])
def test_a_stage_that_is_never_reached_changes_no_gradient(period):
    def growth(y, n, x, p):
        return jnp.diag(jnp.array([8 * y * (1 - y), 5.0])) / (1 + n.sum(axis=0))

    model = one_species(growth, ed.Interval(0.3, 0, 1), density=[1.0, 0.0], period=period)
    found = ed.selection_gradient(model)
    assert found.value["a"]["y"] == pytest.approx(1 / 0.3 - 1 / 0.7)
    assert found.ecologically_stable
    assert ed.lande(model, 2000).final_traits["a"]["y"] == pytest.approx(0.5)


def test_a_search_comes_back_from_an_empty_share():
    """A long step empties the wasps' share of a poor patch. Schreiber et al. (2000), eqs 5, 6."""
    lam = 1 + 1e-8 * np.array(
        [198924, 424712, 49473324, 1045171, 96958189, 4605600, 5849429, 3727666, 7040405, 10933467]
    )
    theta = np.array([1e-4] + [1.0] * 9)
    model = ed.catalog.load("patch-choice").replace(
        params={"lam": lam, "theta": theta, "a": np.ones(10)}
    )
    found = ed.find_ess(model, on="equilibrium")
    hosts = np.log(lam) / (theta * (1 - 1 / lam))
    assert found.traits["host"]["alpha"][0] == pytest.approx(hosts / hosts.sum())
    assert found.traits["parasitoid"]["beta"][0] == pytest.approx(np.log(lam) / np.log(lam).sum())
    assert not found.shifts
