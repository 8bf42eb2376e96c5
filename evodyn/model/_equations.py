"""The user's functions, at one point: what the kernels are made of."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, unknown
from .._numerics.autodiff import value_and_jacobian
from .._numerics.records import Record, static
from .._numerics.switches import blurred
from .._types import Array, Densities, Phenotype, Traits
from ._edits import tracing
from ._layout import Block, Layout
from ._model import Definition
from ._user_code import Names, call_user

# The model sees an extinct morph at this density, so that n / sum(n) is never 0 / 0.
GHOST = 1e-100
GHOSTLY = 1e30 * GHOST  # a rate below this comes from that stand-in
# It sees this in an empty share. That is enough for 1 - exp(-share) not to be rounded away.
TRACE = 1e-11


class Equations(Record):
    params: dict[str, Array]
    environment: dict[str, Array]  # this moment's noise and time
    definition: Definition = static()
    layout: Layout = static()
    blur: Phenotype | None = None  # the shift of a species' traits over which switches are blurred
    in_batch: bool = static(default=False)  # whether kernels take many lanes in one call

    @property
    def size(self) -> int:
        """A guess at the largest array that the model makes."""
        return sum(b.morphs * (math.prod(b.stages) ** 2 + b.width) for b in self.layout)

    def rates(self, n: Densities, x: Traits) -> Densities:
        """The next densities, or dn/dt."""
        if self.definition.dynamics is not None:
            return join(list(self._dynamics(*self._state(n, x))))
        parts = []
        for block in self.layout:
            growth = each(lambda y, b=block: self.growth(b, y, n, x), block.phenotypes(x))
            own = block.densities(n)
            parts.append(jnp.sum(growth * own[:, None], axis=2) if block.stages else growth * own)
        return join(parts)

    def growth(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """The growth factor, per-capita rate or projection matrix of a rare type `y`."""
        if self.blur is None:
            return self._growth(block, y, n, x)
        # The residents shift too, so a switch at mutant = resident stays sharp.
        shift = join(
            [
                jnp.tile(self.blur, b.morphs) if b == block else 0 * b.phenotypes(x)
                for b in self.layout
            ]
        )
        return blurred(
            lambda y, x: self._growth(block, y, n, x), (y, x), (y + self.blur, x + shift)
        )

    def stated(self, focal: list[Phenotype], x: list[Array]) -> Any:
        """The user's own function of each species' traits, for a look at its program."""
        n = [jnp.ones((block.morphs, *block.stages)) for block in self.layout]
        if self.definition.fitness is None:
            return self._dynamics(n, x)
        return _fitness(self.definition, self._traits, focal, n, x, self._p)

    def _growth(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        y, place = _occupied(block, y), self.layout.blocks.index(block)
        if self.definition.is_game:
            own, mean = self.stated_fitness(block, y, n, x), self.mean_payoff(block, n, x)
            # Over a negative mean, the worst payoff would have the largest growth factor.
            return (
                own - mean
                if self.definition.continuous
                else own / jnp.where(mean > 0, mean, jnp.nan)
            )
        if self.definition.fitness is not None:
            return self.stated_fitness(block, y, n, x)
        # Add `y` as a morph at density zero, and differentiate its next density by its own.
        densities, phenotypes = self._state(n, x)
        phenotypes[place] = jnp.concatenate([phenotypes[place], y[None]])

        def next_mutant(mutant: Array) -> Array:
            both = list(densities)
            both[place] = jnp.concatenate([densities[place], mutant[None]])
            return self._dynamics(both, phenotypes)[place][-1]

        if block.stages:
            return value_and_jacobian(next_mutant, jnp.zeros(block.stages))[1]
        return jax.jvp(next_mutant, (jnp.zeros(()),), (jnp.ones(()),))[1]

    def stated_fitness(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """What the user's `fitness` or `payoff` gives."""
        arguments = self._focal(block, y, x), *self._state(n, x), self._p
        return _fitness(self.definition, self._traits, *arguments)[self.layout.blocks.index(block)]

    def mean_payoff(self, block: Block, n: Densities, x: Traits) -> Array:
        place, (shares, phenotypes) = self.layout.blocks.index(block), self._state(n, x)
        payoffs = each(lambda y: self.stated_fitness(block, y, n, x), phenotypes[place])
        return jnp.sum(shares[place] * payoffs)

    def observe(self, n: Densities, x: Traits) -> list[Array]:
        if not self.definition.observables:
            return []
        return _observe(self.definition, self._traits, *self._state(n, x), self._p)

    def slack(self, block: Block, y: Phenotype, x: Traits) -> Array:
        """The species' constraint on one phenotype, among the residents `x`."""
        residents = [_occupied(b, b.phenotypes(x)) for b in self.layout]
        focal = self._focal(block, y, x)
        return _slack(self.definition, self._traits, block.name, focal, residents, self._p)

    def stated_by(self, form: str) -> "Equations":
        """Of a model that has both `"dynamics"` and `"fitness"`, this one alone."""
        return dataclasses.replace(self, definition=_one_form(self.definition, form))

    @property
    def _p(self) -> dict[str, Array]:
        return self.params | self.environment

    @property
    def _traits(self) -> tuple[Block, ...]:
        """What the user's functions know of the layout, which leaves out the number of morphs."""
        return tuple(Block(b.name, 1, b.stages, b.slots) for b in self.layout)

    def _state(self, n: Densities, x: Traits) -> tuple[list[Array], list[Array]]:
        n = jnp.where(n < GHOST, GHOST, n)
        phenotypes = [_occupied(block, block.phenotypes(x)) for block in self.layout]
        densities = [block.densities(n) for block in self.layout]
        return [
            v / v.sum() for v in densities
        ] if self.definition.is_game else densities, phenotypes

    def _focal(self, block: Block, y: Phenotype, x: Traits) -> list[Phenotype]:
        return [y if other == block else other.phenotypes(x)[0] for other in self.layout]

    def _dynamics(self, n: list[Array], phenotypes: list[Array]) -> list[Array]:
        return _dynamics(self.definition, self._traits, n, phenotypes, self._p)


