"""The long-run growth rate of a rare type on the residents' orbit, and its derivatives.

Derivatives are taken in forward mode, which passes through a while loop in the user's model and
does not pick up a NaN from the unused branch of a `where`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.linear import dominant_eigenvalue, product
from .._types import Densities, Phenotype, Scalar, Traits
from ..ecology._orbit import Orbit, standing
from ..model._community import Community
from ..model._layout import Block


def growth_rate(c: Community, block: Block, y: Phenotype, x: Traits, orbit: Orbit) -> Scalar:
    """The log growth rate: a time mean, or with stages a Floquet or Lyapunov exponent."""
    growth = orbit.map(c, lambda now, n: now.growth(block, y, n, x))
    if block.stages and not orbit.at_rest:
        return _exponent(c, growth, orbit)
    if block.stages:
        growth = dominant_eigenvalue(growth[0])[None]
    return orbit.mean(growth if c.continuous else _log(growth))


def _log(factor: Array) -> Array:
    return jnp.log(jnp.where(factor < 0, 0.0, factor))


def _exponent(c: Community, matrices: Array, orbit: Orbit) -> Scalar:
    if c.continuous:
        matrices = jax.vmap(lambda a: jax.scipy.linalg.expm(a * orbit.dt, max_squarings=24))(
            matrices
        )
    identity = jnp.eye(matrices.shape[-1])
    counted = (orbit.weight > 0) | ~orbit.closed
    matrices = jnp.where(counted[:, None, None], matrices, identity)

    def multiply(total: Array, matrix: Array) -> tuple[Array, Array]:
        total = product(matrix, total)
        size = jnp.sum(jnp.abs(total)) + 1e-300
        return total / size, size

    total, sizes = jax.lax.scan(multiply, identity, matrices)
    # Once round a cycle, the product's size is not yet its eigenvalue.
    remainder = _log(dominant_eigenvalue(jnp.where(orbit.closed, total, identity)))
    return (orbit.mean(jnp.log(sizes)) + remainder / jnp.sum(counted)) / orbit.dt


def fitness_on(c: Community, block: Block, y: Phenotype, x: Traits, orbit: Orbit) -> Scalar:
    """Invasion fitness. On an orbit, the resident's own sampling error is taken out of it."""
    rate = growth_rate(c, block, y, x, orbit)
    if orbit.at_rest:
        return rate
    abundance = block.densities(orbit.n[0]).reshape(block.morphs, -1).sum(axis=1)
    resident = growth_rate(c, block, block.phenotypes(x)[jnp.argmax(abundance)], x, orbit)
    return rate - jnp.where(abundance.sum() > 0, resident, 0.0)


def gradient_on(c: Community, x: Traits, orbit: Orbit) -> Traits:
    """The selection gradient of every morph."""
    x = c.inside(x)
    return c.by_morph(lambda b, y: jax.jacfwd(growth_rate, 2)(c, b, y, x, orbit), x)


def gradient_at(c: Community, n: Densities, x: Traits) -> Traits:
    return gradient_on(c, x, standing(n))


def hessian_on(c: Community, x: Traits, orbit: Orbit) -> Array:
    """The curvature of fitness in the mutant's traits: one diagonal block for each morph."""
    x = c.inside(x)
    curvature = jax.jacfwd(jax.jacfwd(growth_rate, 2), 2)
    blocks = [
        c.each_morph(b, lambda y, b=b: curvature(c, b, y, x, orbit), x)
        for b in c.layout.with_traits
    ]
    return jax.scipy.linalg.block_diag(*[own for species in blocks for own in species])


def along_simplexes(c: Community, values: Array) -> Array:
    """Remove from the last axis the part that would change the sum of a simplex."""
    rows = c.layout.simplex_rows
    if not len(rows):
        return values
    return values - values @ (rows.T / rows.sum(axis=1)) @ rows
