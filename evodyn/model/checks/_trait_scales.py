"""Measuring each trait's scale: the distance over which fitness bends.

A trait's size says nothing, since 293 K is 20 C, and nor does a variance that was left at its
default. Where they are far from the measured distance, that takes their place.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from ..._engine.drivers import in_chunks, when
from ..._engine.lanes import concatenate, constant, largest, total, xp
from ..._numerics.perron import among_reached, perron
from ..._types import Array, Densities, Phenotypes, Scalar, Traits
from ..community import _kernels
from ..community._community import Community
from ..community._layout import Block
from ..environment._noise import community_at_time, draws

_RUNGS = 2.0 ** np.arange(-40, 41, 2)[:, None, None]  # distances, in stated scales
_TOO_LARGE, _TOO_SMALL = 4, 100  # times the measured distance: a stated scale that is replaced
_LEAST_SHARE = 1e-5  # of a trait's size, so that the finest steps stay clear of its rounding
_ROUNDING, _CLEAR = 1e-11, 1e-8  # of fitness: rounding error, and a bend that is well above it
_JUMP = 1e3  # a bend that was smaller by more than this one rung before comes from a jump
_QUADRATIC = 12, 21  # its growth over a rung, where fitness has no feature of its own
_MOST_AXES = 16  # with more traits in a species, each vector is measured as a whole
_MOMENTS = 8  # of the seasons or the noise


def _moments(c: Community) -> list[Community]:
    if c.definition.autonomous:
        return [c]
    times = np.arange(_MOMENTS)[:, None] * (1 + 5**0.5) / 2 * c.period
    times = times if c.continuous else xp.floor(times)
    noise = draws(c.equations, c.seed, times, c.memory)
    drawn = [jax.tree.map(operator.itemgetter(k), noise) for k in range(_MOMENTS)]
    return [community_at_time(c, t, now) for t, now in zip(times, drawn, strict=True)]


def _fitness(c: Community, block: Block, mutants: Phenotypes, n: Densities) -> Array:
    """Give fitness among the starting residents. With stages, it is right to first order."""
    x, size = c.space.inside(c.x0), _kernels.mutants_at_once(block)
    weights = None
    if block.stages:
        own = block.by_trait(x)[:, :1]
        matrix = in_chunks(lambda y: _kernels.mutant_growth(c, block, y, n, x), own, size)
        root = perron(among_reached(matrix[:, :, 0], block.by_stage(n).sum(axis=1) > 0))
        weights = tuple(xp.repeat(v[:, None], size, axis=1) for v in (root.left, root.right))

    def some(y: Phenotypes) -> Array:
        if weights is None and c.equations.in_batch:
            return _kernels.mutant_growth(c, block, y, n, x)
        return _kernels.mutant_slopes(c, block, y, weights, n, x)[0]

    return in_chunks(some, mutants, size)


def _axes(block: Block) -> np.ndarray:
    """Say which entries move together, as columns."""
    if block.width <= _MOST_AXES:
        axes = np.eye(block.width)
    else:
        places = np.arange(block.width)[:, None]
        axes = np.hstack([(places >= s.span.start) & (places < s.span.stop) for s in block.slots])
    has_units = np.array([kind._has_units for kind in block.alone.kinds])
    return axes[:, has_units @ axes > 0] * 1.0


class _Bends(NamedTuple):
    """By rung, side and axis, and summed over some moments."""

    size: Array  # of the second difference of fitness; NaN beyond a bound
    pole: Array  # the distance to a bound at which fitness is not finite, or else infinity
    pace: Scalar  # by how much fitness differs from zero, or changes as all densities double


def _bends(c: Community, block: Block, rungs: Array) -> _Bends:
    space, y, axes = c.space.species[block.name], block.by_trait(c.x0)[:, :1], _axes(block)
    unit = block.by_trait(c.space.stated_scale)[:, :1] * axes[..., None] * space.heritable
    steps = (rungs * np.array([[0.5], [1]]))[..., None] * np.array([[-1], [1]])
    wanted = y[:, None, None, None] + steps[..., None] * unit[:, None, None, None]
    low, high = (bound[:, None, None, None] for bound in (space.low, space.high))
    mutants = xp.minimum(xp.maximum(wanted, low), high)
    beyond = (mutants != wanted).any(axis=0)[:, 1]
    flat = concatenate([y, mutants.reshape(block.width, -1, mutants.shape[-1])], axis=1)
    size, pace, broken = 0.0, 0.0, False
    for now in _moments(c):
        values, crowded = _fitness(now, block, flat, c.n0), _fitness(now, block, y, 2 * c.n0)[0]
        own, rest = values[0], values[1:].reshape(*mutants.shape[1:-1], -1)
        sound = xp.isfinite(own + crowded)
        bend = 2 * xp.abs(rest[:, 1] - 2 * rest[:, 0] + own)
        bend = xp.where(bend < _ROUNDING * xp.abs(rest[:, 1]), 0.0, bend)
        size = size + xp.where(sound, xp.nan_to_num(bend, nan=np.inf, posinf=np.inf), 0.0)
        pace = pace + xp.where(sound, xp.maximum(xp.abs(own), xp.abs(crowded - own)), 0.0)
        broken = broken | (sound & ~xp.isfinite(rest[:, 1]))
    units = unit[:, None, None]
    room = largest(xp.where(units > 0, (mutants[:, :, 1] - y[:, None, None]) / units, 0.0))
    pole = xp.where(beyond & broken & (room > 0), room, np.inf)
    return _Bends(xp.where(beyond, np.nan, size), pole, pace)


def _level(bends: _Bends) -> Array:
    """Give the bend that marks a scale: the pace, or half of where the bend levels off if less."""
    finite = xp.where(xp.isfinite(bends.size), bends.size, 0.0)
    most = finite.max(axis=0)
    levels_off = (total(finite > most / 2) > 2) & (most > _CLEAR * bends.pace)
    level = xp.where(levels_off, xp.minimum(bends.pace, most / 2), bends.pace)
    # Where no density matters, the pace is only rounding error.
    nearby = xp.where(_RUNGS[..., None] <= 1, finite, 0.0).max(axis=0)
    return xp.where(bends.pace > _ROUNDING * nearby, level, np.nan)


def _distances(c: Community, block: Block) -> Array:
    """Give for each axis, in stated scales, how far off fitness bends that much. Or else NaN."""
    size, pole, pace = bends = _bends(c, block, _RUNGS)
    rungs, level, growth = _RUNGS[..., None], _level(bends), size[1:] / size[:-1]
    reached = size >= level
    first = (reached & (xp.cumsum(reached, axis=0) == 1))[1:]
    between = rungs[:-1] * 4 ** (xp.log(level / size[:-1]) / xp.log(growth))
    distance = xp.where(first & (size[:-1] > level / _JUMP), between, np.inf).min(axis=0)
    # Weak selection is no reason for a longer scale, if fitness has features on the way.
    seen = (size[:-1] > _ROUNDING * pace) & (rungs[1:] <= distance) & (rungs[1:] > 1)
    featured = seen & ~((growth > _QUADRATIC[0]) & (growth < _QUADRATIC[1]))
    feature = xp.where(featured, rungs[:-1], np.inf).min(axis=0)
    distance = xp.where(distance > _TOO_SMALL, xp.minimum(distance, feature), distance)
    distance = xp.minimum(distance, pole.min(axis=0)).min(axis=0)
    return xp.where(distance < np.inf, distance, np.nan)


def _in_doubt(c: Community, block: Block) -> Array:
    """Test the stated scales with a few mutants, which spares most lanes the full measurement."""
    rungs = np.array([1 / _TOO_LARGE / 4, 1 / _TOO_LARGE, _TOO_SMALL])[:, None, None]
    (fine, coarse, far), pole, pace = _bends(c, block, rungs)
    smooth = (coarse > _QUADRATIC[0] / 2 * fine) | (coarse < _ROUNDING * pace)
    too_large = ~xp.isnan(coarse) & ((coarse >= pace) | ~smooth) | (pole[1] < np.inf)
    return (too_large.any(axis=0) | (far < pace).all(axis=0)).any(axis=0)


def measured_scales(c: Community, block: Block) -> Phenotypes:
    """Measure the scales of a species' first morph. They are NaN where fitness shows none."""
    axes, stated = _axes(block)[..., None], block.by_trait(c.space.stated_scale)[:, :1]
    if not axes.size:
        return np.nan * stated
    found = xp.where(axes > 0, _distances(c, block), 0.0).sum(axis=1, keepdims=True) * stated
    least = _LEAST_SHARE * xp.abs(block.by_trait(c.x0)[:, :1])
    return xp.where(found > 0, xp.maximum(found, least), np.nan)


