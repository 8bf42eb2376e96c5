"""One trait substitution sequence: drawing invaders, and settling who persists."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import choose, first_true
from .._status import AttractorKind, Status
from .._types import Densities, On, Scalar, Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._equilibrium import LONGEST_BURN_IN, Root, burn_in, can_invade, is_saddle, newton
from ..ecology._orbit import Orbit, on_orbit
from ..ecology._regime import Regime, resting
from ..ecology._residents import locate
from ..model._community import Community
from ..selection._fitness import fitness_on

_DRAWS = 32  # mutants tried at once; most are lost to drift
_MAX_ROUNDS = 2_000_000


class History(NamedTuple):
    t: Scalar
    x: Traits
    regime: Regime
    mean: Densities
    stable: Array
    code: Array
    key: Array
    rounds: Array


def _morph_index(c: Community) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each density and each trait, the number of its morph; for each morph, of its species."""
    species = np.concatenate([np.full(b.morphs, k) for k, b in enumerate(c.layout)])
    sizes = [(int(np.prod(b.stages)), b.width) for b in c.layout for _ in range(b.morphs)]
    of_density, of_trait = (
        np.repeat(np.arange(len(species)), size) for size in zip(*sizes, strict=True)
    )
    return of_density, of_trait, species


def _mutate(c: Community, x: Traits, key: Array, size: Scalar) -> Traits:
    """A mutant of every morph."""
    whole = c.layout.is_kind("integer")
    kick = jax.random.normal(key, x.shape)

    def spread(block: Any, z: Array) -> Array:
        space = c.spaces[block.name]
        if space.covariance is None:
            return jnp.sqrt(space.variance) * z
        values, vectors = jnp.linalg.eigh(space.matrix)
        return jnp.where(
            space.free,
            vectors @ (jnp.sqrt(jnp.maximum(values, 0)) * z),
            jnp.sqrt(space.variance) * z,
        )

    step = c.by_morph(spread, kick)
    step = jnp.where(whole, jnp.sign(step) * (jnp.abs(kick) > 0.67), size * step)
    y = c.by_morph(lambda b, y: c.spaces[b.name].project(y, c.slack(b, x)), x + step)
    return jnp.where(whole, jnp.clip(x + step, c.tiled("low"), c.tiled("high")), y)


def _next_invader(
    c: Community, h: History, key: Array, size: Scalar
) -> tuple[Array, Scalar, Array, Traits]:
    """Whether a mutant of this round escapes drift; and its time, parent and traits."""
    of_density, of_trait, species = _morph_index(c)
    mutable = np.arange(len(species))[:, None] == of_trait
    mutable = jnp.any(mutable & (c.tiled("variance") > 0), axis=1)
    abundance = (np.arange(len(species))[:, None] == of_density) @ h.mean * mutable
    draws = _DRAWS if h.regime.at_rest else 8
    keys = jax.random.split(key, 4)
    parents = jnp.sum(
        jax.random.uniform(keys[0], (draws, 1)) * abundance.sum() > jnp.cumsum(abundance), axis=1
    )
    mutants = jax.vmap(lambda key: _mutate(c, h.x, key, size))(jax.random.split(keys[1], draws))

    def fitness(orbit: Orbit) -> Array:
        def one(y: Traits, parent: Array) -> Scalar:
            def of(block: Any) -> Scalar:
                first = np.flatnonzero(species == c.layout.blocks.index(block))[0]
                own = block.phenotypes(y)[jnp.clip(parent - first, 0, block.morphs - 1)]
                mine = (parent >= first) & (parent < first + block.morphs)
                return jnp.where(mine, fitness_on(c, block, own, h.x, orbit), 0.0)

            return sum(map(of, c.layout.with_traits), jnp.zeros(()))

        return jax.vmap(one)(mutants, parents)

    # Haldane's 2s, saturating. With a rate of 1 / size^2 the mean path is the canonical equation.
    survives = jax.random.uniform(keys[2], (draws,)) < -jnp.expm1(
        -2 * on_orbit(c, h.x, h.regime, fitness)
    )
    waits = jnp.cumsum(jax.random.exponential(keys[3], (draws,))) * size**2 / abundance.sum()
    first = jnp.where(survives.any(), jnp.argmax(survives), draws - 1)
    return survives.any(), waits[first], parents[first], mutants[first]


