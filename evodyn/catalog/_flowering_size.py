"""How large should a plant grow before it flowers once and dies?

After M. Rees and K. E. Rose (2002), Proceedings of the Royal Society B 269: 1509-1515. The
functions are simplified, and the parameters are ours.

R  recruits a year, shared by lottery among the seeds
b  seeds are exp(b z), where z is the log of the rosette's diameter in centimetres
k  how sharply flowering sets in at the threshold
"""

import jax
import jax.numpy as jnp

import evodyn as ed

SIZE = jnp.linspace(-2, 5, 50)


def normal(mean: jax.Array, spread: float) -> jax.Array:
    """Give a column for each mean. It sums to one, so that no plant leaves the mesh."""
    return jax.nn.softmax(-((SIZE[:, None] - mean) ** 2) / (2 * spread**2), axis=0)


def fitness(focal: dict, n: dict, x: dict, p: dict) -> dict:
    flowers = jax.nn.sigmoid(p["k"] * (SIZE - focal["plant"]["threshold"]))
    others = jax.nn.sigmoid(p["k"] * (SIZE - x["plant"]["threshold"][:, None]))
    seeds = jnp.exp(p["b"] * SIZE)
    recruits = p["R"] * flowers * seeds / jnp.sum(n["plant"] * others * seeds)
    survives = (1 - flowers) * jax.nn.sigmoid(0.7 * SIZE - 0.5)
    return {"plant": normal(1 + 0.6 * SIZE, 0.6) * survives + normal(jnp.zeros(1), 0.7) * recruits}


model = ed.Model(
    name="flowering-size",
    description=__doc__,
    species={"plant": ed.Species(jnp.full(len(SIZE), 10.0), {"threshold": ed.Real(2.0)})},
    params={"R": 500.0, "b": 2.0, "k": 5.0},
    fitness=fitness,
)
