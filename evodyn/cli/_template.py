"""Fish of similar size compete for food. Replace the biology with your own.

Try:  evodyn check NAME.py:model
      evodyn ess   NAME.py:model --set sigma=0.9
      evodyn pip   NAME.py:model --plot pip.png
"""

import jax.numpy as jnp  # use this, not numpy or math, inside the model

import evodyn as ed


def dynamics(n: dict, x: dict, p: dict) -> dict:
    """Give the next generation's densities.

    n["fish"] has one entry for each morph, and so has x["fish"]["size"]. evodyn adds mutants as
    further morphs, so whatever the fish do to each other must be summed over all of them.

    Write jnp.where(condition, a, b) for an `if`, and a.at[i].set(v) for a[i] = v.
    """
    size = x["fish"]["size"]

    # overlap[i, j] is how much morph j takes from morph i; the product sums over j.
    overlap = jnp.exp(-((size[:, None] - size) ** 2) / (2 * p["sigma"] ** 2))
    competition = overlap @ n["fish"]

    return {"fish": n["fish"] * jnp.exp(p["r"] - size**2 - competition)}


model = ed.Model(
    species={
        # The starting density, and the traits. Besides ed.Real there are ed.Interval, ed.Simplex
        # and ed.Integer. A variance of zero holds a trait fixed.
        "fish": ed.Species(density=0.5, traits={"size": ed.Real(0.3, variance=0.01)})
    },
    params={"r": 1.0, "sigma": 0.5},  # defaults, which --set changes
    ranges={"r": "(0, inf)", "sigma": "(0, inf)"},
    dynamics=dynamics,  # add time="continuous" if it gives dn/dt
)
