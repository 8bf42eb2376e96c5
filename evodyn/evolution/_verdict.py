"""Judging a strategy: can it be invaded, and does evolution lead to it?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import first_true, largest
from .._status import Kind, Uninvadable
from .._types import Densities, Phenotype, Scalar, Traits
from ..ecology._orbit import Orbit, averaged, on_orbit
from ..ecology._regime import Regime
from ..model._community import Community
from ..model._layout import Block
from ..selection._best_mutant import Peaks, find_peaks
from ..selection._fitness import along_simplexes, fitness_on, hessian_on
from ..selection._invasion import mutant_fitness
from ._conditions import least_squares, normals
from ._freedom import SIGNIFICANT, Freedom, Slopes, freedom_at


class Mutant(NamedTuple):
    phenotype: Phenotype
    fitness: Scalar
    error: Scalar


class Verdict(NamedTuple):
    slopes: Slopes
    hessian: Array
    best: dict[str, Mutant]
    uninvadable: Array
    convergence_stable: Array
    strongly_stable: Array
    isolated: Array
    kind: Array
    split: Traits  # the direction of the strongest disruptive selection


def judge(
    c: Community,
    x: Traits,
    regime: Regime,
    mean: Densities,
    slopes: Slopes,
    listed: dict[str, Any],
    blocks: Any,
) -> Verdict:
    scale = c.scale(x)
    freedom = freedom_at(c, mean, x, slopes)
    hessian, hessian_error, _ = averaged(
        c, x, regime, lambda o: hessian_on(c, x, o), x.shape * 2, blocks
    )
    curvature, jacobian = hessian, slopes.jacobian
    if c.definition.constraints:  # a curved constraint bends the path along it
        bend = jax.jacfwd(jax.jacfwd(lambda y: freedom.forces @ c.slacks(y, c.inside(x))))
        curvature = curvature + bend(c.inside(x))
        jacobian = jacobian + jax.jacfwd(lambda x: freedom.forces @ normals(c, x))(x)

    among = freedom.movable[:, None] & freedom.movable

    def scaled(matrix: Array) -> Array:
        return jnp.where(among, matrix * scale[:, None] * scale, 0.0)

    top, split = _top_eigenvalue(scaled(curvature), freedom.rows * scale, freedom.movable)
    doubt = 1e-12 + 1e-9 * largest(scaled(curvature)) + 10 * largest(freedom.leftover * scale)
    doubt = jnp.where(regime.closed, doubt, SIGNIFICANT * largest(scaled(hessian_error)) + 1e-12)

    best, flags = {}, jnp.zeros(3, dtype=bool)
    for block in c.layout.with_traits:
        best[block.name], *found = _invaders(
            c, block, x, regime, freedom, listed[block.name], blocks
        )
        flags |= jnp.array(found) & (block.densities(mean).sum() > 0)
    invaded, tied, on_the_way = flags
    stepped = _neighbour_invades(c, x, regime, listed, blocks)
    locally = ~freedom.singular | stepped | (top > doubt) | ((top > -doubt) & on_the_way)
    uninvadable = first_true(
        [(locally, Uninvadable.NO), (invaded, Uninvadable.LOCAL), (tied, Uninvadable.WEAK)],
        Uninvadable.STRICT,
    )

    singular = freedom.singular & ~stepped
    rates = _convergence_rates(c, mean, scaled(jacobian), freedom, scale)
    size = largest(jnp.abs(rates))
    stable = singular & jnp.all(rates.real < -1e-9 * jnp.abs(rates) - 1e-15 * size - 1e-300)
    strongest, _ = _top_eigenvalue(scaled(jacobian), freedom.full_rows * scale, freedom.movable)
    margin = 1e-10 * largest(scaled(jacobian)) + SIGNIFICANT * largest(
        scaled(slopes.jacobian_error)
    )

    def tangent(matrix: Array) -> Array:
        return along_simplexes(c, along_simplexes(c, matrix).T).T

    slopes = slopes._replace(
        gradient=along_simplexes(c, slopes.gradient), jacobian=tangent(slopes.jacobian)
    )
    isolated = jnp.all(jnp.abs(rates) > 1e-15 * size + 1e-300)
    kind = kind_of(singular, stable, ~locally)
    strongly = singular & (strongest < -margin)
    return Verdict(
        slopes, tangent(hessian), best, uninvadable, stable, strongly, isolated, kind, split * scale
    )


def kind_of(singular: Any, attracts: Any, resists: Any) -> Array:
    return first_true(
        [
            (jnp.logical_not(singular), Kind.NOT_SINGULAR),
            (attracts & resists, Kind.CSS),
            (attracts, Kind.BRANCHING),
            (resists, Kind.GARDEN_OF_EDEN),
        ],
        Kind.REPELLER,
    )


def _top_eigenvalue(matrix: Array, rows: Array, movable: Array) -> tuple[Scalar, Array]:
    """Of the symmetric part, among the directions that keep the rows and the unmovable traits."""
    keep = jnp.diag(movable * 1.0)
    if len(rows):
        keep -= rows.T @ least_squares(rows, rows, keep)
    barred = (1 + 2 * jnp.sum(jnp.abs(matrix))) * (jnp.eye(len(keep)) - keep)
    restricted = keep @ (matrix + matrix.T) / 2 @ keep - barred
    if len(keep) == 1:
        return restricted[0, 0], jnp.ones(1)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(restricted))
    return values[-1], vectors[:, -1]


def _convergence_rates(
    c: Community, n: Densities, jacobian: Array, freedom: Freedom, scale: Array
) -> Array:
    """Eigenvalues of the canonical equation, sliding along whatever holds the traits."""
    blocks = [c.spaces[b.name].matrix for b in c.layout.with_traits for _ in range(b.morphs)]
    speed = jax.scipy.linalg.block_diag(*blocks) * c.abundance(n) / scale[:, None] / scale
    identity, fixed = jnp.eye(len(scale)), ~freedom.movable
    speed += jnp.diag(jnp.where(jnp.diag(speed) == 0, 1.0, 0.0))
    correlated = any(space.covariance is not None for space in c.spaces.values())
    held = [identity * fixed] if correlated else []
    if not correlated:
        speed = jnp.where(fixed, 0.0, speed)
    rows, full = (jnp.vstack([r * scale, *held]) for r in (freedom.rows, freedom.full_rows))
    slide = identity if correlated else identity * ~fixed
    if len(rows):
        slide -= speed @ rows.T @ least_squares(full, rows @ speed, slide)
    flow = slide @ speed @ jacobian @ slide
    barred = jnp.where(
        freedom.movable.sum() > jnp.sum(jnp.any(freedom.rows != 0, axis=1)), largest(flow), 1.0
    )
    flow -= barred * (identity - slide)
    return flow[0] + 0j if len(flow) == 1 else jnp.linalg.eigvals(jnp.nan_to_num(flow))


def _fitness_tolerance(c: Community, regime: Regime) -> Scalar:
    return jnp.where(regime.kind == 0, 1e-10, 1e-7 if c.continuous else 1e-9)


def _invaders(
    c: Community,
    block: Block,
    x: Traits,
    regime: Regime,
    freedom: Freedom,
    listed: Any,
    blocks: Any,
) -> tuple[Mutant, Array, Array, Array]:
    """The best mutant; whether it invades; whether a distant one is neutral; and whether mutants
    on the way to the best one invade too."""
    residents, scale = block.phenotypes(x), block.phenotypes(c.scale(x))[0]
    leftover = block.phenotypes(freedom.leftover)

    def nearest(y: Phenotype) -> tuple[Array, Scalar]:
        gaps = jnp.abs(y - residents) / jnp.where(block.is_kind("integer"), 1.0, scale)
        return jnp.argmin(gaps.max(axis=1)), gaps.max(axis=1).min()

    def tilt(y: Phenotype) -> Scalar:
        # What a resident a rounding or sampling error off the singular point would add.
        parent, gap = nearest(jax.lax.stop_gradient(y)) if block.morphs > 1 else (0, 0.0)
        return jnp.where(gap < 0.1, jnp.sum(leftover[parent] * (y - residents[parent])), 0.0)

    def search(orbit: Orbit) -> Peaks:
        def fitness(y: Phenotype) -> Scalar:
            return fitness_on(c, block, y, x, orbit) - regime.closed * tilt(y)

        return find_peaks(c, block, x, fitness, listed, orbit.at_rest)

    peaks = on_orbit(c, x, regime, search)
    gaps = jax.vmap(nearest)(peaks.phenotypes)[1]
    # One window's noise makes a small peak beside the resident; the best distant one is tried too.
    far = peaks.phenotypes[jnp.argmax(jnp.where(gaps > 0.1, peaks.fitness, -jnp.inf))]
    top = peaks.phenotypes[jnp.argmax(peaks.fitness)]
    parent = residents[nearest(top)[0]]
    probes = jnp.stack([top, far, parent + 0.2 * (top - parent), parent + 0.05 * (top - parent)])
    value, error = mutant_fitness(c, block, probes, x, regime, blocks)
    value -= jax.vmap(tilt)(probes)
    tolerance = _fitness_tolerance(c, regime) + 10 * regime.closed * largest(leftover * scale)
    invades = value > tolerance + SIGNIFICANT * error
    winner = jnp.argmax(value[:2] - SIGNIFICANT * error[:2])
    found = invades[:2].any()
    best = Mutant(
        *(jnp.where(found, v[winner], w) for v, w in [(probes, parent), (value, 0.0), (error, 0.0)])
    )
    neutral = jnp.any((gaps > 0.02) & (jnp.abs(peaks.fitness) < tolerance))
    smooth = not block.is_kind("integer").any()
    return best, found, neutral, found & jnp.all(value[2:] > SIGNIFICANT * error[2:]) & smooth


def _neighbour_invades(
    c: Community, x: Traits, regime: Regime, listed: dict[str, Any], blocks: Any
) -> Array:
    found = jnp.array(False)
    for block in c.layout.with_traits:
        if listed[block.name] is not None:
            mutants, allowed = neighbours(c, block, x)
            value, error = mutant_fitness(c, block, mutants, x, regime, blocks)
            found |= jnp.any(allowed & beats_resident(c, regime, value, error))
    return found


def beats_resident(c: Community, regime: Regime, fitness: Array, error: Array) -> Array:
    return fitness > _fitness_tolerance(c, regime) + SIGNIFICANT * error


def neighbours(c: Community, block: Block, x: Traits) -> tuple[Array, Array]:
    """Each morph with one integer trait moved by one, and which of these are allowed."""
    space, slack = c.spaces[block.name], c.slack(block, x)
    units = jnp.eye(block.width)[block.is_kind("integer")]
    steps = jnp.concatenate([units, -units])
    mutants = (block.phenotypes(x)[:, None] + steps).reshape(-1, block.width)
    allowed = jnp.all((mutants >= space.low) & (mutants <= space.high), axis=1)
    allowed &= jnp.tile(jnp.abs(steps) @ space.variance > 0, block.morphs)
    if slack:
        allowed &= jnp.all(jax.vmap(slack)(mutants) >= -1e-9, axis=1)
    return jnp.clip(mutants, space.low, space.high), allowed
