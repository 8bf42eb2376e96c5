"""Mutation-limited evolution as a random sequence of invasions (Metz et al. 1996)."""

import functools
import math
import warnings
from typing import Any

import jax
import numpy as np

from .._engine.drivers import in_groups
from .._engine.lanes import one_lane, only_lane, under_trace, xp
from .._errors import positive, whole_number
from .._fields import ROWS, state, variable
from .._result import Result, deliver, verb
from .._status import RAN_TO_THE_END, REMEDY, Codes, Status
from .._types import Array, BySpecies, ByTrait, On, Params
from ..ecology._long_run import unknown_long_run
from ..ecology._simulate import check_saved
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..selection._invasion import needs_traits
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ._history import Plan, histories

_REPLICATES_AT_ONCE = 2048


class Substitutions(Result):
    """Replicate histories. Every array has replicates, and then times, as its first axes.

    The status is `"completed"` if every replicate ran to the end or died out.

    Attributes:
        times: The saved times, in the units of `canonical`.
    """

    times: Array
    _n: Array
    _x: Array
    _codes: Array
    _stable: Array

    _rows, _answers = ("replicate", "time"), Codes({Status.COMPLETED})
    _fields = (
        variable("time", "time", of="times"),
        variable("replicate_status", "replicate", of="statuses"),
        state("", ROWS, n="_n", x=lambda r: r._living_traits()),
    )

    @property
    def statuses(self) -> Any:
        """The end of each replicate: `"completed"`, or why it stopped and is NaN from then on."""
        return Status.words(self._codes)

    @property
    def densities(self) -> BySpecies:
        """The densities by species, for each place that a morph can take. Zero if vacant."""
        return self._layout.densities(self._n)

    @property
    def traits(self) -> ByTrait:
        """The traits by species and name, for each such place. NaN where it is vacant."""
        return self._layout.traits(self._living_traits())

    @property
    def mean_traits(self) -> ByTrait:
        """The mean of each trait over the morphs of its species, weighted by density."""
        weight, means = self._weights(), {}
        for block in self._layout:
            w, y = block.phenotypes(weight), block.phenotypes(self._x)
            with np.errstate(invalid="ignore"):
                means[block.name] = block.named((w * y).sum(axis=-2) / w.sum(axis=-2))
        return means

    def _weights(self) -> Array:
        return self._layout.abundance(self._n.T).T

    def _living_traits(self) -> Array:
        return xp.where(self._weights() > 0, self._x, xp.nan)

    def _reason(self) -> str:
        stopped = np.sum(self._codes == self._code)
        share = f"{stopped} of {len(self._codes)} replicates stopped early. "
        return share + REMEDY[Status(int(self._code))]

    def _warnings(self) -> list[str]:
        message = "Some residents had an unstable ecological equilibrium, which was assumed."
        return [] if self._stable.all() else [message]

    def _attributes(self) -> dict[str, str]:
        return {"time_unit": "evolutionary time"}

    def _summary(self) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # every replicate may have stopped
            ends = jax.tree.map(lambda v: np.nanmean(v[:, -1], axis=0), self.mean_traits)
        return {"replicates": len(self._codes), "time": self.times[-1], "mean_final_traits": ends}


def _replicates(regime: Regime, c: Community, plan: Plan, count: int) -> Substitutions:
    batch, regime = c.batched(regime.effort.cheap), regime.of(unknown_long_run(c.n0))
    run = functools.partial(histories, regime, batch, plan)
    rows, codes, stable = in_groups(run, (np.arange(count),), _REPLICATES_AT_ONCE)
    failed = ~RAN_TO_THE_END.has(codes)
    code = xp.where(failed.any(), codes[xp.argmax(failed)], Status.COMPLETED)
    n, x = xp.split(xp.moveaxis(rows, -1, 0), [len(c.n0)], axis=-1)
    times = np.linspace(0, plan.duration.item(), plan.saves)
    return Substitutions(only_lane(c), code, times, n, x, codes, stable)


def _with_vacancies(c: Community, places: int) -> Community:
    for name in [block.name for block in c.layout.with_traits]:
        block = c.layout[name]
        n, y = block.by_stage(c.n0), block.by_trait(c.x0)
        extra = np.zeros(max(places - block.morphs, 1), dtype=int)
        c = c.with_morphs(block, xp.hstack([n, 0 * n[:, extra]]), xp.hstack([y, y[:, extra]]))
    return c


def _without_unused_places(found: Substitutions, first: Community) -> Substitutions:
    c, n, x = one_lane(found._community), [], []
    for own in first.layout:
        block = found._layout[own.name]
        densities, traits = block.densities(found._n), block.phenotypes(found._x)
        used = (densities > 0).reshape(-1, block.morphs, math.prod(block.stages)).any(axis=(0, 2))
        count = max(own.morphs, np.flatnonzero(used).max(initial=0) + 1)
        n.append(densities[:, :, :count].reshape(*densities.shape[:2], -1))
        x.append(traits[:, :, :count].reshape(*traits.shape[:2], count * block.width))
        block = c.layout[own.name]
        c = c.with_morphs(block, block.by_stage(c.n0)[:, :count], block.by_trait(c.x0)[:, :count])
    found = found._replace(_n=np.concatenate(n, -1), _x=np.concatenate(x, -1))
    return found._replace(_community=only_lane(c))


@verb
def substitutions(
    model: Model,
    duration: float,
    *,
    replicates: int = 1,
    mutation_size: float = 0.1,
    params: Params | None = None,
    start: Params | None = None,
    max_morphs: int = 4,
    saves: int = 101,
    on: On = "auto",
    throw: bool = True,
) -> Substitutions:
    """Simulate trait substitution sequences: rare random mutants, each settled before the next.

    Mutants arise in proportion to density, and one with fitness s escapes drift with probability
    1 - exp(-2s). At an equilibrium or on a cycle it joins or replaces the residents, as mutual
    invasibility decides. In chaos and noise it always replaces its parent. The draws follow the
    model's seed.

    Args:
        duration: Evolutionary time, in the units of `canonical`.
        replicates: The number of independent histories.
        mutation_size: A mutation's standard deviation, as a multiple of the root of the trait's
            variance. The mutation rate is its inverse square, so smaller mutations leave the speed
            as it is, and the histories approach the canonical equation. Integers step by one.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        max_morphs: The cap on coexisting morphs in one species.
        saves: The number of evenly spaced times to save.
        on: The resident state: see `invasion_fitness`.
        throw: Whether to raise `NoAnswer` if a replicate fails or reaches a cap.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    regime, count = regime_for(c, on), whole_number("replicates", replicates, 1, 10**6)
    span = np.array([positive("duration", duration)])
    size = np.array([positive("mutation_size", mutation_size)])
    saves = whole_number("saves", saves, 2, 10**6)
    vacant = _with_vacancies(c, whole_number("max_morphs", max_morphs, 1, 16) + 1)
    check_saved(count * saves * (len(vacant.n0) + len(vacant.x0)))
    for attempt in [regime] if under_trace() else regime.attempts:
        # Who persists beside an invader is known only where averages are exact.
        may_close = not (under_trace() or c.definition.noise)
        exact = attempt.effort.cheap or (may_close and attempt.at_start(c).exact)
        plan = Plan(span, size, saves, bool(exact))
        found = _replicates(attempt, vacant if exact else c, plan, count)
        if attempt is not regime and found._stable.all():
            break
    trimmed = exact and not attempt.effort.cheap
    return deliver(_without_unused_places(found, c) if trimmed else found, throw)
