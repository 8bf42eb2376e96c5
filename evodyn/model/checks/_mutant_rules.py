"""The rules that a model must obey for a mutant to be derived from it, tested on its values."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._engine.drivers import in_chunks
from ..._engine.lanes import column, total, xp
from ..._types import Array, Densities, Phenotypes, Traits
from ..community import _kernels
from ..community._community import Community
from ..community._equations import FLOOR_RATE
from ..community._layout import Block
from ..environment._noise import community_at_time
from ..environment._pulses import times_in_pulses

Finding = tuple[str, Array]  # a message, and where it applies

_AGREEMENT = 1e-8  # two ways to one rate agree within this share, however they are rounded
_LEAST_FACTOR = 1e-6  # a smaller growth factor may be a difference of larger terms

_SPLIT = (
    "Splitting {name!r} into two identical morphs changed the totals. The model must sum over "
    "morphs wherever density matters: write jnp.sum(n[{name!r}]), or kernel @ n[{name!r}], rather "
    "than n[{name!r}] inside a growth rate. As it stands, a mutant would live in a world of its "
    "own, and every evolutionary answer would be wrong."
)
_ABSENT = (
    "A morph of {name!r} at density zero changed the others. Weight each morph's traits by its "
    "density, as in jnp.sum(n[{name!r}] * trait) / jnp.sum(n[{name!r}]), rather than taking "
    "trait[0] or a plain mean. In fitness, focal describes each species' own individual: take "
    "another species' traits from x."
)
_TWIN = (
    "A rare morph of {name!r} with the resident's traits does not grow as the resident does. Each "
    "morph's next density must be proportional to its own: look for immigration, a test of "
    "n > 0, or a morph's own density where the sum over morphs belongs."
)
_DISAGREE = "dynamics and fitness disagree on how a resident {name!r} grows. Correct or drop one."
_NAN = (
    "The model returned NaN or infinity for {name!r} at the start. Look for 0/0, or the log or "
    "root of a negative number; ed.exprel(-u) is a safe (1 - exp(-u)) / u."
)
_NEGATIVE = (
    "It gives {name!r} a negative density, from the start. Take a share of at most one, or no more "
    "than there is, as in jnp.maximum(n - quota, 0)."
)
_NO_PAY = (
    "The mean payoff of {name!r} is not positive. In discrete time a payoff is a number of "
    "offspring: add a baseline to it, or use time='continuous'."
)
_NAN_MUTANT = (
    "The model returned NaN for a mutant {name!r} at density zero. Divide by the sum over morphs, "
    "never by one morph's density."
)
_NAN_GRADIENT = (
    "The derivative of fitness by the traits of {name!r} is NaN or infinite at the start. "
    "jnp.where evaluates both branches, and a root or a power has no slope at zero: make the "
    "argument safe first, as in jnp.sqrt(jnp.where(z > 0, z, 1.0))."
)


def finite_findings(c: Community) -> Iterator[Finding]:
    n, x = c.n0, c.space.inside(c.x0)
    rates = _kernels.rates(c, n, c.x0)
    divides_by_mean = c.definition.is_game and c.definition.fitness and not c.continuous
    for block in c.layout if divides_by_mean else ():
        if not np.isfinite(rates[block.density_span]).all():
            yield _NO_PAY.format(name=block.name), _kernels.mean_payoff(c, block, n, c.x0) <= 0
    for block in c.layout:
        yield _NAN.format(name=block.name), ~np.isfinite(rates[block.density_span])
    for block in c.layout.with_traits:
        growth, slope = _resident_growth(c, block, n, x)
        yield _NAN_MUTANT.format(name=block.name), np.isnan(growth)
        free = c.space.species[block.name].heritable
        yield _NAN_GRADIENT.format(name=block.name), ~np.isfinite(slope) & free


def structure_findings(c: Community) -> Iterator[Finding]:
    # The start may hide a fault, as where a species is still too rare to matter.
    uneven = 1 + 0.4 * np.sin(1.0 + column(np.arange(len(c.n0)), c.n0))
    n = np.concatenate([c.n0, (np.sqrt(np.abs(c.n0)) + 0.05) * uneven], axis=-1)
    if len(times := np.unique(times_in_pulses(c))):  # so may the season
        times = np.append([0.0, 0.0], times)
        n = n[:, np.minimum(np.arange(len(times)), 1)]
        c = community_at_time(c, times)
    x = np.repeat(c.space.inside(c.x0), n.shape[-1], axis=-1)
    rates = _kernels.rates(c, n, x)
    size = np.maximum(np.abs(rates), c.layout.totals(n) * (1.0 if c.continuous else _LEAST_FACTOR))

    def differs(other: Densities, span: slice = slice(None)) -> Array:
        # A NaN compares as false: away from the start it need not be a fault.
        return np.abs(other - rates[span]) > _AGREEMENT * size[span] + FLOOR_RATE

    both = c.definition.dynamics is not None and c.definition.fitness is not None
    here = c.starting_from(n, x)
    for block in c.layout.with_traits:
        yield _SPLIT.format(name=block.name), differs(_rates_if_split(here, block))
        yield _ABSENT.format(name=block.name), differs(_rates_with_absent_morphs(here, block))
        if c.definition.dynamics is not None:
            twins = _rates_of_twins(here.stated_by("dynamics") if both else here, block)
            yield _TWIN.format(name=block.name), differs(twins, block.density_span)
    if both:
        wrong = differs(_kernels.rates(c.stated_by("fitness"), n, x))
        for block in c.layout:
            yield _DISAGREE.format(name=block.name), wrong[block.density_span]


def event_findings(c: Community) -> Iterator[Finding]:
    """Test each event's effect by the rules of a generation."""
    for event, times in zip(c.events, c.event_times, strict=True):
        now = community_at_time(event, times[0])._replace(pulses=None)
        after = _kernels.rates(now, c.n0, c.x0)
        below = after < -FLOOR_RATE
        negative = [(_NEGATIVE.format(name=b.name), below[b.density_span]) for b in c.layout]
        findings = itertools.chain(negative, finite_findings(now), structure_findings(now))
        for message, found in findings:
            yield f"{now.definition.source} is at fault. {message}", found


