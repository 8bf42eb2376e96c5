"""The user's functions, at one point: what the kernels are made of."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.records import Record, static
from ..._jaxpr.blurring import blurred
from ..._jaxpr.scopes import absent_scope
from ..._numerics.autodiff import value_and_jacobian
from ..._numerics.differences import differenced
from ..._numerics.gradient_sampling import with_sampled_gradient
from ..._types import Array, Densities, Function, Phenotype, Traits
from .._definition import Definition
from ..traits._kinds import EMPTY_SHARE
from ..user_code import _calls
from ..user_code._calls import call_births, call_constraint, call_dynamics, call_fitness
from ._differences import Differences
from ._layout import Block, Layout

# The model sees an extinct morph at this density, so that n / sum(n) is never 0 / 0.
DENSITY_FLOOR = 1e-100
FLOOR_RATE = 1e30 * DENSITY_FLOOR  # a rate below this comes from that stand-in
_RARE = 1e-20  # of its species: a mutant that no sum notices
_SAMPLED_BLURS = 2  # the reach of sampled gradients, whose weights fall steeply


class Equations(Record):
    params: dict[str, Array]
    environment: dict[str, Array]  # this moment's noise and time
    definition: Definition = static()
    layout: Layout = static()
    blur: Phenotype | None = None  # the shift of a species' traits over which switches are blurred
    differences: Differences | None = None  # if any derivative is taken from values
    values_only: bool = static(default=False)  # whether even a mutant's growth is no derivative
    sampled: bool = static(default=False)  # whether the blur samples gradients, or reads the code
    in_batch: bool = static(default=False)  # whether kernels take many lanes in one call

    @property
    def size(self) -> int:
        """A guess at the largest array that the model makes."""
        return sum(b.morphs * (math.prod(b.stages) ** 2 + b.width) for b in self.layout)

    def rates(self, n: Densities, x: Traits) -> Densities:
        """Give the next densities, or dn/dt."""
        if self.by_differences:
            return self._differenced(lambda e, _, n, x: e._rates(n, x), None, n, x)
        return self._rates(n, x)

    @property
    def by_differences(self) -> bool:
        return self.differences is not None and self.differences.doubts.everywhere

    def _differenced(
        self, function: Function, mutant: tuple[Block, Phenotype] | None, n: Densities, x: Traits
    ) -> Array:
        """Call `function(equations, y, n, x)`, with derivatives that are taken from its values."""

        def call(inputs: tuple[Any, ...], environment: dict[str, Array]) -> Array:
            plain = Equations(
                inputs[0], environment, self.definition, self.layout, values_only=True
            )
            return function(plain, *inputs[1:])

        steps, y = self.differences, mutant and mutant[1]
        assert steps is not None
        params = {name: steps.of_parameter(v) for name, v in self.params.items()}
        own = mutant and steps.of_phenotype(mutant[0].name, mutant[1])
        reaches = params, own, *steps.of_state(self.layout, n, x)
        return differenced(call, (self.params, y, n, x), reaches, self.environment, self.size)

    def _rates(self, n: Densities, x: Traits) -> Densities:
        if self.definition.dynamics is not None:
            found = self._dynamics(*self._state(n, x))
            if self.definition.is_game:  # an event, which changes only the shares
                found = [v * b.densities(n).sum() for v, b in zip(found, self.layout, strict=True)]
            rates = join(list(found))
            if not self.layout.has_stages:
                return rates
            # The stand-in for an empty stage must not found a population there.
            idle = (n == 0) & (self.layout.totals(n) > 0) & (jnp.abs(rates) < FLOOR_RATE)
            return jnp.where(idle, rates - jax.lax.stop_gradient(rates), rates)
        parts = []
        for block in self.layout:
            growth = each(lambda y, b=block: self.growth(b, y, n, x), block.phenotypes(x))
            own = block.densities(n)
            parts.append(jnp.sum(growth * own[:, None], axis=2) if block.stages else growth * own)
        return join(parts)

    def growth(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """Give the growth factor, per-capita rate or projection matrix of a rare type `y`."""
        if self.by_differences:
            return self._differenced(lambda e, *at: e._growth(block, *at), (block, y), n, x)
        if self.blur is None:
            return self._growth(block, y, n, x)

        def residents(step: Phenotype) -> Traits:
            """Shift the residents too, so that a switch at mutant = resident stays sharp."""
            own = jnp.tile(step, block.morphs)
            return x + join([own if b == block else 0 * b.phenotypes(x) for b in self.layout])

        if self.sampled:
            return with_sampled_gradient(
                lambda y, step: self._growth(block, y, n, residents(step)),
                y,
                _SAMPLED_BLURS * self.blur,
            )
        shifted = y + self.blur, residents(self.blur)
        return blurred(lambda y, x: self._growth(block, y, n, x), (y, x), shifted)

    def stated(self, focal: list[Phenotype], x: list[Array]) -> Any:
        """Call the user's own function of each species' traits, for a look at its program."""
        n = [jnp.ones((block.morphs, *block.stages)) for block in self.layout]
        if self.definition.fitness is None:
            return self._dynamics(n, x)
        return call_fitness(self.definition, self._traits, focal, n, x, self._p)

    def _growth(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        y, place = _occupied(block, y), self.layout.blocks.index(block)
        if self.definition.is_game and self.definition.fitness is not None:
            own, mean = self.stated_fitness(block, y, n, x), self.mean_payoff(block, n, x)
            # Over a negative mean, the worst payoff would have the largest growth factor.
            continuous = self.definition.continuous
            return own - mean if continuous else own / jnp.where(mean > 0, mean, jnp.nan)
        if self.definition.fitness is not None:
            return self.stated_fitness(block, y, n, x)
        # Add `y` as a morph at density zero, and differentiate its next density by its own.
        densities, phenotypes = self._state(n, x)
        phenotypes[place] = _beside(phenotypes[place], y)

        def next_mutant(mutant: Array) -> Array:
            both = list(densities)
            both[place] = _beside(densities[place], mutant)
            return self._dynamics(both, phenotypes)[place][-1]

        if self.values_only:
            rare = _RARE * densities[place].sum()
            units = np.eye(block.stages[0]) if block.stages else np.ones(1)
            found = each(next_mutant, rare * units) / rare
            return found.T if block.stages else found[0]
        if block.stages:
            return value_and_jacobian(next_mutant, jnp.zeros(block.stages))[1]
        return jax.jvp(next_mutant, (jnp.zeros(()),), (jnp.ones(()),))[1]

    def stated_fitness(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array:
        """Give what the user's `fitness` or `payoff` gives."""
        arguments = self._focal(block, y, x), *self._state(n, x), self._p
        return call_fitness(self.definition, self._traits, *arguments)[block.name]

    def births(self, block: Block, y: Phenotype, n: Densities, x: Traits) -> Array | None:
        """Give the part of `growth` that is newborns, if the model says."""
        if self.definition.births is None:
            return None
        arguments = self._focal(block, _occupied(block, y), x), *self._state(n, x), self._p
        found = call_births(self.definition, self._traits, *arguments).get(block.name)
        shared = self.definition.is_game and not self.definition.continuous and found is not None
        return found / self.mean_payoff(block, n, x) if shared else found

    def mean_payoff(self, block: Block, n: Densities, x: Traits) -> Array:
        place, (shares, phenotypes) = self.layout.blocks.index(block), self._state(n, x)
        payoffs = each(lambda y: self.stated_fitness(block, y, n, x), phenotypes[place])
        return jnp.sum(shares[place] * payoffs)

    def observe(self, n: Densities, x: Traits) -> list[Array]:
        if not self.definition.observables:
            return []
        return _calls.call_observables(self.definition, self._traits, *self._state(n, x), self._p)

    def slack(self, block: Block, y: Phenotype, x: Traits) -> Array:
        """Give the species' constraint on one phenotype, among the residents `x`."""
        residents = [_occupied(b, b.phenotypes(x)) for b in self.layout]
        focal = self._focal(block, y, x)
        return call_constraint(self.definition, self._traits, block.name, focal, residents, self._p)

    @property
    def events(self) -> list["Equations"]:
        """Each as a generation of a model in discrete time."""
        d = self.definition
        jumps = d.once("events", lambda: [d.of_event(k) for k in range(len(d.events))])
        return [self._replace(definition=jump) for jump in jumps]

    def everything(self, n: Densities, x: Traits) -> list[Any]:
        """Give what each of the user's functions gives, for a look at their programs."""
        d, first = self.definition, [block.phenotypes(x)[0] for block in self.layout]
        state = self._state(n, x)
        found = [self._dynamics(*state)] if d.dynamics else []
        found += [call_fitness(d, self._traits, first, *state, self._p)] if d.fitness else []
        found += [call_births(d, self._traits, first, *state, self._p)] if d.births else []
        pairs = zip(self.layout, first, strict=True)
        found += [self.slack(block, y, x) for block, y in pairs if block.name in d.constraints]
        return found + self.observe(n, x)

    @property
    def _p(self) -> dict[str, Array]:
        return self.params | self.environment

    @property
    def _traits(self) -> tuple[Block, ...]:
        """What the user's functions know of the layout, which leaves out the number of morphs."""
        return tuple(Block(b.name, 1, b.stages, b.slots) for b in self.layout)

    def _state(self, n: Densities, x: Traits) -> tuple[list[Array], list[Array]]:
        n = jnp.where(n < DENSITY_FLOOR, DENSITY_FLOOR, n)
        phenotypes = [_occupied(block, block.phenotypes(x)) for block in self.layout]
        densities = [block.densities(n) for block in self.layout]
        densities = [v / v.sum() for v in densities] if self.definition.is_game else densities
        return densities, phenotypes

    def _focal(self, block: Block, y: Phenotype, x: Traits) -> list[Phenotype]:
        return [y if other == block else other.phenotypes(x)[0] for other in self.layout]

    def _dynamics(self, n: list[Array], phenotypes: list[Array]) -> list[Array]:
        return call_dynamics(self.definition, self._traits, n, phenotypes, self._p)


def _beside(residents: Array, mutant: Array) -> Array:
    with absent_scope():
        return jnp.concatenate([residents, mutant[None]])


def join(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts]) if parts else jnp.zeros(0)


def each(function: Callable[..., Any], *rows: Array) -> Any:
    """Map a function over rows, without `vmap` if there is only one."""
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
        held = jax.lax.stop_gradient(y)
        held = held if shares.all() else jnp.where(shares, held, 0.0)
        added = jnp.maximum(EMPTY_SHARE * shares - held, 0.0)
        y += added - held * jnp.sum(added, axis=-1, keepdims=True)
    return y
