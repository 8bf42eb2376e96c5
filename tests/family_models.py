"""Families of models whose singular strategies are known in closed form.

Every trait lies between 0 and 8. The species "a" evolves, and may have company.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    """`growth(y, n, x, p)` gives each species' growth, for mutants y among residents n with x."""

    regime: str
    growth: Callable
    draw: Callable  # the parameters. The answer is differentiated by the first.
    answer: Callable  # the traits of all species, from the parameters
    traits: tuple = (("a", 1),)  # how many each species has
    stages: int = 0  # of "a"
    continuous: bool = True
    density: Callable | None = None  # of "a", at the answer
    resists: Callable = lambda p: True
    bears_noise: bool = False  # whether noise on all morphs alike leaves the answer as it is
    noise: Callable | None = None
    seasonal: bool = False  # then the parameter "period" is in the family's own time
    accuracy: float = 1e-7


def uniform(**ranges):
    """Draw each parameter from its range, or from its logarithm's if the range is a list."""

    def draw(rng):
        return {
            name: np.exp(rng.uniform(*np.log(v))) if isinstance(v, list) else rng.uniform(*v)
            for name, v in ranges.items()
        }

    return draw


def best(p):
    return [p["best"]]


def mean(n, x, name):
    return n[name] @ x[name][:, 0] / n[name].sum()


def _draw_competition(rng):
    p = uniform(best=(1.5, 2.5), niche=(0.3, 0.7))(rng)
    return p | {"sigma": p["niche"] * rng.choice([rng.uniform(0.5, 0.9), rng.uniform(1.1, 3)])}


def _competition(y, n, x, p):
    overlap = jnp.exp(-((y["a"] - x["a"]) ** 2).sum(1) / (2 * p["sigma"] ** 2))
    scarcity = jnp.exp(((y["a"] - p["best"]) ** 2).sum() / (2 * p["niche"] ** 2))
    return {"a": 1 - overlap @ n["a"] * scarcity}


def pair_after_branching(p):
    """Two equally common morphs, each of which feels no selection."""
    half = p["sigma"] * np.sqrt(np.log(2 * (p["niche"] / p["sigma"]) ** 2 - 1) / 2)
    return p["best"] + np.array([-half, half])


def consumer(uptake, supply, loss):
    """A consumer of one resource, "m", whose uptake per head is `uptake(y, resource, p)`."""

    def growth(y, n, x, p):
        r = n["m"][0]
        eaten = jax.vmap(lambda y: uptake(y, r, p))(x["a"][:, 0]) @ n["a"]
        own = uptake(y["a"][0], r, p) - loss(y["a"][0], p)
        return {"a": own, "m": (supply(r, p, n["a"] @ loss(x["a"][:, 0], p)) - eaten) / r}

    return growth


def _attack(y, p):
    return p["a"] * y * jnp.exp(-y / p["best"])


def _washout(y, p):
    return p["D"] + 0 * y


def _inflow(r, p, _):
    return p["D"] * (1 - r)


def _epidemic(supply):
    return consumer(lambda y, s, p: p["b"] * y ** p["k"] * s, supply, lambda y, p: p["loss"] + y)


def _virulence(p):
    return [p["k"] * p["loss"] / (1 - p["k"])]


def _susceptible(p):
    (y,) = _virulence(p)
    return (p["loss"] + y) / (p["b"] * y ** p["k"])


def _sorted_least(y, r, p):
    return r * jnp.sort(jnp.array([p["a"] * y, p["b"] * (8 - y) / 4, 40 + 0 * y]))[0]


def _corner(p):
    return [8 * p["b"] / (p["a"] * 4 + p["b"])]


def _leslie(y, p, crowding=1.0):
    births = p["f"] * y * jnp.exp(-y / p["best"]) / crowding
    return jnp.array([[0, 0, births], [p["s"], 0, 0], [0, p["s"], p["s"]]])


def _own_eigenvalue(y, n, x, p):
    return {"a": jnp.abs(jnp.linalg.eigvals(_leslie(y["a"][0], p))).max() / (1 + n["a"].sum())}


