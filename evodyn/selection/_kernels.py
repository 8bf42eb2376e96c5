"""The model kernel for a mutant on the residents' orbit, which is never differentiated itself."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.kernels import hot_kernel, kernel
from .._engine.lanes import TINY, one_lane, only_lane
from .._numerics.autodiff import over_rows, value_and_jacobian
from .._numerics.linear_algebra import SMALL, reachable
from .._numerics.matrix_exponential import exponentials, multiplied
from .._numerics.perron import perron, stable_shares
from .._types import Array, Densities, Phenotype, Phenotypes, Scalar, Traits
from ..ecology._kernels import NODES
from ..ecology._orbit import Orbit
from ..model.community._equations import Equations
from ..model.community._kernels import log_growth
from ..model.community._layout import Block
from ..model.environment._noise import Noise, at_time

_PIECES = 2  # of a step. Magnus's method below is of order four, and the solver of order eight.
_ENTRIES_AT_ONCE = 2**22
_IN_EVERY_STAGE = 1e-9  # the site that is best on average need not be best in the long run


def _magnus_weights() -> np.ndarray:
    """Weigh the nodes in the exponents of the commutator-free Magnus method of order four."""
    points, weights = np.polynomial.legendre.leggauss(len(NODES))
    rows = []
    for piece in range(_PIECES):
        places = (piece + (points + 1) / 2) / _PIECES
        basis = np.vander(places, len(NODES)) @ np.linalg.inv(np.vander(NODES))
        rows += [(weights * (0.5 + sign * points)) @ basis / (2 * _PIECES) for sign in (-1, 1)]
    return np.array(rows)


class _Mutant(NamedTuple):
    equations: Equations
    block: Block
    y: Phenotype
    x: Traits
    # For each stage: a change in the traits that acts on it alone, and then in its log growth.
    nudges: Array = None

    def growth(self, moment: tuple[Densities, Scalar, Noise]) -> Array:
        n, t, noise = moment
        growth = self._under(at_time(self.equations, t, noise), n)
        if self.nudges is None:
            return growth
        extra = self.nudges[:, -1]
        continuous = self.equations.definition.continuous
        return growth + jnp.diag(extra) if continuous else growth * (1 + extra)

    def _under(self, equations: Equations, n: Densities) -> Array:
        if self.nudges is None:
            return equations.growth(self.block, self.y, n, self.x)
        of_traits = functools.partial(equations.growth, self.block, n=n, x=self.x)
        growth, slopes = value_and_jacobian(of_traits, self.y)
        return growth + jnp.sum(slopes * self.nudges[:, :-1], axis=2)

    def through_events(self, moment: tuple[Densities, Scalar, Noise], due: Array) -> Array:
        """Give the factor or matrix of those that are due, from the residents before them."""
        (n, t, noise), staged = moment, bool(self.block.stages)
        found: Array = np.eye(self.block.stages[0]) if staged else 1.0
        for event, time in zip(at_time(self.equations, t, noise).events, due, strict=True):
            now = at_time(event, jnp.where(fires := time < np.inf, time, t))
            own = self._under(now, n)
            found = jnp.where(fires, multiplied(own, found) if staged else own * found, found)
            n = jnp.where(fires, now.rates(n, self.x), n)
        return found


@hot_kernel
def growth_on_orbit(
    equations: Equations,
    species: str,
    mutants: Phenotypes,
    count: Array,
    x: Traits,
    orbit: Orbit,
    closed: bool,
    order: int,
) -> tuple[Array, ...]:
    """Give the first few mutants' log growth rate, and its derivatives up to this order.

    `closed` tells a species with stages whether the orbit is a cycle.
    """

    def rate(y: Phenotype) -> Scalar:
        mutant = _Mutant(equations, equations.layout[species], y, x)
        staged = mutant.block.stages
        return _exponent(mutant, orbit, closed) if staged else _mean_rate(mutant, orbit)

    def derivatives(y: Phenotype) -> tuple[Array, ...]:
        if order < 2:
            return value_and_jacobian(rate, y) if order else (rate(y),)
        both = functools.partial(value_and_jacobian, rate)
        hessian, found = jax.jacfwd(lambda y: ((v := both(y))[1], v), has_aux=True)(y)
        return *found, hessian

    def add(k: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        pairs = zip(found, derivatives(mutants[:, k]), strict=True)
        return tuple(jax.lax.dynamic_update_index_in_dim(table, v, k, v.ndim) for table, v in pairs)

    blank = tuple(jnp.zeros((len(mutants),) * k + mutants.shape[1:]) for k in range(order + 1))
    return jax.lax.fori_loop(0, count, add, blank)


@hot_kernel
def shares_on_orbit(
    equations: Equations, species: str, y: Phenotype, x: Traits, orbit: Orbit, closed: bool
) -> Array:
    """Give each stage's part of the selection gradient, and then of the reproductive value."""
    block = equations.layout[species]

    def rate(nudges: Array) -> Scalar:
        return _exponent(_Mutant(equations, block, y, x, nudges), orbit, closed)

    return jax.jacfwd(rate)(jnp.zeros((*block.stages, block.width + 1)))


