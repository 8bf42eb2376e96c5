"""A model with its values filled in: what every analysis works on."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._errors import InputError, unknown
from .._numerics.kernel import join
from .._types import Densities, Phenotype, Scalar, Traits
from ._layout import Block, Layout
from ._model import Definition
from ._space import Slack, Space
from ._user_code import Names, call_user

# The model sees an extinct morph at this density, so that n / sum(n) is never 0 / 0.
GHOST = 1e-100
CEILING = 1e100


class Community(eqx.Module):
    params: dict[str, Array]
    environment: dict[str, Array]  # this moment's noise and time
    n0: Densities
    x0: Traits
    spaces: dict[str, Space]
    period: Scalar
    seed: Array
    definition: Definition = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    # The environment

    @property
    def continuous(self) -> bool:
        return self.definition.continuous

    def key(self, purpose: int) -> Array:
        return jax.random.fold_in(jax.random.key(self.seed), purpose)

    def at(self, t: Any) -> "Community":
        """The community at time `t`. Noise depends on the time alone, so mutants share it."""
        drawn: Any = {}
        if self.definition.noise is not None:
            key = jax.random.fold_in(self.key(0), jnp.floor(t).astype(jnp.uint32))
            p = Names("parameter", self.params | self.clock(t).environment)
            drawn = call_user("noise", self.definition.noise, key, p)
            if not isinstance(drawn, Mapping):
                raise InputError("noise(key, p) must return a dict, such as {'rain': ...}.")
        return dataclasses.replace(self, environment=dict(drawn)).clock(t)

    def clock(self, t: Any) -> "Community":
        """Move the season on, and keep the noise."""
        if self.definition.period is None:
            return self
        now = {"t": jnp.asarray(t, dtype=float)}
        return dataclasses.replace(self, environment=self.environment | now)

    def starting_from(self, n: Densities, x: Traits) -> "Community":
        return dataclasses.replace(self, n0=n, x0=x)

    def with_morphs(self, block: Block, densities: Array, phenotypes: Array) -> "Community":
        """Start one species from other morphs, which may be more or fewer."""
        own, resized = block.name, block._replace(morphs=len(densities))
        return dataclasses.replace(
            self,
            n0=join([densities if b.name == own else b.densities(self.n0) for b in self.layout]),
            x0=join([phenotypes if b.name == own else b.phenotypes(self.x0) for b in self.layout]),
            layout=Layout.of([resized if b.name == own else b for b in self.layout]),
        )

    # The user's functions

    def rates(self, n: Densities, x: Traits) -> Densities:
        """The next densities, or dn/dt."""
        if self.definition.dynamics is None:
            return self.rates_by_fitness(n, x)
        out = self._dynamics(*self._state(n, x))
        return join([out[block.name] for block in self.layout])

    def rates_by_fitness(self, n: Densities, x: Traits) -> Densities:
        parts = []
        for block in self.layout:
            growth = self.each_morph(block, lambda y, b=block: self.growth(b, y, n, x), x)
            own = block.densities(n)
            parts.append(jnp.sum(growth * own[:, None], axis=2) if block.stages else growth * own)
        return join(parts)

    def growth(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """The growth factor, per-capita rate or projection matrix of a rare type `y`."""
        y = self.spaces[block.name].occupied(y) if block.slots else y
        if self.definition.fitness is None:
            return self.growth_by_dynamics(block, y, n, x)
        state = self._state(n, x)
        focal = self._focal(block, y, x)
        out = call_user("fitness", self.definition.fitness, focal, *self._arguments(*state))
        value = self._entry("fitness", out, block)
        if value.shape == block.stages * 2 or (not block.stages and value.size == 1):
            return value.reshape(block.stages * 2)
        wanted = f"a matrix of shape {block.stages * 2}" if block.stages else "one number"
        raise InputError(
            f"fitness must give {wanted} for {block.name!r}, but gave shape {value.shape}. It "
            "describes one individual: take its own traits from focal, and sum over the morphs "
            "in n and x, as in jnp.sum(n[species])."
        )

    def growth_by_dynamics(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """Add `y` as a morph at density zero, and differentiate its next density by its own."""
        densities, phenotypes = self._state(n, x)
        phenotypes[block.name] = jnp.concatenate([phenotypes[block.name], y[None]])

        def next_mutant(mutant: Array) -> Array:
            both = jnp.concatenate([densities[block.name], mutant[None]])
            return self._dynamics(densities | {block.name: both}, phenotypes)[block.name][-1]

        if block.stages:
            return jax.jacfwd(next_mutant)(jnp.zeros(block.stages))
        return jax.jvp(next_mutant, (jnp.zeros(()),), (jnp.ones(()),))[1]

    def observe(self, n: Densities, x: Traits) -> dict[str, Array]:
        arguments = self._arguments(*self._state(n, x))
        return {
            name: jnp.squeeze(
                jnp.asarray(call_user(f"The observable {name!r}", f, *arguments), dtype=float)
            )
            for name, f in self.definition.observables.items()
        }

    def slack(self, block: Block, x: Traits) -> Slack:
        """The species' constraint, as a function of one phenotype among the residents `x`."""
        if (constraint := self.definition.constraints.get(block.name)) is None:
            return None
        _, traits, p = self._arguments(*self._state(self.n0, x))
        role = f"The constraint on {block.name!r}"
        return lambda y: jnp.ravel(
            jnp.asarray(call_user(role, constraint, self._focal(block, y, x), traits, p), float)
        )

    def _state(self, n: Densities, x: Traits) -> tuple[dict[str, Array], dict[str, Array]]:
        densities = self.layout.densities(jnp.where(n < GHOST, GHOST, n))
        phenotypes = {block.name: block.phenotypes(x) for block in self.layout}
        return densities, phenotypes | {
            k: s.occupied(phenotypes[k]) for k, s in self.spaces.items()
        }

    def _arguments(self, n: dict[str, Array], phenotypes: dict[str, Array]) -> tuple[Names, ...]:
        p = Names("parameter", self.params | self.environment)
        return Names("species", n), self._named(phenotypes), p

    def _focal(self, block: Block, y: Phenotype, x: Traits) -> Names:
        return self._named({b.name: b.phenotypes(x)[0] for b in self.layout} | {block.name: y})

    def _named(self, phenotypes: dict[str, Array]) -> Names:
        named = Names("species", {})
        for block in self.layout:
            traits = Names(f"trait of {block.name}", block.named(phenotypes[block.name]))
            for slot in block.slots:
                if slot.kind == "integer":
                    traits[slot.name] = jnp.round(traits[slot.name]).astype(int)
            named[block.name] = traits
        return named

    def _dynamics(self, n: dict[str, Array], phenotypes: dict[str, Array]) -> dict[str, Array]:
        assert self.definition.dynamics is not None
        out = call_user("dynamics", self.definition.dynamics, *self._arguments(n, phenotypes))
        checked = {}
        for block in self.layout:
            value, wanted = self._entry("dynamics", out, block), n[block.name].shape
            if value.shape != wanted and (wanted[0] != 1 or value.shape != wanted[1:]):
                raise InputError(
                    f"dynamics gave shape {value.shape} for {block.name!r}, whose densities had "
                    f"shape {wanted}. It must give one entry for each morph (first axis), however "
                    "many there are: a mutant is one more morph."
                )
            checked[block.name] = value.reshape(wanted)
        return checked

    def _entry(self, role: str, out: Any, block: Block) -> Array:
        names = list(self.definition.species)
        if not isinstance(out, Mapping):
            raise InputError(f"{role} must return a dict with an entry for each of {names}.")
        for name in out:
            if name not in names:
                raise unknown(f"species in the result of {role}:", name, names)
        if block.name not in out:
            raise InputError(f"{role} returned nothing for the species {block.name!r}.")
        return call_user(f"The result of {role}", lambda: jnp.asarray(out[block.name], dtype=float))

    # Densities

    def totals(self, n: Densities) -> Densities:
        """For each entry, the density of its morph summed over stages."""
        parts = [block.densities(n) for block in self.layout]
        return join(
            [p if p.ndim == 1 else jnp.broadcast_to(p.sum(1)[:, None], p.shape) for p in parts]
        )

    def abundance(self, n: Densities) -> Traits:
        """For each trait, the density of the morph that carries it."""
        totals = [b.densities(n).reshape(b.morphs, -1).sum(1) for b in self.layout]
        return join([jnp.repeat(t, b.width) for t, b in zip(totals, self.layout, strict=True)])

    def cull(self, n: Densities) -> Densities:
        """Set morphs below the extinction threshold to zero. Faulty values are kept, to be seen."""
        threshold = max(self.definition.extinction, 1e-60)
        return jnp.where(jnp.abs(self.totals(n)) < threshold, 0.0, n)

    # Traits

    def each_morph(self, block: Block, function: Callable[..., Any], *flat: Traits) -> Any:
        parts = [block.phenotypes(values) for values in flat]
        if block.morphs == 1:
            return jax.tree.map(lambda out: out[None], function(*[part[0] for part in parts]))
        return jax.vmap(function)(*parts)

    def by_morph(self, function: Callable[..., Array], *flat: Traits) -> Array:
        """Apply `function(block, *phenotypes)` to every morph with traits, and join the results."""
        return join(
            [
                self.each_morph(block, lambda *ys, b=block: function(b, *ys), *flat)
                for block in self.layout.with_traits
            ]
        )

    def tiled(self, field: str) -> Traits:
        """A field of the trait spaces, for each entry of the trait vector."""
        blocks = self.layout.with_traits
        return join([jnp.tile(getattr(self.spaces[b.name], field), b.morphs) for b in blocks])

    def free(self, n: Densities) -> Array:
        """Which traits can respond to a gradient: those with variance, in a living morph."""
        return (self.tiled("free") > 0) & (self.abundance(n) > 0)

    def scale(self, x: Traits) -> Traits:
        """A length for each trait, against which steps and tolerances are measured."""
        width = self.tiled("high") - self.tiled("low")
        own = jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(self.x0)), self.tiled("variance") ** 0.5)
        own = jnp.where(self.layout.is_kind("simplex") | (own == 0), 1.0, own)
        return jnp.where(width > 0, jnp.minimum(width, own), own)

    def inside(self, x: Traits) -> Traits:
        return self.by_morph(lambda b, y: self.spaces[b.name].inside(y), x)

    def respond(self, gradient: Traits) -> Traits:
        return self.by_morph(lambda b, g: self.spaces[b.name].respond(g), gradient)

    def project(self, z: Traits, near: Traits | None = None) -> Traits:
        x = self.by_morph(lambda b, y: self.spaces[b.name].project(y), z)
        if not self.definition.constraints:
            return x
        both = [z] if near is None else [z, near]
        return self.by_morph(
            lambda b, y, *at: self.spaces[b.name].project(y, self.slack(b, x), *at), *both
        )

    def allowed(self, velocity: Traits, x: Traits) -> Traits:
        return self.by_morph(
            lambda b, v, y: self.spaces[b.name].allowed(v, y, self.slack(b, x)), velocity, x
        )

    def slacks(self, focal: Traits, x: Traits) -> Array:
        """Every constraint of every morph."""
        return self.by_morph(lambda b, y: (self.slack(b, x) or (lambda _: jnp.zeros(0)))(y), focal)
