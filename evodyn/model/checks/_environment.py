"""What an analysis of settled residents must know of their environment, and the checks on it."""

import numpy as np

from ..._types import Array
from ..community import _kernels
from ..community._community import Community
from ..environment._memory import MAX_CORRELATION_TIME, correlation_time
from ..environment._noise import community_at_time
from ..environment._pulses import RESOLUTION, Scan, in_seasons
from ._mutant_rules import Finding

DRIFTS = (
    "This model has {cause} but no period, so its residents never settle, and this analysis needs "
    "them to. ed.simulate, ed.lande, ed.individuals, ed.distribution, ed.moments and their sweeps "
    "work on it. If the environment repeats, give the model a period."
)
_OUT_OF_STEP = (
    "The model switches in time, but does not repeat with its period. Make the period that of the "
    "whole pattern, and write the time as p['t'] % period. ed.simulate and ed.lande need no period."
)
_UNFORGETTING = (
    f"The memory of the noise lasts more than {MAX_CORRELATION_TIME:,} draws, or wanders without "
    "bound, so there is no long-run average. Let it return to its mean sooner, or use ed.simulate "
    "or ed.lande."
)
MAX_SEASON = 8_000_000  # a map's period times its densities, all of which are held at once
_TOO_LONG = (
    f"The period times the number of densities is above {MAX_SEASON:,}, which is too much to hold. "
    "Take longer steps, or state the model with time='continuous'."
)
_BESIDE = 1000 * RESOLUTION  # of the span
_JUMP = 1e-6  # of the range of fitness through time; a kink or rounding error gives less
_MOST_SWITCHES = 64


def with_environment(c: Community) -> Community:
    """Add the community's pulses, and the correlation time of its noise."""
    return _with_memory(in_seasons(c)[0])


def _with_memory(c: Community) -> Community:
    return c._replace(correlation_time=correlation_time(c)) if c.memory else c


def checked_environment(c: Community) -> tuple[Community, list[Finding]]:
    """Add the environment in one lane, and list what keeps residents from settling."""
    c, found = in_seasons(c)
    c, findings = _with_memory(c), []
    if not c.continuous:
        findings.append((_TOO_LONG, c.period * len(c.n0) > MAX_SEASON))
    if found is not None and found.rough.any() and not found.repeats:
        findings.append((_OUT_OF_STEP, ~_rates_repeat(c, found)))
    if c.memory:
        findings.append((_UNFORGETTING, c.correlation_time == np.inf))
    return c, findings


def _rates_repeat(c: Community, found: Scan) -> Array:
    """Say whether the rates repeat. Their parts need not, as in t - 365 * floor(t / 365)."""
    stops = found.times[np.isfinite(found.times)][:_MOST_SWITCHES]
    times = np.append(stops + _BESIDE * c.period, c.period * np.linspace(0.01, 0.98, 17))
    seasons = [community_at_time(c, times + k * c.period) for k in (0, 1, 2, 7)]
    now, *later = (_kernels.rates(season, c.n0, c.x0) for season in seasons)
    return ~(np.abs(later - now) > _JUMP * np.abs(now).max(axis=1, keepdims=True)).any()