@kernel
def matrix_and_slopes(
    equations: Equations, species: str, y: Phenotype, n: Densities, x: Traits
) -> tuple[Array, Array]:
    block = equations.layout[species]
    return value_and_jacobian(lambda y: equations.growth(block, y, n, x), y, equations.size)


def _weighted(weight: Array, values: Array) -> Scalar:
    return jnp.sum(jnp.where(weight > 0, weight * values, 0.0))


def _mean_rate(mutant: _Mutant, orbit: Orbit) -> Scalar:
    equations, moments = mutant.equations, (orbit.n, orbit.t, orbit.noise)
    growth = over_rows(mutant.growth, moments, equations.size)
    rate = _weighted(orbit.weight, log_growth(equations, growth))
    if not equations.definition.events:
        return rate
    ends = jax.tree.map(lambda v: v[len(NODES) - 1 :: len(NODES)], moments)
    factors = over_rows(lambda row: mutant.through_events(*row), (ends, orbit.due), equations.size)
    return rate + _weighted(orbit.share, log_growth(equations.events[0], factors))


def _projections(mutant: _Mutant, steps: tuple[Any, ...]) -> tuple[Array, Array]:
    """Give a matrix and the logarithm of a factor across each step, on the last axis."""
    moments, lengths, due = steps
    flat = jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), moments)
    growth = jax.vmap(mutant.growth, out_axes=-1)(flat)
    if not mutant.equations.definition.continuous:
        return growth, jnp.zeros(growth.shape[-1])
    growth = growth.reshape(*growth.shape[:2], -1, len(NODES)).swapaxes(2, 3)
    exponents = jnp.sum(_magnus_weights()[:, :, None] * growth[:, :, None], axis=3) * lengths
    factors, logs = exponentials(exponents)
    while factors.shape[2] > 1:
        factors = multiplied(factors[:, :, 1::2], factors[:, :, ::2])
    matrix = factors[:, :, 0]
    if mutant.equations.definition.events:
        ends = jax.tree.map(lambda v: v[:, -1], moments)
        matrix = multiplied(jax.vmap(mutant.through_events, out_axes=-1)(ends, due), matrix)
    return matrix, logs.sum(axis=0)


def _exponent(mutant: _Mutant, orbit: Orbit, closed: bool) -> Scalar:
    """Give the Floquet exponent of a cycle, or else the Lyapunov exponent.

    On an open orbit the lineage must have mixed before its growth counts. It starts with the
    stable stages of the mean matrix, and is then carried through the window once beforehand.
    """
    (stages,), count = mutant.block.stages, len(orbit.share)
    moments = orbit.n, orbit.t, orbit.noise
    moments = jax.tree.map(lambda v: v.reshape(count, -1, *v.shape[1:]), moments)
    steps = moments, orbit.lengths, orbit.due
    # Small matrices are made all at once, in vector arithmetic. Large ones would fill the memory.
    if small := stages <= SMALL and count * stages**2 <= _ENTRIES_AT_ONCE:
        steps = jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0), _projections(mutant, steps))

    def projection(step: Any) -> Any:
        if small:
            return step
        return [v[..., 0] for v in _projections(mutant, jax.tree.map(lambda v: v[None], step))]

    def project(lineage: Array, now: tuple[Array, Any]) -> tuple[Array, Scalar]:
        taken, (matrix, log) = now[0], projection(now[1])
        grown = jnp.where(taken, multiplied(matrix, lineage), lineage)
        size = jnp.sum(jnp.abs(grown)) + TINY
        return grown / size, jnp.log(size) + log

    def through(lineage: Array, _: None = None) -> tuple[Array, Array]:
        return jax.lax.scan(project, lineage, (orbit.taken, steps))

    def add(so_far: Array, now: tuple[Array, Any]) -> tuple[Array, None]:
        return so_far + jnp.where(now[0], projection(now[1])[0], 0.0), None

    if small:
        summed = jnp.where(orbit.taken[:, None, None], steps[0], 0.0).sum(axis=0)
    else:
        summed = jax.lax.scan(add, jnp.zeros((stages, stages)), (orbit.taken, steps))[0]
    residents = mutant.block.densities(orbit.n).sum(axis=(0, 1))
    reached = only_lane(reachable(*one_lane((summed, residents > 0))))
    if closed:
        lineage, growth = through(jnp.diag(reached * 1.0))
        # Once round, the product's size is not yet its eigenvalue.
        root = jnp.maximum(perron(one_lane(lineage)).value[0], 0.0)
        return _weighted(orbit.share, growth) + orbit.share[0] * jnp.log(root)
    mixed = stable_shares(jnp.where(reached[:, None] & reached, summed, 0.0))
    founders = (mixed + _IN_EVERY_STAGE * reached)[:, None]
    return _weighted(orbit.share, jax.lax.scan(through, founders, length=2)[1][1])
