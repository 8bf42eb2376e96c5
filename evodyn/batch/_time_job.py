"""Sweeps that step through time: the ecology, and Lande dynamics.

Points advance together in segments. After each, the finished ones are dropped and the rest are
packed into fewer chunks.
"""

import dataclasses
import warnings
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.kernels import by_shape
from .._engine.lanes import choose, only_lane, take_lanes, with_lanes
from .._engine.scalar_loop import scalar_loop
from .._errors import EvodynWarning, InputError, positive, whole_number
from .._fields import Variables, reading_variables
from .._jaxpr.interpreter import work
from .._jaxpr.tracing import trace
from .._numerics.ode.step_control import Method
from .._status import OUTCOMES, Status
from .._types import Array, Densities
from ..ecology import _run
from ..ecology._densities import fault
from ..ecology._kernels import stiff_if_needed
from ..ecology._orbit import Spread
from ..ecology._simulate import step_length
from ..ecology._trajectory import HELD_FIXED
from ..evolution._lande import LANDE, with_selection_through
from ..model.community._at_points import Values
from ..model.community._community import Community
from ..model.community._readings import observed_shapes
from ..model.environment._noise import at_time
from ..model.environment._pulses import between
from ._chunks import Workers, on_cpu
from ._job import Job

_LONGEST_SEGMENT = 16_384
_VECTOR_WORK = 600  # values in a flow's rates; a larger one takes too long to compile as scalars
_VECTOR_STATE = 15  # entries, likewise


@dataclasses.dataclass(frozen=True)
class Task:
    process: _run.Process
    method: Method


class Carry(NamedTuple):
    state: _run.State
    tally: Spread
    now: Array  # the readings
    fault: Array  # the status of the first generation that had one


def _generations(task: Task, intervals: Array, c: Community, start: Carry) -> Carry:
    """Run a map. A state is read as its generation begins, so observables share that work."""

    def step(k: Array, carry: tuple[_run.State, Array]) -> tuple[_run.State, Array]:
        """Take a generation, even after a fault: XLA would repeat the test for every entry."""
        state, code = carry
        code = jnp.where(code == Status.CONVERGED, fault(c, state.n, state.x), code)
        return _run.generation_at(task.process, c, state, k * 1.0), code

    def counted(k: Array, carry: tuple[Any, Spread]) -> tuple[Any, Spread]:
        values = _run.readings_at(c, carry[0][0], k * 1.0)
        return step(k, carry[0]), _run.add_to(carry[1], Spread(values, values, values))

    first = jnp.minimum(intervals[1] + 1, intervals[2])
    uncounted = scalar_loop(intervals[0], first, step, (start.state, start.fault))
    (state, code), tally = scalar_loop(first, intervals[2], counted, (uncounted, start.tally))
    now = _run.readings_at(c, state, intervals[2] * 1.0)
    last = _run.add_to(tally, Spread(now, now, now))
    return Carry(state, choose(intervals[1] < intervals[2], last, tally), now, code)


def _flow(
    task: Task, intervals: Array, dt: Array, c: Community, start: Carry
) -> tuple[Any, Spread]:
    """Run a flow, stopping only where the noise changes. A segment is counted whole, or not."""

    def over(span: tuple[Array, Array], carry: tuple[_run.State, Spread]) -> Any:
        state, seen = _run.flow_over(task.process, c, carry[0], span, dt, task.method)
        return state, choose(intervals[1] < intervals[2], _run.add_to(carry[1], seen), carry[1])

    if c.definition.noise is None:
        return over((intervals[0], intervals[2]), start[:2])
    first, last = intervals[0], intervals[2]
    return jax.lax.fori_loop(first, last, lambda k, carry: over((k, k + 1), carry), start[:2])


def advance_lanes(
    task: Task, intervals: Array, dt: Array, points: tuple[Community, Carry]
) -> Carry:
    """Run from interval `intervals[0]` to `intervals[2]`, and count from `intervals[1]` on."""

    def one(c: Community, start: Carry) -> Carry:
        if not c.continuous:
            return _generations(task, intervals, c, start)
        length = _run.interval_length(c, dt)
        state, tally = _flow(task, intervals, length, c, start)
        return Carry(state, tally, _run.readings_at(c, state, intervals[2] * length), start.fault)

    if not (points[0].continuous and on_cpu()) or task.method is Method.IN_VECTORS:
        return jax.vmap(one, -1, -1)(*points)
    # Arrays within a point fill the vector registers, and no point need wait for another.
    rows = jax.tree.map(lambda v: v.T, points)
    end = jax.lax.map(lambda row: one(*jax.tree.map(lambda v: v.T, row)), rows)
    return jax.tree.map(lambda v: v.T, end)


@by_shape
def _is_small_flow(c: Community, process: _run.Process) -> bool:
    def rates(c: Community) -> Array:
        state = process.begin(c)
        flow = process.flow(c, lambda t: at_time(c.equations, t), state, 1.0)
        return flow.field(0.0, flow.packed(state))

    program = trace(rates, c)[0]
    return program.out_avals[0].size <= _VECTOR_STATE and work(program) <= _VECTOR_WORK


