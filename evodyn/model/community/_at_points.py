"""The communities at the points of a sweep, one in each lane."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.kernels import kernel
from ..._engine.lanes import one_lane
from ..._engine.records import Record, static
from ..._types import Array
from .._definition import Definition
from .._model import Model
from .._varied_names import with_values
from ..checks._prepare import valid_start
from ._build import at_time_zero, evaluate
from ._community import Community

Values = dict[str, Array]  # by name, one row for each point


class _Points(Record):
    model: Model
    values: Values
    in_batch: bool = static(default=True)

    @property
    def _definition(self) -> Definition:
        return self.model._definition


@kernel
def _evaluated(points: _Points) -> Community:
    return evaluate(with_values(points.model, points.values))


@kernel
def _seeds(points: _Points) -> Array:
    key = jax.random.key(points.model._seed)
    for name in sorted(points.values):
        words = jax.lax.bitcast_convert_type(points.values[name] + 0.0, jnp.uint32).ravel()
        key, _ = jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)
    return jax.random.bits(key, dtype=jnp.uint32).astype(int)


def _in_lanes(model: Model, values: Values) -> _Points:
    return _Points(one_lane(model), {name: np.moveaxis(v, 0, -1) for name, v in values.items()})


def with_own_seeds(c: Community, model: Model, values: Values) -> Community:
    """Seed each point by a hash of its values, so that its place in the sweep does not matter."""
    return c._replace(seed=_seeds(_in_lanes(model, values)))


def communities(model: Model, values: Values) -> tuple[Community, Array]:
    """Build the communities, and say which starts are valid. Only noise changes their seeds."""
    c = _evaluated(_in_lanes(model, values)).batched()
    c = at_time_zero(with_own_seeds(c, model, values) if c.definition.noise else c)
    return c, valid_start(c)
