"""Sweeps that step through time: the ecology, and Lande dynamics.

Points advance together in segments. After each, the finished ones are dropped and the rest are
packed into fewer chunks.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._numerics.kernel import choose
from .._result import Variables
from .._status import Status
from ..ecology import _run
from ..ecology._orbit import Spread, readings
from ..ecology._trajectory import end_variables
from ..model._community import Community
from ..model._model import Model
from ._chunks import Values, Workers, chunk_kernel, community_at, on_cpu
from ._scalarise import scalar_loop

_LONGEST_SEGMENT = 16_384


class Lane(NamedTuple):
    """What the host keeps of a point, in few arrays, since each costs time in every call."""

    state: Array
    tally: Array  # sum, minimum and maximum; then the readings now
    code: Array
    calm: Array


@chunk_kernel
def begin(process: _run.Process, model: Model, values: Values) -> Lane:
    def one(values: Values) -> Lane:
        c, valid = community_at(model, values)
        tally = jnp.stack([*_run.empty_tally(c), readings(c, c.n0, c.x0)])
        code = jnp.where(valid, Status.MAX_STEPS, Status.INVALID_START)
        return Lane(ravel_pytree(process.begin(c))[0], tally, code, jnp.array(False))

    return jax.vmap(one)(values)


@chunk_kernel
def advance(
    process: _run.Process,
    model: Model,
    legs: Array,
    numbers: Array,
    rows: tuple[Values, Array, Array],
) -> Lane:
    """Take the legs from `legs[0]` to `legs[2]`, and count the states from `legs[1]` on."""

    def one(values: Values, flat: Array, tally: Array) -> Lane:
        c, _ = community_at(model, values)
        state, dt = ravel_pytree(process.begin(c))[1](flat), _run.leg_length(c, numbers[0])
        loop = jax.lax.fori_loop if c.continuous else scalar_loop

        def counted(k: Array, carry: tuple[_run.State, Spread]) -> tuple[_run.State, Spread]:
            state, tally = carry
            now = readings(c.at(k * dt), state.n, state.x)
            return _run.guarded_step(process, c, state, k, dt), _run.add_to(tally, now)

        # Counting is cheap beside an ODE solver, and a second copy of one is slow to compile.
        if c.continuous:

            def either(k: Array, carry: Any) -> Any:
                state, tally = counted(k, carry)
                return state, choose(k >= legs[1], tally, carry[1])

            state, spread = loop(legs[0], legs[2], either, (state, Spread(*tally[:3])))
        else:
            state = loop(
                legs[0], legs[1], lambda k, s: _run.guarded_step(process, c, s, k, dt), state
            )
            state, spread = loop(legs[1], legs[2], counted, (state, Spread(*tally[:3])))
        now = readings(c.at(legs[2] * dt), state.n, state.x)
        calm = _run.at_rest(c, state, spread, numbers[1])
        code = _run.final_status(c, state, calm)
        return Lane(ravel_pytree(state)[0], jnp.stack([*spread, now]), code, calm)

    stepwise = (
        model._definition.continuous and on_cpu()
    )  # adaptive steps differ from point to point
    return jax.lax.map(lambda row: one(*row), rows) if stepwise else jax.vmap(one)(*rows)


@dataclasses.dataclass
class TimeJob:
    model: Model
    community: Community  # at one point, for its shapes
    process: _run.Process
    legs: int
    dt: float
    settle: float | None

    @property
    def lanes(self) -> int:
        """On a CPU, as many points as keep a chunk's state in the first-level cache."""
        if not on_cpu():
            return 65_536
        size = len(self.community.n0) + len(self.community.x0)
        small = 128 if self.settle else 256
        return 8 if self.community.continuous else small if size <= 16 else 32

    @property
    def block(self) -> int:
        return self.lanes * (
            128 if self.settle else 16
        )  # a large block leaves fewer chunks half empty

    def run(self, values: Values, workers: Workers) -> Variables:
        lane = workers.chunked(begin, (self.process, self.model), values, self.lanes)
        empty, counted_from = lane.tally.copy(), self.legs // 2 + 1
        tolerance = self.settle or _run.rest_tolerance(self.community)

        def go(which: np.ndarray, first: int, counted: int, last: int, tally: np.ndarray) -> Lane:
            legs = np.array([first, np.clip(counted, first, last), last])
            numbers = np.array([self.dt, tolerance if tally is empty else np.nan])
            rows = {k: v[which] for k, v in values.items()}, lane.state[which], tally[which]
            return workers.chunked(
                advance, (self.process, self.model, legs, numbers), rows, self.lanes
            )

        live = np.flatnonzero(lane.code == Status.MAX_STEPS)
        stopped_at, leg = np.full(len(lane.code), self.legs), 0
        while len(live) and leg < self.legs:
            length = max(256, leg // 2) if self.settle else max(2048, 3 * leg)
            first, leg = leg, min(leg + min(length, _LONGEST_SEGMENT), self.legs)
            lane.state[live], lane.tally[live], lane.code[live], _ = go(
                live, first, counted_from, leg, lane.tally
            )
            emptied = ~lane.state[live, : len(self.community.n0)].any(axis=1)
            done = _run.failed(lane.code[live]) | (emptied & self.community.definition.autonomous)
            if self.settle or leg == self.legs:
                _, _, code, calm = go(live, leg, leg, leg + _run.CALM_STEPS, empty)
                lane.code[live[calm & ~done]] = code[calm & ~done]
                done |= calm
            stopped_at[live[done]], live = leg, live[~done]

        # A point that has stopped stays as it is for the rest of the run.
        total, low, high, now = np.moveaxis(lane.tally, 1, 0)
        rest = (self.legs + 1 - np.maximum(stopped_at, counted_from))[:, None]
        with np.errstate(all="ignore"):
            mean = (total + rest * now) / (self.legs + 1 - counted_from)
        low, high = np.minimum(low, now), np.maximum(high, now)
        results = np.stack([np.where(low == high, low, mean), low, high, now])
        results[:, _run.failed(lane.code)] = np.nan
        ends = end_variables(self.community, Spread(*results[:3]), results[3], 1)
        return {"status": ((), Status.words(lane.code))} | ends
