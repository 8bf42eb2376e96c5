"""The check that noise is drawn from the key that it is given."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from ..._engine.lanes import only_lane
from ..._errors import InputError
from ..._jaxpr.dependence import dependence
from ..._jaxpr.internals import RANDOM_BITS, Program, name_of
from ..._jaxpr.interpreter import all_equations
from ..._jaxpr.tracing import trace
from ..._types import Array, Params
from .._fingerprint import digest_of
from ..community._community import Community

_KEY, _CLOCK = 1, 2  # marks of the inputs; a memory counts as a clock
_FROZEN = (
    "noise(key, p) {fault}, so it would give one and the same draw for ever. Draw with the key, as "
    "in jax.random.normal(key), and use jax.random.split(key) for several draws. A constant "
    "belongs in params."
)


def check_noise(c: Community) -> None:
    """Refuse noise that draws by itself. It may be a function of the time or its memory alone."""
    if c.definition.noise is not None and (fault := c.definition.once("noise", lambda: _fault(c))):
        raise InputError(_FROZEN.format(fault=fault))


def _fault(c: Community) -> str:
    d, (params, memory) = c.definition, only_lane((c.equations.params, c.memory))
    assert d.noise is not None
    noise, clock = d.noise, memory | ({"t": np.zeros(())} if d.timed else {})

    def program() -> Program:
        def drawn(key: Array, clock: Params, params: Params) -> Any:
            return d.call("noise", noise, key, p={**params, **clock})

        return trace(drawn, jax.ShapeDtypeStruct((), jax.random.key(0).dtype), clock, params)[0]

    first, marks = program(), [_KEY, *[_CLOCK] * len(clock), *[0] * len(params)]
    if digest_of(first) != digest_of(program()):
        return "draws with NumPy or Python, which happens only once, as the model is compiled"
    used = functools.reduce(operator.or_, dependence(first, marks), 0)
    own_key = any(name_of(equation) == RANDOM_BITS for equation, _ in all_equations(first))
    return "" if used & _KEY or (used & _CLOCK and not own_key) else "ignores its key"
