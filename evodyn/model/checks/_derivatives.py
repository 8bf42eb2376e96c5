"""Finding out, from the model's values, where autodiff cannot be trusted."""

import collections
import math
from typing import Any

import jax
import numpy as np

from ..._engine.drivers import in_chunks
from ..._engine.kernels import kernel
from ..._engine.lanes import TINY, column, largest, only_lane
from ..._jaxpr import internals
from ..._jaxpr.internals import name_of
from ..._jaxpr.interpreter import all_equations
from ..._jaxpr.switches import operations
from ..._jaxpr.tracing import trace
from ..._numerics.autodiff import NO_DERIVATIVE
from ..._numerics.linear_algebra import oblique
from ..._types import Array, Densities, Params, Traits
from ..community import _kernels
from ..community._community import Community
from ..community._conserved_totals import in_each_state, sampled_states, typical_densities
from ..community._differences import Doubts
from ..community._equations import Equations, join
from ..community._layout import Block
from ..environment._pulses import in_seasons
from ..traits._switches import switches
from ._mutant_rules import other_phenotype
from ._trait_scales import with_measured_scales, with_scales_of_jumps

_FEW_COMPARISONS = 12  # more may be a search by bisection, which hides how its result moves
_STEP = 1e-4  # in the units of `Differences`
_DISAGREES = 1e-4  # of a slope
_ROUNDING = 1e-10  # of the value, over a unit
_ELSEWHERE = 0.1  # for a parameter of zero, which may switch the doubtful part off
_SMOOTH, _ROUGHEST = 1e-14, 1e-6  # less scatter is rounding error, and more is a jump on the line
_MOMENTS, _CELLS, _ZOOMS = 24, 31, 7  # in which jumps are sought
# Scales to either side of the start. A fitness that only jumps has no bend to show its scale.
_SEARCHED = 8, 0.2, 5e-3, 1e-4, 3e-6, 1e-7
_ENOUGH = 4  # jumps, to show their range
_DEVIATIONS = 5  # median deviations, in that range
_BESIDE = 1e-3, 0.01, 0.1  # of a season
_JUMP = 1e-6  # of the range of fitness; by the last zoom a kink has shrunk to less
_NARROW_RANGE = 0.25  # of the scale: jumps that keep within it set a shorter one


def _operations(c: Community) -> collections.Counter[str]:
    """Count the model's operations by name. Those in functions of JAX's own rules are left out."""

    def count() -> collections.Counter[str]:
        def everything(c: Community) -> Any:
            e = c.equations
            return e.everything(c.n0, c.x0), [jump.everything(c.n0, c.x0) for jump in e.events]

        return operations(trace(everything, only_lane(c))[0])

    return c.definition.once("operations", count)


def _is_plain(c: Community) -> bool:
    """Say whether the model has only operations whose derivatives are beyond doubt."""
    found = _operations(c)
    comparisons = sum(found[name] for name in internals.JUMPS)
    return comparisons <= _FEW_COMPARISONS and set(found) <= internals.WELL_DIFFERENTIATED


def _everything(equations: Equations, mutants: Any, n: Densities, x: Traits) -> Array:
    parts = []
    for e in (equations, *equations.events):
        growth = [e.growth(e.layout[name], y, n, x) for name, y in mutants.items()]
        parts += [e.rates(n, x), *growth]
    return join(parts)


def _has_derivatives(c: Community) -> bool:
    """Say whether JAX can differentiate the model twice, in forward mode."""

    def twice(c: Community) -> Any:
        def values(*inputs: Any) -> Array:
            return _everything(c.equations._replace(params=inputs[0]), *inputs[1:])

        mutants = {b.name: b.phenotypes(c.x0)[0] for b in c.layout.with_traits}
        at = c.equations.params, mutants, c.n0, c.x0
        return jax.jvp(lambda *v: jax.jvp(values, v, at)[1], at, at)

    try:
        program = trace(twice, only_lane(c))[0]
    except NO_DERIVATIVE:
        return False
    return all(name_of(e) != internals.REVERSE_ONLY for e, _ in all_equations(program))


