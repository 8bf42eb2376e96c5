"""Array code that runs on NumPy, and unchanged on JAX under `jit`, `vmap` or `grad`.

The points of a batch are *lanes*: the last axis of every array, of length one in a single call.
A number for each lane then broadcasts against a vector for each lane, so an algorithm reads as if
it were written for one point. Reductions run over the first axis.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jaxpr.internals import NO_TRACE, Tracer, current_trace
from .._types import Array, T

TINY = 1e-300  # keeps a denominator or a logarithm finite, and changes no other value
ARRAYS: Any = (np.ndarray, jax.Array, np.generic)


def under_trace() -> bool:
    """Say whether the caller is inside jit, vmap or grad, even if no argument is traced."""
    return current_trace(()) is not NO_TRACE


def refuse_tracing(what: str) -> None:
    if under_trace():
        raise InputError(f"{what}, so it cannot run under jit, vmap or grad.")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Say whether this is a typed PRNG key, which NumPy cannot hold."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def without_keys(tree: T) -> T:
    """Replace typed PRNG keys by their integers."""
    return jax.tree.map(lambda v: jax.random.key_data(v) if is_key(v) else v, tree)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if current_trace(()) is NO_TRACE else jnp, name)


xp: Any = _Namespace()


def constant(tree: T) -> T:
    """Give the same values, through which no derivative passes."""
    return jax.lax.stop_gradient(tree) if under_trace() else tree


def column(values: Any, like: Array) -> Array:
    """Shape a vector that is the same in all lanes to broadcast against `like`."""
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def total(values: Array) -> Array:
    """Sum over the first axis, with the same rounding however many lanes there are."""
    if isinstance(values, np.ndarray) and values.size == len(values) >= 8:
        return np.cumsum(values, axis=0)[-1]  # NumPy would add a lone lane pairwise
    return values.sum(axis=0)


def largest(values: Array) -> Array:
    """Give the largest magnitude, with NaN counted as infinite: XLA's max may skip a NaN."""
    if under_trace():
        return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)).max(axis=0, initial=0.0)
    return np.fmin(np.abs(values).max(axis=0, initial=0.0), np.inf)


def pick(values: Array, index: Array) -> Array:
    """Take each lane's own entry of the axis before the lanes."""
    index = index.reshape((1,) * (values.ndim - 1) + index.shape)
    return xp.take_along_axis(values, index, axis=-2)[..., 0, :]


def put(table: Array, row: Array, values: Array) -> Array:
    """Set each lane's own row of a table, which may be overwritten."""
    if under_trace():
        given = with_lanes((table, row, values), table.shape[-1])
        return jax.vmap(lambda t, k, v: t.at[k].set(v), -1, -1)(*given)
    table = table if table.flags.writeable else table.copy()
    table[row, :, np.arange(table.shape[-1])] = values.T
    return table


def concatenate(parts: list[Array], axis: int = 0) -> Array:
    """Join arrays, some of which may be shared by all lanes."""
    if parts[0].ndim > 1 and len(lanes := {part.shape[-1] for part in parts}) > 1:
        parts = [xp.broadcast_to(part, (*part.shape[:-1], max(lanes))) for part in parts]
    return xp.concatenate(parts, axis=axis)


def merge_axes(values: Array, count: int) -> Array:
    """Flatten the first few axes into one."""
    return values.reshape((math.prod(values.shape[:count]), *values.shape[count:]))


def choose(condition: Array, yes: T, no: T) -> T:
    """Choose between two pytrees, lane by lane."""
    if not under_trace() and (condition.all() or not condition.any()):
        return yes if condition.all() else no
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def first_true(cases: list[tuple[Array, Any]], otherwise: Any) -> Array:
    """Give the code of the first case that holds."""
    code = xp.asarray(otherwise, dtype=int)
    for holds, value in reversed(cases):
        code = xp.where(holds, xp.asarray(value, dtype=int), code)
    return code


def lane_count(tree: Any) -> int:
    leaves = jax.tree.leaves(tree)
    return max((v.shape[-1] for v in leaves if isinstance(v, ARRAYS) and v.shape), default=1)


def one_lane(tree: T) -> T:
    """Give the arrays of one point a lane axis."""
    return jax.tree.map(lambda v: v[..., None] if isinstance(v, ARRAYS) else v, tree)


def only_lane(tree: T) -> T:
    """Undo `one_lane`."""
    return jax.tree.map(lambda v: v[..., 0] if isinstance(v, ARRAYS) else v, tree)


def take_lanes(tree: T, index: Array) -> T:
    """Select or repeat lanes. An array with one lane is shared by all, and stays as it is."""

    select = xp.take

    def take(values: Any) -> Any:
        shared = not isinstance(values, ARRAYS) or values.shape[-1:] in ((), (1,))
        return values if shared else select(values, index, axis=-1)

    return jax.tree.map(take, tree)


def shared_where_equal(tree: T) -> T:
    """Keep one lane of each array whose lanes are all the same, which spares work on the rest."""
    return jax.tree.map(lambda v: v[..., :1] if (v == v[..., :1]).all() else v, tree)


def with_lanes(tree: T, lanes: int) -> T:
    """Spell out what the lanes share. A plain number becomes one for each lane."""

    def spread(values: Any) -> Array:
        values = xp.asarray(values)
        shape = (*values.shape[:-1], lanes)
        return values if values.shape == shape else xp.broadcast_to(values, shape)

    return jax.tree.map(spread, tree)


def set_row(table: Array, row: Array, values: Array) -> Array:
    """Set one row of a table, inside a kernel."""
    return jax.lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)
