"""Sweeps that step through time: the ecology, and Lande dynamics.

Points advance together in segments. After each, the finished ones are dropped and the rest are
packed into fewer chunks.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._numerics.arrays import choose, only_lane, take_lanes, with_lanes
from .._numerics.drivers import when
from .._numerics.scalar_loop import scalar_loop
from .._result import Variables
from .._status import Status
from .._types import Array
from ..ecology import _run
from ..ecology._orbit import Spread
from ..ecology._trajectory import end_variables
from ..model._community import Community
from ..model._model import Model
from ..model._readings import observed_shapes
from ._chunks import Workers, on_cpu
from ._communities import Values, communities

_LONGEST_SEGMENT = 16_384


@dataclasses.dataclass(frozen=True)
class Task:
    process: _run.Process
    stiff: bool


class Progress(NamedTuple):
    state: _run.State
    tally: Spread
    now: Array  # the readings


def advance_lanes(
    task: Task, legs: Array, dt: Array, points: tuple[Community, Progress]
) -> Progress:
    """Take the legs from `legs[0]` to `legs[2]`, and count the states from `legs[1]` on."""

    def one(c: Community, start: Progress) -> Progress:
        length = _run.leg_length(c, dt)

        def step(k: Array, state: _run.State) -> _run.State:
            return _run.guarded_step(task.process, c, state, k, length, task.stiff)

        def counted(k: Array, carry: tuple[_run.State, Spread]) -> tuple[_run.State, Spread]:
            state, tally = carry
            return step(k, state), _run.add_to(tally, _run.readings_at(c, state, k * length))

        # Counting is cheap beside an ODE solver, and a second copy of one is slow to compile.
        def either(k: Array, carry: tuple[_run.State, Spread]) -> tuple[_run.State, Spread]:
            state, tally = counted(k, carry)
            return state, choose(k >= legs[1], tally, carry[1])

        if c.continuous:
            state, tally = jax.lax.fori_loop(legs[0], legs[2], either, start[:2])
        else:
            state = scalar_loop(legs[0], legs[1], step, start.state)
            state, tally = scalar_loop(legs[1], legs[2], counted, (state, start.tally))
        return Progress(state, tally, _run.readings_at(c, state, legs[2] * length))

    if not (points[0].continuous and on_cpu()):
        return jax.vmap(one, -1, -1)(*points)
    # Adaptive steps differ from point to point, and in a vector all would wait for the slowest.
    rows = jax.tree.map(lambda v: v.T, points)
    end = jax.lax.map(lambda row: one(*jax.tree.map(lambda v: v.T, row)), rows)
    return jax.tree.map(lambda v: v.T, end)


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
        """A large block leaves fewer chunks half empty."""
        return self.lanes * (128 if self.settle else 16)

    def _segment(self, workers: Workers, c: Community, start: Progress, *legs: int) -> Progress:
        first, counted_from, last = legs
        span = np.array([first, np.clip(counted_from, first, last), last]), np.array(self.dt)

        def advance(stiff: bool, points: tuple[Community, Progress]) -> Progress:
            task = Task(self.process, stiff)
            return workers.compiled(advance_lanes, task, span, points, self.lanes)

        end = advance(False, (c, start))
        stiff = start.state.reached & ~end.state.reached
        return when(stiff, functools.partial(advance, True), (c, start), end)

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = communities(self.model, values)
        single = only_lane(self.community)
        size = len(c.n0) + len(c.x0) + sum(int(np.prod(shape)) for shape in observed_shapes(single))
        blank = np.zeros((size, 1))
        empty, counted_from = _run.empty_tally(blank), self.legs // 2 + 1
        whole = with_lanes(Progress(self.process.begin(c), empty, blank), len(valid))
        whole = jax.tree.map(np.array, whole)

        codes = np.where(valid, Status.MAX_STEPS, Status.INVALID_START)
        live, stopped_at, leg = np.flatnonzero(valid), np.full(len(valid), self.legs), 0
        while len(live) and leg < self.legs:
            length = max(256, leg // 2) if self.settle else max(2048, 3 * leg)
            first, leg = leg, min(leg + min(length, _LONGEST_SEGMENT), self.legs)
            here, progress = take_lanes((c, whole), live)
            progress = self._segment(workers, here, progress, first, counted_from, leg)
            for table, part in zip(*map(jax.tree.leaves, (whole, progress)), strict=True):
                table[..., live] = part
            code = _run.final_status(here, progress.state, np.False_)
            done = _run.failed(code) | (~progress.state.n.any(axis=0) & c.definition.autonomous)
            if self.settle or leg == self.legs:
                probe = progress._replace(tally=empty)
                probe = self._segment(workers, here, probe, leg, leg, leg + _run.RESTING_STEPS)
                rests = _run.at_rest(here, probe.state, probe.tally, self.settle)
                code = np.where(rests & ~done, _run.final_status(here, probe.state, rests), code)
                done |= rests
            codes[live], stopped_at[live[done]], live = code, leg, live[~done]

        # A point that has stopped stays as it is for the rest of the run.
        (summed, low, high), now = whole.tally, whole.now
        rest = self.legs + 1 - np.maximum(stopped_at, counted_from)
        mean = (summed + rest * now) / (self.legs + 1 - counted_from)
        low, high = np.minimum(low, now), np.maximum(high, now)
        results = np.where(
            _run.failed(codes), np.nan, [np.where(low == high, low, mean), low, high, now]
        )
        *spread, final = results.swapaxes(1, 2)
        return {"status": ((), Status.words(codes))} | end_variables(
            single, Spread(*spread), final, 1
        )
