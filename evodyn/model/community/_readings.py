"""What is reported of a state: every density, trait and observable, as one vector."""

import math
from typing import Any

import jax
import numpy as np

from ..._engine.kernels import by_shape, kernel
from ..._engine.lanes import concatenate
from ..._jaxpr.tracing import trace
from ..._types import Array, Densities, Traits
from ._community import Community
from ._equations import Equations, join
from ._padding import unpadded


def observed(equations: Equations, n: Densities, x: Traits) -> Array:
    """Give the observables at one point, inside a kernel."""
    return join(equations.observe(n, x))


_observed = kernel(observed)


def readings(c: Community, n: Densities, x: Traits) -> Array:
    values = [_observed(unpadded(c), n, x)] if c.definition.observables else []
    return concatenate([n, x, *values])


@by_shape
def _observed_shapes(equations: Equations) -> list[tuple[int, ...]]:
    layout = equations.layout
    n, x = np.ones(len(layout.morph_of_density)), np.ones(len(layout.morph_of_trait))
    return [value.shape for value in trace(lambda e: e.observe(n, x), equations)[1]]


def observed_shapes(c: Community) -> list[tuple[int, ...]]:
    """Give the observables' shapes, for a community with batch axes first and no lanes."""
    if not c.definition.observables:
        return []

    def unbatched(values: Array) -> Array:
        return np.broadcast_to(np.zeros((), values.dtype), values.shape[c.n0.ndim - 1 :])

    return _observed_shapes(jax.tree.map(unbatched, unpadded(c)))


def split_readings(c: Community, values: Array) -> dict[str, Any]:
    """Undo `readings`, along the last axis of a result's arrays."""
    first = c.n0.shape[-1]
    end = first + c.x0.shape[-1]
    parts = {"n": values[..., :first], "x": values[..., first:end], "observed": {}}
    for name, shape in zip(c.definition.observables, observed_shapes(c), strict=True):
        first, end = end, end + math.prod(shape)
        parts["observed"][name] = values[..., first:end].reshape(values.shape[:-1] + shape)
    return parts