def with_measured_scales(c: Community) -> Community:
    """Replace the stated scales that fitness contradicts. A trait then counts from its start."""
    species, fixed = dict(c.space.species), constant(c)
    for block in [block for block in c.layout.with_traits if _axes(block).size]:
        stated, y = (block.by_trait(v)[:, :1] for v in (fixed.space.stated_scale, fixed.x0))
        measure = functools.partial(measured_scales, block=block)
        found = when(_in_doubt(fixed, block), measure, (fixed,), np.nan * stated)
        wrong = (stated > _TOO_LARGE * found) | (found > _TOO_SMALL * stated)
        least = xp.where(wrong, found, xp.sqrt(fixed.space.species[block.name].variance))
        origin = xp.where(wrong, y, 0.0)
        species[block.name] = species[block.name]._replace(origin=origin, least_scale=least)
    return c.with_spaces(species)


def all_measured_scales(c: Community) -> Traits:
    """Measure the scale of every trait, at one point."""
    return c.space.by_species(lambda block, _, y: measured_scales(c, block) + 0 * y, c.x0)


def natural_lengths(c: Community) -> Traits:
    """Give each trait's measured scale, or else the one that it has, at one point."""
    measured = all_measured_scales(c)
    return np.where(np.isnan(measured), c.space.scale(c.x0), c.space.within_range(measured))


def _counted_from_the_start(c: Community, least: Traits, names: Iterable[str]) -> Community:
    species = dict(c.space.species)
    for name in names:
        origin, scale = (c.layout[name].by_trait(v)[:, :1] for v in constant((c.x0, least)))
        species[name] = species[name]._replace(origin=origin, least_scale=scale)
    return c.with_spaces(species)


def with_scales_from_here(c: Community) -> Community:
    """Count each trait from its start, with a scale that is no longer than the measured one."""
    least = np.fmin(all_measured_scales(c), c.space.scale(c.x0))
    return _counted_from_the_start(c, least, c.space.species)


def with_scales_of_jumps(c: Community) -> Community:
    """Shorten the scales to the range over which jumps move, since no bend shows it."""
    share = c.doubts.jump_range
    names = c.moving_jumps if share < 1 else ()
    return _counted_from_the_start(c, share * c.space.scale(c.x0), names) if names else c