def _coexist(
    c: Community, h: History, parent: Array, mutant: Traits
) -> tuple[Traits, Regime, Array]:
    """Find the set of morphs that persists with the invader, and that no loser can re-enter."""
    of_density, of_trait, species = _morph_index(c)
    morphs = np.arange(len(species))
    present = (morphs[:, None] == of_density) @ h.regime.n > 0
    kin = jnp.asarray(species)[parent] == species
    place = jnp.argmax(kin & ~present)

    def copied(values: Array, owner: np.ndarray) -> Array:
        shift = jnp.argmax(owner == place) - jnp.argmax(owner == parent)
        return jnp.roll(values, shift)

    x = jnp.where(of_trait == place, copied(mutant, of_trait), h.x)
    inherited = jnp.where(of_density == place, copied(h.regime.n, of_density), h.regime.n)
    # Each option removes the parent or not, and at most two of its other relatives.
    others = [(-1, -1), *((k, -1) for k in morphs), *itertools.combinations(morphs, 2)]
    options = np.array([(dies, *pair) for pair in others for dies in (1, 0)])
    listed = jnp.asarray(np.any(options[:, 1:, None] == morphs, axis=1))
    possible = ~jnp.any(listed & ~(kin & present & (morphs != parent)), axis=1)
    removals = listed | (options[:, :1] == 1) & (morphs == parent)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        left = state[2]
        choice = jnp.argmax(left)
        gone = removals[choice][of_density]
        shared = ~removals[choice][parent] & ((of_density == parent) | (of_density == place))
        root = newton(c, jnp.where(gone, 0.0, inherited * jnp.where(shared, 0.5, 1.0)), x, False)
        holds = root.solved & jnp.all(
            (root.n > 0) | gone | (c.totals(inherited) == 0) | c.layout.staged
        )
        holds &= ~can_invade(c, root.n, x, gone) & ~is_saddle(root)
        return root, holds, left.at[choice].set(False)

    nothing = Root.unsolved(h.regime.n)
    root, holds, _ = jax.lax.while_loop(
        lambda s: ~s[1] & s[2].any(), attempt, (nothing, jnp.array(False), possible)
    )
    crowded = ~jnp.any(kin & ((morphs[:, None] == of_density) @ root.n == 0))
    # Where no set of morphs holds, what the populations do says why.
    together, why = burn_in(c, inherited, x, ~holds * LONGEST_BURN_IN)
    died = jnp.any(
        (species[:, None] == species[of_density]) @ together
        < 1e-6 * (species[:, None] == species[of_density]) @ inherited
    )
    why = first_true(
        [(why != Status.CONVERGED, why), (died, Status.EXTINCT)], Status.NO_EQUILIBRIUM
    )
    code = first_true([(~holds, why), (crowded, Status.MAX_MORPHS)], Status.CONVERGED)
    return x, resting(c, root, code), code


def history(c: Community, on: On, key: Array, times: Array, size: Scalar) -> tuple[Any, ...]:
    of_trait = _morph_index(c)[1]

    def mean(x: Traits, regime: Regime) -> Densities:
        return on_orbit(c, x, regime, lambda orbit: orbit.mean(orbit.n))

    def substitute(h: History, parent: Array, mutant: Traits) -> History:
        if on == "equilibrium":
            x, regime, code = _coexist(c, h, parent, mutant)
        else:
            x = jnp.where(of_trait == parent, mutant, h.x)
            regime = locate(c, h.regime.n, x, on, h.regime.t, 8 * WINDOW)
            code = regime.code
        return settled(h._replace(x=x), regime, code)

    def settled(h: History, regime: Regime, code: Array) -> History:
        goes_on = (code == Status.CONVERGED) | (code == Status.UNDECIDED)
        stable = h.stable & (regime.stable | (regime.kind != AttractorKind.EQUILIBRIUM) | ~goes_on)
        code = first_true([(goes_on, Status.COMPLETED)], code)
        return h._replace(regime=regime, mean=mean(h.x, regime), stable=stable, code=code)

    def until(h: History, end: Scalar) -> tuple[History, tuple[Array, Array]]:
        def round_(h: History) -> History:
            key, draw = jax.random.split(h.key)
            found, wait, parent, mutant = _next_invader(c, h, draw, size)
            # Waiting times have no memory, so a mutant that comes too late is simply not there.
            found &= h.t + wait <= end
            h = h._replace(t=jnp.minimum(h.t + wait, end), key=key, rounds=h.rounds + 1)
            h = jax.lax.cond(found, lambda: substitute(h, parent, mutant), lambda: h)
            return h._replace(code=jnp.where(h.rounds >= _MAX_ROUNDS, Status.MAX_STEPS, h.code))

        h = jax.lax.while_loop(lambda h: (h.t < end) & (h.code == Status.COMPLETED), round_, h)
        return h, choose(
            h.code == Status.COMPLETED, (h.mean, h.x), (h.mean * jnp.nan, h.x * jnp.nan)
        )

    regime = locate(c, c.n0, c.x0, on)
    zero = jnp.zeros((), dtype=int)
    start = History(jnp.zeros(()), c.x0, regime, c.n0, jnp.array(True), zero, key, zero)
    saved: tuple[Array, Array]
    h, saved = jax.lax.scan(until, settled(start, regime, regime.code), times)
    return *saved, h.code, h.stable
