"""Errors of the finite methods that would add up, or pass unnoticed."""

import jax.numpy as jnp
import numpy as np
import pytest
from zoo import one_species

import evodyn as ed


def test_leaps_keep_a_balanced_population_through_the_seasons():
    def births(focal, n, x, p):
        return {"a": 3 + 3 * jnp.cos(2 * jnp.pi * p["t"])}

    model = one_species(
        lambda y, n, x, p: 3 * jnp.cos(2 * jnp.pi * p["t"]),
        ed.Real(0.0, variance=0),
        births=births,
        time="continuous",
        period=1,
    )
    run = ed.individuals(model, 30, size=1e10, mutation_rate=0, mutation_size=0.1)
    assert np.ravel(run.densities["a"])[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore:After time")
@pytest.mark.parametrize(("rate", "status"), [(1e-4, "too_wide"), (0.5, "completed")])
def test_moments_admit_that_rare_large_mutations_break_them(rate, status):
    """Both add the same variance. Only common, small ones keep the distribution normal."""
    model = one_species(lambda y, n, x, p: 3 * jnp.exp(-(y**2) / 10) / (1 + n.sum()), ed.Real(0.0))
    assert (
        ed.moments(model, 5000, mutation_rate=rate, mutation_size=(1e-5 / rate) ** 0.5).status
        == status
    )
