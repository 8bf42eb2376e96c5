"""Attack functions that several papers share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import evodyn as ed


def parasitism(attacks: Array, k: Array) -> tuple[Array, Array]:
    """Give the share of hosts that escape, and the hosts killed per attack.

    Attacks are negative binomial with clumping `k`. An infinite `k` gives the Poisson case.
    """
    efficiency = ed.logrel(attacks * (1 / k))
    risk = attacks * efficiency
    return jnp.exp(-risk), efficiency * ed.exprel(-risk)


def patch_count(p: dict, names: tuple[str, ...]) -> int:
    lengths = {name: np.size(p[name]) for name in names if np.size(p[name]) > 1}
    if len(set(lengths.values())) > 1 or any(np.ndim(p[name]) > 1 for name in names):
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ed.InputError(f"Give one value for each patch, or one for all: {listed}.")
    return max(lengths.values(), default=1)
