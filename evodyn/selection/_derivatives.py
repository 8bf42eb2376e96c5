"""Fitness and its derivatives where the residents are at rest.

With stages, fitness is a dominant eigenvalue. No eigenvalue solver is differentiated: with the
eigenvectors u and v, the gradient is that of u'Av, and the Hessian needs one bordered solve.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.drivers import in_chunks
from .._engine.lanes import TINY, concatenate, constant, largest, merge_axes, under_trace, xp
from .._numerics.linear_algebra import block_diagonal, product, transpose
from .._numerics.perron import Perron, among_reached, eigenvector_slopes, perron
from .._types import Array, Densities, Phenotypes, T, Traits
from ..ecology._chart import linearise
from ..ecology._equilibrium import Root, restoring
from ..ecology._totals import restraint
from ..model.community import _kernels
from ..model.community._community import Community
from ..model.community._conserved_totals import totals_by_traits
from ..model.community._layout import Block
from ..model.traits._switches import either_side, for_gradients

_CORNER = 1e-6  # the relative difference of two one-sided slopes that is no rounding error...
_SMOOTH_SPAN = 1e-9  # ...if a smooth gradient would not change as much over this many scales
_EVERY_STAGE = 1e-3  # a mutant may thrive in a stage that the residents leave empty


def _as_lanes(values: Array) -> Array:
    """Turn the axis of individuals into further lanes."""
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])


def _as_individuals(values: Array, count: int) -> Array:
    return values.reshape(*values.shape[:-1], count, values.shape[-1] // count)


def reached_part(block: Block, matrices: Array, n: Densities) -> Array:
    """Cut out the stages that mutants never reach from those of the residents, as lanes."""
    held = block.by_stage(n).sum(axis=1, keepdims=True) > 0
    return among_reached(_as_lanes(matrices), _as_lanes(xp.broadcast_to(held, matrices.shape[1:])))


def dominant(block: Block, matrices: Array, n: Densities) -> Perron:
    """Find the dominant eigenpair. If every site is dominant, the residents' structure decides."""
    structure = block.by_stage(n).sum(axis=1, keepdims=True)
    guess = structure / (structure.max(axis=0) + TINY) + _EVERY_STAGE
    guess = _as_lanes(xp.broadcast_to(guess, matrices.shape[1:]))
    return perron(reached_part(block, matrices, n), guess)


def fitness_at_rest(
    c: Community, block: Block, y: Phenotypes, n: Densities, x: Traits, slopes: bool, wanted: Any
) -> tuple[Array, Phenotypes | None]:
    """Give the fitness of the mutants `y` and, if `slopes` is true, its gradient."""
    size = _chunk(c, block, y)

    def without_stages(y: Phenotypes) -> tuple[Array, Phenotypes | None]:
        if slopes or not c.equations.in_batch:  # a single call is not worth a kernel of its own
            return _kernels.mutant_slopes(c, block, y, None, n, x)
        return _kernels.mutant_growth(c, block, y, n, x), None

    def with_stages(y: Phenotypes) -> tuple[Array, Phenotypes | None]:
        root = dominant(block, _kernels.mutant_growth(c, block, y, n, x), n)
        value, left, right = (_as_individuals(part, size) for part in root)
        gradient = _kernels.mutant_slopes(c, block, y, (left, right), n, x)[1] if slopes else None
        return _kernels.log_growth(c.equations, value), gradient

    return in_chunks(with_stages if block.stages else without_stages, y, size, wanted)


def _chunk(c: Community, block: Block, mutants: Phenotypes) -> int:
    """Choose how many mutants go in a call. A few are padded, so one compiled size serves all."""
    size = _kernels.mutants_at_once(block)
    return min(size, mutants.shape[1]) if under_trace() or c.equations.in_batch else size


def gradient_at_rest(c: Community, n: Densities, x: Traits) -> Traits:
    """Give the selection gradient of every morph."""
    x = c.space.inside(x)

    def of(block: Block) -> Phenotypes:
        here = for_gradients(c, block, x)
        mutants = either_side(c, block, x)
        sides: Any = [fitness_at_rest(here, block, y, n, x, True, None)[1] for y in mutants]
        if len(sides) == 1:
            return sides[0]
        # Without the curvature a root looks like a corner, which must not hide its derivatives.
        mean = (sides[0] + sides[1]) / 2
        return mean + constant(_across_the_resident(sides, sides, 0.0) - mean)

    return c.layout.join([of(block) for block in c.layout.with_traits])


