"""The loops and branches that run an algorithm's pure steps.

Outside a trace they are plain Python, and lanes that have finished are dropped. Under a trace they
are `lax.while_loop` and `lax.cond`, and those lanes are masked. A step must take all that differs
between lanes from its arguments, since only these are narrowed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._types import Array, Function, T
from .kernels import hot_kernel
from .lanes import choose, lane_count, one_lane, only_lane, take_lanes, under_trace, with_lanes, xp

Context = tuple[Any, ...]  # the leading arguments of a step
_STEPS_AT_ONCE = 256  # of a compiled loop, between two reports


class _Counted(NamedTuple):
    state: Any
    steps: Array


def iterate(
    step: Function, unfinished: Function, context: Context, state: T, compile_after: float = np.inf
) -> T:
    """Repeat `step(*context, state)` in each lane for as long as it is `unfinished`.

    A loop that is still running after `compile_after` steps is long enough to repay compiling.
    That is a count and not a time, so that a result never depends on the machine's load.
    """
    lanes = lane_count((context, state))
    state = first = with_lanes(state, lanes)
    if under_trace():

        def masked(state: T) -> T:
            new = _shaped_as(step(*context, state), state)
            return new if lanes == 1 else choose(unfinished(state), new, state)

        return jax.lax.while_loop(lambda state: unfinished(state).any(), masked, state)
    running, finished, count = np.arange(lanes), [], 0
    while (going := unfinished(state)).any():
        if not going.all():
            finished.append((running[~going], take_lanes(state, np.flatnonzero(~going))))
            running = running[going]
            context, state = take_lanes((context, state), np.flatnonzero(going))
        if (count := count + 1) <= compile_after:
            state = step(*context, state)
        else:
            typed = jax.tree.map(lambda v, like: np.asarray(v, like.dtype), state, first)
            state = _compiled_steps(step, unfinished, context, with_lanes(typed, len(running)))
    return _gathered(first, [*finished, (running, state)]) if finished else _shaped_as(state, first)


@hot_kernel
def _compiled_steps(step: Callable[..., T], unfinished: Any, context: Context, state: T) -> T:
    def counted(context: Context, so_far: _Counted) -> _Counted:
        return _Counted(step(*context, so_far.state), so_far.steps + 1)

    def goes_on(so_far: _Counted) -> Array:
        return unfinished(so_far.state) & (so_far.steps < _STEPS_AT_ONCE)

    first = _Counted(one_lane(state), 0)
    return only_lane(iterate(counted, goes_on, (one_lane(context),), first).state)


def when(needed: Array, function: Callable[..., T], context: Context, otherwise: T) -> T:
    """Call `function(*context)` in the lanes that need it. If none does, nothing is compiled."""
    lanes = max(len(needed), lane_count((context, otherwise)))
    otherwise = with_lanes(otherwise, lanes)
    if under_trace():
        return jax.lax.cond(
            needed.any(),
            lambda: choose(needed, _shaped_as(function(*context), otherwise), otherwise),
            lambda: otherwise,
        )
    if not needed.any():
        return otherwise
    if needed.all():
        return _shaped_as(function(*context), otherwise)
    index = np.flatnonzero(needed)
    found = function(*take_lanes(context, index))
    return _gathered(otherwise, [(slice(None), otherwise), (index, found)])


def in_groups(function: Callable[..., T], context: Context, size: int) -> T:
    """Apply a function to so many lanes at a time, which bounds its memory."""
    lanes = lane_count(context)
    if under_trace() or lanes <= size:
        return function(*context)
    groups = np.array_split(np.arange(lanes), -(-lanes // size))
    parts = [with_lanes(function(*take_lanes(context, index)), len(index)) for index in groups]
    return jax.tree.map(lambda *v: np.concatenate(v, axis=-1), *parts)


def for_columns(function: Callable[..., T], context: Context, *matrices: Array) -> T:
    """Call `function(*context, *columns)` for all columns of some matrices, as lanes."""
    size, lanes = matrices[0].shape[-2], lane_count((context, matrices))
    columns = [with_lanes(m, lanes).reshape(*m.shape[:-2], size * lanes) for m in matrices]
    found = function(*take_lanes(context, np.tile(np.arange(lanes), size)), *columns)
    found = with_lanes(found, size * lanes)
    return jax.tree.map(lambda v: v.reshape(*v.shape[:-1], size, lanes), found)


def in_chunks(function: Callable[[Array], T], values: Array, size: int, wanted: Array = None) -> T:
    """Apply a function of fixed size along the axis before the lanes, in and out.

    Entries that no lane has `wanted` may be skipped, and their results are then meaningless.
    """
    count = values.shape[-2]
    chosen = np.arange(count)
    if wanted is not None and not under_trace() and wanted.any():
        chosen = np.flatnonzero(wanted.any(axis=-1))
    if len(chosen) == count == size:
        return function(values)
    padded = np.resize(chosen, (-(-len(chosen) // size), size))
    place = np.minimum(np.searchsorted(chosen, np.arange(count)), len(chosen) - 1)
    if under_trace():
        parts = jax.lax.map(function, xp.moveaxis(xp.take(values, padded, axis=-2), -3, 0))
        return jax.tree.map(lambda v: xp.concatenate(xp.unstack(v), -2)[..., :count, :], parts)
    chunks = [function(np.take(values, index, axis=-2)) for index in padded]
    return jax.tree.map(lambda *v: np.take(np.concatenate(v, axis=-2), place, axis=-2), *chunks)


def _shaped_as(new: T, old: T) -> T:
    def conform(value: Any, like: Array) -> Array:
        value = xp.asarray(value, dtype=like.dtype)
        return value if value.shape == like.shape else xp.broadcast_to(value, like.shape)

    return jax.tree.map(conform, new, old)


def _gathered(like: T, parts: list[tuple[Any, T]]) -> T:
    def gather(template: Array, *values: Array) -> Array:
        whole = np.empty(template.shape, template.dtype)
        for (index, _), value in zip(parts, values, strict=True):
            whole[..., index] = value
        return whole

    return jax.tree.map(gather, like, *[part for _, part in parts])