@kernel
def _value_and_slope(equations: Equations, at: Any, direction: Any) -> tuple[Array, Array]:
    def values(params: Params, *state: Any) -> Array:
        return _everything(equations._replace(params=params), *state)

    return jax.jvp(values, at, direction)


def _disagrees(c: Community, params: Params, n: Densities) -> bool:
    """Say whether the values have a clear slope in some direction, and autodiff has another."""
    x, scale = c.space.inside(c.x0), c.space.scale(c.x0) * c.space.heritable
    mutants = {b.name: other_phenotype(c, b, 0.3)[:, 0] for b in c.layout.with_traits}
    inwards = np.where(x + scale / 100 > c.space.high, -scale, scale)
    at = params, mutants, n, x
    units = params, {b.name: -b.by_trait(inwards)[:, 0] for b in c.layout.with_traits}, n, inwards
    steps = _STEP * np.array([0, 0.5, 1, 2])
    leaves, tree = jax.tree.flatten(units)
    for chosen in range(len(leaves)):  # one at a time, or a strong effect would hide a wrong one
        moves = [(k == chosen) * v * oblique(v.size).reshape(v.shape) for k, v in enumerate(leaves)]
        direction = jax.tree.unflatten(tree, moves)
        places = jax.tree.map(lambda v, d: v + d * steps, at, direction)
        values, slopes = _value_and_slope(c.equations, places, direction)
        secants = np.diff(values) / np.diff(steps)
        missed = secants - (slopes[:, 1:] + slopes[:, :-1]) / 2
        # A kink or a jump lies within one step. A wrong derivative is as wrong in them all.
        steady = np.ptp(missed, axis=1) < np.abs(missed).min(axis=1) / 2
        allowed = _DISAGREES * np.abs(secants[:, -1]) + _ROUNDING * np.abs(values[:, 0])
        if (steady & (np.abs(missed[:, -1]) > allowed)).any():
            return True
    return False


def with_sound_derivatives(c: Community, scaled: bool) -> Community:
    """Take from values the derivatives that JAX lacks, or that the values contradict.

    The traits' scales are measured on the way if they are needed here, or if it is to be `scaled`.
    """
    plain, jumps = _is_plain(c), any(_operations(c)[name] for name in internals.JUMPS)
    lacking = not (plain or c.definition.once("has derivatives", lambda: _has_derivatives(c)))
    c = c.with_differences(Doubts(lacking))
    c = with_measured_scales(c) if scaled or jumps or not plain else c
    fails = lacking or (not plain and _values_disagree(c))
    c = c.with_differences(Doubts(fails))
    ranges, roughness = jump_ranges(c), _roughness(c) if fails else 0.0
    narrowest = min(ranges.values(), default=1.0)
    share = 2.0 ** math.ceil(math.log2(narrowest)) if narrowest < _NARROW_RANGE else 1.0
    doubts = Doubts(fails, frozenset(ranges), share, roughness)
    return with_scales_of_jumps(c.with_differences(doubts))


def _values_disagree(c: Community) -> bool:
    params = c.equations.params
    elsewhere = {name: np.where(v == 0, _ELSEWHERE, v) for name, v in params.items()}
    crowded = sampled_states(c, typical_densities(c))[:, 0]
    return _disagrees(c, params, c.n0) or _disagrees(c, elsewhere, crowded)


def _roughness(c: Community) -> float:
    """Measure the scatter of the rates about a cubic along a short line, as a power of ten."""
    steps = np.linspace(0, _STEP, 24) ** 1.1
    inwards = np.where(c.x0 + c.space.scale(c.x0) / 100 > c.space.high, -1, 1) * c.space.heritable
    n = sampled_states(c, typical_densities(c))[:, 1]
    x = c.space.inside(c.x0) + steps * inwards * c.space.scale(c.x0)
    rates = np.nan_to_num(_kernels.rates(c, n * (1 + steps * oblique(len(n))[:, None]), x))
    places = steps / steps[-1]
    fitted = np.vander(places, 4) @ np.polyfit(places, rates.T, 3)
    size = np.abs(rates).max(axis=1) + np.ptp(rates, axis=1) / steps[-1] + TINY
    scatter = np.max(np.std(rates - fitted.T, axis=1) / size)
    return 10 ** math.ceil(math.log10(scatter)) if _SMOOTH < scatter < _ROUGHEST else 0.0