def _resident_growth(c: Community, block: Block, n: Densities, x: Traits) -> tuple[Array, Array]:
    """Measure the residents' growth, through the kernels that the search for invaders will use."""

    def of(mutants: Phenotypes) -> tuple[Array, Array]:
        if not block.stages:
            return _kernels.mutant_slopes(c, block, mutants, None, n, x)
        even = np.ones((*block.stages, *mutants.shape[1:]))
        slope = _kernels.mutant_slopes(c, block, mutants, (even, even), n, x)[1]
        return _kernels.mutant_growth(c, block, mutants, n, x), slope

    return in_chunks(of, block.by_trait(x), _kernels.mutants_at_once(block))


def _rates_of_twins(c: Community, block: Block) -> Array:
    growth, own = _resident_growth(c, block, c.n0, c.x0)[0], block.by_stage(c.n0)
    if block.stages:
        return c.layout.join([(growth * own).sum(axis=1)])
    return (growth if c.continuous else np.exp(growth)) * own[0]


def _rates_if_split(c: Community, block: Block) -> Densities:
    """Give the rates once each morph has given a share of itself to a twin."""
    own, y = block.by_stage(c.n0), block.by_trait(c.x0)
    parent = np.resize(np.arange(block.morphs), max(2 * block.morphs, 3))
    shared = own[:, parent] / np.bincount(parent)[parent, None]
    return _rates_with(c, block, shared, y[:, parent], parent)


def _rates_with_absent_morphs(c: Community, block: Block) -> Densities:
    """Give the rates with absent morphs, of other traits, on both sides of the residents."""
    own, y, other = block.by_stage(c.n0), block.by_trait(c.x0), other_phenotype(c, block)
    densities = np.concatenate([0 * own[:, :1], own, 0 * own[:, :1]], axis=1)
    parent = np.array([-1, *range(block.morphs), -1])
    return _rates_with(c, block, densities, np.concatenate([other, y, other], 1), parent)


def _rates_with(
    c: Community, block: Block, densities: Array, phenotypes: Phenotypes, parent: np.ndarray
) -> Densities:
    """Give the rates with other morphs in one species, each counted towards its parent."""
    other = c.with_morphs(block, densities, phenotypes)
    rates = _kernels.rates(other, other.n0, other.x0)
    parts = {b.name: b.by_stage(rates) for b in other.layout}
    own = parts[block.name].swapaxes(0, 1)
    parts[block.name] = np.stack([total(own[parent == k]) for k in range(block.morphs)], axis=1)
    return c.layout.join(list(parts.values()))


def other_phenotype(c: Community, block: Block, share: float = 1.0) -> Phenotypes:
    """Give an allowed phenotype that differs from the first morph's in every trait."""
    space, y = c.space.species[block.name], block.by_trait(c.x0)[:, :1]
    step = block.by_trait(c.space.scale(c.x0))[:, :1]
    step = share * step * column(0.2 + 0.1 * np.sin(np.arange(block.width) * 2.0), y)
    up, down = (space.by_kind(lambda kind, v=v: kind._mutate(y, v, True)) for v in (step, -step))  # type: ignore[misc]
    other = xp.clip(xp.where(up > space.high, down, up), space.low, space.high)
    return space.layout.normalised(other)