class EcologyJob(Job):
    process = _run.ECOLOGY
    defaults: ClassVar = {"steps": _run.DEFAULT_STEPS, "dt": None, "settle": None}

    def __post_init__(self) -> None:
        c, settle = self.community, self.options["settle"]
        self.steps = whole_number("steps", self.options["steps"])
        if settle is not None and not c.definition.autonomous:
            raise InputError("In a changing environment nothing settles, so settle cannot be used.")
        self.settle = None if settle is None else positive("settle", settle)
        self.dt = step_length(c, self.options["dt"])
        self.intervals = self.steps * _run.intervals_per_step(c)
        self.options = {"steps": self.steps, "dt": self.dt, "settle": self.settle}

    @property
    def _method(self) -> Method:
        c = only_lane(self.community)
        in_vectors = c.continuous and on_cpu() and _is_small_flow(c, self.process)
        return Method.IN_VECTORS if in_vectors else Method.EXPLICIT

    @property
    def lanes(self) -> int:
        return self._lanes(self._method)

    def _lanes(self, method: Method) -> int:
        """Count the points that keep a chunk's state in a CPU's first-level cache."""
        if not on_cpu():
            return 65_536
        if self.community.continuous:
            return 64 if method is Method.IN_VECTORS else 8
        small = 128 if self.settle else 256
        return small if len(self.community.n0) + len(self.community.x0) <= 16 else 32

    @property
    def tile(self) -> int:
        """A large tile leaves fewer chunks half empty."""
        return self.lanes * (128 if self.settle else 16)

    def _segment(
        self, workers: Workers, c: Community, start: Carry, aperiodic: bool, *intervals: int
    ) -> Carry:
        first, counted_from, last = intervals
        span = np.array([first, np.clip(counted_from, first, last), last]), np.array(self.dt)
        if aperiodic:
            c = between(c, *[k * _run.interval_length(c, self.dt) for k in (first, last)])

        def advance(c: Community, n: Densities, start: Carry, method: Method) -> Carry:
            points = c, start._replace(state=start.state._replace(n=n))
            task = Task(self.process, method)
            return workers.compiled(advance_lanes, task, span, points, self._lanes(method))

        def halted(end: Carry) -> Array:
            return start.state.reached & ~end.state.reached

        return stiff_if_needed(advance, c, start.state.n, start, halted=halted, first=self._method)

    def _end_of_segment(self, first: int, aperiodic: bool) -> int:
        length = max(256, first // 2) if self.settle else max(2048, 3 * first)
        length = min(length, _run.SCANNED_AT_ONCE if aperiodic else _LONGEST_SEGMENT)
        last, half = min(first + length, self.intervals), self.intervals // 2
        return min(last, half) if self.community.continuous and first < half else last

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = self.communities(values)
        (c, aperiodic), single = _run.with_pulses(c), only_lane(self.community)
        size = len(c.n0) + len(c.x0) + sum(int(np.prod(shape)) for shape in observed_shapes(single))
        blank = np.zeros((size, 1))
        empty, half = Spread.empty(blank), self.intervals // 2
        whole = with_lanes(Carry(self.process.begin(c), empty, blank, 0), len(valid))
        whole = jax.tree.map(np.array, whole)
        resting = int(np.where(valid, _run.resting_intervals(c, self.dt), 0).max())

        codes = np.where(valid, Status.MAX_STEPS, Status.INVALID_START)
        live, stopped_at, interval = np.flatnonzero(valid), np.full(len(valid), self.intervals), 0
        while len(live) and interval < self.intervals:
            first, interval = interval, self._end_of_segment(interval, aperiodic)
            here, progress = take_lanes((c, whole), live)
            progress = self._segment(workers, here, progress, aperiodic, first, half, interval)
            for table, part in zip(*map(jax.tree.leaves, (whole, progress)), strict=True):
                table[..., live] = part
            code = _run.final_status(here, progress.state, np.False_)
            code = np.where(progress.fault == Status.CONVERGED, code, progress.fault)
            done = ~OUTCOMES.has(code) | (~progress.state.n.any(axis=0) & c.definition.autonomous)
            if self.settle or interval == self.intervals:
                probe = progress._replace(tally=empty)
                beyond = interval, interval, interval + resting
                probe = self._segment(workers, here, probe, aperiodic, *beyond)
                rests = _run.at_rest(here, probe.state, probe.tally, self.settle)
                refilled = here.layout.totals(probe.tally.max[: len(c.n0)]) > 0
                ending = _run.final_status(here, progress.state, rests, refilled)
                code, done = np.where(done, code, ending), done | rests
            codes[live], stopped_at[live[done]], live = code, interval, live[~done]

        # A point that has stopped stays as it is for the rest of the run.
        tally, now = whole.tally, whole.now
        standing = self.intervals - np.maximum(stopped_at, half)
        tally = tally._replace(mean=tally.mean + standing * now)
        spread = _run.averaged_tally(tally, now, self.intervals - half)
        results = np.where(~OUTCOMES.has(codes), np.nan, [*spread, now])
        variables: Variables = {"status": ((), Status.words(codes))}
        for name, found in zip([*Spread._fields, "final"], results.swapaxes(1, 2), strict=True):
            variables |= reading_variables(single, (), f"_{name}", found)
        return variables


class LandeJob(EcologyJob):
    process = LANDE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.community.layout.discrete.any():
            warnings.warn(HELD_FIXED, EvodynWarning, stacklevel=4)
        self.community = with_selection_through(self.community, self.steps, self.dt)
