"""Judging a strategy: can it be invaded, and does evolution lead to it?"""

from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import TINY, concatenate, first_true, largest, total, under_trace, xp
from .._progress import doing
from .._status import Kind, Status, Uninvadable
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.traits._constraints import slacks
from ..model.traits._switches import switches
from ..selection._evidence import Evidence, gather, net_selection, no_evidence
from ..selection._invasion import within_simplexes
from ..selection._regime import SIGNIFICANT, Regime, Slopes
from ..selection._value_tests import Findings, lacks_slope, pace, read, small_jump
from ._conditions import bending
from ._convergence import Convergence, convergence, in_scales, largest_entry, top_eigenpair
from ._freedom import Freedom, freedom_at
from ._invaders import Mutant, find_invaders, invading_neighbours
from ._kinks import Kink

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
    small_jump: Scalar  # of fitness at the resident, which the verdicts leave out


def no_verdict(c: Community) -> Verdict:
    vector, no = np.full((len(c.x0), 1), np.nan), np.array([False])
    matrix, number = vector[:, None] + vector, vector[0]
    return Verdict(
        Slopes(vector, matrix, matrix, vector, matrix, matrix, number),
        _no_mutants(c).best,
        np.array([Uninvadable.UNKNOWN]),
        convergence_stable=no,
        strongly_stable=no,
        isolated=no,
        kind=np.array([Kind.UNKNOWN]),
        split=vector,
        evidence=no_evidence(c.layout),
        objection=np.array([Status.CONVERGED]),
        small_jump=np.zeros(1),
    )


@doing("judging the strategy")
def judge(
    c: Community,
    x: Traits,
    regime: Regime,
    mean: Densities,
    slopes: Slopes,
    kink: Kink | None = None,
    distant: bool = True,
    along: Traits | None = None,
) -> Verdict:
    """Give the verdicts on some residents. Every verb that names a kind of strategy calls this.

    Without `distant`, mutants far off are sought only where the kind depends on them, and
    `uninvadable` may be unknown. `along` keeps all mutants on one line through the residents.
    """
    at_kink, smeared = (np.False_, np.False_) if kink is None else (kink.blur > 0, kink.smeared)
    plain, local = c.uncorrelated(), _locally(c, x, regime, mean, slopes, at_kink)
    freedom, top, scale = local.freedom, local.top, c.space.scale(x)
    uphill = net_selection(plain, mean, x, slopes.gradient) * scale
    steepest = uphill / (largest(uphill) + TINY) * scale
    suspects = [local.split, steepest] if along is None else [along] * 2
    # Where kinks are smeared by the orbit, nearby values cannot show the mean curvature.
    leftover = xp.where(smeared, np.nan, freedom.leftover)
    evidence = gather(plain, x, regime, leftover, suspects, axes=along is None)
    unit = pace(c, regime, evidence)
    values = _trusted(c, read(c, regime, evidence), at_kink, smeared)
    slopeless = lacks_slope(evidence, largest(uphill), unit)
    absent = ~freedom.singular & regime.exact & ~smeared & slopeless & ~regime.jagged(c)
    # An error in the traits costs fitness in proportion at a kink, and elsewhere only its square.
    band = unit * (regime.accuracy(c).neutral + at_kink * (_AT_A_KINK + _BLURS * c.blur))
    jump = small_jump(evidence, unit)
    jump = jump * (jump > c.doubts.value_error * unit)
    band, doubt = band + 2 * jump, local.doubt + _FLAT[0] * unit
    given = (
        plain,
        x,
        regime,
        mean,
        freedom.leftover,
        band,
        along,
        xp.where(top < -doubt, -top, 0.0),
    )
    if distant:
        mutants = _among_all_species(*given)
    else:
        mutants = when(xp.abs(top) <= doubt, _among_all_species, given, _no_mutants(c))
    singular = freedom.singular & ~_a_neighbour_invades(plain, x, regime)
    disruptive = (top > doubt) & ~(values.falls_both_ways & regime.exact)
    nearby = ~singular | disruptive | ((xp.abs(top) <= doubt) & mutants.on_the_way)
    nearby = nearby | values.curves_up | (values.corner & regime.exact)
    grades = [(nearby, Uninvadable.NO), (mutants.invaded, Uninvadable.LOCAL)]
    grades.append((mutants.tied, Uninvadable.WEAK))
    slopes = slopes._replace(
        gradient=c.layout.along_simplexes(slopes.gradient),
        hessian=within_simplexes(c.layout, slopes.hessian),
        jacobian=within_simplexes(c.layout, slopes.jacobian),
    )
    # Where neither derivative decides, mutants that invade show that selection leads away.
    attracts = local.convergence.stable & (local.convergence.isolated | ~nearby | disruptive)
    surely_disruptive = (top > doubt) & regime.exact
    return Verdict(
        slopes,
        mutants.best,
        uninvadable=first_true(grades, Uninvadable.STRICT if distant else Uninvadable.UNKNOWN),
        convergence_stable=singular & attracts,
        strongly_stable=singular & local.convergence.strongly,
        isolated=local.convergence.isolated,
        kind=kind_of(singular, attracts, ~nearby),
        split=local.split,
        evidence=evidence,
        objection=_objection(values, freedom.singular, surely_disruptive, absent, at_kink),
        small_jump=jump,
    )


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
    freedom = freedom._replace(leftover=xp.where(at_kink & regime.exact, 0.0, freedom.leftover))
    bent = slopes.hessian + bending(freedom.multipliers, limits.curvature)
    curvature = in_scales(bent, freedom, scale)
    top, split = top_eigenpair(curvature, freedom.rows * scale, freedom.movable)
    jacobian = slopes.jacobian + bending(freedom.multipliers, limits.twist)
    given = mean, slopes._replace(hessian=bent, jacobian=jacobian), freedom, scale
    converges = convergence(plain, *given)
    if c.space.correlated:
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


