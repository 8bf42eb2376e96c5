"""What a trace of the user's functions shows of their environment."""

from typing import Any

import numpy as np

from ..._engine.lanes import xp
from ..._errors import InputError
from ..._jaxpr.tracing import trace
from ..community._community import Community
from ..user_code._tracebacks import TimeWanted
from ._noise import draw, equations_at


def learn_whether_timed(c: Community) -> None:
    """Try the model without the time, since an extra entry could upset one that unpacks `p`."""
    d = c.definition
    if d.period is not None or "reads_time" in d.learnt:
        return

    def everything(c: Community) -> Any:
        equations = equations_at(c, 0.0, c.memory)
        return equations.everything(c.n0, c.x0), [e.rates(c.n0, c.x0) for e in equations.events]

    try:
        trace(everything, c)
        d.learnt["reads_time"] = False
    except InputError as error:  # any other fault is for the checks to report
        if isinstance(error.__cause__, TimeWanted):
            d.learnt["reads_time"] = True


def with_fitting_memory(c: Community) -> Community:
    """Give a starting memory such as 0 the type and shape of the draws."""
    if not c.memory:
        return c
    drawn = trace(lambda c: draw(c.equations, c.seed, 0.0, c.memory), c)[1]
    memory = {}
    for name, first in c.memory.items():
        shape, dtype = drawn[name].shape, np.promote_types(first.dtype, drawn[name].dtype)
        if first.shape not in ((), shape):
            start = f"The memory {name!r} starts with shape {first.shape}"
            raise InputError(f"{start}, but noise gives it {shape}.")
        memory[name] = xp.broadcast_to(first.astype(dtype), shape)
    return c._replace(memory=memory)
