"""Running a process forward in time, inside a kernel. Trajectories and sweeps share these."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import choose, concatenate, first_true, xp
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..model._clock import equations_at
from ..model._community import Community
from ..model._equations import join
from ..model._readings import observed
from ._densities import CEILING, fault, healthy, lost, stranded
from ._orbit import Spread
from ._step import advance

DEFAULT_STEPS = 10_000
RESTING_STEPS = 25  # a run has come to rest if it stays within the tolerance for this long
_MAP_REST, _FLOW_REST = 1e-10, 1e-8  # a hundred times the error of a step
_LEGS_PER_SEASON = 32


class State(NamedTuple):
    n: Densities
    x: Traits
    lag: Array  # what else a process has to remember
    reached: Array  # false once an integration has failed


@dataclasses.dataclass(frozen=True)
class Process:
    name: str
    memory: Callable[[Community], int]  # the size of the lag
    # From a community whose equations carry the leg's noise, the time, the leg and `stiff`.
    step: Callable[[Community, State, Scalar, Scalar, bool], State]

    def begin(self, c: Community) -> State:
        lanes = c.n0.shape[1:]
        return State(c.n0, c.x0, np.zeros((self.memory(c), *lanes)), np.ones(lanes, dtype=bool))


def _ecological_step(c: Community, state: State, t: Scalar, dt: Scalar, stiff: bool) -> State:
    n, reached = advance(c.equations, state.n, state.x, t, dt, stiff)
    return state._replace(n=n, reached=reached)


def _no_memory(_: Community) -> int:
    return 0


ECOLOGY = Process("ecology", _no_memory, _ecological_step)


def legs_per_step(c: Community) -> int:
    """A step of a seasonal flow is a whole season, which one sample would misrepresent."""
    seasonal = c.continuous and c.definition.period is not None and c.definition.noise is None
    return _LEGS_PER_SEASON if seasonal else 1


def leg_length(c: Community, dt: Scalar) -> Scalar:
    return dt * c.period / legs_per_step(c) if legs_per_step(c) > 1 else dt * xp.ones_like(c.period)


def sound(c: Community, state: State) -> Array:
    fine = healthy(state.n) & (xp.abs(state.x) < CEILING).all(axis=0)
    return fine & state.reached if c.continuous else fine


def readings_at(c: Community, state: State, t: Scalar) -> Array:
    return join([state.n, state.x, observed(equations_at(c, t), state.n, state.x)])


def guarded_step(
    process: Process, c: Community, state: State, leg: Array, dt: Scalar, stiff: bool
) -> State:
    """The first faulty state is kept, so that its cause can be read from it afterwards."""
    fine, t = sound(c, state), leg * dt
    now = dataclasses.replace(c, equations=equations_at(c, t + dt / 2 if c.continuous else t))
    following = process.step(now, state, t, dt * fine if c.continuous else dt, stiff)
    return choose(fine, following, state)


def empty_tally(like: Array) -> Spread:
    """A `Spread` whose mean is still a sum."""
    zeros = xp.zeros_like(like)
    return Spread(zeros, zeros + np.inf, zeros - np.inf)


def add_to(tally: Spread, values: Array) -> Spread:
    return Spread(
        tally.mean + values,
        jnp.where(values < tally.min, values, tally.min),
        jnp.where(values > tally.max, values, tally.max),
    )


def at_rest(c: Community, state: State, recent: Spread, tolerance: Scalar | None = None) -> Array:
    """Whether the densities and traits have stayed within a share of their size."""
    tolerance = tolerance or (_FLOW_REST if c.continuous else _MAP_REST)
    traits = xp.maximum(xp.abs(state.x), xp.sqrt(c.space.variance))
    size = concatenate([c.layout.totals(state.n), traits])
    return ((recent.max - recent.min)[: len(size)] <= tolerance * size).all(axis=0)


def final_status(c: Community, state: State, rests: Array) -> Array:
    code = fault(c, state.n, state.x, state.reached)
    gone = (lost(c, state.n) | (rests & stranded(c, state.n))).any(axis=0)
    return first_true(
        [(code != Status.CONVERGED, code), (gone, Status.EXTINCT), (rests, code)], Status.MAX_STEPS
    )


def failed(code: Array) -> Array:
    """Extinction and lasting fluctuation are outcomes of a run, not failures of it."""
    return code > Status.EXTINCT
