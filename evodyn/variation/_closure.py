"""Moment equations, closed by taking each morph as normal and narrow. Inside a kernel.

Each stage of a morph has its own mean and covariance. Fitness is taken as quadratic across them
(in discrete time, its logarithm), and the residents enter through a cubature rule of degree three.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import TINY
from .._numerics.autodiff import value_and_jacobian
from .._types import Array, Densities, Traits
from ..ecology._flow import below_floor
from ..model.community._community import Community
from ..model.community._equations import DENSITY_FLOOR, Equations, join
from ..model.community._layout import Block
from ..model.traits._constraints import constraint_on
from ._vital_rates import Assemblage, Population

_EMPTY_STAGE = 1e-9  # of its morph: the least density by which an inflow is divided
_JITTER = 1e-12  # keeps a singular covariance factorable
_PROBE = 3**0.5  # standard deviations, at which Gauss and Hermite's rule would weigh fitness
_CUT = 0.01  # of that distance: a point that is moved further has met a bound
_FLAT = 1e-9  # of fitness: less selection than this is rounding error


class Normal(NamedTuple):
    """Of one species. The first axes are morphs and stages."""

    density: Array
    mean: Array
    covariance: Array


Normals = dict[str, Normal]


def unpacked(c: Community, n: Densities, moments: Array) -> Normals:
    """Take each species' moments from the last axis."""
    found, first, lead = {}, 0, n.shape[:-1]
    for block in c.layout:
        shape, parts = (block.morphs, math.prod(block.stages)), []
        for own in (block.width,), (block.width,) * 2:
            span = slice(first, first := first + math.prod(shape + own))
            parts.append(moments[..., span].reshape(*lead, *shape, *own))
        found[block.name] = Normal(n[..., block.density_span].reshape(*lead, *shape), *parts)
    return found


def packed(normals: Normals) -> tuple[Densities, Array]:
    moments = [part for v in normals.values() for part in (v.mean, v.covariance)]
    return join([v.density for v in normals.values()]), join(moments)


def morph_means(normals: Normals) -> Traits:
    floored = [(v.density + DENSITY_FLOOR, v.mean) for v in normals.values()]
    shares = [(n / n.sum(axis=1, keepdims=True), mean) for n, mean in floored]
    return join([(share[..., None] * mean).sum(axis=1) for share, mean in shares])


def within_space(c: Community, block: Block, covariance: Array) -> Array:
    """Remove the variance in a fixed or integer trait, and in the sum of a simplex."""
    free = c.space.species[block.name].heritable[:, 0]
    projection = block.alone.along_simplexes(jnp.eye(block.width)) * free
    return projection @ covariance @ projection.T


def _axes(covariance: Array) -> Array:
    """Give rows whose outer products sum to it."""
    if len(covariance) == 1:
        return jnp.sqrt(jnp.maximum(covariance, TINY))
    ridge = _JITTER * jnp.abs(jnp.diagonal(covariance)) + TINY**0.5
    return jnp.linalg.cholesky(covariance + jnp.diag(ridge)).T


def _beside(normal: Normal, distance: float) -> Array:
    """Give points on both sides along each axis, as (morphs, stages, points, traits)."""
    axes = jax.vmap(jax.vmap(_axes))(normal.covariance)
    return normal.mean[:, :, None] + distance * jnp.concatenate([axes, -axes], axis=2)


def kept_in_space(c: Community, block: Block, y: Array, x: Traits) -> Array:
    space = c.space.species[block.name]
    flat = space.project(y.reshape(-1, block.width).T, constraint_on(c, block, x))
    return flat.T.reshape(y.shape)


def _assemblage(c: Community, equations: Equations, normals: Normals) -> Assemblage:
    populations = {}
    for block in c.layout:
        normal = normals[block.name]
        if not block.slots:
            populations[block.name] = Population(normal.density, jnp.zeros((1, 0)))
            continue
        points = kept_in_space(c, block, _beside(normal, block.width**0.5), morph_means(normals))
        stages = normal.density.shape[1]
        shares = normal.density[:, :, None, None] * np.eye(stages)[:, None] / points.shape[2]
        densities = jnp.broadcast_to(shares, (*points.shape[:3], stages))
        traits = points.reshape(-1, block.width)
        populations[block.name] = Population(densities.reshape(-1, stages), traits)
    return Assemblage(equations, populations)


