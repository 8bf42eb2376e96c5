"""Random models with known answers, each stated in a way that should change nothing.

    python tests/families.py FIRST LAST

runs the seeds in that range and counts the outcomes. A seed picks a family, its parameters, the
units of time, density and trait, a monotone scale for the trait, the names and order of the
species, and whether the model is stated as `dynamics` or as `fitness`.
"""

import collections
import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evodyn as ed

SEEDS_PER_STATEMENT = 25  # these share one compiled model


class Family(NamedTuple):
    """`growth(y, R, n, x, p)` is that of a mutant among residents n with traits x."""

    growth: Callable
    supply: Callable | None  # dR/dt per head of R, or with `inflow` as it is
    draw: Callable  # gives the parameters, the ESS, its kind and the residents' total density
    continuous: bool = True
    inflow: bool = False
    stages: int = 0


def _draw_competition(rng):
    best, niche = rng.uniform(0.5, 2), rng.uniform(0.5, 1.5)
    sigma = niche * rng.choice([rng.uniform(0.3, 0.9), rng.uniform(1.1, 3)])
    return {"best": best, "niche": niche, "sigma": sigma}, best, sigma > niche, 1.0


def _competition(y, _, n, x, p):
    overlap = jnp.exp(-((y - x) ** 2) / (2 * p["sigma"] ** 2))
    return 1 - overlap @ n * jnp.exp((y - p["best"]) ** 2 / (2 * p["niche"] ** 2))


def _uptake(y, r, p):
    return y * r / (p["K"] * jnp.exp(y / p["cost"]) + r)


def _draw_chemostat(rng):
    p = {
        "K": 10 ** rng.uniform(-4, -2.5),
        "cost": rng.uniform(0.5, 1.5),
        "D": rng.uniform(0.05, 0.2),
    }
    best = p["D"] + p["cost"]
    return p, best, True, 1 - p["D"] * p["K"] * np.exp(best / p["cost"]) / p["cost"]


def _infection(y, s, p):
    return p["b"] * y ** p["k"] * s - p["loss"] - y


def _draw_epidemic(rng, closed=False):
    p = {"b": rng.uniform(8, 30), "k": rng.uniform(0.35, 0.65), "loss": rng.uniform(0.7, 1.3)}
    best, p["mu"] = p["k"] * p["loss"] / (1 - p["k"]), 10 ** rng.uniform(-4, -1)
    s = (p["loss"] + best) / (p["b"] * best ** p["k"])
    return p, best, True, 1.1 - s if closed else p["mu"] * (1 - s) / (p["loss"] + best)


def _draw_matrix(rng):
    p = {"best": rng.uniform(0.5, 2), "s": rng.uniform(0.3, 0.8), "f": rng.uniform(50, 80)}
    recruits = p["f"] * p["best"] / np.e * p["s"] ** 2 / (1 - p["s"])
    return p, p["best"], True, recruits - 1


def _matrix(y, _, n, x, p):
    births = p["f"] * y * jnp.exp(-y / p["best"]) / (1 + n.sum())
    return jnp.array([[0, 0, births], [p["s"], 0, 0], [0, p["s"], p["s"]]])


def _draw_liebig(rng):
    p = {"a": rng.uniform(2, 9), "b": rng.uniform(2, 9), "D": rng.uniform(0.05, 0.2)}
    best = 8 * p["b"] / (p["a"] * 4 + p["b"])
    return p, best, True, 1 - p["D"] / (p["a"] * best)


def _least(y, r, p):
    return r * jnp.minimum(p["a"] * y, p["b"] * (8 - y) / 4)


def _draw_predation(rng):
    p = {"best": rng.uniform(0.5, 2), "a": rng.uniform(5, 20), "m": rng.uniform(0.02, 0.2)}
    attack = p["a"] * p["best"] / np.e
    return p, p["best"], True, (1 - p["m"] / attack) / attack


def _attack(y, p):
    return p["a"] * y * jnp.exp(-y / p["best"])


FAMILIES = {
    "competition": Family(_competition, None, _draw_competition),
    "predation": Family(
        lambda y, r, n, x, p: _attack(y, p) * r - p["m"],
        lambda r, n, x, p: 1 - r - _attack(x, p) @ n,
        _draw_predation,
    ),
    "chemostat": Family(
        lambda y, r, n, x, p: _uptake(y, r, p) - p["D"],
        lambda r, n, x, p: p["D"] * (1 - r) - _uptake(x, r, p) @ n,
        _draw_chemostat,
        inflow=True,
    ),
    "liebig": Family(
        lambda y, r, n, x, p: _least(y, r, p) - p["D"],
        lambda r, n, x, p: p["D"] * (1 - r) - _least(x, r, p) @ n,
        _draw_liebig,
        inflow=True,
    ),
    "epidemic": Family(
        lambda y, s, n, x, p: _infection(y, s, p),
        lambda s, n, x, p: p["mu"] * (1 - s) - p["b"] * s * x ** p["k"] @ n,
        _draw_epidemic,
        inflow=True,
    ),
    "closed epidemic": Family(
        lambda y, s, n, x, p: _infection(y, s, p),
        lambda s, n, x, p: -_infection(x, s, p) @ n,
        functools.partial(_draw_epidemic, closed=True),
        inflow=True,
    ),
    "matrix": Family(_matrix, None, _draw_matrix, continuous=False, stages=3),
}
# To the family's own trait, which lies between 0 and 8, and back.
SCALES = {
    "linear": (lambda z: z, lambda y: y, 0, 8),
    "log": (jnp.exp, np.log, -np.inf, np.log(8)),
    "square": (lambda z: z**2, np.sqrt, 0, 8**0.5),
    "falling logit": (
        lambda z: 8 * jax.nn.sigmoid(-z),
        lambda y: np.log(8 / y - 1),
        -np.inf,
        np.inf,
    ),
}


