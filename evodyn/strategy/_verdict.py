"""Judging a strategy: can it be invaded, and does evolution lead to it?"""

from typing import Any, NamedTuple

import numpy as np

from .._engine.lanes import TINY, first_true, largest, total, under_trace, xp
from .._progress import doing
from .._status import Kind, Status, Uninvadable
from .._types import Array, Densities, Scalar, Traits
from ..ecology._long_run import Regime
from ..model.community._community import Community
from ..model.traits._constraints import slacks
from ..model.traits._switches import switches
from ..selection._evidence import Evidence, gather, net_selection, no_evidence
from ..selection._invasion import within_simplexes
from ..selection._value_tests import Findings, lacks_slope, pace, read
from ._conditions import bending
from ._convergence import Convergence, convergence, in_scales, largest_entry, top_eigenpair
from ._freedom import SIGNIFICANT, Freedom, Slopes, freedom_at
from ._invaders import Mutant, find_invaders, invading_neighbours, neutral_band

_FLAT = 1e-12, 1e-9  # a curvature that is rounding error: of the pace, and of the largest
_AT_A_KINK, _BLURS = 1e-8, 2  # the most that the traits are off it: in scales, and in blurs


class Verdict(NamedTuple):
    slopes: Slopes
    best: dict[str, Mutant]
    uninvadable: Array
    convergence_stable: Array
    strongly_stable: Array
    isolated: Array
    kind: Array
    split: Traits  # the direction of the strongest disruptive selection
    evidence: Evidence
    objection: Array  # the status that the evidence calls for


def no_verdict(c: Community) -> Verdict:
    vector, no = np.full((len(c.x0), 1), np.nan), np.array([False])
    matrix, number = vector[:, None] + vector, vector[0]
    return Verdict(
        Slopes(vector, matrix, matrix, vector, matrix, matrix, number),
        {b.name: Mutant(vector[: b.width], number, number) for b in c.layout.with_traits},
        np.array([Uninvadable.UNKNOWN]),
        convergence_stable=no,
        strongly_stable=no,
        isolated=no,
        kind=np.array([Kind.UNKNOWN]),
        split=vector,
        evidence=no_evidence(c.layout),
        objection=np.array([Status.CONVERGED]),
    )


@doing("judging the strategy")
def judge(
    c: Community,
    x: Traits,
    regime: Regime,
    mean: Densities,
    slopes: Slopes,
    at_kink: Array,
    smeared: Array,
) -> Verdict:
    """Where kinks are `smeared` by the orbit, nearby values cannot show the mean curvature."""
    plain, local = c.uncorrelated(), _locally(c, x, regime, mean, slopes, at_kink)
    freedom, top, scale = local.freedom, local.top, c.space.scale(x)
    uphill = net_selection(plain, mean, x, slopes.gradient) * scale
    suspects = [local.split, uphill / (largest(uphill) + TINY) * scale]
    evidence = gather(plain, x, regime, xp.where(smeared, np.nan, freedom.leftover), suspects)
    unit = pace(c, regime, evidence)
    values = _trusted(c, read(c, regime, evidence), at_kink, smeared)
    slopeless = lacks_slope(evidence, largest(uphill), unit)
    absent = ~freedom.singular & regime.closed & ~smeared & slopeless

    # An error in the traits costs fitness in proportion at a kink, and elsewhere only its square.
    band = unit * (neutral_band(c, regime) + at_kink * (_AT_A_KINK + _BLURS * c.blur))
    mutants = _among_all_species(plain, x, regime, mean, freedom.leftover, band)
    singular, doubt = freedom.singular & ~mutants.stepped, local.doubt + _FLAT[0] * unit
    nearby = ~singular | (top > doubt) | ((top > -doubt) & mutants.on_the_way) | values.curves_up
    grades = [
        (nearby, Uninvadable.NO),
        (mutants.invaded, Uninvadable.LOCAL),
        (mutants.tied, Uninvadable.WEAK),
    ]
    disruptive = (top > doubt) & regime.closed
    return Verdict(
        slopes._replace(
            gradient=c.layout.along_simplexes(slopes.gradient),
            hessian=within_simplexes(c.layout, slopes.hessian),
            jacobian=within_simplexes(c.layout, slopes.jacobian),
        ),
        mutants.best,
        uninvadable=first_true(grades, Uninvadable.STRICT),
        convergence_stable=singular & local.convergence.stable,
        strongly_stable=singular & local.convergence.strongly,
        isolated=local.convergence.isolated,
        kind=kind_of(singular, local.convergence.stable, ~nearby),
        split=local.split,
        evidence=evidence,
        objection=_objection(values, freedom.singular, disruptive, absent, at_kink),
    )


