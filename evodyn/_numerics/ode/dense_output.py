"""The path within one step of an ODE solver, from which many saved states can be read."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Array, Scalar
from . import step_control
from .step_control import STIFF_LOOSENING, Method, Progress, Solver, Step, TriedStep, attempt
from .stiff import ORDER

_FURTHEST = 8  # times the age of the run: no interval bounds a step, and the first has no length


class Path(NamedTuple):
    """A polynomial about the end of the step."""

    since: Scalar
    until: Scalar
    end: Array
    terms: Array  # from the first power up
    first: Array  # the slope at the start, which the polynomial misses if a bound is at hand

    @classmethod
    def empty(cls, size: int, lanes: tuple[int, ...]) -> "Path":
        time, state = np.zeros(lanes), np.zeros((size, *lanes))
        return cls(time - 1, time, state, np.zeros((ORDER, size, *lanes)), state)

    def at(self, t: Scalar) -> Array:
        share, change = (t - self.until) / (self.until - self.since), 0.0
        for term in self.terms[::-1]:
            change = share * (term + change)
        return self.end + change

    def slope(self, t: Scalar) -> Array:
        along = jax.jvp(self.at, (t,), (jnp.ones_like(t),))[1]
        return jnp.where(t == self.since, self.first, along)


def _gauss_mean(function: Callable[[Scalar], Array], t: Scalar, h: Scalar) -> Array:
    """Average over an interval, exactly for a path."""
    nodes, weights = np.polynomial.legendre.leggauss(ORDER // 2 + 1)
    return jnp.sum(weights[:, None] / 2 * jax.vmap(function)(t + h * (nodes + 1) / 2), axis=0)


def along_path(system: step_control.System, p: Progress, end: Scalar) -> TriedStep:
    """Read the state from the last step's path. Take a step only when that has run out."""
    t, size = p.solver.time, system.shape[1]
    stop = system.horizon(t)[0]

    def stride() -> Solver:
        furthest = _FURTHEST * (t + system.interval)
        first = p.solver._replace(step=jnp.minimum(p.solver.step, furthest))
        (_, solver, _, _), trial = attempt(system, Method.DENSE, p._replace(solver=first), None)
        path = Path(t, solver.time, trial.y[:size], trial.terms[:, :size], trial.slopes[0][:size])
        return solver._replace(time=t, path=path)

    # A jump or a loss moves the state off the path.
    path = p.solver.path
    allowed = system.tolerance * STIFF_LOOSENING * system.size(p.y)[:size]
    holds = (jnp.abs(path.at(t) - p.y[:size]) <= allowed).all() & (t < path.until)
    solver = jax.lax.cond(holds, lambda: p.solver, stride)

    path, good = solver.path, t < solver.path.until
    arrival = step_control.sooner(system, jnp.minimum(stop, path.until), end)
    stopped = arrival >= stop - system.resolution(arrival)
    h, inside = arrival - t, step_control.clear_of_stops(system, p, arrival, stopped)

    def integrands(time: Scalar) -> Array:
        y = jnp.concatenate([path.at(time), p.y[size:]])
        return system.field(step_control.within(time, inside), y)[size:]

    integrals = p.y[size:] + h * _gauss_mean(integrands, t, h)
    slopes = [jnp.concatenate([path.slope(time), 0 * integrals]) for time in (t, arrival)]
    y = jnp.concatenate([path.at(arrival), integrals])
    step = Step(t, h, p.y, y, (slopes[0], slopes[1]), None, inside)
    path = path._replace(until=jnp.where(stopped, -np.inf, path.until))
    solver = solver._replace(time=jnp.where(good, arrival, t), path=path)
    return TriedStep(step, solver, good, stopped)
