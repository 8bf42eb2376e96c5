"""Finding out which totals a model conserves, without being told."""

import numpy as np

from ..._engine.lanes import total
from ..._numerics.linear_algebra import product
from ..._types import Array, Traits
from ..community import _conserved_totals, _kernels
from ..community._community import Community, Laws
from ..community._conserved_totals import (
    CONSERVED,
    SPARE_STATES,
    in_each_state,
    rates_with_events,
    sampled_states,
    typical_densities,
)
from ..community._layout import Block
from ..environment._pulses import times_in_pulses
from ._mutant_rules import other_phenotype

_PIVOT = 1e-3  # of the largest entry; a class with less weight is not chosen to lead
_NEARBY = 0.01  # of the usual way to another phenotype
_OTHER_PARAMETERS = 0.99  # times each


def find_laws(c: Community) -> Laws | None:
    """Find the totals that a community in one lane conserves."""
    constant = tuple(b.name for b in c.layout if c.definition.is_game or _is_frequency(c, b))
    members, x = _conserved_totals.of_variable_total(c, constant), c.space.inside(c.x0)
    here = _changes(c, x, members)
    if not len(found := _null_space(*here)):
        return Laws(constant, (), False) if constant else None
    # What holds at these traits alone is an accident.
    there = _changes(c, _other_traits(c), members)
    groups = _conserved_totals.classes(c)[:, members]
    groups = groups[groups.any(axis=(1, 2))]
    pooled = _null_space(*[product(groups, np.hstack(v)) for v in zip(here, there, strict=True)])
    by_traits = len(pooled) < len(found) <= len(_null_space(*there))
    index = np.flatnonzero(members)
    basis, index = (found, index) if by_traits else (pooled, index[groups[..., 0].argmax(axis=1)])
    leading = c.layout.class_of_density[index[_pivots(basis, c.layout.evolving[index])]]
    laws = Laws(constant, tuple(sorted(set(leading.tolist()))), by_traits)
    return laws if constant or laws.leading else None


def may_conserve(c: Community) -> Array:
    """Say in which lanes the changes of the densities are linearly dependent."""
    sampled = sampled_states(c, typical_densities(c))
    change, size = _conserved_totals.changes(c, sampled, c.space.inside(c.x0))
    return _strengths(change, size)[:, -1] < CONSERVED


def _changes(c: Community, x: Traits, members: np.ndarray) -> tuple[Array, Array]:
    change, size = _conserved_totals.changes(c, sampled_states(c, typical_densities(c)), x)
    return change[members], size[members]


def _scaled(change: Array, size: Array) -> Array:
    rows, states = _conserved_totals.balancing(size)
    return np.moveaxis(change * rows * states, -1, 0)


def _strengths(change: Array, size: Array) -> Array:
    return np.linalg.svd(_scaled(change, size), compute_uv=False)


def _null_space(change: Array, size: Array) -> np.ndarray:
    """Give the null space as rows. It is empty if the model fails in too many states."""
    failed = np.sum(~size.any(axis=0)) > SPARE_STATES // 2 and size.any()
    if not len(change) or failed or _strengths(change, size)[0, -1] >= CONSERVED:
        return np.zeros((0, len(change)))
    vectors, strengths, _ = np.linalg.svd(_scaled(change, size)[0])
    return vectors.T[strengths < CONSERVED]


def _pivots(basis: np.ndarray, evolves: np.ndarray) -> list[int]:
    """Choose leading classes by elimination. A free nutrient is preferred, for its units."""
    chosen = []
    for _ in range(len(basis)):
        strength = np.linalg.norm(basis, axis=0)
        chosen.append(k := int(np.argmax(strength * np.where(evolves, _PIVOT, 1))))
        basis = basis - np.outer(basis[:, k], basis[:, k] @ basis) / strength[k] ** 2
    return chosen


def _other_traits(c: Community) -> Traits:
    x = c.space.by_species(lambda block, _, y: 0 * y + other_phenotype(c, block, 0.5), c.x0)
    return c.space.inside(x)


def _is_frequency(c: Community, block: Block) -> bool:
    """Say whether a flow's morphs only replace one another. Alone, one's rate is mere rounding."""
    if not (c.continuous and block.slots) or block.stages:
        return False
    y, other = block.by_trait(c.x0), other_phenotype(c, block)
    mixed = c.with_morphs(block, np.ones((1, block.morphs + 2, 1)), np.hstack([other, y, other]))
    typical, span = typical_densities(c), mixed.layout[block.name].density_span
    states = sampled_states(mixed, typical)[:, : SPARE_STATES + len(times_in_pulses(c))]

    def replace_one_another(mixed: Community) -> bool:
        rates = _conserved_totals.in_each_state(
            _conserved_totals.rates_with_events, mixed, states, mixed.space.inside(mixed.x0)
        )[span]
        return bool(np.all(np.abs(total(rates)) < CONSERVED * total(np.abs(rates))))

    if replace_one_another(mixed) or (block.morphs == 1 and _is_neutral_alone(c, block)):
        return True
    # The replicator equation is often written so that it holds only for a total of one. That
    # differs from a carrying capacity of one, which does not pull at a rate set by the payoff.
    if not np.isclose(c.n0[block.density_span].sum(), 1, rtol=CONSERVED):
        return False
    states[span] /= total(states[span])
    params = {name: _OTHER_PARAMETERS * v for name, v in c.equations.params.items()}
    moved = mixed.with_equations(params=params)
    if not (replace_one_another(mixed) and replace_one_another(moved)):
        return False
    one, two = (_kernels.rates(c, c.n0 / 2, x) for x in (c.x0, _other_traits(c)))
    return not np.allclose(one[block.density_span], two[block.density_span], atol=0)


def _is_neutral_alone(c: Community, block: Block) -> bool:
    """Say whether a lone morph's rate is only rounding error, beside those of a mixture."""

    def per_head(c: Community) -> Array:
        states, span = sampled_states(c, typical), c.layout[block.name].density_span
        rates = in_each_state(rates_with_events, c, states, c.space.inside(c.x0))
        return np.abs(rates[span] / states[span])

    typical, pair = typical_densities(c), [block.by_trait(c.x0), other_phenotype(c, block, _NEARBY)]
    mixed = c.with_morphs(block, np.ones((1, 3, 1)), np.hstack([*pair, pair[0]]))
    return bool(per_head(c).max() < CONSERVED / _NEARBY * np.median(per_head(mixed)))
