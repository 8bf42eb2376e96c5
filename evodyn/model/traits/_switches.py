"""Whether fitness has switches in the mutant's traits, and how derivatives step round them.

A mutant equal to its resident sits exactly on any switch between the two. Autodiff then takes one
side of each, and their sum may be the slope of neither side. So the derivatives of such a model
are taken just beside the resident, on both sides.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._engine.lanes import column, constant, xp
from ..._jaxpr.switches import reaching_switches
from ..._jaxpr.tracing import trace
from ..._numerics.linear_algebra import oblique
from ..._types import Array, Phenotypes, Traits
from ..community._community import Community
from ..community._layout import Block

# A flow's orbit is sampled, so a kink that moves with it must be blurred over a few samples.
BLUR_ON_ORBITS = 3e-3
_BESIDE = 1e-12  # of the scale: well clear of rounding error, and too near to move an answer
_MOST_SAMPLED = 16  # traits of a species; the cost of sampled gradients grows with their square
_ABOVE_ROUNDING = 0.01  # of a trait's size, if that is more than its scale


class Switches(NamedTuple):
    """The species that have them."""

    anywhere: frozenset[str]
    against_residents: frozenset[str]  # which may lie at mutant = resident, whatever the resident
    unread: frozenset[str]  # of a kind that only sampled gradients are sure to blur


def switches(c: Community) -> Switches:
    def in_all_parts() -> Switches:
        found = [_find(part) for part in (c, *c.events)]
        return Switches(*[frozenset().union(*v) for v in zip(*found, strict=True)])

    if c.equations.by_differences:  # which step over every switch anyway
        return Switches(frozenset(), frozenset(), frozenset())
    return c.definition.once("switches", in_all_parts)


def _find(c: Community) -> Switches:
    def at_a_point(v: Array) -> Any:
        return jax.ShapeDtypeStruct(v.shape[: v.ndim + 1 - c.n0.ndim], v.dtype)

    equations, blocks = jax.tree.map(at_a_point, c.equations), c.equations.layout.blocks
    focal = [jax.ShapeDtypeStruct((b.width,), float) for b in blocks]
    residents = [jax.ShapeDtypeStruct((b.morphs, b.width), float) for b in blocks]
    program = trace(lambda y, x, e: e.stated(y, x), focal, residents, equations)[0]
    own = [1 << 2 * k for k in range(len(blocks))]
    # In dynamics, the mutant is one of the morphs.
    others = [bit * (3 if c.definition.fitness is None else 2) for bit in own]
    met, unread = reaching_switches(program, own + others + [0] * len(jax.tree.leaves(equations)))

    def having(bits: int, met: set[int]) -> frozenset[str]:
        pairs = zip(blocks, own, strict=True)
        smooth = [(b.name, bit * bits) for b, bit in pairs if not b.discrete.all()]
        return frozenset(name for name, mark in smooth if any(m & mark == mark for m in met))

    return Switches(having(1, met), having(3, met), having(1, unread))


def _oblique(block: Block, like: Array) -> Array:
    """Give a direction that runs along no switch by design."""
    return column(np.where(block.discrete, 0.0, oblique(block.width)), like)


def either_side(c: Community, block: Block, x: Traits) -> list[Phenotypes]:
    """Give the morphs themselves, or with switches a mutant just above each and one just below.

    On a bound both lie inside.
    """
    y, space = block.by_trait(x), c.space.species[block.name]
    if block.name not in switches(c).anywhere:
        return [y]
    size = xp.maximum(block.by_trait(c.space.scale(x)), _ABOVE_ROUNDING * xp.abs(y))
    step = _BESIDE * _oblique(block, y) * size * space.heritable
    ways = (1, space.high - y), (-1, y - space.low)
    return [y + constant(xp.where(gap < 2 * step, -way, way) * step) for way, gap in ways]


def for_gradients(c: Community, block: Block, x: Traits) -> Community:
    """Apply `c.blur`, for the kernels that give this species' selection gradient."""
    if block.name not in switches(c).anywhere:
        return c
    y, space = block.by_trait(x)[:, :1], c.space.species[block.name]
    shift = c.blur * _oblique(block, y) * block.by_trait(c.space.scale(x))[:, :1] * space.heritable
    shift = xp.where(y + 2 * shift > space.high, -shift, shift)[:, 0]
    sampled = block.name in switches(c).unread and block.width <= _MOST_SAMPLED
    return c.with_equations(blur=constant(shift), sampled=sampled)