def local_kind(c: Community, x: Traits, regime: Regime, mean: Densities, slopes: Slopes) -> Array:
    """Of a singular strategy, from its derivatives alone."""
    local = _locally(c, x, regime, mean, slopes, np.False_)
    disruptive = local.top > local.doubt + _FLAT[0] * pace(c, regime)
    return kind_of(np.True_, local.convergence.stable, ~disruptive)


class _Local(NamedTuple):
    """What the derivatives say."""

    freedom: Freedom
    top: Scalar  # the greatest curvature of fitness
    split: Traits  # its direction
    doubt: Scalar  # about it
    convergence: Convergence


def _locally(
    c: Community, x: Traits, regime: Regime, mean: Densities, slopes: Slopes, at_kink: Array
) -> _Local:
    plain, scale, limits = c.uncorrelated(), c.space.scale(x), slacks(c, x)
    freedom = freedom_at(plain, mean, x, slopes, limits)
    freedom = freedom._replace(leftover=xp.where(at_kink & regime.closed, 0.0, freedom.leftover))
    curvature = in_scales(
        slopes.hessian + bending(freedom.multipliers, limits.curvature), freedom, scale
    )
    top, split = top_eigenpair(curvature, freedom.rows * scale, freedom.movable)
    jacobian = slopes.jacobian + bending(freedom.multipliers, limits.twist)
    given = mean, jacobian, slopes.jacobian_error, freedom, scale
    converges = convergence(plain, *given)
    if any(space.covariance is not None for space in c.space.species.values()):
        converges = converges._replace(stable=convergence(c, *given).stable)
    doubt = _curvature_doubt(curvature, slopes, freedom, scale, regime)
    return _Local(freedom, top, split * scale, doubt, converges)


def _trusted(c: Community, values: Findings, at_kink: Array, smeared: Array) -> Findings:
    # A corner at mutant = resident is a range of strategies. Any other needed the blur.
    missed = bool(switches(c).anywhere) and (under_trace() or not switches(c).against_residents)
    return values._replace(
        curves_up=values.curves_up & ~smeared,
        falls_both_ways=values.falls_both_ways & ~smeared,
        peak=values.peak & missed & ~at_kink & ~smeared,
    )


class _Mutants(NamedTuple):
    best: dict[str, Mutant]
    invaded: Array  # this and the next two are as in `Invaders`
    tied: Array
    on_the_way: Array
    stepped: Array  # a step of one in an integer trait wins


def _among_all_species(
    c: Community, x: Traits, regime: Regime, mean: Densities, leftover: Traits, band: Scalar
) -> _Mutants:
    best, invaded, tied, on_the_way, stepped = {}, *[np.array([False])] * 4
    for block in c.layout.with_traits:
        found = find_invaders(c, block, x, regime, leftover, band)
        best[block.name], living = found.best, total(mean[block.density_span]) > 0
        invaded, tied = invaded | (found.found & living), tied | (found.tied & living)
        on_the_way = on_the_way | (found.on_the_way & living)
        if block.discrete.any():
            stepped = stepped | invading_neighbours(c, block, x, regime)[3].any(axis=0)
    return _Mutants(best, invaded, tied, on_the_way, stepped)


def _objection(
    values: Findings, singular: Array, disruptive: Array, absent: Array, at_kink: Array
) -> Array:
    """Where the derivatives promise invaders, there must be some. Where they do not, none."""
    rises = values.slope | values.curves_up
    missing = (
        xp.where(singular, (disruptive & values.falls_both_ways) | values.peak, absent) & ~rises
    )
    # A valley with a kink at its bottom is a branching point or a repeller like any other.
    expected = ~singular | (at_kink & disruptive & ~values.jump)
    cases = [(values.biased | missing, Status.INCONSISTENT), (expected, Status.CONVERGED)]
    return first_true(cases, values.objection)


def _curvature_doubt(
    curvature: Array, slopes: Slopes, freedom: Freedom, scale: Traits, regime: Regime
) -> Scalar:
    """Within this of zero, the curvature does not say whether nearby mutants invade."""
    rounding = _FLAT[1] * largest_entry(curvature) + 10 * largest(freedom.leftover * scale)
    sampling = SIGNIFICANT * largest_entry(in_scales(slopes.hessian_error, freedom, scale))
    return xp.where(regime.closed, rounding, sampling)


def kind_of(singular: Any, attracts: Any, resists: Any) -> Array:
    return first_true(
        [
            (xp.logical_not(singular), Kind.NOT_SINGULAR),
            (attracts & resists, Kind.CSS),
            (attracts, Kind.BRANCHING),
            (resists, Kind.GARDEN_OF_EDEN),
        ],
        Kind.REPELLER,
    )
