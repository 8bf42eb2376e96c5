"""Invasion fitness and its derivatives, on any resident state."""

from typing import Any

import numpy as np

from .._engine.drivers import in_chunks, when
from .._engine.lanes import pick, total, xp
from .._numerics.linear_algebra import block_diagonal
from .._types import Array, Phenotypes, Scalar, Traits
from ..ecology._orbit import Measure, Window
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.community._padding import least_padded, pad
from ..model.traits._switches import either_side, for_gradients
from ._derivatives import derivatives, fitness_at_rest, gradient_at_rest
from ._kernels import growth_on_orbit
from ._regime import Regime

_MUTANTS_AT_ONCE = 8


def _on_orbit(
    window: Window, block: Block, mutants: Phenotypes, order: int, wanted: Array | None = None
) -> tuple[Array, ...]:
    """Measure mutants in turn, since one is already thousands of evaluations."""
    count = mutants.shape[1]

    def variant(closed: bool) -> Any:
        def call(window: Window, y: Phenotypes) -> tuple[Array, ...]:
            c, used = least_padded(window.c), np.array([min(count, _MUTANTS_AT_ONCE)])
            x, orbit = pad(c, window.x, "x"), window.orbit._replace(n=pad(c, window.orbit.n, "-n"))
            return growth_on_orbit(c.equations, block.name, y, used, x, orbit, closed, order)

        return call

    def some(y: Phenotypes) -> tuple[Array, ...]:
        if not block.stages:
            return variant(False)(window, y)
        shapes = [(block.width,) * k + (_MUTANTS_AT_ONCE, 1) for k in range(order + 1)]
        found = tuple(map(np.zeros, shapes))
        found = when(window.orbit.closed, variant(True), (window, y), found)
        return when(~window.orbit.closed, variant(False), (window, y), found)

    return in_chunks(some, mutants, _MUTANTS_AT_ONCE, wanted if count > _MUTANTS_AT_ONCE else None)


def growth_rates(
    window: Window, block: Block, mutants: Phenotypes, slopes: bool = False, wanted: Any = None
) -> tuple[Array, Phenotypes | None]:
    """Give log growth rates and, if `slopes` is true, their gradients.

    Each is a time mean, or with stages a dominant eigenvalue, a Floquet or a Lyapunov exponent.
    """
    c, x, orbit, _ = window
    if orbit.at_rest:
        return fitness_at_rest(c, block, mutants, orbit.n[0], x, slopes, wanted)
    # With few traits the gradient costs less than compiling a kernel without it.
    found = _on_orbit(window, block, mutants, int(slopes or block.width <= 2), wanted)
    return found[0], found[-1] if slopes else None


def resident_rate(window: Window, block: Block) -> Scalar:
    """Give the sampling error that mutants share with the resident, on one window of an orbit."""
    x, orbit = window.x, window.orbit
    if orbit.at_rest:
        return 0.0
    abundance = total(block.by_stage(orbit.n[0]))
    commonest = pick(block.by_trait(x), xp.argmax(abundance, axis=0))[:, None]
    return xp.where(total(abundance) > 0, growth_rates(window, block, commonest)[0][0], 0.0)


def invasion_of(block: Block, mutants: Phenotypes) -> Measure:
    def rates(window: Window, mutants: Phenotypes) -> Array:
        found = growth_rates(window, block, mutants)[0]
        return found if window.orbit.at_rest else found - resident_rate(window, block)

    return Measure(rates, mutants.shape[1:2], (mutants,))


def mutant_fitness(
    c: Community, block: Block, mutants: Phenotypes, x: Traits, regime: Regime, windows: Any
) -> tuple[Array, Array]:
    """Give the mutants' invasion fitness, and its standard error."""
    return regime.average(c, x, invasion_of(block, mutants), windows)[:2]


def _at_the_residents(window: Window, block: Block, order: int) -> tuple[Array, ...]:
    c, x = window.c, window.c.space.inside(window.x)
    here = window._replace(c=for_gradients(c, block, x), x=x)
    sides = [_on_orbit(here, block, y, order) for y in either_side(c, block, x)]
    return tuple(sum(parts) / len(sides) for parts in zip(*sides, strict=True))


def gradient_on(window: Window) -> Traits:
    """Give the selection gradient of every morph."""
    c, x, orbit, _ = window
    if orbit.at_rest:
        return gradient_at_rest(c, orbit.n[0], x)
    return c.layout.join([_at_the_residents(window, b, 1)[1] for b in c.layout.with_traits])


def gradient_and_hessian_on(window: Window) -> Array:
    """Give the gradient as a first row, above one diagonal block for each morph."""
    c, x, orbit, _ = window
    if orbit.at_rest:
        gradient, hessian = derivatives(c, orbit.n[0], x)[:2]
    else:
        found = [_at_the_residents(window, b, 2) for b in c.layout.with_traits]
        gradient = c.layout.join([part[1] for part in found])
        hessian = block_diagonal([h[:, :, k] for *_, h in found for k in range(h.shape[2])])
    return xp.concatenate([gradient[None], hessian])


def gradient_and_hessian(x: Traits) -> Measure:
    return Measure(gradient_and_hessian_on, (len(x) + 1, len(x)))
