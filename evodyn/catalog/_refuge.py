"""Hochberg and Holt (1995)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import evodyn as ed

from ._parasitism import parasitism

_ECOLOGY = {"lam": 10, "eta": 10, "K": 1e7, "c": 1, "a": 1, "k": 0.9}
_RANGES = dict.fromkeys(("eta", "K", "c", "a"), "(0, inf)") | {"lam": "(1, inf)", "k": "(0, inf]"}
_ABOUT = """\
Source: Hochberg and Holt (1995), Evolutionary Ecology 9: 633-661.

lam   host growth factor, free of costs
eta   most hosts that a parasitoid can attack, free of costs
K     host carrying capacity
c     female parasitoids emerging from a parasitised host
a     searching efficiency
k     clumping of attacks
"""


def _growth(n: dict, p: dict, exposed: Array, lam: Array, eta: Array) -> dict:
    """Apply eqs. 1 to 4, per head. `exposed` is the share of hosts outside the refuge."""
    hosts = jnp.sum(n["host"])
    survival = 1 / (1 + hosts * ((p["lam"] - 1) / p["K"]))
    available = hosts * survival * exposed
    search = p["a"] * eta / (eta + p["a"] * available)
    escape, killed = parasitism(search * jnp.sum(n["parasitoid"]), p["k"])
    return {
        "host": lam * survival * (1 - exposed + exposed * escape),
        "parasitoid": p["c"] * available * search * killed,
    }


def _exposed(defence: Array, attack: Array, p: dict) -> Array:
    return jnp.exp(-p["s"] * jnp.where(defence > attack, defence - attack, 0.0) ** 2)


def _means(n: dict, x: dict) -> tuple[Array, Array]:
    def mean(density: Array, trait: Array) -> Array:
        return trait[0] if len(trait) == 1 else jnp.sum(density * trait) / jnp.sum(density)

    return mean(n["host"], x["host"]["n"]), mean(n["parasitoid"], x["parasitoid"]["p"])


def _fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
    # Eq. 8 differentiates mean fitness, so the focal trait stands wherever its mean does.
    def growth(defence: Array, attack: Array) -> dict:
        lam = jnp.maximum(p["lam"] - p["cost_host"] * defence, 0.0)
        eta = jnp.maximum(p["eta"] - p["cost_parasitoid"] * attack, 1e-100)
        return _growth(n, p, _exposed(defence, attack, p), lam, eta)

    defence, attack = _means(n, x)
    return {
        "host": growth(focal["host"]["n"], attack)["host"],
        "parasitoid": growth(defence, focal["parasitoid"]["p"])["parasitoid"],
    }


MODELS = {
    "refuge": ed.Model(
        name="refuge",
        species={
            "host": ed.Species(
                lambda p: p["K"],
                {"n": ed.Interval(1.0, 0, lambda p: p["n_max"], lambda p: p["v_host"])},
            ),
            "parasitoid": ed.Species(
                1.1e-6,
                {"p": ed.Interval(0.0, 0, lambda p: p["p_max"], lambda p: p["v_parasitoid"])},
            ),
        },
        params=_ECOLOGY
        | {"s": 1, "cost_host": 1, "cost_parasitoid": 1, "v_host": 0.01, "v_parasitoid": 0.01}
        | {"n_max": np.inf, "p_max": np.inf},
        fitness=_fitness,
        constraints={"parasitoid": lambda own, x, p: x["host"]["n"].max() - own["parasitoid"]["p"]},
        observables={"refuge": lambda n, x, p: 1 - _exposed(*_means(n, x), p)},
        extinction=1e-6,
        ranges=_RANGES
        | dict.fromkeys(("s", "cost_host", "cost_parasitoid", "v_host", "v_parasitoid"), "[0, inf)")
        | dict.fromkeys(("n_max", "p_max"), "[0, inf]"),
        description=f"""\
The refuge grows with the lead of a costly host character (n) over the parasitoid's (p).
{_ABOUT}s     steepness of the refuge in n - p
cost_host, cost_parasitoid   loss of lam and of eta for each unit of character
v_host, v_parasitoid         genetic variances; zero holds a character constant
n_max, p_max                 caps on the characters
""",
    ),
    "refuge-ecological": ed.Model(
        name="refuge-ecological",
        species={"host": ed.Species(lambda p: p["K"]), "parasitoid": ed.Species(1.1e-6)},
        params=_ECOLOGY | {"refuge": 0},
        fitness=lambda focal, n, x, p: _growth(n, p, 1 - p["refuge"], p["lam"], p["eta"]),
        extinction=1e-6,
        ranges=_RANGES | {"refuge": "[0, 1]"},
        description=f"A fixed share of the hosts (refuge) is safe from the parasitoid.\n{_ABOUT}",
    ),
}
