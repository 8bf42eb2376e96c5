"""The equations of a traced program: running one again, and telling when two are the same."""

from typing import Any

import numpy as np


def bind(equation: Any, values: Any) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    out = equation.primitive.bind(*functions, *values, **params)
    return list(out) if equation.primitive.multiple_results else [out]


def identity(equation: Any) -> tuple[Any, ...]:
    """Equal for two calls of one loop or function, even if each was traced by itself."""
    return equation.primitive, _key(tuple(equation.params.values()))


def _key(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return value
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    return _program_key(value) if hasattr(value, "eqns") else id(value)


def _program_key(closed: Any) -> tuple[Any, ...]:
    jaxpr = getattr(closed, "jaxpr", closed)
    made = [v for equation in jaxpr.eqns for v in equation.outvars]
    numbers = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def names(values: Any) -> tuple[Any, ...]:
        return tuple(
            (np.asarray(v.val).tobytes() if hasattr(v, "val") else numbers[v], v.aval)
            for v in values
        )

    steps = [(identity(e), names(e.invars), names(e.outvars)) for e in jaxpr.eqns]
    return *steps, names(jaxpr.outvars), *map(id, getattr(closed, "consts", ()))
