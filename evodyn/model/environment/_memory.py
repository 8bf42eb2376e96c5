"""How long noise with a memory takes to forget, which sets how long it must be averaged."""

from typing import NamedTuple

import jax
import numpy as np

from ..._engine.drivers import iterate
from ..._engine.lanes import TINY, concatenate, total, xp
from ..._types import Array, Scalar
from ..community._community import Community
from ._noise import Noise, draws, remembered

DRAWS = 3600  # in one call
MAX_CORRELATION_TIME = 20_000
_BATCHES = 24
_LONG_BATCH = 4  # correlation times; a shorter batch underestimates them
_GROWTH = 4  # of the batches, from one try to the next
_FORGOTTEN = 5  # correlation times, which are ten e-foldings
_ELSEWHERE = 2.0**31  # draws from this time on serve nothing else


def _following(c: Community, first: Scalar, memory: Noise) -> tuple[Noise, Noise]:
    """Give the memory after each of some draws, and after the last."""
    drawn = draws(c.equations, c.seed, first + np.arange(DRAWS)[:, None], memory)
    kept = remembered(drawn, memory)
    return kept, jax.tree.map(lambda v: v[-1], kept)


class _Estimate(NamedTuple):
    time: Scalar
    calls: Array  # in a batch of the next try


def correlation_time(c: Community) -> Scalar:
    """Estimate the integrated time by batch means. It is infinite if the memory never settles."""

    def unsure(e: _Estimate) -> Array:
        return e.calls / _GROWTH * DRAWS < _LONG_BATCH * e.time

    def unfinished(e: _Estimate) -> Array:
        return unsure(e) & (e.calls / _GROWTH * DRAWS < _LONG_BATCH * MAX_CORRELATION_TIME)

    found = iterate(_estimate, unfinished, (c,), _Estimate(np.inf, 1))
    return xp.where(unsure(found) | (found.time > MAX_CORRELATION_TIME), np.inf, found.time)


class _Sums(NamedTuple):
    memory: Noise
    done: Array  # calls
    left: Array
    moments: Array  # of each batch


def _add_draws(c: Community, calls: Array, s: _Sums) -> _Sums:
    kept, memory = _following(c, _ELSEWHERE + s.done * DRAWS, s.memory)
    values = _as_rows(kept) - _as_rows(jax.tree.map(lambda v: v[None], c.memory))
    batch = np.arange(_BATCHES)[:, None, None, None] == s.done // calls
    moments = xp.stack([total(values), total(values**2)]) / (calls * DRAWS)
    return _Sums(memory, s.done + 1, s.left - 1, s.moments + batch * moments)


def _estimate(c: Community, last: _Estimate) -> _Estimate:
    size = sum(v[..., 0].size for v in c.memory.values())
    start = _Sums(c.memory, 0, _BATCHES * last.calls, np.zeros((_BATCHES, 2, size, 1)))
    sums = iterate(_add_draws, lambda s: s.left > 0, (c, last.calls), start)
    means, squares = sums.moments.swapaxes(0, 1)
    variance = squares.mean(axis=0) - means.mean(axis=0) ** 2
    time = last.calls * DRAWS * means.var(axis=0, ddof=1) / (variance + TINY)
    return _Estimate(xp.nan_to_num(time).max(axis=0), _GROWTH * last.calls)


def _as_rows(memories: Noise) -> Array:
    return concatenate([v.reshape(len(v), -1, v.shape[-1]) * 1.0 for v in memories.values()], 1)


def settled_memory(c: Community, t: Scalar) -> Noise:
    """Give a memory that has forgotten its start, and is another for each time."""
    if not c.memory:
        return {}

    def forget(c: Community, t: Scalar, s: _Sums) -> _Sums:
        memory = _following(c, _ELSEWHERE + t - s.left * DRAWS, s.memory)[1]
        return s._replace(memory=memory, left=s.left - 1)

    calls = xp.ceil(_FORGOTTEN * xp.minimum(c.correlation_time, MAX_CORRELATION_TIME) / DRAWS)
    return iterate(forget, lambda s: s.left > 0, (c, t), _Sums(c.memory, 0, calls, None)).memory
