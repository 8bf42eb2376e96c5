"""`simulate`, and the trajectories that it and the evolutionary dynamics return."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, positive, whole_number
from .._numerics.kernel import choose, kernel
from .._result import Result, Variables, deliver, state_variables
from .._types import BySpecies, ByTrait, Params, Scalar
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from . import _run
from ._attractor import spread_variables
from ._orbit import Spread, readings, split_readings
from ._step import extinct_species

MAX_SAVED_VALUES = 10**8


class Trajectory(Result):
    """Densities and traits through time.

    The status is `"converged"` if they came to rest, `"max_steps"` if they were still changing at
    the end, and `"extinct"` if a morph died out while the others went on.

    Attributes:
        times: The saved times. They are NaN past the end of a run that stopped early.
    """

    times: Array
    _readings: Array
    _final: Array
    _spread: Spread
    _lost_at: Array
    _calm: Array
    _job: str = eqx.field(static=True)

    @property
    def densities(self) -> BySpecies:
        """By species, with shape (times, morphs) or (times, morphs, stages)."""
        return self._layout.densities(self._parts(self._readings)["n"])

    @property
    def traits(self) -> ByTrait:
        """By species and trait, with shape (times, morphs, ...)."""
        return self._layout.traits(self._parts(self._readings)["x"])

    @property
    def observables(self) -> dict[str, Array]:
        """By name, with time as the first axis."""
        return self._parts(self._readings)["observed"]

    @property
    def final_densities(self) -> BySpecies:
        """At the end of the run."""
        return self._layout.densities(self._parts(self._final)["n"])

    @property
    def final_traits(self) -> ByTrait:
        """At the end of the run."""
        return self._layout.traits(self._parts(self._final)["x"])

    @property
    def mean_densities(self) -> BySpecies:
        """Over the second half of the run."""
        return self._layout.densities(self._parts(self._spread.mean)["n"])

    @property
    def extinction_times(self) -> BySpecies:
        """When each morph died out. NaN for one that did not."""
        times = self._layout.densities(self._lost_at)
        return {b.name: times[b.name][..., 0] if b.stages else times[b.name] for b in self._layout}

    def _parts(self, values: Array) -> dict[str, Any]:
        return split_readings(self._community, values)

    def _is_answer(self) -> bool:
        return not _run.failed(self._code)

    def _reason(self) -> str:
        saved = np.asarray(self.times)[np.isfinite(self.times)]
        when = f" The last sound state was at time {saved[-1]:g}." if len(saved) else ""
        return super()._reason() + when

    def _warnings(self) -> list[str]:
        if self._job == "ecology" or not self._layout.is_kind("integer").any():
            return []
        return ["Integer traits have no gradient, so they were held fixed. Use find_ess for them."]

    def _attributes(self) -> dict[str, str]:
        unit = "time" if self._community.continuous else "generation"
        return {
            "job": self._job,
            "time_unit": "evolutionary time" if self._job == "canonical" else unit,
        }

    def _rows(self) -> tuple[str, ...]:
        return ("time",) if self.times.ndim == 1 else ("sample",)

    def _variables(self) -> Variables:
        rank, rows = np.ndim(self._code), self._rows()
        kept = slice(None if rank else int(np.isfinite(self.times).sum()))
        parts = self._parts(self._readings[..., kept, :])
        return (
            {"time": (rows, self.times[..., kept])}
            | state_variables(self._layout, rows, **parts, batch_rank=rank)
            | self._outcome()
        )

    def _outcome(self) -> Variables:
        """What a sweep keeps of a run."""
        rank = np.ndim(self._code)
        return end_variables(self._community, self._spread, self._final, rank) | state_variables(
            self._layout, (), "_extinction_time", n=self._lost_at
        )

    def _summary(self) -> dict[str, Any]:
        c, final = self._community, self._parts(self._final)
        typical = final if self._calm else self._parts(self._spread.mean)
        # A morph that died in the second half has a mean, but it is not there at the end.
        n = np.where(c.totals(final["n"]) == 0, 0.0, typical["n"])
        summary = {
            "traits": c.layout.traits(final["x"]),
            "densities": c.layout.densities(n),
            "final_densities": c.layout.densities(final["n"]),
            "observables": typical["observed"],
            "at_rest": self._calm,
            "time": np.nanmax(self.times, initial=0),
        }
        gone = extinct_species(c, final["n"])
        return summary | {"extinction_times": {name: self.extinction_times[name] for name in gone}}


def end_variables(c: Community, spread: Spread, final: Array, batch_rank: int) -> Variables:
    parts = split_readings(c, np.asarray(final))
    last = state_variables(c.layout, (), "_final", **parts, batch_rank=batch_rank)
    return spread_variables(c, spread, batch_rank) | last


@kernel
def _trajectory(
    process: _run.Process, c: Community, legs: int, every: int, dt: Scalar
) -> Trajectory:
    dt = _run.leg_length(c, dt)

    def leg(carry: tuple[Any, ...], k: Array) -> tuple[tuple[Any, ...], None]:
        state, tally, lost_at, recent = carry
        new = _run.guarded_step(process, c, state, k, dt)
        values = readings(c.at((k + 1) * dt), new.n, new.x)
        tally = choose(k >= legs // 2, _run.add_to(tally, values), tally)
        died = (c.totals(state.n) > 0) & (c.totals(new.n) == 0)
        lost_at = jnp.where(died, (k + 1) * dt, lost_at)
        recent = choose(k >= legs - _run.CALM_STEPS, _run.add_to(recent, values), recent)
        return choose(k < legs, (new, tally, lost_at, recent), carry), None

    def row(carry: tuple[Any, ...], first: Array) -> tuple[tuple[Any, ...], tuple[Array, Array]]:
        carry, _ = jax.lax.scan(leg, carry, first + jnp.arange(every))
        t, state = jnp.minimum(first + every, legs) * dt, carry[0]
        saved = t, readings(c.at(t), state.n, state.x)
        return carry, jax.tree.map(lambda v: jnp.where(_run.sound(c, state), v, jnp.nan), saved)

    start = (process.begin(c), _run.empty_tally(c), c.n0 * jnp.nan, _run.empty_tally(c))
    (state, tally, lost_at, recent), (times, rows) = jax.lax.scan(
        row, start, jnp.arange(0, legs, every)
    )
    calm = _run.at_rest(c, state, recent, _run.rest_tolerance(c)) & (legs >= _run.CALM_STEPS)
    code = _run.final_status(c, state, calm)
    spread = tally._replace(mean=tally.mean / (legs - legs // 2))
    spread = jax.tree.map(lambda v: jnp.where(_run.failed(code), jnp.nan, v), spread)
    times, rows = jnp.append(0.0, times), jnp.vstack([readings(c, c.n0, c.x0), rows])
    return Trajectory(c, code, times, rows, rows[-1], spread, lost_at, calm, process.name)


def step_length(c: Community, dt: float | None) -> np.ndarray:
    if dt is None:
        return np.asarray(1.0)
    if not c.continuous:
        raise InputError("dt is for continuous time. In discrete time a step is one generation.")
    if c.definition.noise is not None and (1 / positive("dt", dt)) % 1 > 1e-9:
        raise InputError("Noise changes at whole times, so dt must be 1, 1/2, 1/3, and so on.")
    return np.asarray(positive("dt", dt))


def run(
    process: _run.Process, c: Community, steps: int, every: int, dt: float | None
) -> Trajectory:
    legs = whole_number("steps", steps) * _run.legs_per_step(c)
    every = min(whole_number("every", every), legs)
    values = legs // every * (c.n0.shape[-1] + c.x0.shape[-1])
    if values > MAX_SAVED_VALUES:
        raise InputError(
            f"This run would save {values:,} values; the limit is {MAX_SAVED_VALUES:,}. Save less "
            f"often, with every={every * math.ceil(values / MAX_SAVED_VALUES)}."
        )
    return _trajectory(process, c, legs, every, step_length(c, dt))


def simulate(
    model: Model,
    steps: int = _run.DEFAULT_STEPS,
    *,
    params: Params | None = None,
    start: Params | None = None,
    every: int = 1,
    dt: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Follow the populations with the traits held fixed.

    Args:
        model: The model.
        steps: Generations; in continuous time, units of time, or seasons if there are any.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        every: Save only every so many steps. Means and extremes still use them all.
        dt: In continuous time, the length of a step. The solver's own steps are adaptive.
        throw: Whether divergence or a NaN raises `NoAnswer`.
    """
    return deliver(run(_run.ECOLOGY, prepare(model, params, start), steps, every, dt), throw)
