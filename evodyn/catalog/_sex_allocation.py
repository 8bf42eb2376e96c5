"""Schreiber, Fox and Getz, on sex allocation; and a variant that is not in their paper."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import evodyn as ed

from ._patch_choice import PATCH_PARAMETERS, PATCH_RANGES, patch_yields, uniform

Brood = Callable[[Array, Array], tuple[Array, Array]]
Scoring = Callable[[Brood, Array, Array, Array, Array], Array]


def _as_published(brood: Brood, beta: Array, q: Array, mean_beta: Array, mean_q: Array) -> Array:
    """Score searching by daughters (I_Q), and sex allocation by both sexes (Phi)."""
    daughters, sons = brood(mean_beta, mean_q)
    own_daughters, own_sons = brood(mean_beta, q)
    return brood(beta, mean_q)[0] * (own_daughters / daughters + own_sons / sons) / 2


def _two_sex(brood: Brood, beta: Array, q: Array, mean_beta: Array, mean_q: Array) -> Array:
    """Count half of a female's daughters, and half of those that her sons mate with."""
    daughters, sons = brood(mean_beta, mean_q)
    own_daughters, own_sons = brood(beta, q)
    return (own_daughters + own_sons * daughters / sons) / 2


def _model(name: str, scoring: Scoring, note: str) -> ed.Model:
    def fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
        offspring, kills = patch_yields(n, x, p)

        def brood(beta: Array, q: Array) -> tuple[Array, Array]:
            return jnp.sum(beta * kills * p["theta"] * q), jnp.sum(
                beta * kills * p["psi"] * (1 - q)
            )

        searching = n["parasitoid"][:, None] / jnp.sum(n["parasitoid"]) * x["parasitoid"]["beta"]
        # A patch that nobody searches still needs a sex ratio, for a mutant that goes there.
        weight = searching + 1e-30 * n["parasitoid"][:, None] / jnp.sum(n["parasitoid"])
        mean_q = jnp.sum(weight * x["parasitoid"]["q"], axis=0) / jnp.sum(weight, axis=0)
        own = focal["parasitoid"]
        return {
            "host": jnp.sum(focal["host"]["alpha"] * offspring),
            "parasitoid": scoring(brood, own["beta"], own["q"], searching.sum(axis=0), mean_q),
        }

    q = ed.Interval(lambda p: np.full(len(uniform(p)), 0.5), 0, 1)
    return ed.Model(
        name=name,
        species={
            "host": ed.Species(100.0, {"alpha": ed.Simplex(uniform)}),
            "parasitoid": ed.Species(10.0, {"beta": ed.Simplex(uniform), "q": q}),
        },
        params={"lam": [2, 1.2], "theta": [1, 0.2], "psi": [1, 0.8], "a": 0.1, "k": np.inf},
        fitness=fitness,
        ranges=PATCH_RANGES | {"psi": "(0, inf)"},
        description=f"""\
Patch choice (alpha, beta), and the share of female eggs that a parasitoid lays in each patch (q).
{note}
Source: Schreiber, Fox and Getz, "Parasitoid sex allocation affects co-evolution of patch
selection and stability in host-parasitoid systems".

{PATCH_PARAMETERS}psi    male parasitoids emerging from a parasitised host
""",
    )


MODELS = {
    name: _model(name, scoring, note)
    for name, scoring, note in [
        ("sex-allocation", _as_published, "As published, searching is scored by daughters alone."),
        ("sex-allocation-two-sex", _two_sex, "Unlike the paper, both are scored by both sexes."),
    ]
}
