"""Time and noise: the environment that the equations meet at each moment."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..._engine.kernels import kernel
from ..._engine.lanes import xp
from ..._errors import InputError
from ..._types import Array, Scalar
from .._definition import Definition
from ..community._community import Community
from ..community._equations import Equations
from ..user_code._edits import traced_once

NOISE, MUTATION = 0, 2  # the streams of one seed

Noise = dict[str, Array]


def stream(seed: Array, purpose: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), purpose)


def at_time(equations: Equations, t: Scalar, noise: Noise | None = None) -> Equations:
    """Move the season on. The noise stays as it is, unless it is given."""
    environment = equations.environment if noise is None else noise
    if equations.definition.timed:
        environment = environment | {"t": xp.asarray(t, dtype=float)}
    return equations._replace(environment=environment)


def community_at_time(c: Community, t: Scalar, noise: Noise | None = None) -> Community:
    return c._replace(equations=at_time(c.equations, t, noise))


def draw(equations: Equations, seed: Array, t: Scalar, memory: Noise) -> Noise:
    """Give the noise at one time. It depends on no density or trait, so mutants share it."""
    if equations.definition.noise is None:
        return {}
    whole = jnp.floor(t)
    key = jax.random.fold_in(stream(seed, NOISE), whole.astype(int).astype(jnp.uint32))
    # The middle of a unit of time stands for all of it. A memory counts the units themselves.
    now = whole + 0.5 * (equations.definition.continuous and not memory)
    given = equations.params | memory | at_time(equations, now, {}).environment
    return _noise(equations.definition, key, given)


def remembered(drawn: Noise, like: Noise) -> Noise:
    """Give the memory that a draw leaves."""
    return {name: xp.asarray(drawn[name], dtype=last.dtype) for name, last in like.items()}


def equations_at(c: Community, t: Scalar, memory: Noise) -> Equations:
    """Give the equations under the noise of one time, inside a kernel."""
    return at_time(c.equations, t, draw(c.equations, c.seed, t, memory))


@traced_once()
def _noise(definition: Definition, key: Array, p: dict[str, Any]) -> Noise:
    assert definition.noise is not None
    drawn = definition.call("noise", definition.noise, key, p=p)
    if not isinstance(drawn, Mapping):
        raise InputError("noise(key, p) must return a dict, such as {'rain': ...}.")
    for name in definition.memory:
        if name not in drawn:
            raise InputError(
                f"The memory {name!r} is never set: noise returns only {list(drawn)}. Return its "
                "new value under that name."
            )
    return {name: jnp.asarray(value) for name, value in drawn.items()}


@kernel
def _draws(equations: Equations, seed: Array, times: Array, memory: Noise) -> Noise:
    if not memory:
        return jax.vmap(lambda t: draw(equations, seed, t, {}))(times)

    def following(memory: Noise, t: Scalar) -> tuple[Noise, Noise]:
        drawn = draw(equations, seed, t, memory)
        return remembered(drawn, memory), drawn

    return jax.lax.scan(following, memory, times)[1]


def draws(equations: Equations, seed: Array, times: Array, memory: Noise) -> Noise:
    """Draw for successive times, in lanes. No other kernel then has to compile the generator."""
    if equations.definition.noise is None:
        return {}
    lone = equations.layout.resized({block.name: 1 for block in equations.layout})
    return _draws(equations._replace(environment={}, layout=lone), seed, times, memory)