def _across_the_resident(sides: list[T], gradients: list[Phenotypes], rounding: Array) -> T:
    """Average both sides. At a corner of one trait, sum those whose mutants invade.

    That is the canonical equation's own average over mutations, and is zero on a peak.
    """
    (above, below), weights = gradients, (0.5, 0.5)
    if len(above) == 1:
        corner = xp.abs(above - below) > _CORNER * (xp.abs(above) + xp.abs(below)) + rounding
        weights = xp.where(corner, above > 0, 0.5)[0], xp.where(corner, below < 0, 0.5)[0]
    return jax.tree.map(lambda a, b: weights[0] * a + weights[1] * b, *sides)


class Derivatives(NamedTuple):
    """The selection gradient of every morph, and its partial derivatives."""

    gradient: Traits
    hessian: Array  # by the mutant's traits: one diagonal block for each morph
    by_residents: Array
    by_densities: Array  # in the chart


def derivatives(c: Community, n: Densities, x: Traits) -> Derivatives:
    x = c.space.inside(x)
    found = [_curvature(c, block, n, x) for block in c.layout.with_traits]

    def rows(field: str) -> Array:
        return concatenate([merge_axes(getattr(f, field).swapaxes(0, 2), 2) for f in found])

    own = [transpose(f.by_mutant[:, :, k]) for f in found for k in range(f.gradient.shape[1])]
    totals = c.layout.totals(n)
    gradient = c.layout.join([f.gradient for f in found])
    by_densities = xp.where(totals > 0, rows("by_densities") * totals, 0.0)
    return Derivatives(gradient, block_diagonal(own), rows("by_residents"), by_densities)


def _curvature(c: Community, block: Block, n: Densities, x: Traits) -> _kernels.Curvature:
    here = for_gradients(c, block, x)
    sides = [_curvature_at(here, block, y, n, x) for y in either_side(c, block, x)]
    if len(sides) == 1:
        return sides[0]
    steepest = sum(largest(side.by_mutant) + largest(side.by_residents) for side in sides)
    rounding = _SMOOTH_SPAN * steepest * block.by_trait(c.space.scale(x))
    return _across_the_resident(sides, [side.gradient for side in sides], rounding)


def _curvature_at(
    c: Community, block: Block, y: Phenotypes, n: Densities, x: Traits
) -> _kernels.Curvature:
    if not block.stages:
        return _kernels.curvature(c, block, y, None, None, n, x)
    size = _chunk(c, block, y)
    matrices = in_chunks(lambda y: _kernels.mutant_growth(c, block, y, n, x), y, size)
    root = dominant(block, matrices, n)
    weights = _as_individuals(root.left, block.morphs), _as_individuals(root.right, block.morphs)
    # A first pass, with the eigenvectors held still, gives the pushes that turn them.
    still = np.zeros((*block.stages, block.width, block.morphs, 1))
    pushes = _kernels.curvature(c, block, y, weights, (still, still), n, x).by_weights
    assert pushes is not None
    on_right, on_left = (_as_lanes(push) * (1.0 if c.continuous else root.value) for push in pushes)
    left, right = eigenvector_slopes(reached_part(block, matrices, n), root, on_left, on_right)
    turning = _as_individuals(left, block.morphs), _as_individuals(right, block.morphs)
    return _kernels.curvature(c, block, y, weights, turning, n, x)


class Selection(NamedTuple):
    """Selection on residents whose ecology is at equilibrium, and stays so as the traits change."""

    gradient: Traits
    hessian: Array
    jacobian: Array  # of the gradient, by the resident traits
    response: Array  # of the densities, in the chart


def residual_by_traits(c: Community, n: Densities, x: Traits, gain: Array) -> Array:
    gain, x = gain[:, None], c.space.inside(x)
    slopes = xp.where(gain != 0, gain * _kernels.rates_by_traits(c, n, x), 0.0)
    return (
        restraint(c, n, x).derivative(slopes, totals_by_traits(c, n, x)) if c.conserved else slopes
    )


def selection_at(c: Community, n: Densities, x: Traits, root: Root | None = None) -> Selection:
    """Eliminate the ecology by the implicit function theorem. A `root` has it linearised."""
    ecology, d = root or linearise(c, n, c.space.inside(x)), derivatives(c, n, x)
    response = restoring(c, ecology.jacobian, residual_by_traits(c, n, x, ecology.gain))
    jacobian = d.hessian + d.by_residents + product(d.by_densities, response)
    return Selection(d.gradient, d.hessian, jacobian, response)
