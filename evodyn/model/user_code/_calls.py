"""Calls of the user's functions, with their results checked.

Under jit, each is traced once for each number of morphs.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from ..._errors import InputError, unknown
from ..._types import Array, BySpecies, Params
from .._definition import Definition
from ..community._layout import Block
from ._edits import traced_once
from ._tracebacks import Names, call_user

Arrays = list[Array]  # by species


def _named(blocks: tuple[Block, ...], phenotypes: list[Array]) -> Names:
    named = Names("species", {})
    for block, values in zip(blocks, phenotypes, strict=True):
        packed = block.named(values)
        traits = {slot.name: slot.kind._unpack(packed[slot.name]) for slot in block.slots}
        named[block.name] = Names(f"trait of {block.name}", traits)
    return named


def _arguments(blocks: tuple[Block, ...], n: list[Array], x: list[Array]) -> list[Names]:
    densities = {block.name: values for block, values in zip(blocks, n, strict=True)}
    return [Names("species", densities), _named(blocks, x)]


@traced_once(0)
def call_dynamics(d: Definition, blocks: Any, n: Arrays, x: Arrays, p: Params) -> Arrays:
    assert d.dynamics is not None
    out, checked = d.call(d.source, d.dynamics, *_arguments(blocks, n, x), p=p), []
    for block, given in zip(blocks, n, strict=True):
        value, wanted = _entry(d, d.source, out, block), given.shape
        if value.shape != wanted and (wanted[0] != 1 or value.shape != wanted[1:]):
            raise InputError(
                f"{d.source} gave shape {value.shape} for {block.name!r}, whose densities had "
                f"shape {wanted}. It must give one entry for each morph (first axis), however "
                "many there are: a mutant is one more morph."
            )
        value = value.reshape(wanted)
        checked.append(value / value.sum() if d.is_game else value)  # an event in a game
    return checked


@traced_once(0)
def call_fitness(d: Definition, blocks: Any, focal: Any, n: Any, x: Any, p: Any) -> BySpecies:
    assert d.fitness is not None
    out = d.call(d.role, d.fitness, _named(blocks, focal), *_arguments(blocks, n, x), p=p)
    # Beside dynamics, a species without traits is asked for only if the two are compared.
    wanted = [block for block in blocks if block.slots or d.dynamics is None]
    return {block.name: _growth_entry(d, d.role, out, block) for block in wanted}


@traced_once(0)
def call_births(d: Definition, blocks: Any, focal: Any, n: Any, x: Any, p: Any) -> BySpecies:
    """Give the births of species with traits. In discrete time the user may leave one out."""
    assert d.births is not None
    out = d.call("births", d.births, _named(blocks, focal), *_arguments(blocks, n, x), p=p)
    _check_names(d, "births", out)
    wanted = [b for b in blocks if b.slots and (d.continuous or b.name in out)]
    return {block.name: _growth_entry(d, "births", out, block) for block in wanted}


def _growth_entry(d: Definition, role: str, out: Any, block: Block) -> Array:
    value = _entry(d, role, out, block)
    if value.shape == block.stages * 2 or (not block.stages and value.size == 1):
        return value.reshape(block.stages * 2)
    wanted = f"a matrix of shape {block.stages * 2}" if block.stages else "one number"
    raise InputError(
        f"{role} must give {wanted} for {block.name!r}, but gave shape {value.shape}. It "
        "describes one individual: take its own traits from focal, and sum over the morphs "
        "in n and x, as in jnp.sum(n[species])."
    )


@traced_once(0)
def call_observables(d: Definition, blocks: Any, n: Arrays, x: Arrays, p: Params) -> Arrays:
    arguments = _arguments(blocks, n, x)
    found = [d.call(f"The observable {k!r}", f, *arguments, p=p) for k, f in d.observables.items()]
    return [jnp.squeeze(jnp.asarray(value, dtype=float)) for value in found]


@traced_once(0, 1)
def call_constraint(d: Definition, blocks: Any, species: str, focal: Any, x: Any, p: Any) -> Array:
    arguments = _named(blocks, focal), _named(blocks, x)
    slack = d.call(f"The constraint on {species!r}", d.constraints[species], *arguments, p=p)
    return jnp.ravel(jnp.asarray(slack, dtype=float))


def _check_names(d: Definition, role: str, out: Any) -> None:
    names = list(d.species)
    if not isinstance(out, Mapping):
        raise InputError(f"{role} must return a dict with an entry for each of {names}.")
    for name in out:
        if name not in names:
            raise unknown(f"species in the result of {role}:", name, names)


def _entry(d: Definition, role: str, out: Any, block: Block) -> Array:
    _check_names(d, role, out)
    if block.name not in out:
        raise InputError(f"{role} returned nothing for the species {block.name!r}.")
    return call_user(f"The result of {role}", lambda: jnp.asarray(out[block.name], dtype=float))