def join(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


def each(function: Callable[..., Any], *rows: Array) -> Any:
    """`vmap`, which a lone row does not need."""
    if len(rows[0]) == 1:
        return jax.tree.map(lambda out: out[None], function(*[part[0] for part in rows]))
    return jax.vmap(function)(*rows)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _occupied(block: Block, y: Array) -> Array:
    """Leave a trace in every empty share, so that a model that divides by it has its limit there.

    The trace comes out of the other shares, or a mutant would gain by having many empty ones.
    """
    for span in block.simplexes:
        shares = np.isin(np.arange(block.width), np.arange(span.start, span.stop))
        held = (
            jax.lax.stop_gradient(y)
            if shares.all()
            else jnp.where(shares, jax.lax.stop_gradient(y), 0.0)
        )
        added = jnp.maximum(TRACE * shares - held, 0.0)
        y += added - held * jnp.sum(added, axis=-1, keepdims=True)
    return y


@functools.cache
def _one_form(definition: Definition, form: str) -> Definition:
    other: Any = {"fitness" if form == "dynamics" else "dynamics": None}
    return dataclasses.replace(definition, token=f"{definition.token} {form}", **other)


# Under jit, each of the user's functions is traced once for each number of morphs.


def _traced_once(*static: int) -> Callable[..., Any]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def watched(definition: Definition, *args: Any) -> Any:
            with tracing(definition):
                return function(definition, *args)

        return jax.jit(watched, static_argnums=(0, 1, *static), inline=True)

    return decorate


def _named(blocks: tuple[Block, ...], phenotypes: list[Array]) -> Names:
    named = Names("species", {})
    for block, values in zip(blocks, phenotypes, strict=True):
        named[block.name] = traits = Names(f"trait of {block.name}", block.named(values))
        for slot in block.slots:
            if slot.kind == "integer":
                traits[slot.name] = jnp.round(traits[slot.name]).astype(int)
    return named


def _arguments(blocks: tuple[Block, ...], n: list[Array], x: list[Array], p: Any) -> list[Names]:
    densities = {block.name: values for block, values in zip(blocks, n, strict=True)}
    return [Names("species", densities), _named(blocks, x), Names("parameter", p)]


@_traced_once()
def _dynamics(d: Definition, blocks: Any, n: list[Array], x: list[Array], p: Any) -> list[Array]:
    assert d.dynamics is not None
    out, checked = call_user("dynamics", d.dynamics, *_arguments(blocks, n, x, p)), []
    for block, given in zip(blocks, n, strict=True):
        value, wanted = _entry(d, "dynamics", out, block), given.shape
        if value.shape != wanted and (wanted[0] != 1 or value.shape != wanted[1:]):
            raise InputError(
                f"dynamics gave shape {value.shape} for {block.name!r}, whose densities had "
                f"shape {wanted}. It must give one entry for each morph (first axis), however "
                "many there are: a mutant is one more morph."
            )
        checked.append(value.reshape(wanted))
    return checked


@_traced_once()
def _fitness(d: Definition, blocks: Any, focal: Any, n: Any, x: Any, p: Any) -> list[Array | None]:
    assert d.fitness is not None
    out = call_user(d.role, d.fitness, _named(blocks, focal), *_arguments(blocks, n, x, p))
    # Beside dynamics, a species without traits is asked for only if the two are compared.
    wanted = [bool(block.slots) or d.dynamics is None for block in blocks]
    return [_growth_entry(d, out, b) if w else None for b, w in zip(blocks, wanted, strict=True)]


def _growth_entry(d: Definition, out: Any, block: Block) -> Array:
    value = _entry(d, d.role, out, block)
    if value.shape == block.stages * 2 or (not block.stages and value.size == 1):
        return value.reshape(block.stages * 2)
    wanted = f"a matrix of shape {block.stages * 2}" if block.stages else "one number"
    raise InputError(
        f"{d.role} must give {wanted} for {block.name!r}, but gave shape {value.shape}. It "
        "describes one individual: take its own traits from focal, and sum over the morphs "
        "in n and x, as in jnp.sum(n[species])."
    )


@_traced_once()
def _observe(d: Definition, blocks: Any, n: list[Array], x: list[Array], p: Any) -> list[Array]:
    arguments = _arguments(blocks, n, x, p)
    return [
        jnp.squeeze(jnp.asarray(call_user(f"The observable {name!r}", f, *arguments), dtype=float))
        for name, f in d.observables.items()
    ]


@_traced_once(2)
def _slack(d: Definition, blocks: Any, species: str, focal: Any, x: Any, p: Any) -> Array:
    arguments = _named(blocks, focal), _named(blocks, x), Names("parameter", p)
    slack = call_user(f"The constraint on {species!r}", d.constraints[species], *arguments)
    return jnp.ravel(jnp.asarray(slack, dtype=float))


def _entry(d: Definition, role: str, out: Any, block: Block) -> Array:
    names = list(d.species)
    if not isinstance(out, Mapping):
        raise InputError(f"{role} must return a dict with an entry for each of {names}.")
    for name in out:
        if name not in names:
            raise unknown(f"species in the result of {role}:", name, names)
    if block.name not in out:
        raise InputError(f"{role} returned nothing for the species {block.name!r}.")
    return call_user(f"The result of {role}", lambda: jnp.asarray(out[block.name], dtype=float))