@functools.cache
def stated(family_name, scale, form, name, first):
    family, (to_own, _, low, high) = FAMILIES[family_name], SCALES[scale]

    def own_units(n, x, p):
        resource = n["m"][0] / p["R_unit"] if family.supply else None
        return resource, n[name] / p["n_unit"], to_own(x[name]["y"] / p["y_unit"]), p

    def fitness(focal, n, x, p):
        state, rate = own_units(n, x, p), p["t_unit"] if family.continuous else 1
        found = {name: rate * family.growth(to_own(focal[name]["y"] / p["y_unit"]), *state)}
        if family.supply:
            found["m"] = rate * family.supply(*state) / (state[0] if family.inflow else 1)
        return found

    def dynamics(n, x, p):
        growth = jax.vmap(lambda y: fitness({name: {"y": y}}, n, x, p))(x[name]["y"])
        own = (
            jnp.einsum("mij,mj->mi", growth[name], n[name])
            if family.stages
            else growth[name] * n[name]
        )
        return {name: own} | ({"m": growth["m"][:1] * n["m"]} if family.supply else {})

    bounds = [lambda p, end=end: end * p["y_unit"] for end in (low, high)]
    trait = ed.Interval(
        lambda p: p["start"] * p["y_unit"], *bounds, lambda p: 0.01 * p["y_unit"] ** 2
    )
    shape = np.ones(family.stages or ())
    species = [(name, ed.Species(lambda p: 0.1 * p["n_unit"] * shape, {"y": trait}))]
    species += [("m", ed.Species(lambda p: p["R_unit"]))] if family.supply else []
    params = family.draw(np.random.default_rng(0))[0] | {"start": 1}
    return ed.Model(
        dict(species if first else species[::-1]),
        params | dict.fromkeys(["t_unit", "n_unit", "R_unit", "y_unit"], 1),
        time="continuous" if family.continuous else "discrete",
        **{form: {"fitness": fitness, "dynamics": dynamics}[form]},
    )


def outcome(seed):
    """The family, and "right" or what went wrong."""
    group = seed // SEEDS_PER_STATEMENT
    rng, family = np.random.default_rng([group, 0]), list(FAMILIES)[group % len(FAMILIES)]
    choices = SCALES, ["dynamics", "fitness"], ["a", "z"], [True, False]
    scale, form, name, first = (list(options)[rng.integers(len(options))] for options in choices)
    rng, (to_own, to_stated, *_) = np.random.default_rng([seed, 1]), SCALES[scale]
    params, best, resists, density = FAMILIES[family].draw(rng)
    decades = {"t_unit": 7, "n_unit": 9, "R_unit": 9, "y_unit": 6}
    units = {key: 10 ** rng.uniform(-most, most) for key, most in decades.items()}
    params |= units | {"start": to_stated(min(best * rng.uniform(0.5, 2), 7))}
    with warnings.catch_warnings(action="error", category=ed.EvodynWarning):
        try:
            found = ed.find_ess(stated(family, scale, form, name, first), params=params)
        except (ed.NoAnswer, ed.InputError, ed.EvodynWarning) as error:
            return family, f"no answer: {str(error)[:40]}"
    values = [
        to_own(found.traits[name]["y"][0] / units["y_unit"]),
        found.densities[name].sum() / units["n_unit"],
    ]
    if not np.allclose(values, [best, density], rtol=1e-7, atol=0):
        return family, "wrong value"
    verdicts = found.kind, found.uninvadable, bool(found.ecologically_stable)
    expected = ("css", "strict", True) if resists else ("branching", "no", True)
    return family, "right" if verdicts == expected else f"wrong verdict: {verdicts}"


if __name__ == "__main__":
    seeds = collections.defaultdict(list)
    for seed in range(*map(int, sys.argv[1:])):
        seeds[outcome(seed)].append(seed)
    for (family, result), found in sorted(seeds.items()):
        print(f"{len(found):6} {family}: {result}", *[found[:6]] * (result != "right"))
