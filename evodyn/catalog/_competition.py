"""Lotka-Volterra competition with a Gaussian kernel."""

import jax.numpy as jnp

import evodyn as ed


def _fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
    own = focal["competitor"]["x"]
    overlap = jnp.exp(-((own - x["competitor"]["x"]) ** 2) / (2 * p["sigma"] ** 2))
    return {"competitor": 1 - own**2 - jnp.sum(overlap * n["competitor"])}


MODELS = {
    "competition": ed.Model(
        name="competition",
        species={"competitor": ed.Species(0.5, {"x": ed.Real(0.3)})},
        params={"sigma": 0.5},
        fitness=_fitness,
        time="continuous",
        ranges={"sigma": "(0, inf)"},
        description="""\
Growth is best at x = 0, and similar morphs compete most.
Source: the documentation of EcoEvo, by C. A. Klausmeier.

sigma  width of the competition kernel
""",
    )
}
