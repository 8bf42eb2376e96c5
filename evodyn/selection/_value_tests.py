"""What the values of fitness around a strategy show.

How a mutant's advantage grows with its distance tells a jump from a slope, and a slope from a
curvature.
"""

import functools
from typing import NamedTuple

from .._engine.lanes import TINY, column, concatenate, first_true, largest, merge_axes, total, xp
from .._status import AttractorKind, Status
from .._types import Array, Scalar, Traits
from ..ecology._long_run import LongRun
from ..model.community._community import Community
from ..model.community._layout import Block
from ._evidence import DISTANCES, Evidence, Probes, gather
from ._regime import Regime

# The least advantage that counts, in units of `pace`. Rounding can mimic a jump, but not a slope.
_AS_A_SLOPE, _AS_A_CURVE, _AS_A_JUMP = 1e-12, 1e-10, 1e-9
# By how much it grows over a tenfold distance.
_STEP, _LINEAR, _QUADRATIC = (0.3, 7), (7, 14), (30, 300)
_NEXT_TO_NONE = 0.01
_LEVEL = 0.5  # an advantage that changes by a smaller share over a tenfold distance is a jump
_TYPICAL_INTERVALS = 10  # of a flow's orbit, to its typical time
_MIRRORED = 0.2  # two sides whose sum is a smaller share of one are a straight line


class Findings(NamedTuple):
    biased: Array  # some resident is not neutral
    jump: Array  # upwards
    corner: Array  # upwards
    slope: Array  # which the gradient does not have
    curves_up: Array
    peak: Array  # a downward corner, which no bound or constraint explains
    falls_both_ways: Array  # along the first of the given directions

    @property
    def objection(self) -> Array:
        """The status that objects to traits at which selection is said to vanish."""
        cases = [(self.biased, Status.INCONSISTENT), (self.jump | self.corner, Status.NONSMOOTH)]
        cases.append((self.slope, Status.INCONSISTENT))
        return first_true(cases, Status.CONVERGED)


def pace(c: Community, regime: LongRun, evidence: Evidence | None = None) -> Scalar:
    """Give a typical rate of the evolving species, so that no test depends on the unit of time."""
    if not c.continuous:
        return 1.0
    rows = column(c.layout.evolving, regime.n) & (regime.n > 0)
    regulation = largest(largest(xp.where(rows[:, None], regime.matrix, 0.0)))
    on_an_orbit = 1 / (_TYPICAL_INTERVALS * regime.dt)
    rate = xp.where(regime.kind == AttractorKind.EQUILIBRIUM, regulation, on_an_orbit)
    # Near extinction the regulation vanishes, while births and deaths do not.
    for probes in (evidence or {}).values():
        slopes = xp.nan_to_num(merge_axes(probes.gain[-1], 3), posinf=0, neginf=0) / DISTANCES[-1]
        rate = xp.maximum(rate, largest(slopes))
    return rate + TINY


def _nearest(gain: Array, least: Scalar, growth: tuple[float, float], rungs: int) -> Array:
    """Find the nearest advantage that counts, if it grows at this rate over so many distances."""
    counts, ratio = xp.abs(gain) > least, gain[1:] / gain[:-1]
    fits, first = (ratio > growth[0]) & (ratio <= growth[1]), counts & (xp.cumsum(counts, 0) == 1)
    size = len(gain) - rungs
    for k in range(rungs):
        first = first[:size] & fits[k : k + size]
    return total(xp.where(first, gain[:size], 0.0))


def _small_jumps(gain: Array, unit: Scalar) -> Array:
    """Give the jumps at the resident that selection outweighs at the longest distance tried."""
    level = xp.abs(gain[1] - gain[0]) < _LEVEL * xp.abs(gain[0])
    outweighed = xp.abs(gain[-1] - gain[0]) > xp.abs(gain[0])
    # What is left of the slope is not part of the jump.
    jump = gain[0] - (gain[1] - gain[0]) * DISTANCES[0] / (DISTANCES[1] - DISTANCES[0])
    return xp.where(level & outweighed & (xp.abs(gain[0]) > _AS_A_SLOPE * unit), jump, 0.0)


def small_jump(evidence: Evidence, unit: Scalar) -> Scalar:
    """Give the largest such jump upwards, or zero."""
    jumps = [merge_axes(_small_jumps(probes.gain, unit), 3) for probes in evidence.values()]
    return xp.maximum(concatenate(jumps).max(axis=0), 0.0)


def _read(c: Community, regime: Regime, block: Block, probes: Probes, unit: Scalar) -> Findings:
    living = total(block.by_stage(regime.n)) > 0
    # Where jumps move along the orbit, the derivatives are themselves those of the values.
    tested = living & ~(regime.fluctuates & (block.name in c.moving_jumps))
    tested = tested & ~(xp.abs(probes.gain) < c.doubts.value_error * unit)
    gain = xp.where(tested, probes.gain - _small_jumps(probes.gain, unit), 0.0)
    line = _nearest(gain, _AS_A_SLOPE * unit, _LINEAR, 2)
    step = _nearest(gain, _AS_A_JUMP * unit, _STEP, 1) * (xp.abs(gain[0]) > _AS_A_JUMP * unit)
    curve = _nearest(gain, _AS_A_CURVE * unit, _QUADRATIC, 1)
    rises, falls = (line > 0) | (step > 0), (line < 0) | (step < 0)
    # A slope of the wrong size mirrors itself, and at a bound it has no other side.
    bent = (gain[1, 0] + gain[1, 1] > _MIRRORED * largest(gain[1])) & (gain[1] != 0).all(axis=0)
    biased = ~(xp.abs(probes.resident) <= regime.accuracy(c).bias * unit)

    def anywhere(flags: Array) -> Array:
        return merge_axes(flags, flags.ndim - 1).any(axis=0)

    return Findings(
        biased=anywhere(biased & living) & regime.exact,
        jump=anywhere(step > 0),
        corner=anywhere((line > 0) & bent),
        slope=anywhere(rises),
        peak=anywhere((line < 0).all(axis=0)) & (block.name not in c.definition.constraints),
        curves_up=anywhere(curve > 0) & regime.exact,
        falls_both_ways=anywhere((falls | (curve < 0)).all(axis=0)[-2]),
    )


def read(c: Community, regime: Regime, evidence: Evidence) -> Findings:
    unit = pace(c, regime, evidence)
    found = [_read(c, regime, c.layout[name], probes, unit) for name, probes in evidence.items()]
    return Findings(*[functools.reduce(xp.logical_or, flags) for flags in zip(*found, strict=True)])


def lacks_slope(evidence: Evidence, slope: Scalar, unit: Scalar) -> Array:
    """Say whether the second of the given directions has next to none of this slope."""
    gains = [xp.nan_to_num(probes.gain[:, 1, -1]).max(axis=1) for probes in evidence.values()]
    seen = (functools.reduce(xp.maximum, gains) / DISTANCES[:, None]).max(axis=0)
    return (seen < _NEXT_TO_NONE * slope) & (slope * DISTANCES[0] > 10 * _AS_A_SLOPE * unit)


def jumps(c: Community, x: Traits, regime: Regime) -> Array:
    """Say whether fitness jumps upwards beside these residents, whatever the selection on them."""
    return read(c, regime, gather(c, x, regime, 0 * x, [0 * x, 0 * x])).jump & regime.usable
