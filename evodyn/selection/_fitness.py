"""Invasion fitness and its derivatives, on any resident state."""

from typing import Any

import numpy as np

from .._numerics.arrays import pick, total, xp
from .._numerics.drivers import in_chunks, when
from .._numerics.linear import block_diagonal
from .._types import Array, Phenotypes, Scalar, Traits
from ..ecology._orbit import Residents, averaged
from ..ecology._regime import Regime
from ..model._community import Community
from ..model._layout import Block
from ..model._room import pad, snug
from ..model._switches import either_side, for_gradients
from ._derivatives import derivatives, fitness_at_rest, gradient_at_rest
from ._kernels import growth_on_orbit

_MUTANTS_AT_ONCE = 8


def _on_orbit(
    residents: Residents, block: Block, mutants: Phenotypes, order: int, wanted: Array | None = None
) -> tuple[Array, ...]:
    """One mutant is already thousands of evaluations, so a kernel takes them in turn."""
    count = mutants.shape[1]

    def variant(closed: bool) -> Any:
        def call(given: tuple[Residents, Phenotypes]) -> tuple[Array, ...]:
            (c, x, orbit), y = given
            c, used = snug(c), np.array([min(count, _MUTANTS_AT_ONCE)])
            x, orbit = pad(c, x, "x"), orbit._replace(n=pad(c, orbit.n, "-n"))
            return growth_on_orbit(c.equations, block.name, y, used, x, orbit, closed, order)

        return call

    def some(y: Phenotypes) -> tuple[Array, ...]:
        if not block.stages:
            return variant(False)((residents, y))
        found = tuple(
            np.zeros((block.width,) * k + (_MUTANTS_AT_ONCE, 1)) for k in range(order + 1)
        )
        found = when(residents.orbit.closed, variant(True), (residents, y), found)
        return when(~residents.orbit.closed, variant(False), (residents, y), found)

    return in_chunks(some, mutants, _MUTANTS_AT_ONCE, wanted if count > _MUTANTS_AT_ONCE else None)


def growth_rates(
    residents: Residents,
    block: Block,
    mutants: Phenotypes,
    slopes: bool = False,
    wanted: Array | None = None,
) -> tuple[Array, Phenotypes | None]:
    """Log growth rates and, if `slopes` is true, their gradients.

    Each is a time mean, or with stages a dominant eigenvalue, a Floquet or a Lyapunov exponent.
    """
    c, x, orbit = residents
    if orbit.at_rest:
        return fitness_at_rest(c, block, mutants, orbit.n[0], x, slopes, wanted)
    # With few traits the gradient costs less than compiling a kernel without it.
    found = _on_orbit(residents, block, mutants, int(slopes or block.width <= 2), wanted)
    return found[0], found[-1] if slopes else None


def resident_rate(residents: Residents, block: Block) -> Scalar:
    """On one window of an orbit, the sampling error that mutants share with the resident."""
    _, x, orbit = residents
    if orbit.at_rest:
        return 0.0
    abundance = total(block.by_stage(orbit.n[0]))
    commonest = pick(block.by_trait(x), xp.argmax(abundance, axis=0))[:, None]
    return xp.where(total(abundance) > 0, growth_rates(residents, block, commonest)[0][0], 0.0)


def mutant_fitness(
    c: Community, block: Block, mutants: Phenotypes, x: Traits, regime: Regime, blocks: Any
) -> tuple[Array, Array]:
    """The mutants' invasion fitness, and its standard error."""

    def fitness(residents: Residents, mutants: Phenotypes) -> Array:
        rates = growth_rates(residents, block, mutants)[0]
        return rates if residents.orbit.at_rest else rates - resident_rate(residents, block)

    return averaged(c, x, regime, fitness, mutants.shape[1:2], blocks, mutants)[:2]


def _at_the_residents(residents: Residents, block: Block, order: int) -> tuple[Array, ...]:
    c, x = residents.c, residents.c.space.inside(residents.x)
    here = Residents(for_gradients(c, block, x), x, residents.orbit)
    sides = [_on_orbit(here, block, y, order) for y in either_side(c, block, x)]
    return tuple(sum(parts) / len(sides) for parts in zip(*sides, strict=True))


def gradient_on(residents: Residents, _: None = None) -> Traits:
    """The selection gradient of every morph."""
    c, x, orbit = residents
    if orbit.at_rest:
        return gradient_at_rest(c, orbit.n[0], x)
    return c.layout.join([_at_the_residents(residents, b, 1)[1] for b in c.layout.with_traits])


def gradient_and_hessian_on(residents: Residents, _: None = None) -> Array:
    """The gradient as a first row, above one diagonal block for each morph."""
    c, x, orbit = residents
    if orbit.at_rest:
        gradient, hessian = derivatives(c, orbit.n[0], x)[:2]
    else:
        found = [_at_the_residents(residents, b, 2) for b in c.layout.with_traits]
        gradient = c.layout.join([part[1] for part in found])
        hessian = block_diagonal([h[:, :, k] for *_, h in found for k in range(h.shape[2])])
    return xp.concatenate([gradient[None], hessian])
