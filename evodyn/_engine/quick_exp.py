"""Running a function with a quicker exponential, which is most of a pairwise kernel's time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from .._jaxpr.interpreter import bind
from . import vector_math

T = TypeVar("T")
_LARGE = 32**2  # values


def with_quick_exp(function: Callable[[], T]) -> T:
    """Calls within it, as of a user's jit or loop, are left as they are."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def read(v: Any) -> Any:
        return v.val if isinstance(v, Literal) else known[v]

    for equation in closed.jaxpr.eqns:
        args = [read(v) for v in equation.invars]
        quick = equation.primitive.name == "exp" and np.size(args[0]) >= _LARGE
        quick = quick and args[0].dtype == np.float64
        found = [vector_math.exp(*args)] if quick else bind(equation, args)
        known.update(zip(equation.outvars, found, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(read, closed.jaxpr.outvars))