def _no_mutants(c: Community) -> _Mutants:
    number, no = np.array([np.nan]), np.array([False])
    best = {
        b.name: Mutant(np.full((b.width, 1), np.nan), number, number) for b in c.layout.with_traits
    }
    return _Mutants(best, no, no, no)


def _among_all_species(
    c: Community,
    x: Traits,
    regime: Regime,
    mean: Densities,
    leftover: Traits,
    band: Any,
    along: Any,
    fall: Scalar,
) -> _Mutants:
    best, invaded, tied, on_the_way = _no_mutants(c)
    for block in c.layout.with_traits:
        found = find_invaders(c, block, x, regime, leftover, band, along, fall)
        best[block.name], living = found.best, total(mean[block.density_span]) > 0
        invaded, tied = invaded | (found.found & living), tied | (found.tied & living)
        on_the_way = on_the_way | (found.on_the_way & living)
    return _Mutants(best, invaded, tied, on_the_way)


def _a_neighbour_invades(c: Community, x: Traits, regime: Regime) -> Array:
    """Say whether a step of one in a discrete trait wins."""
    found = [invading_neighbours(c, b, x, regime).invades for b in c.layout if b.discrete.any()]
    return concatenate([np.array([[False]]), *found]).any(axis=0)


def _objection(
    values: Findings, singular: Array, disruptive: Array, absent: Array, at_kink: Array
) -> Array:
    """Object unless there are invaders exactly where the derivatives promise them."""
    rises = values.slope | values.curves_up
    unseen = (disruptive & values.falls_both_ways) | values.peak
    missing = xp.where(singular, unseen, absent) & ~rises
    # A valley with a kink at its bottom is a branching point or a repeller like any other.
    expected = ~singular | (at_kink & disruptive & ~values.jump)
    cases = [(values.biased | missing, Status.INCONSISTENT), (expected, Status.CONVERGED)]
    return first_true(cases, values.objection)


def _curvature_doubt(
    curvature: Array, slopes: Slopes, freedom: Freedom, scale: Traits, regime: Regime
) -> Scalar:
    """Give the band around zero in which the curvature does not say whether mutants invade."""
    rounding = _FLAT[1] * largest_entry(curvature) + 10 * largest(freedom.leftover * scale)
    sampling = SIGNIFICANT * largest_entry(in_scales(slopes.hessian_error, freedom, scale))
    return xp.where(regime.exact, rounding, sampling)


def kind_of(singular: Any, attracts: Any, resists: Any) -> Array:
    cases = [(xp.logical_not(singular), Kind.NOT_SINGULAR), (attracts & resists, Kind.CSS)]
    cases += [(attracts, Kind.BRANCHING), (resists, Kind.GARDEN_OF_EDEN)]
    return first_true(cases, Kind.REPELLER)
