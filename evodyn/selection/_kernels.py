"""The model kernel for a mutant on the residents' orbit, which is never differentiated itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._numerics.arrays import TINY, one_lane
from .._numerics.autodiff import over_rows, value_and_jacobian
from .._numerics.compiling import hot_kernel
from .._numerics.perron import perron
from .._types import Array, Densities, Phenotype, Scalar, Traits
from ..ecology._orbit import Orbit
from ..model._clock import Noise, at_time
from ..model._equations import Equations
from ..model._kernels import log_growth
from ..model._layout import Block

_FEW_STAGES = 8
_MAX_SQUARINGS = 24  # in a matrix exponential; enough for rates ten million times a leg's


@hot_kernel
def growth_on_orbit(
    equations: Equations,
    species: str,
    y: Phenotype,
    x: Traits,
    orbit: Orbit,
    closed: bool,
    order: int,
) -> tuple[Array, ...]:
    """The log growth rate, and its derivatives up to this order.

    `closed` tells a species with stages whether the orbit is a cycle.
    """
    block = equations.layout[species]

    def rate(y: Phenotype) -> Scalar:
        def growth(moment: tuple[Densities, Scalar, Noise]) -> Array:
            n, t, noise = moment
            return at_time(equations, t, noise).growth(block, y, n, x)

        if block.stages:
            return _exponent(equations, block, growth, orbit, closed)
        factors = over_rows(growth, (orbit.n, orbit.t, orbit.noise), equations.size)
        return _mean(orbit, log_growth(equations, factors))

    if order == 0:
        return (rate(y),)
    if order == 1:
        return value_and_jacobian(rate, y)
    hessian, found = jax.jacfwd(
        lambda y: ((both := value_and_jacobian(rate, y))[1], both), has_aux=True
    )(y)
    return *found, hessian


def _mean(orbit: Orbit, values: Array) -> Scalar:
    return jnp.sum(jnp.where(orbit.weight > 0, orbit.weight * values, 0.0))


def _exponent(
    equations: Equations, block: Block, growth: Callable[..., Array], orbit: Orbit, closed: bool
) -> Scalar:
    """The Floquet exponent of a cycle, or else the Lyapunov exponent."""

    def step_matrix(moment: Any) -> Array:
        if not equations.definition.continuous:
            return growth(moment)
        return jax.scipy.linalg.expm(growth(moment) * orbit.dt, max_squarings=_MAX_SQUARINGS)

    # Small matrices are made all at once, in vector arithmetic. Large ones would fill the memory.
    (stages,), moments = block.stages, (orbit.n, orbit.t, orbit.noise)
    small = stages <= _FEW_STAGES

    def project(lineage: Array, now: tuple[Array, Any]) -> tuple[Array, Scalar]:
        matrix = now[1] if small else step_matrix(now[1])
        # XLA fuses a small product only if it is written as a sum.
        grown = jnp.sum(matrix[:, :, None] * lineage, axis=1) if small else matrix @ lineage
        grown = jnp.where((now[0] > 0) | (not closed), grown, lineage)
        size = jnp.sum(jnp.abs(grown)) + TINY
        return grown / size, size

    founders = jnp.eye(stages) if closed else jnp.ones((stages, 1))
    lineage, sizes = jax.lax.scan(
        project, founders, (orbit.weight, jax.vmap(step_matrix)(moments) if small else moments)
    )
    exponent = _mean(orbit, jnp.log(sizes))
    if closed:  # once round, the product's size is not yet its eigenvalue
        remainder = perron(one_lane(lineage)).value[0]
        exponent += jnp.log(jnp.maximum(remainder, 0.0)) / jnp.sum(orbit.weight > 0)
    return exponent / orbit.dt
