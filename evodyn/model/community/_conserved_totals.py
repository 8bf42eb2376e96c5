"""Conserved totals: closed populations, closed nutrient cycles, and frequencies.

A weighted sum of densities is conserved if the same sum of their changes is zero in every state.
The weights are fitted to the changes in a sample of states, so they can be differentiated.
"""

import math
from typing import Any

import jax
import numpy as np

from ..._engine import lanes as in_lanes
from ..._engine.lanes import TINY, concatenate, constant, is_traced, largest, total, with_lanes, xp
from ..._numerics.linear_algebra import apply, product, regression
from ..._types import Array, Densities, Function, Traits
from ..environment._noise import community_at_time, draws
from ..environment._pulses import times_in_pulses
from . import _kernels
from ._community import Community, Conserved, Laws

SPARE_STATES = 8  # beyond one for each density
CONSERVED = 1e-11  # a sum of changes that is a smaller share of its terms is rounding error
_DECADES = -1.5, 1.0  # over which sampled densities differ from the start
_SLOWEST_MAP = 0.1  # of a density; a smaller change in a generation is rounded as this would be
_MOST_PHASES = 400  # of a map, that are each tried
_NO_WEIGHT = 1e-9  # among changes of like size


def laws_of(c: Community) -> Laws | None:
    return c.conserved.laws if c.conserved else None


def classes(c: Community) -> np.ndarray:
    """Give a row for each class, with ones at its densities."""
    index = c.layout.class_of_density
    return (np.arange(index.max() + 1)[:, None] == index)[..., None] * 1.0


def typical_densities(c: Community) -> Array:
    start = constant(apply(classes(c), c.n0))
    return xp.where(start > 0, start, xp.where(start.max(axis=0) > 0, start.max(axis=0), 1.0))


def sampled_states(c: Community, typical: Array, least: int = 0) -> Densities:
    """Scatter states around the typical densities, with shape (densities, states)."""
    size, count = len(c.n0), max(len(c.n0) + SPARE_STATES, least) + len(_special_times(c))
    factors = 10 ** np.random.default_rng(0).uniform(*_DECADES, (size, count, 1))
    return typical[c.layout.class_of_density, None] * factors


def _special_times(c: Community) -> Array:
    """Give the times at which a total may change, though it does at no other."""
    if c.continuous or c.definition.period is None or is_traced(c.period):
        return times_in_pulses(c)
    return np.arange(min(np.nan_to_num(c.period).max(), _MOST_PHASES))[:, None]


def in_each_state(kernel: Function, c: Community, states: Densities, x: Traits) -> Array:
    """Call a kernel with the states as further lanes, each at a time of its own."""
    count, lanes = states.shape[1], in_lanes.lane_count((c, states, x))
    t = np.arange(count)[:, None] * (1 + 5**0.5) / 2 * c.period
    t = concatenate([_special_times(c), t if c.continuous else xp.floor(t)])[:count]
    c, x = in_lanes.take_lanes((c, x), np.tile(np.arange(lanes), count))
    if not c.definition.autonomous:
        t = with_lanes(t, lanes).ravel()
        noise = jax.tree.map(lambda v: v[0], draws(c.equations, c.seed, t[None], c.memory))
        c = community_at_time(c, t, noise)
    found = kernel(c, with_lanes(states, lanes).reshape(len(states), -1), x)
    return found.reshape(*found.shape[:-1], count, lanes)


def rates_with_events(c: Community, n: Densities, x: Traits) -> Densities:
    """Give the rates as if each event were spread over the period. It must keep a total too."""
    jumps = [(_kernels.rates(event, n, x) - n) / c.period for event in c.events]
    # Unequal shares, or one event might undo another.
    return _kernels.rates(c, n, x) + sum(jump / (k + 1) for k, jump in enumerate(jumps))


def changes(c: Community, states: Densities, x: Traits) -> tuple[Array, Array]:
    """Give the change in each state, and the size that sets its rounding. Both are zero if NaN."""
    rates = in_each_state(rates_with_events, c, states, x)
    change = rates if c.continuous else rates - states
    sound = xp.isfinite(change).all(axis=0)
    size = xp.abs(change) + (0 if c.continuous else _SLOWEST_MAP * states)
    return xp.where(sound, change, 0.0), constant(xp.where(sound, size, 0.0))


