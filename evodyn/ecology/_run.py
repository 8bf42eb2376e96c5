"""Running a process forward in time. Single trajectories and sweeps share these pieces."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.kernel import choose, first_true, join
from .._status import Status
from .._types import Densities, Scalar, Traits
from ..model._community import CEILING, Community
from ._orbit import Spread, readings
from ._step import advance, fault, healthy, lost, stranded

DEFAULT_STEPS = 10_000
CALM_STEPS = 25


class State(NamedTuple):
    n: Densities
    x: Traits
    lag: Array  # what else a process has to remember
    reached: Array  # false once an integration has failed


class Process(NamedTuple):
    name: str
    begin: Callable[[Community], State]
    step: Callable[[Community, State, Scalar, Scalar], State]


def _ecological_step(c: Community, state: State, t: Scalar, dt: Scalar) -> State:
    n, reached = advance(c, state.n, state.x, t, dt)
    return state._replace(n=n, reached=reached)


ECOLOGY = Process(
    "ecology", lambda c: State(c.n0, c.x0, jnp.zeros(0), jnp.array(True)), _ecological_step
)


def legs_per_step(c: Community) -> int:
    """A step of a seasonal flow is a whole season, which one sample would misrepresent."""
    return (
        32 if c.continuous and c.definition.period is not None and c.definition.noise is None else 1
    )


def leg_length(c: Community, dt: Scalar) -> Scalar:
    if not c.continuous:
        return jnp.ones(())
    return dt * c.period / legs_per_step(c) if legs_per_step(c) > 1 else dt


def sound(c: Community, state: State) -> Array:
    fine = healthy(state.n) & jnp.all(jnp.abs(state.x) < CEILING)
    return fine & state.reached if c.continuous else fine


def guarded_step(process: Process, c: Community, state: State, leg: Array, dt: Scalar) -> State:
    """The first faulty state is kept, so that its cause can be read from it afterwards."""
    fine = sound(c, state)
    following = process.step(c, state, leg * dt, dt * fine if c.continuous else dt)
    return choose(fine, following, state)


def empty_tally(c: Community) -> Spread:
    """A `Spread` whose mean is still a sum."""
    zeros = jnp.zeros_like(readings(c, c.n0, c.x0))
    return Spread(zeros, zeros + jnp.inf, zeros - jnp.inf)


def add_to(tally: Spread, values: Array) -> Spread:
    return Spread(
        tally.mean + values,
        jnp.where(values < tally.min, values, tally.min),
        jnp.where(values > tally.max, values, tally.max),
    )


def at_rest(c: Community, state: State, recent: Spread, tolerance: Scalar | float) -> Array:
    """Whether the densities and traits have stayed within a share of their size."""
    size = join([c.totals(state.n), jnp.maximum(jnp.abs(state.x), c.tiled("variance") ** 0.5)])
    return jnp.all((recent.max - recent.min)[: len(size)] <= tolerance * size)


def rest_tolerance(c: Community) -> float:
    return 1e-8 if c.continuous else 1e-10


def final_status(c: Community, state: State, calm: Array) -> Array:
    code = fault(c, state.n, state.x, state.reached)
    gone = jnp.any(lost(c, state.n) | (calm & stranded(c, state.n)))
    return first_true(
        [(code != Status.CONVERGED, code), (gone, Status.EXTINCT), (calm, code)],
        Status.MAX_STEPS,
    )


def failed(code: Array) -> Array:
    """Extinction and lasting fluctuation are outcomes of a run, not failures of it."""
    return code > Status.EXTINCT
