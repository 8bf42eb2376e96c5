"""Adaptive integration of an ODE with stops and jumps, inside a kernel.

Importing diffrax takes half as long as importing jax, which a first answer cannot spare. Its Tsit5
also took over three times as long as a Numba loop on the ODE sweep of the benchmarks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..._engine.lanes import choose
from ..._engine.scalar_loop import scalar_while
from ..._types import Array, Scalar
from .dense_output import along_path
from .step_control import Halt, Method, Progress, Solver, Step, System, attempt

# It gets its own state, a step, that step's landing, and whether the step counts.
Watch = Callable[[Any, Step, Array, Array], Any]


def integrate(
    system: System,
    method: Method,
    y: Array,
    solver: Solver,
    span: tuple[Scalar, Scalar],
    watch: Watch | None = None,
    seen: Any = (),
    nodes: tuple[float, ...] = (),
) -> tuple[Array, Solver, Any]:
    """Follow the system over a span of time, or until it is unsound or the solver halts.

    `watch` folds the steps into `seen`. It also gets the states at `nodes`, as shares of a step.
    """
    end = span[1]

    def progress(y: Array, solver: Solver, seen: Any, stopped: Array) -> Progress:
        going = (solver.time < end) & (solver.halt == Halt.NONE) & system.sound(y)
        return Progress(y, solver, seen, stopped, going)

    def advance(p: Progress) -> Progress:
        if method is Method.DENSE:
            step, solver, good, stopped = along_path(system, p, end)
        else:
            (step, solver, good, stopped), _ = attempt(system, method, p, end, nodes)
        landed = system.land(step)
        seen = watch(p.seen, step, landed, good) if watch else p.seen
        stopped = jnp.where(good, stopped, p.stopped)
        return progress(choose(good, landed, p.y), solver, seen, stopped)

    start = jax.tree.map(jnp.asarray, progress(y, solver._replace(time=span[0]), seen, True))
    loop: Any = scalar_while if method is Method.IN_VECTORS else jax.lax.while_loop
    return loop(lambda p: p.going, advance, start)[:3]


def turning_point(step: Step) -> Array:
    """Find each entry's extreme within a step by cubic Hermite interpolation, or else its end."""
    first, last = (step.h * slope for slope in step.slopes)
    rise = step.end - step.start
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    root = jnp.sqrt(jnp.abs(square**2 - 3 * cube * first))
    turns = first * last < 0
    share = jnp.clip(first / jnp.where(turns, jnp.sign(first) * root - square, 1.0), 0.0, 1.0)
    extreme = step.start + share * (first + share * (square + share * cube))
    return jnp.where(turns, extreme, step.end)
