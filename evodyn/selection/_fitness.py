"""Invasion fitness and its derivatives, on any resident state."""

import itertools
from typing import Any

import numpy as np

from .._engine.drivers import in_chunks, when
from .._engine.lanes import pick, total, xp
from .._numerics.linear_algebra import block_diagonal, transpose
from .._types import Array, Phenotypes, Scalar, Traits
from ..ecology._orbit import DEFAULT_WINDOWS, Measure, Window, record
from ..model.community._community import Community
from ..model.community._differences import gains_over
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

    def resolved(window: Window, y: Phenotypes) -> tuple[Array, ...]:
        """Go round the cycle again, in steps that end on these mutants' jumps."""
        assert window.start is not None
        orbit = record(window.c, window.x, window.start, {block.name: y})[0]
        return variant(bool(block.stages))(window._replace(orbit=orbit), y)

    def some(y: Phenotypes) -> tuple[Array, ...]:
        jumps = block.name in window.c.moving_jumps
        again = jumps and window.c.continuous and window.start is not None
        if not (block.stages or again):
            return variant(False)(window, y)
        shapes = [(block.width,) * k + (_MUTANTS_AT_ONCE, 1) for k in range(order + 1)]
        found = tuple(map(np.zeros, shapes))
        found = when(window.orbit.closed, resolved if again else variant(True), (window, y), found)
        return when(~window.orbit.closed, variant(False), (window, y), found)

    return in_chunks(some, mutants, _MUTANTS_AT_ONCE, wanted if count > _MUTANTS_AT_ONCE else None)


def _by_differences(
    window: Window, block: Block, mutants: Phenotypes, order: int, wanted: Array | None = None
) -> tuple[Array, ...]:
    """Give what `_on_orbit` does, where a jump moves with the traits and autodiff would miss it."""
    c, width = window.c, len(mutants)
    assert c.equations.differences is not None
    exact = window.orbit.closed & c.continuous & (window.start is not None)
    points = c.equations.differences.across_jumps(block.name, mutants, exact, c.continuous)
    axes = np.eye(width)[:, None, :, None, None]

    def fitness(moved: Array) -> Array:
        flat = moved.reshape(width, -1, moved.shape[-1])
        needed = None if wanted is None else xp.tile(wanted, (flat.shape[1] // len(wanted), 1))
        return _on_orbit(window, block, flat, 0, needed)[0].reshape(*moved.shape[1:-1], -1)

    value, along = fitness(mutants), mutants[:, None, None] + axes * points.offsets
    values = gains_over(fitness(along), value)
    gradient = total(points.first * values)
    if order < 2:
        return value, gradient
    hessian = np.eye(width)[..., None, None] * total(points.second * values)
    for i, j in itertools.combinations(range(width), 2):
        corners = [(a, b) for a in (0, -1) for b in (0, -1)]
        moved = xp.stack([along[:, a, i] + along[:, b, j] - mutants for a, b in corners], axis=1)
        spans = points.offsets[-1] - points.offsets[0]
        twist = total(np.array([1, -1, -1, 1])[:, None, None] * fitness(moved))
        pair = np.outer(*np.eye(width)[[i, j]])[..., None, None]
        hessian = hessian + (pair + transpose(pair)) * twist / (spans[i] * spans[j])
    return value, gradient, hessian


def growth_rates(
    window: Window, block: Block, mutants: Phenotypes, slopes: bool = False, wanted: Any = None
) -> tuple[Array, Phenotypes | None]:
    """Give log growth rates and, if `slopes` is true, their gradients.

    Each is a time mean, or with stages a dominant eigenvalue, a Floquet or a Lyapunov exponent.
    """
    c, x, orbit, _ = window
    if orbit.at_rest:
        return fitness_at_rest(c, block, mutants, orbit.n[0], x, slopes, wanted)
    if block.name in c.moving_jumps:
        if slopes:
            return _by_differences(window, block, mutants, 1, wanted)[:2]  # type: ignore[return-value]
        return _on_orbit(window, block, mutants, 0, wanted)[0], None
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
    if block.name in c.moving_jumps:
        return _by_differences(window._replace(x=x), block, block.by_trait(x), order)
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


def error_of_differences(c: Community, x: Traits, regime: Regime) -> Traits:
    """Give the change in the gradient, beyond chance, as differences take half their reach."""

    def change(window: Window) -> Traits:
        known = window.c.equations.differences
        assert known is not None
        finer = window.c.with_equations(differences=known._replace(stretch=known.stretch / 2))
        return c.layout.along_simplexes(gradient_on(window._replace(c=finer)) - gradient_on(window))

    if c.equations.differences is None:
        return 0 * x
    found = regime.average(c, x, Measure(change, (len(x),)), DEFAULT_WINDOWS)
    return xp.sign(found.mean) * xp.maximum(xp.abs(found.mean) - 2 * found.error, 0.0)
