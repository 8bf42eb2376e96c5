"""Schreiber, Fox and Getz (2000)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import evodyn as ed

from ._parasitism import parasitism, patch_count

PATCH_RANGES = {"lam": "(1, inf)", "theta": "(0, inf)", "a": "(0, inf)", "k": "(0, inf]"}
PATCH_PARAMETERS = """\
Each of these is one value for each patch, or one for all.
lam    host growth factor
theta  female parasitoids emerging from a parasitised host
a      searching efficiency
k      clumping of attacks; inf is Poisson
"""


def uniform(p: dict) -> np.ndarray:
    count = patch_count(p, tuple(name for name in p if name in (*PATCH_RANGES, "psi")))
    return np.full(count, 1 / count)


def patch_yields(n: dict, x: dict, p: dict) -> tuple[Array, Array]:
    """Give a host's offspring in each patch, and the hosts that a parasitoid kills there."""
    hosts = jnp.sum(n["host"][:, None] * x["host"]["alpha"], axis=0)
    searchers = jnp.sum(n["parasitoid"][:, None] * x["parasitoid"]["beta"], axis=0)
    escape, killed = parasitism(p["a"] * searchers, p["k"])
    return p["lam"] * escape, p["a"] * hosts * killed


def _fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
    offspring, kills = patch_yields(n, x, p)
    return {
        "host": jnp.sum(focal["host"]["alpha"] * offspring),
        "parasitoid": jnp.sum(focal["parasitoid"]["beta"] * p["theta"] * kills),
    }


MODELS = {
    "patch-choice": ed.Model(
        name="patch-choice",
        species={
            "host": ed.Species(10.0, {"alpha": ed.Simplex(uniform)}),
            "parasitoid": ed.Species(1.0, {"beta": ed.Simplex(uniform)}),
        },
        params={"lam": [3, 1.2], "theta": [1, 0.1], "a": 1, "k": np.inf},
        fitness=_fitness,
        ranges=PATCH_RANGES,
        description=f"""\
Hosts spread their eggs over patches (alpha), and parasitoids their searching (beta).
Source: Schreiber, Fox and Getz (2000), American Naturalist 155: 637-648.

{PATCH_PARAMETERS}""",
    )
}
