"""Finding out which totals a model conserves, without being told."""

import dataclasses

import numpy as np

from ..._engine.lanes import total
from ..._numerics.linear_algebra import product
from ..._types import Array, Traits
from ..community import _kernels
from ..community._community import Community, Laws
from ..community._conserved_totals import (
    CONSERVED,
    SPARE_STATES,
    balancing,
    changes,
    classes,
    in_each_state,
    of_variable_total,
    rates_with_events,
    sampled_states,
    typical_densities,
)
from ..community._layout import Block
from ..environment._pulses import times_in_pulses
from ._mutant_rules import other_phenotype

_PIVOT = 1e-3  # of the largest entry; a class with less weight is not chosen to lead
_OTHER_PARAMETERS = 0.99  # times each


def find_laws(c: Community) -> Laws | None:
    """Of a community in one lane."""
    constant = tuple(b.name for b in c.layout if c.definition.is_game or _is_frequency(c, b))
    members, x = of_variable_total(c, constant), c.space.inside(c.x0)
    here = _changes(c, x, members)
    if not len(found := _null_space(*here)):
        return Laws(constant, (), False) if constant else None
    # What holds at these traits alone is an accident.
    there = _changes(c, _other_traits(c), members)
    groups = classes(c)[:, members]
    groups = groups[groups.any(axis=(1, 2))]
    pooled = _null_space(
        *[product(groups, np.hstack(pair)) for pair in zip(here, there, strict=True)]
    )
    by_traits = len(pooled) < len(found) <= len(_null_space(*there))
    index = np.flatnonzero(members)
    basis, index = (found, index) if by_traits else (pooled, index[groups[..., 0].argmax(axis=1)])
    leading = c.layout.class_of_density[index[_pivots(basis, c.layout.evolving[index])]]
    laws = Laws(constant, tuple(sorted(set(leading.tolist()))), by_traits)
    return laws if constant or laws.leading else None


def may_conserve(c: Community) -> Array:
    """In which lanes the changes of the densities are linearly dependent."""
    change, size = changes(c, sampled_states(c, typical_densities(c)), c.space.inside(c.x0))
    return _strengths(change, size)[:, -1] < CONSERVED


def _changes(c: Community, x: Traits, members: np.ndarray) -> tuple[Array, Array]:
    change, size = changes(c, sampled_states(c, typical_densities(c)), x)
    return change[members], size[members]


def _scaled(change: Array, size: Array) -> Array:
    rows, states = balancing(size)
    return np.moveaxis(change * rows * states, -1, 0)


def _strengths(change: Array, size: Array) -> Array:
    return np.linalg.svd(_scaled(change, size), compute_uv=False)


def _null_space(change: Array, size: Array) -> np.ndarray:
    """As rows. Where the model fails in too many states, nothing can be concluded."""
    failed = np.sum(~size.any(axis=0)) > SPARE_STATES // 2 and size.any()
    if not len(change) or failed or _strengths(change, size)[0, -1] >= CONSERVED:
        return np.zeros((0, len(change)))
    vectors, strengths, _ = np.linalg.svd(_scaled(change, size)[0])
    return vectors.T[strengths < CONSERVED]


def _pivots(basis: np.ndarray, evolves: np.ndarray) -> list[int]:
    """Gaussian elimination. A free nutrient leads if it can, so that a total is in its units."""
    chosen = []
    for _ in range(len(basis)):
        strength = np.linalg.norm(basis, axis=0)
        chosen.append(k := int(np.argmax(strength * np.where(evolves, _PIVOT, 1))))
        basis = basis - np.outer(basis[:, k], basis[:, k] @ basis) / strength[k] ** 2
    return chosen


def _other_traits(c: Community) -> Traits:
    return c.space.inside(
        c.space.by_species(lambda b, _, y: 0 * y + other_phenotype(c, b, 0.5), c.x0)
    )


def _is_frequency(c: Community, block: Block) -> bool:
    """Whether morphs of a flow only replace one another. Alone, one's rate is mere rounding."""
    if not (c.continuous and block.slots) or block.stages:
        return False
    y, other = block.by_trait(c.x0), other_phenotype(c, block)
    mixed = c.with_morphs(block, np.ones((1, block.morphs + 2, 1)), np.hstack([other, y, other]))
    typical, span = typical_densities(c), mixed.layout[block.name].density_span
    states = sampled_states(mixed, typical)[:, : SPARE_STATES + len(times_in_pulses(c))]

    def replace_one_another(mixed: Community) -> bool:
        rates = in_each_state(rates_with_events, mixed, states, mixed.space.inside(mixed.x0))[span]
        return bool(np.all(np.abs(total(rates)) < CONSERVED * total(np.abs(rates))))

    if replace_one_another(mixed):
        return True
    # The replicator equation is often written so that it holds only for a total of one. That
    # differs from a carrying capacity of one, which does not pull at a rate set by the payoff.
    if not np.isclose(c.n0[block.density_span].sum(), 1, rtol=CONSERVED):
        return False
    states[span] /= total(states[span])
    params = {name: _OTHER_PARAMETERS * v for name, v in c.equations.params.items()}
    moved = dataclasses.replace(
        mixed, equations=dataclasses.replace(mixed.equations, params=params)
    )
    if not (replace_one_another(mixed) and replace_one_another(moved)):
        return False
    one, two = (
        _kernels.rates(c, c.n0 / 2, x)[block.density_span] for x in (c.x0, _other_traits(c))
    )
    return not np.allclose(one, two, atol=0)
