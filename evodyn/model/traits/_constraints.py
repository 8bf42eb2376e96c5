"""The user's constraints on traits, with their derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.kernels import kernel
from ..._engine.lanes import xp
from ..._numerics.autodiff import value_and_jacobian
from ..._types import Array, Phenotypes, Traits
from ..community._community import Community
from ..community._equations import Equations, each, join
from ..community._layout import Block
from ..community._padding import unpadded
from ._community_space import Constraints
from ._species_space import BREACH, Constraint, Slack


def _slack(equations: Equations, species: str, phenotypes: Phenotypes, x: Traits) -> Slack:
    block = equations.layout[species]
    slack = functools.partial(equations.slack, block, x=x)
    found = each(lambda y: value_and_jacobian(slack, y), phenotypes.T)
    return Slack(*[jnp.moveaxis(part, 0, -1) for part in found])


_slack_in_lanes = kernel(_slack)


def constraint_on(c: Community, block: Block, x: Traits) -> Constraint:
    """Give a species' constraint among the residents `x`, if it has one."""
    if block.name not in c.definition.constraints:
        return None
    limits = _slack if x.ndim == 1 else _slack_in_lanes  # inside a kernel there are no lanes
    return lambda phenotypes: limits(unpadded(c), block.name, phenotypes, x)


def _constraints(c: Community) -> Constraints:
    return (lambda block, x: constraint_on(c, block, x)) if c.definition.constraints else None


def project(c: Community, z: Traits, near: Traits | None = None) -> Traits:
    """Give the nearest traits that bounds, simplexes and constraints allow."""
    return c.space.project(z, _constraints(c), near)


def allowed(c: Community, velocity: Traits, x: Traits) -> Traits:
    """Give the part of a velocity that they allow at `x`."""
    return c.space.allowed(velocity, x, _constraints(c))


def obeys(c: Community, block: Block, phenotypes: Phenotypes, x: Traits) -> Array:
    """Say which of the phenotypes meet their species' constraint."""
    constraint = constraint_on(c, block, x)
    if constraint is None:
        return xp.ones(phenotypes.shape[1:], dtype=bool)
    return (constraint(phenotypes).slack >= -BREACH).all(axis=0)


class Slacks(NamedTuple):
    """Every constraint of every morph, and its derivatives by the trait vector."""

    slack: Array
    normals: Array  # by the traits of the morph that obeys it
    jacobian: Array  # by those and the residents' together
    curvature: Array  # of the normals, by the morph's own traits
    twist: Array  # of the normals, by both


@kernel
def _slacks(equations: Equations, x: Traits) -> Slacks:
    def slacks(focal: Traits, x: Traits) -> Array:
        blocks = [b for b in equations.layout if b.name in equations.definition.constraints]
        found = [each(lambda y, b=b: equations.slack(b, y, x), b.phenotypes(focal)) for b in blocks]
        return join(found)

    own, others = jax.jacfwd(slacks, (0, 1))(x, x)
    curvature, across = jax.jacfwd(jax.jacfwd(slacks), (0, 1))(x, x)
    return Slacks(slacks(x, x), own, own + others, curvature, curvature + across)


def slacks(c: Community, x: Traits) -> Slacks:
    if c.definition.constraints:
        return _slacks(unpadded(c), c.space.inside(x))
    none = [np.zeros((0, *[len(x)] * rank, x.shape[-1])) for rank in (0, 1, 1, 2, 2)]
    return Slacks(*none)
