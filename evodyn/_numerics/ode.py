"""Integration over one leg of time, whether the system is stiff or not."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .kernel import largest

_EXPLICIT_STEPS = 200
_IMPLICIT_STEPS = 20_000


def integrate(
    field: Callable[[Array, Array], Array], y: Array, t: Array, dt: Array, atol: Any
) -> tuple[Array, Array]:
    """Follow dy/dt = field(t, y) for a time `dt`. Gives the end state, and whether it was reached.

    An explicit method goes first. If stiffness uses up its steps, an implicit one finishes.
    """
    import diffrax

    def leg(solver: Any, rtol: float, steps: int, y: Array, t: Array, dt: Array) -> tuple[Any, ...]:
        # On the unit interval diffrax needs no run-time check of the times, so no host callback.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, _: dt * field(t + s * dt, y * atol) / atol),
            solver,
            0.0,
            1.0,
            1.0,
            y / atol,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=1.0, norm=largest),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
            throw=False,
        )
        assert solution.ys is not None and solution.ts is not None
        return solution.ys[0] * atol, solution.ts[0]

    y, share = leg(diffrax.Tsit5(), 1e-10, _EXPLICIT_STEPS, y, t, dt)
    y, share = jax.lax.cond(
        share == 1,
        lambda: (y, share),
        lambda: leg(diffrax.Kvaerno5(), 1e-9, _IMPLICIT_STEPS, y, t + share * dt, dt * (1 - share)),
    )
    return y, share == 1
