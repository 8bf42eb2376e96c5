"""Models that several tests share, so that each is compiled once. All use the public interface."""

import jax.numpy as jnp

import evodyn as ed


def fish_dynamics(n, x, p):
    size = x["fish"]["size"]
    overlap = jnp.exp(-((size[:, None] - size) ** 2) / (2 * p["sigma"] ** 2))
    return {"fish": n["fish"] * jnp.exp(p["r"] - size**2 - overlap @ n["fish"])}


def fish_fitness(focal, n, x, p):
    size = focal["fish"]["size"]
    overlap = jnp.exp(-((size - x["fish"]["size"]) ** 2) / (2 * p["sigma"] ** 2))
    return {"fish": jnp.exp(p["r"] - size**2 - overlap @ n["fish"])}


def fish_like(**changes):
    stated = {
        "species": {"fish": ed.Species(0.5, {"size": ed.Real(0.3, variance=0.01)})},
        "params": {"sigma": 0.5, "r": 1.0},
        "ranges": {"sigma": "(0, inf)"},
    }
    return ed.Model(**stated | changes)


FISH = fish_like(dynamics=fish_dynamics)


def mean_trait(n, trait):
    return jnp.sum(n * trait) / jnp.sum(n)


def _designed(focal, n, x, p):
    """Selection is chosen freely, and costs the resident `harm` or gives it `boon`."""
    own, mean = focal["bug"]["x"], mean_trait(n["bug"], x["bug"]["x"])
    slope = p["c0"] + p["c1"] * mean + p["c3"] * mean**3
    selection = (own - mean) * slope + p["curvature"] / 2 * (own - mean) ** 2
    crowding = jnp.sum(n["bug"]) * (1 - p["boon"] * mean)
    return {"bug": jnp.exp(p["r"] - p["harm"] * mean - crowding + selection)}


DESIGNED = ed.Model(
    {"bug": ed.Species(0.5, {"x": ed.Real(0.3)})},
    {"r": 1, "c0": 0, "c1": -1, "c3": 0, "curvature": -1, "harm": 0, "boon": 0},
    fitness=_designed,
)


def _ricker(n, x, p):
    """r(x) - c(x) N, and a cost of straying from N^2 / 10 that only fluctuation can reveal."""
    own, total = x["bug"]["x"], jnp.sum(n["bug"])
    r, c = p["R"] * (1 + p["tradeoff"] * own), 1 + p["tradeoff"] * own**2
    return {"bug": n["bug"] * jnp.exp(r - c * total - p["tracking"] * (own - total**2 / 10) ** 2)}


RICKER = ed.Model(
    {"bug": ed.Species(0.5, {"x": ed.Real(0.3)})}, {"R": 1, "tradeoff": 1, "tracking": 0}, _ricker
)


def one_species(growth, trait, params=None, density=1.0, **more):
    """A species "a" with a trait "y", from growth(y, n, x, p) of plain arrays."""

    def fitness(focal, n, x, p):
        return {"a": growth(focal["a"]["y"], n["a"], x["a"]["y"], p)}

    return ed.Model({"a": ed.Species(density, {"y": trait})}, params, fitness=fitness, **more)