def balancing(size: Array) -> tuple[Array, Array]:
    """Give factors for rows and states that bring changes of this size to order one."""
    rows = 1 / (total(size.swapaxes(0, 1)) + TINY**0.5)[:, None]
    states = 1 / ((size * rows).max(axis=0) + TINY**0.5)
    return 1 / ((size * states).max(axis=1, keepdims=True) + TINY**0.5), states


def of_variable_total(c: Community, constant_species: tuple[str, ...]) -> np.ndarray:
    return c.layout.densities_where(lambda block: block.name not in constant_species)


def _fitted(c: Community, laws: Laws, typical: Array, x: Traits, slopes: bool = False) -> Array:
    """Fit each density's weight in the leading classes' totals, or its derivatives by `x`."""
    states, members = sampled_states(c, typical), of_variable_total(c, laws.constant)
    change, size = changes(c, states, x)
    groups = np.eye(len(c.n0))[..., None] if laws.by_traits else classes(c)
    groups = groups[(groups[..., 0] @ members) > 0]
    kinds = list(c.layout.class_of_density[groups[..., 0].argmax(axis=1)])
    leading = np.array([kinds.index(k) for k in laws.leading])
    others = np.setdiff1d(np.arange(len(groups)), leading)
    rows, by_state = balancing(product(groups, size))
    scaled = product(groups, change) * rows * by_state
    fit = regression(scaled[others], -scaled[leading])
    misfit = scaled[leading] + product(fit, scaled[others])
    holds = largest(misfit.swapaxes(0, 1)) < 10 * CONSERVED

    def spread(fit: Array) -> Array:
        return product(fit * rows[others, 0] / rows[leading], groups[others])

    fit = xp.where(xp.abs(fit) < _NO_WEIGHT, 0.0, fit)
    weights = xp.where(holds[:, None], groups[leading] + spread(fit), 0.0)
    if not slopes:
        return weights
    pushes = xp.nan_to_num(in_each_state(_kernels.rates_by_traits, c, states, x)).swapaxes(0, 1)
    leaks = [product(weights, push) * rows[leading] * by_state for push in pushes]
    return xp.stack([spread(regression(scaled[others], -leak)) for leak in leaks])


def with_totals(c: Community, laws: Laws | None) -> Community:
    """Fix each total at its value in the start."""
    if laws is None:
        return c
    typical, index = typical_densities(c), c.layout.class_of_density
    species = np.array([b.name for b in c.layout for _ in range(b.morphs * math.prod(b.stages))])
    rows = [(species == name)[None, :, None] * 1.0 for name in laws.constant]
    pull: Any = np.ones(1)
    if laws.leading:
        rows.append(_fitted(c, laws, typical, c.space.inside(c.x0)))
    if c.continuous and (members := of_variable_total(c, laws.constant)).any():
        states = sampled_states(c, typical)
        rates = (changes(c, states, c.space.inside(c.x0))[1] / states)[members]
        count = total(total(rates > 0))
        pull = xp.exp(total(total(xp.log(xp.where(rates > 0, rates, 1.0)))) / xp.maximum(count, 1))
    weights = concatenate(rows)
    by_class = weights[:, np.unique(index, return_index=True)[1]]
    return c._replace(conserved=Conserved(by_class, apply(weights, c.n0), typical, pull, laws))


def weights_at(c: Community, x: Traits) -> Array:
    """Give the totals' weights at these traits, with shape (totals, densities)."""
    assert c.conserved is not None
    laws, weights = c.conserved.laws, c.conserved.weights[:, c.layout.class_of_density]
    if not laws.by_traits:
        return weights
    return concatenate([weights[: len(laws.constant)], _fitted(c, laws, c.conserved.typical, x)])


def totals_by_traits(c: Community, n: Densities, x: Traits) -> Array:
    """Say how the totals would change with the traits, if the densities stayed as they are."""
    assert c.conserved is not None
    laws = c.conserved.laws
    if not laws.by_traits:
        return np.zeros((len(c.conserved.values), len(x), 1))
    slopes = (_fitted(c, laws, c.conserved.typical, x, slopes=True) * n).sum(axis=2).swapaxes(0, 1)
    return concatenate([np.zeros((len(laws.constant), len(x), 1)), slopes])