def _by_bisection(y, n, x, p):
    """The best size is the root of size^3 + size = best^3 + best, and adds to no fitness."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        low = middle**3 + middle < p["best"] ** 3 + p["best"]
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    root = jax.lax.fori_loop(0, 60, halve, (0.0, 8.0))[0]
    return {"a": 1 - n["a"].sum() - 0.1 * (y["a"][0] - root) ** 2}


def _coevolution(y, n, x, p):
    prey, predators = n["a"].sum(), n["m"].sum()
    mine = y["a"][0] - p["best"] - p["c"] * (mean(n, x, "m") - 2)
    theirs = y["m"][0] - 2 - p["d"] * (mean(n, x, "a") - 2)
    return {"a": 1 - prey - predators - 0.1 * mine**2, "m": prey - 0.3 - 0.1 * theirs**2}


def _co_ess(p):
    prey = 2 + (p["best"] - 2) / (1 - p["c"] * p["d"])
    return [prey, 2 + p["d"] * (prey - 2)]


def _excluding(y, n, x, p):
    own, rival = n["a"].sum(), n["m"].sum()
    suited = 2 - (y["a"][0] - p["best"] - 0.1 * rival) ** 2 / p["best"] ** 2
    return {"a": suited - own - 0.3 * rival, "m": 1 - rival - p["a"] * own}


def _season(p):
    return jnp.sin(2 * jnp.pi * p["t"] / p["period"] + 1)


def _tracking(y, n, x, p):
    miss = y["a"][0] - p["best"] - p["swing"] * _season(p) + p.get("e", 0.0)
    return {"a": jnp.exp(0.5 * (1 - n["a"].sum()) - 0.02 * miss**2)}


def _draw_tracking(rng):
    p = uniform(best=(0.5, 3), swing=(0, 1.5), period=[3, 20_000])(rng)
    return p | {"period": np.round(p["period"])}


def _maturing(y, n, x, p):
    """Seasons and crowding fall on both stages alike, so the ESS maximises the fecundity."""
    births = 6 * y["a"][0] / p["best"] * jnp.exp(-y["a"][0] / p["best"])
    loss = n["a"].sum() + p["swing"] * _season(p)
    return {"a": jnp.array([[-1.0, births], [1.0, -0.2]]) - loss * jnp.eye(2)}


def _diapause(y, n, x, p):
    """Activity pays 1 - t / best, so it should end at that time."""
    day = p["t"] % p["period"]
    return {"a": jnp.where(day < y["a"][0], 1 - day / p["best"], 0.0) + 0.5 - n["a"].sum()}


def _ricker(y, n, x, p):
    """The mean density is r / c on any attractor, and the ESS maximises it."""
    u = y["a"][0] / p["best"]
    rate = p["r"] * (1.5 * u / (0.5 + u))
    return {"a": jnp.exp(p["pace"] * (rate - (2 + u) / 3 * n["a"].sum()) + p.get("e", 0.0))}


def _betting(y, n, x, p):
    share = y["a"][0] / 8
    return {"a": 6 * jnp.where(p["dry"] > 0, share, 1 - share) / (1 + n["a"].sum())}


def _cued(y, n, x, p):
    armed = p["cue"] > y["a"][0]
    return {"a": jnp.where(armed, 3.0, 3 * jnp.exp(p["best"] - p["cue"])) / (1 + n["a"].sum())}


def _normal(key, p):
    return {"e": p["sd"] * jax.random.normal(key)}


_WITH_RESOURCE = ("a", 1), ("m", 0)
_EPIDEMIC = uniform(loss=(0.7, 1.3), b=(8, 30), k=(0.35, 0.65), D=[1e-4, 0.1])
_LESLIE = uniform(best=(0.5, 2), s=(0.3, 0.8), f=(50, 80))
_LIEBIG = uniform(a=(2, 9), b=(2, 9), D=(0.05, 0.2))

FAMILIES = {
    "competition": Family(
        "equilibrium",
        _competition,
        _draw_competition,
        best,
        density=lambda p: 1.0,
        resists=lambda p: p["sigma"] > p["niche"],
    ),
    "three traits": Family(
        "equilibrium",
        _competition,
        _draw_competition,
        lambda p: [p["best"]] * 3,
        traits=(("a", 3),),
        resists=lambda p: p["sigma"] > p["niche"],
    ),
    "predation": Family(
        "equilibrium",
        consumer(lambda y, r, p: _attack(y, p) * r, lambda r, p, _: r * (1 - r), _washout),
        uniform(best=(0.5, 2), a=(5, 20), D=(0.02, 0.2)),
        best,
        _WITH_RESOURCE,
        density=lambda p: (1 - p["D"] / _attack(p["best"], p)) / _attack(p["best"], p),
    ),
    "chemostat": Family(
        "equilibrium",
        consumer(lambda y, r, p: y * r / (p["K"] * jnp.exp(y / p["cost"]) + r), _inflow, _washout),
        uniform(cost=(0.5, 1.5), K=[1e-4, 3e-3], D=(0.05, 0.2)),
        lambda p: [p["D"] + p["cost"]],
        _WITH_RESOURCE,
        density=lambda p: 1 - p["D"] * p["K"] * np.exp(1 + p["D"] / p["cost"]) / p["cost"],
    ),
    "liebig": Family(
        "equilibrium",
        consumer(
            lambda y, r, p: r * jnp.minimum(p["a"] * y, p["b"] * (8 - y) / 4), _inflow, _washout
        ),
        _LIEBIG,
        _corner,
        _WITH_RESOURCE,
        density=lambda p: 1 - p["D"] / (p["a"] * _corner(p)[0]),
    ),
    "liebig by sorting": Family(
        "equilibrium", consumer(_sorted_least, _inflow, _washout), _LIEBIG, _corner, _WITH_RESOURCE
    ),
    "epidemic": Family(
        "equilibrium",
        _epidemic(_inflow),
        _EPIDEMIC,
        _virulence,
        _WITH_RESOURCE,
        density=lambda p: p["D"] * (1 - _susceptible(p)) / (p["loss"] + _virulence(p)[0]),
    ),
    "closed epidemic": Family(
        "equilibrium",
        _epidemic(lambda s, p, recovered: recovered),
        _EPIDEMIC,
        _virulence,
        _WITH_RESOURCE,
        density=lambda p: 1.1 - _susceptible(p),
    ),
    "matrix": Family(
        "equilibrium",
        lambda y, n, x, p: {"a": _leslie(y["a"][0], p, 1 + n["a"].sum())},
        _LESLIE,
        best,
        stages=3,
        continuous=False,
        density=lambda p: p["f"] * p["best"] / np.e * p["s"] ** 2 / (1 - p["s"]) - 1,
        bears_noise=True,
    ),
    "own eigenvalue": Family("equilibrium", _own_eigenvalue, _LESLIE, best, continuous=False),
    "bisection": Family("equilibrium", _by_bisection, uniform(best=(0.5, 2)), best),
    "coevolution": Family(
        "equilibrium",
        _coevolution,
        uniform(best=(1.5, 2.5), c=(-0.7, 0.7), d=(-0.7, 0.7)),
        _co_ess,
        (("a", 1), ("m", 1)),
    ),
    "exclusion": Family(
        "equilibrium", _excluding, uniform(best=(1, 3), a=(0.52, 0.6)), best, _WITH_RESOURCE
    ),
    "seasonal map": Family(
        "seasons",
        _tracking,
        _draw_tracking,
        best,
        continuous=False,
        seasonal=True,
        bears_noise=True,
        accuracy=1e-6,
    ),
    "seasonal stages": Family(
        "seasons",
        _maturing,
        uniform(best=(0.5, 2), swing=(0, 0.5), period=[0.1, 30]),
        best,
        stages=2,
        seasonal=True,
        accuracy=1e-6,
    ),
    "diapause": Family(
        "seasons",
        _diapause,
        uniform(best=(1, 3), period=(8, 12)),
        best,
        seasonal=True,
        accuracy=1e-5,
    ),
    "ricker cycle": Family(
        "cycle",
        _ricker,
        uniform(best=(0.5, 2), r=(2.1, 2.6), pace=(1, 1)),
        best,
        continuous=False,
        accuracy=1e-6,
    ),
    "limit cycle": Family(
        "cycle",
        consumer(
            lambda y, r, p: _attack(y, p) / p["best"] * r / (1 + 3 * r),
            lambda r, p, _: r * (1 - r),
            _washout,
        ),
        uniform(best=(0.5, 2), a=(5, 6), D=(0.22, 0.26)),
        best,
        _WITH_RESOURCE,
        accuracy=1e-5,
    ),
    "ricker chaos": Family(
        "chaos",
        _ricker,
        uniform(best=(0.5, 2), r=(2.75, 3.05), pace=(1, 1)),
        best,
        continuous=False,
        bears_noise=True,
        accuracy=1e-6,
    ),
    "slow in noise": Family(
        "noise",
        _ricker,
        uniform(best=(0.5, 2), r=(1, 2), pace=[1e-3, 1], sd=(0.005, 0.03)),
        best,
        continuous=False,
        noise=_normal,
    ),
    "seasons in noise": Family(
        "noise",
        _tracking,
        lambda rng: _draw_tracking(rng) | {"sd": rng.uniform(0.2, 1)},
        best,
        continuous=False,
        noise=_normal,
        seasonal=True,
    ),
    "betting": Family(
        "noise",
        _betting,
        uniform(chance=[0.01, 0.5]),
        lambda p: [8 * p["chance"]],
        continuous=False,
        noise=lambda key, p: {"dry": 1.0 * (jax.random.uniform(key) < p["chance"])},
    ),
    "threshold on a cue": Family(
        "noise",
        _cued,
        uniform(best=(1.5, 2.5), sd=(0.5, 1)),
        best,
        continuous=False,
        noise=lambda key, p: {"cue": 2 + p["sd"] * jax.random.normal(key)},
    ),
}
