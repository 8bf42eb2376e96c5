"""Pairwise invasibility plots."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import is_traced, one_lane, only_lane, under_trace, xp
from .._engine.records import static
from .._errors import InputError, one_of, whole_number
from .._fields import ROWS, axes, listed, shown, variable
from .._result import Result, deliver, verb
from .._status import MAY_FLUCTUATE, AttractorKind, Status, best_status
from .._types import Array, On, Params, Phenotypes, Traits
from ..ecology._densities import lost
from ..ecology._kernels import WINDOW
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._kernels import pairwise_fitness
from ..model.traits._constraints import obeys
from ..selection._fitness import mutant_fitness
from ..selection._invasion import needs_traits, windows_for
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ._cut import (
    Cut,
    default_range,
    edges_of_viability,
    integer_rests,
    residents_at,
    singular_points,
)

MAX_POINTS = 5000
_WORTH_A_BATCH = 200  # residents; fewer do not repay compiling wide kernels
INVADES = 1e-12  # a smaller fitness is rounding error


# A batch from vmap has none of these.
_OF_ONE_PLOT = (
    variable("viable_range", "range", "end", of="viable_ranges"),
    axes(lambda r: [r.values] * 2),
    variable("singular_value", "singular_point", of=listed("singular_points", "value", float)),
    variable("singular_kind", "singular_point", of=listed("singular_points", "kind")),
)


class Columns(NamedTuple):
    code: Array
    kind: Array
    stable: Array
    assumed: Array
    without: Array  # whether a bystander is lost
    fitness: Array
    error: Array


class InvasibilityPlot(Result):
    """The fitness of every mutant against every resident, along one trait.

    Attributes:
        values: The trait values, of residents and of mutants alike.
        trait: The trait's name.
    """

    values: Array
    _columns: Columns
    trait: str = static()
    _on: On = static()

    _rows = "resident", "mutant"
    _shown = shown("trait", range=lambda r: r.values[[0, -1]], residents="_statuses")
    _shown |= shown("singular_points")
    _fields = (
        variable("trait", of=lambda r: np.full(np.shape(r._code), r.trait, dtype=object)),
        *[variable(name, ROWS) for name in ("fitness", "standard_error", "mutually_invasible")],
        variable("resident_status", "resident", of=lambda r: Status.words(r._columns.code)),
        variable("attractor", "resident", of=lambda r: AttractorKind.words(r._columns.kind)),
        variable("ecologically_stable", "resident", of="_columns.stable"),
        variable("values", "resident", given=lambda r: np.ndim(r._code) or None),
        *[field._replace(given=lambda r: not np.ndim(r._code) or None) for field in _OF_ONE_PLOT],
    )

    @property
    def fitness(self) -> Array:
        """The invasion fitness, with shape (residents, mutants). NaN where residents die out."""
        return self._columns.fitness

    @property
    def standard_error(self) -> Array:
        """The standard error of fitness, which is zero at equilibria and on cycles."""
        return self._columns.error

    @property
    def mutually_invasible(self) -> Array:
        """Where each of a pair can invade the other, so that the two can coexist."""
        invades = self.fitness > INVADES
        return invades & xp.swapaxes(invades, -1, -2)

    @functools.cached_property
    def singular_points(self) -> list[dict[str, Any]]:
        """The `"value"` and `"kind"` of each point where selection changes sign."""
        c, values = one_lane(self._community), np.asarray(self.values)
        index = self._layout.trait_labels().index(self.trait)
        if self._layout.discrete[index]:
            return integer_rests(values, np.asarray(self.fitness))
        viable = np.asarray(self._columns.code) == Status.CONVERGED
        with np.errstate(all="ignore"):
            return singular_points(c, Cut.at(c, index), values, viable, regime_for(c, self._on))

    @functools.cached_property
    def viable_ranges(self) -> np.ndarray:
        """Where the residents persist: a row for each range, to 1/64 of the spacing."""
        c, values = one_lane(self._community), np.asarray(self.values)
        index = self._layout.trait_labels().index(self.trait)
        viable = np.pad(np.asarray(self._columns.code) == Status.CONVERGED, 1)
        first, beyond = np.flatnonzero(np.diff(viable)).reshape(-1, 2).T
        inner = values[np.append(first, beyond - 1)]
        outer = values[np.clip(np.append(first - 1, beyond), 0, len(values) - 1)]
        if not self._layout.discrete[index]:
            with np.errstate(all="ignore"):
                regime = regime_for(c, self._on)
                inner = edges_of_viability(c, Cut.at(c, index), inner, outer, regime)
        return inner.reshape(2, -1).T

    def _warnings(self) -> list[str]:
        unstable = np.sum((self._columns.code == Status.CONVERGED) & self._columns.assumed)
        message = f"For {unstable} of the residents the equilibrium is unstable, but was assumed."
        without = np.sum((self._columns.code == Status.CONVERGED) & self._columns.without)
        alone = f"For {without} of the residents a species that does not evolve has died out."
        return [message] * bool(unstable) + [alone] * bool(without)

    @property
    def _statuses(self) -> dict[str, int]:
        words, counts = np.unique(Status.words(self._columns.code), return_counts=True)
        return dict(zip(words, counts, strict=True))


def columns_of(
    cut: Cut, windows: int, regime: Regime, c: Community, x: Traits, mutants: Phenotypes
) -> Columns:
    """Measure all mutants against each resident, which has a lane of its own."""
    block, (regime, code) = cut.block, residents_at(c, x, regime)
    if c.equations.in_batch and not block.stages:  # all mutants in one call
        fitness, error = pairwise_fitness(c, block, mutants, regime.n, x), np.zeros((1, 1))
    else:
        fitness, error = mutant_fitness(c, block, mutants, x, regime, windows)
    gone = lost(c, regime.n)
    code = xp.where(gone[block.density_span].any(axis=0), Status.EXTINCT, code)
    known = code == Status.CONVERGED
    if block.name in c.definition.constraints:
        known = known & obeys(c, block, mutants, x)
    if under_trace() or not known.all():
        fitness = xp.where(known, fitness, np.nan)
    error = xp.broadcast_to(error, fitness.shape)
    return Columns(
        code, regime.kind, regime.stable, regime.assumed, gone.any(axis=0), fitness, error
    )


def trait_values(c: Community, index: int, bounds: tuple[float, float] | None, points: int) -> Any:
    if is_traced(c):
        if bounds is None:
            raise InputError("Under jit or vmap, pip needs bounds.")
        return np.linspace(*bounds, points)
    low, high = (v[index].item() for v in (c.space.low, c.space.ceiling))
    bounds = default_range(c, index) if bounds is None else bounds
    if not (low <= bounds[0] < bounds[1] <= high and np.isfinite(bounds).all()):
        within = f"within {low:g} to {high:g}"
        raise InputError(f"The range {tuple(bounds)} must be finite, rising, and {within}.")
    return c.layout.kinds[index]._grid(*bounds, points)


@verb
def pip(
    model: Model,
    trait: str | None = None,
    bounds: tuple[float, float] | None = None,
    points: int = 101,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    samples: int = 4 * WINDOW,
    throw: bool = True,
) -> InvasibilityPlot:
    """Compute a pairwise invasibility plot. Each resident is solved once, for all its mutants.

    Args:
        trait: The slice, such as `"fish.size"`, `"host.alpha[1]"`, or `"fish#2.size"` for a second
            morph. By default the first trait. The others stay at their start.
        bounds: The range of values. By default the trait's bounds. If they are infinite or
            far off, it covers the start and where selection leads from there.
        points: The number of values, at most 5,000.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        on: The resident state: see `invasion_fitness`.
        samples: Generations to average over, where the orbit does not close.
        throw: Whether to raise `NoAnswer` if no resident persists.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    labels, (regime, *later) = c.layout.trait_labels(), regime_for(c, on).attempts
    trait = labels[0] if trait is None else trait
    one_of("trait", trait, labels)
    index, windows = labels.index(trait), windows_for(samples)
    values = trait_values(c, index, bounds, whole_number("points", points, 2, MAX_POINTS))
    cut = Cut.at(c, index)
    x = cut.residents(c, values)
    measure = functools.partial(columns_of, cut, windows)
    mutants = cut.phenotypes(c, values)[..., None]
    wide = regime.effort.cheap and len(values) >= _WORTH_A_BATCH
    columns = measure(regime, c.batched(wide), x, mutants)
    for attempt in [] if under_trace() else later:
        pending = MAY_FLUCTUATE.has(columns.code)
        columns = when(pending, measure, (attempt, c, x, mutants), columns)
        regime = attempt if pending.any() else regime
    columns = Columns(*[part.T for part in columns])
    code = best_status(columns.code)
    return deliver(InvasibilityPlot(only_lane(c), code, values, columns, trait, regime.name), throw)
