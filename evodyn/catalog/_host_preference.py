"""Abrams and Kawecki (1999)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import evodyn as ed

_HOSTS = ("host1", "host2")


def _rates(p: dict) -> tuple[Array, Array]:
    second = 2 * p["r"] / (1 + p["r_ratio"])
    return p["r_ratio"] * second, second


def _growth(n: dict, p: dict, own: Array, pressure: tuple[Array, Array]) -> dict:
    """Apply eqs. 1a and 2 to a parasitoid with preference `own`, where hosts suffer `pressure`."""
    hosts = [jnp.sum(n[name]) for name in _HOSTS]
    kills = [host * ed.exprel(-u) for host, u in zip(hosts, pressure, strict=True)]
    return {
        name: jnp.exp(r * (1 - host) - u)
        for name, host, r, u in zip(_HOSTS, hosts, _rates(p), pressure, strict=True)
    } | {"parasitoid": p["A"] * (own * kills[0] + (1 - own) * kills[1])}


def _preference(x: Array, p: dict) -> Array:
    return jax.nn.sigmoid(p["gamma"] * x)


def _evolving(focal: dict, n: dict, x: dict, p: dict) -> dict:
    z, attacks = _preference(x["parasitoid"]["x"], p), p["A"] * n["parasitoid"]
    pressure = jnp.sum(attacks * z), jnp.sum(attacks * (1 - z))
    return _growth(n, p, _preference(focal["parasitoid"]["x"], p), pressure)


def _attacks_per_kill(u: Array) -> Array:
    """Compute 1 / exprel(-u) with few divisions, since a generation needs it some ten times."""
    series = 1 + u / 2 + u**2 * (1 / 12 - u**2 * (1 / 720 - u**2 / 30240))
    return jnp.where(u < 0.03, series, u / jnp.where(u < 0.03, 1.0, 1 - jnp.exp(-u)))


def _choice_once(first: Array, second: Array, attacks: Array) -> Array:
    """Find the preference at which both hosts yield alike over the season (eq. 4)."""
    alone = _attacks_per_kill(attacks)
    all_first, all_second = first >= second * alone, second >= first * alone
    # A corner gets an equation that is solved already, so that it holds up no batch.
    corner = all_first | all_second
    share = jnp.where(corner, 0.5, first / (first + second))
    attacks = jnp.where(corner, 1.0, attacks)

    def advantage(z: Array) -> Array:
        # In reciprocals the equation is nearly linear in z, so Newton needs few steps.
        return share * _attacks_per_kill(attacks * (1 - z)) - (1 - share) * _attacks_per_kill(
            attacks * z
        )

    guess = jnp.where(corner, 0.5, (share * (alone + 1) - 1) / (alone - 1))
    z = ed.falling_root(advantage, 0, 1, guess, tolerance=1e-15)
    return jnp.where(all_first, jnp.where(all_second, 0.5, 1.0), jnp.where(all_second, 0.0, z))


def _choice_throughout(first: Array, second: Array, attacks: Array) -> Array:
    """Attack the commoner host until the two are level, and then both alike (eq. 5)."""
    return jnp.clip(0.5 + 0.5 * jnp.log(first / second) / attacks, 0, 1)


def _start(p: dict) -> tuple[Array, Array, Array]:
    """Give the equilibrium at which both hosts pay alike, with host 1 raised by 1%.

    There is none if A <= 1. The hosts then start at 1.01 and 1, and the parasitoid at 0.01.
    """
    exists = p["A"] > 1
    attack = jnp.where(exists, p["A"], 2.0)

    def pressure(r: Array) -> Array:
        return ed.falling_root(lambda u: attack * (1 - u / r) * ed.exprel(-u) - 1, 0, r)

    first, second = _rates(p)
    u, v = exists * jax.vmap(pressure)(jnp.stack([first, second]))
    return 1.01 * (1 - u / first), 1 - v / second, jnp.where(exists, (u + v) / attack, 0.01)


def _model(name: str, about: str, fitness: Any, traits: Any, params: dict, z: Any) -> ed.Model:
    return ed.Model(
        name=name,
        species={
            "host1": ed.Species(lambda p: _start(p)[0]),
            "host2": ed.Species(lambda p: _start(p)[1]),
            "parasitoid": ed.Species(lambda p: _start(p)[2], traits),
        },
        params={"A": 4, "r": 0.8, "r_ratio": 1, **params},
        fitness=fitness,
        observables={"host_difference": lambda n, x, p: jnp.abs(n["host1"] - n["host2"]), "z": z},
        extinction=1e-16,
        ranges=dict.fromkeys(("A", "r", "r_ratio"), "(0, inf)") | dict.fromkeys(params, "[0, inf)"),
        description=f"""\
{about}
Source: Abrams and Kawecki (1999), "Adaptive host preference and the dynamics of host-parasitoid
interactions", Theoretical Population Biology.

A        total attack rate; a share z of it falls on host 1
r        mean of the two hosts' growth rates
r_ratio  growth rate of host 1 over that of host 2
"""
        + "gamma    z = logistic(gamma x)\nv        genetic variance of x\n" * bool(params),
    )


def _ideal_free(name: str, about: str, choice: Callable[[Array, Array, Array], Array]) -> ed.Model:
    def preference(n: dict, x: dict, p: dict) -> Array:
        return choice(jnp.sum(n["host1"]), jnp.sum(n["host2"]), p["A"] * jnp.sum(n["parasitoid"]))

    def fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
        z, attacks = preference(n, x, p), p["A"] * jnp.sum(n["parasitoid"])
        return _growth(n, p, z, (attacks * z, attacks * (1 - z)))

    return _model(name, about, fitness, {}, {}, preference)


MODELS = {
    "host-preference": _model(
        "host-preference",
        "A parasitoid's preference between two Ricker hosts is a quantitative trait (x).",
        _evolving,
        {"x": ed.Real(0.0, lambda p: p["v"])},
        {"gamma": 5, "v": 0.05},
        lambda n, x, p: _preference(x["parasitoid"]["x"], p),
    ),
    "host-preference-ideal-free-1": _ideal_free(
        "host-preference-ideal-free-1",
        "A parasitoid picks the best preference between two Ricker hosts once in each season.",
        _choice_once,
    ),
    "host-preference-ideal-free-2": _ideal_free(
        "host-preference-ideal-free-2",
        "A parasitoid always attacks whichever of two Ricker hosts is commoner.",
        _choice_throughout,
    ),
}