def jump_ranges(c: Community) -> dict[str, float]:
    """Find the species whose fitness jumps at traits that depend on time, noise or densities.

    Give for each the range of those traits that was seen, in scales.
    """
    if not any(_operations(c)[name] for name in internals.JUMPS):
        return {}
    plain, c = c.with_equations(differences=None), _beside_pulses(c)
    blocks = [block for block in c.layout.with_traits if block.name in switches(plain).unread]
    found = {b.name: max(_jump_range(part, b) for part in (c, *c.events)) for b in blocks}
    return {name: float(seen) for name, seen in found.items() if seen}


def _beside_pulses(c: Community) -> Community:
    """Put the sampled times before and after each pulse, where a mutant's would lie."""
    c = c if c.pulses else in_seasons(c)[0]
    if c.pulses is None:
        return c
    stops = c.pulses.stops[np.isfinite(c.pulses.stops)][:, None]
    stops = (stops + c.pulses.span * np.outer(_BESIDE, [-1, 1]).ravel()) % c.pulses.span
    return c._replace(pulses=c.pulses._replace(stops=stops.reshape(-1, 1)))


def _jump_range(c: Community, block: Block) -> float:
    """Give the range over which jumps move, in scales. It is one if too few are seen to tell."""
    seen = [_jump_places(c, block, reach) for reach in _SEARCHED]
    moving = [
        places
        for places, reach in zip(seen, _SEARCHED, strict=True)
        if len(places) and np.ptp(places) > _JUMP * reach
    ]
    if len(places := max(moving, key=len, default=np.zeros(0))) < _ENOUGH:
        return float(bool(moving))
    # By the median, since an odd moment may put a jump very far off.
    return _DEVIATIONS * np.median(np.abs(places - np.median(places))) or 1.0


def _jump_places(c: Community, block: Block, scales: float) -> np.ndarray:
    """Zoom in on the sharpest bend of fitness along a line, in each of some sampled moments."""
    space, y = c.space.species[block.name], block.by_trait(c.x0)[:, :1]

    scale = block.by_trait(c.space.scale(c.x0))[:, :1]
    reach = scales * scale * space.heritable * column(oblique(block.width), y)
    first, last = np.maximum(y - reach, space.low), np.minimum(y + reach, space.high)
    size = _kernels.mutants_at_once(block)
    weights = None
    if block.stages:
        left = np.broadcast_to(oblique(*block.stages)[:, None, None], (*block.stages, size, 1))
        weights = left, left[::-1]

    def located(now: Community, n: Densities, x: Traits) -> Array:
        low, width, lanes = np.zeros(n.shape[-1]), 1.0, np.arange(n.shape[-1])
        for zoom in range(_ZOOMS):
            shares = low + width * (np.arange(_CELLS + 1)[:, None] + 0.5) / (_CELLS + 1)
            values = in_chunks(
                lambda y: _kernels.mutant_slopes(now, block, y, weights, n, x)[0],
                space.inside(first + shares * (last - first)),
                size,
            )
            values = values if now.continuous else np.exp(values)
            bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)), posinf=0.0)
            sharpest, width = bends.argmax(axis=0), 2 * width / (_CELLS + 1)
            if not zoom:
                extent = np.fmax.reduce(values) - np.fmin.reduce(values)
            low = shares[sharpest, lanes]
        inner = (low > 1 / _CELLS / 2) & (low < 1 - 1 / _CELLS / 2)
        jumps = bends.max(axis=0) > np.maximum(_JUMP * extent, _ROUNDING)
        return np.where(jumps & inner, low, np.nan)

    states = sampled_states(c, typical_densities(c), _MOMENTS)
    places = in_each_state(located, c, states, c.space.inside(c.x0))
    length = largest((last - first) / scale).item()
    return np.unique(places[np.isfinite(places)]) * length