class _Flux(NamedTuple):
    """Per head of one stage of one morph, into each stage."""

    value: Array
    slope: Array
    curvature: Array
    births: Array


def _fluxes(c: Community, assemblage: Assemblage, block: Block, means: Array) -> _Flux:
    """Give the fluxes, with morphs and stages of origin as first axes."""
    space = c.space.species[block.name]

    def of(y: Array, stage: Array) -> _Flux:
        def first(y: Array) -> tuple[Array, tuple[Array, Array]]:
            both = value_and_jacobian(lambda y: assemblage.growth_of(block.name, y)[:, stage], y)
            return both[1], both

        y = space.inside(y[:, None])[:, 0]
        curvature, (value, slope) = jax.jacfwd(first, has_aux=True)(y)
        births = assemblage.births_of(block.name, y)
        default = 0 * value if assemblage.equations.definition.continuous else value
        return _Flux(value, slope, curvature, default if births is None else births[:, stage])

    return jax.vmap(lambda own: jax.vmap(of)(own, jnp.arange(len(own))))(means)


def _mutation(c: Community, block: Block) -> Array:
    """Give the covariance that a birth adds."""
    assert c.mutation is not None
    rate, step = c.mutation.rate[block.name], c.mutation.step[block.name]
    return rate * within_space(c, block, jnp.diag(step**2))


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _rates(normal: Normal, flux: _Flux, mutation: Array) -> Normal:
    """Give the moments' rates. The axes are morph, stage of origin, and stage reached."""
    density, mean, covariance = (v[:, :, None] for v in normal)
    bent, pull = covariance @ flux.curvature, (covariance @ flux.slope[..., None])[..., 0]
    flow = flux.value + jnp.trace(bent, axis1=-2, axis2=-1) / 2
    gap, wider = mean - normal.mean[:, None], covariance - normal.covariance[:, None]
    seen = jnp.maximum(density, DENSITY_FLOOR)
    least = _EMPTY_STAGE * seen.sum(axis=1) * (seen.shape[1] > 1)
    weight = (seen / jnp.maximum(seen[:, :, 0], least)[:, None])[..., None]
    spread = flow[..., None, None] * (wider + _outer(gap, gap))
    spread = spread + _outer(gap, pull) + _outer(pull, gap)
    spread += bent @ covariance + flux.births[..., None, None] * mutation
    moves = weight * (flow[..., None] * gap + pull)
    widens = weight[..., None] * spread
    return Normal((density * flow).sum(axis=1), moves.sum(axis=1), widens.sum(axis=1))


def _next(normal: Normal, flux: _Flux, mutation: Array) -> Normal:
    """Give the next moments, exactly where the growth factor is Gaussian in the traits."""
    density, mean, covariance = (v[:, :, None] for v in normal)
    per_head = jnp.where(flux.value > 0, 1 / flux.value, 0.0)[..., None]
    slope = flux.slope * per_head
    curvature = flux.curvature * per_head[..., None] - _outer(slope, slope)
    narrowing = np.eye(mean.shape[-1]) - covariance @ curvature
    if mean.shape[-1] == 1:
        after, volume = covariance / narrowing, narrowing[..., 0, 0]
    else:
        after = jnp.linalg.solve(narrowing, jnp.broadcast_to(covariance, narrowing.shape))
        after, volume = (after + after.swapaxes(-1, -2)) / 2, jnp.linalg.det(narrowing)
    shift = (after @ slope[..., None])[..., 0]
    flow = flux.value * jnp.exp(jnp.sum(slope * shift, axis=-1) / 2) / jnp.sqrt(volume)
    # A stage that receives nothing keeps its moments.
    share = jnp.maximum(density, DENSITY_FLOOR) * jnp.abs(flow) + TINY * np.eye(density.shape[1])
    share = (share / share.sum(axis=1, keepdims=True))[..., None]
    new_mean = (share * (mean + shift)).sum(axis=1)
    gap = mean + shift - new_mean[:, None]
    spread = after + _outer(gap, gap) + (flux.births[..., None] * per_head)[..., None] * mutation
    return Normal((density * flow).sum(axis=1), new_mean, (share[..., None] * spread).sum(axis=1))


