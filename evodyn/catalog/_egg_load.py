"""Van Baalen, on parasitoid egg load."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import evodyn as ed


class Counts(NamedTuple):
    """The values of a Poisson or negative binomial count that are worth summing over.

    They leave out a probability below 1e-14. Where they are too many (a Poisson mean above 15,000)
    only every `stride`-th is used, which changes the gain by less than 1e-7 of itself.
    """

    mean: Array
    spread: Array  # mean / k
    first: Array
    stride: Array
    terms: Array

    @classmethod
    def of(cls, mean: Array, k: Array) -> "Counts":
        spread = mean * (1 / k)
        fixed, tail = jax.lax.stop_gradient((mean, spread))
        reach = 8 * jnp.sqrt(fixed * (1 + tail)) + 10
        first = jnp.floor(jnp.maximum(fixed - reach, 0))
        width = jnp.minimum(fixed, reach) + reach + 35 * tail + 1
        stride = jnp.ceil(width / jnp.where(tail > 0, 200_000, 2000))
        return cls(mean, spread, first, stride, jnp.nan_to_num(jnp.ceil(width / stride), posinf=0))

    def value(self, index: Array) -> Array:
        return self.first + index * self.stride

    def ratio(self, index: Array) -> Array:
        """Give the ratio of the next value's probability to this one's."""
        middle = self.value(index) + (self.stride - 1) / 2
        single = (self.mean + middle * self.spread) / ((middle + 1) * (1 + self.spread))
        return jnp.exp(self.stride * jnp.log(single + 1e-300))


def _tally(hosts: Counts, sums: tuple[Any, ...], up_to: Array) -> tuple[Any, ...]:
    """Carry the running sums of probability and of hosts on to `up_to` hosts."""

    def add(sums: tuple[Any, ...]) -> tuple[Any, ...]:
        index, weight, mass, met = sums
        met = met + weight * hosts.value(index)
        return index + 1, weight * hosts.ratio(index), mass + weight, met

    return jax.lax.while_loop(
        lambda s: (s[0] < hosts.terms) & (hosts.value(s[0]) <= up_to), add, sums
    )


def _gain(eggs: Array, rival_eggs: Array, hosts_met: Array, rivals_met: Array, k: Array) -> Array:
    """Count the hosts that a female wins (eq. 9).

    The sum over hosts has a closed form in incomplete gamma functions, but XLA's are slow and may
    not end at large arguments. One running sum serves every number of rivals.
    """
    hosts, rivals = Counts.of(hosts_met, k), Counts.of(rivals_met, jnp.array(np.inf))
    zero, one = jnp.zeros(()), jnp.ones(())
    nothing = (zero, one, zero, zero)
    total = _tally(hosts, nothing, jnp.array(np.inf))[2]

    def add(state: tuple) -> tuple:
        index, weight, mass, gain, sums = state
        all_eggs = eggs + rivals.value(index) * rival_eggs
        sums = _tally(hosts, sums, all_eggs)
        share = (sums[3] / all_eggs + (total - sums[2])) / total
        return index + 1, weight * rivals.ratio(index), mass + weight, gain + weight * share, sums

    _, _, mass, gain, _ = jax.lax.while_loop(
        lambda s: s[0] < rivals.terms, add, (*nothing, nothing)
    )
    return eggs * gain / mass


def _rival_eggs(n: dict, x: dict) -> Array:
    """Give the rivals' egg load, which with several morphs is their mean."""
    eggs = x["parasitoid"]["eggs"] * 1.0
    return eggs[0] if len(eggs) == 1 else jnp.sum(n["parasitoid"] * eggs) / jnp.sum(n["parasitoid"])


def _gain_among(eggs: Array, n: dict, x: dict, p: dict) -> Array:
    hosts_met = p["a"] * (1 - p["refuge"]) * jnp.sum(n["host"])
    return _gain(
        eggs * 1.0, _rival_eggs(n, x), hosts_met, p["a"] * jnp.sum(n["parasitoid"]), p["k"]
    )


def _offspring(eggs: Array, n: dict, x: dict, p: dict) -> Array:
    return -jnp.expm1(-p["R"] / eggs) * _gain_among(eggs, n, x, p)


def _fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
    killed = jnp.sum(n["parasitoid"]) * _gain_among(_rival_eggs(n, x), n, x, p) / jnp.sum(n["host"])
    return {
        "host": p["lam"] * jnp.maximum(1 - p["refuge"] - killed, 0) + p["refuge"],
        "parasitoid": _offspring(focal["parasitoid"]["eggs"], n, x, p),
    }


MODELS = {
    "egg-load": ed.Model(
        name="egg-load",
        species={
            "host": ed.Species(4.0),
            "parasitoid": ed.Species(0.7, {"eggs": ed.Integer(5, 1, lambda p: p["max_eggs"])}),
        },
        params={"lam": 2, "refuge": 0.5, "R": 5, "a": 1, "k": np.inf, "max_eggs": 50},
        fitness=_fitness,
        observables={
            "gain": lambda n, x, p: _gain_among(_rival_eggs(n, x), n, x, p),
            "gain_with_extra_egg": lambda n, x, p: _gain_among(_rival_eggs(n, x) + 1, n, x, p),
        },
        ranges={"lam": "(1, inf)", "refuge": "[0, 1)", "k": "(0, inf]", "max_eggs": "[1, inf)"}
        | dict.fromkeys(("R", "a"), "(0, inf)"),
        description="""\
A parasitoid divides fixed resources among a whole number of eggs; small eggs survive less well.
Source: van Baalen, "The evolution of parasitoid egg load", in Hochberg and Ives (eds.),
Parasitoid Population Dynamics.

lam       host growth factor
refuge    share of hosts that are safe, and survive without breeding
R         resources for eggs; one of size R / eggs survives with probability 1 - exp(-R / eggs)
a         area of discovery
k         clumping of hosts; inf is Poisson
max_eggs  largest load considered
""",
    )
}
