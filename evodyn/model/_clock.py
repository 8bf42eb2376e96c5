"""Time and noise: the environment that the equations meet at each moment."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError
from .._numerics.arrays import xp
from .._numerics.compiling import kernel
from .._types import Array, Scalar
from ._community import Community
from ._edits import tracing
from ._equations import Equations
from ._model import Definition
from ._user_code import Names, call_user

NOISE, MUTATION = 0, 2  # the streams of one seed

Noise = dict[str, Array]


def stream(seed: Array, purpose: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), purpose)


def at_time(equations: Equations, t: Scalar, noise: Noise | None = None) -> Equations:
    """Move the season on. The noise stays as it is, unless it is given."""
    environment = equations.environment if noise is None else noise
    if equations.definition.period is not None:
        environment = environment | {"t": xp.asarray(t, dtype=float)}
    return dataclasses.replace(equations, environment=environment)


def draw(equations: Equations, seed: Array, t: Scalar) -> Noise:
    """The noise at one time. It depends on the time alone, so mutants share it."""
    if equations.definition.noise is None:
        return {}
    key = jax.random.fold_in(stream(seed, NOISE), jnp.floor(t).astype(jnp.uint32))
    return _noise(
        equations.definition, key, equations.params | at_time(equations, t, {}).environment
    )


def equations_at(c: Community, t: Scalar) -> Equations:
    """At one point, inside a kernel."""
    return at_time(c.equations, t, draw(c.equations, c.seed, t))


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _noise(definition: Definition, key: Array, p: dict[str, Any]) -> Noise:
    assert definition.noise is not None
    with tracing(definition):
        drawn = call_user("noise", definition.noise, key, Names("parameter", p))
    if not isinstance(drawn, Mapping):
        raise InputError("noise(key, p) must return a dict, such as {'rain': ...}.")
    return dict(drawn)


@kernel
def _draws(equations: Equations, seed: Array, times: Array) -> Noise:
    return jax.vmap(lambda t: draw(equations, seed, t))(times)


def draws(equations: Equations, seed: Array, times: Array) -> Noise:
    """The noise at many times, in lanes. No other kernel then has to compile the generator."""
    if equations.definition.noise is None:
        return {}
    return _draws(dataclasses.replace(equations, environment={}), seed, times)