def change(c: Community, equations: Equations, normals: Normals) -> Normals:
    """Give the next moments, or their rates."""
    assemblage, found = _assemblage(c, equations, normals), {}
    for block in c.layout:
        normal = normals[block.name]
        if block.slots:
            advance = _rates if equations.definition.continuous else _next
            flux = _fluxes(c, assemblage, block, normal.mean)
            found[block.name] = advance(normal, flux, _mutation(c, block))
        else:
            density = below_floor(normal.density, assemblage.change_of(block.name))
            found[block.name] = normal._replace(density=density)
    return found


def strain(c: Community, normals: Normals) -> Array:
    """Measure for each species with traits how badly a quadratic fits fitness across a morph.

    It is the misfit over the selection that the quadratic has. It is one if a bound cuts the morph.
    """
    assemblage, found = _assemblage(c, c.equations, normals), []
    for block in c.layout.with_traits:
        normal = normals[block.name]
        points, flux = _beside(normal, _PROBE), _fluxes(c, assemblage, block, normal.mean)
        inside = kept_in_space(c, block, points, morph_means(normals))
        steps = points - normal.mean[:, :, None]
        value, slope, curvature = (v.sum(axis=2) for v in flux[:3])
        growth = jax.vmap(functools.partial(assemblage.growth_of, block.name))
        true = growth(inside.reshape(-1, block.width)).sum(axis=1)
        true = jnp.einsum("msps->msp", true.reshape(*points.shape[:3], -1))
        if not c.continuous:
            slope = slope / value[..., None]
            curvature = curvature / value[..., None, None] - _outer(slope, slope)
            true = jnp.log(true)
            value = jnp.log(value)
        linear = jnp.einsum("mspi,msi->msp", steps, slope)
        square = jnp.einsum("mspi,msij,mspj->msp", steps, curvature, steps) / 2
        misfit = jnp.abs(true - value[..., None] - linear - square).max(axis=2)
        usual = jnp.abs(value) + jnp.abs(flux.births).sum(axis=2) + (not c.continuous)
        selection = (jnp.abs(linear) + jnp.abs(square)).max(axis=2) + _FLAT * usual + TINY
        moved, reach = (jnp.abs(v).max(axis=(2, 3)) for v in (inside - points, steps))
        cut = moved > _CUT * reach + TINY**0.2
        matters = (normal.density > 0) & jnp.isfinite(value)
        strains = jnp.where(cut, 1.0, jnp.nan_to_num(misfit / selection, nan=1.0))
        found.append(jnp.where(matters, strains, 0.0).max())
    return jnp.array(found)


def tail_rates(c: Community, normals: Normals) -> Array:
    """Give what a morph's fourth cumulant gains from mutation, and how fast selection removes it.

    Each is a vector like the traits. The second is the curvature of fitness times the variance.
    """
    assert c.mutation is not None
    assemblage, gains, losses = _assemblage(c, c.equations, normals), [], []
    for block in c.layout.with_traits:
        normal = normals[block.name]
        flux = _fluxes(c, assemblage, block, normal.mean)
        value, slope, curvature, births = (v.sum(axis=2) for v in flux)
        bend = jnp.diagonal(curvature, 0, 2, 3)
        if not c.continuous:
            per_head = jnp.where(value > 0, 1 / value, 0.0)
            bend, births = (
                (bend - slope**2 * per_head[..., None]) * per_head[..., None],
                births * per_head,
            )
        share = (normal.density / (normal.density.sum(axis=1, keepdims=True) + TINY))[..., None]
        variance = jnp.sum(share * jnp.diagonal(normal.covariance, 0, 2, 3), axis=1)
        added = jnp.diagonal(_mutation(c, block)) * jnp.sum(share * births[..., None], axis=1)
        gains.append(3 * added * c.mutation.step[block.name] ** 2)
        losses.append(jnp.abs(jnp.sum(share * bend, axis=1)) * variance)
    return join([*gains, *losses])
