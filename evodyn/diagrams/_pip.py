"""Pairwise invasibility plots."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import is_traced, one_lane, only_lane, under_trace, xp
from .._engine.records import static
from .._errors import InputError, one_of, whole_number
from .._result import Result, Variables, deliver, verb
from .._status import AttractorKind, Status, best_status
from .._types import Array, On, Params, Phenotypes, Traits
from ..ecology._kernels import WINDOW
from ..ecology._residents import resolve_on
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._kernels import pairwise_fitness
from ..model.traits._constraints import obeys
from ..selection._fitness import mutant_fitness
from ..selection._invasion import needs_traits, windows_for
from ._cut import Cut, edges_of_viability, integer_rests, residents_at, singular_points

MAX_POINTS = 5000
_WORTH_A_BATCH = 200  # residents; fewer do not repay compiling wide kernels
INVADES = 1e-12  # a smaller fitness is rounding error


class Columns(NamedTuple):
    code: Array
    kind: Array
    stable: Array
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

    @property
    def fitness(self) -> Array:
        """With shape (residents, mutants). NaN where the residents do not persist."""
        return self._columns.fitness

    @property
    def standard_error(self) -> Array:
        """Zero at equilibria and on cycles."""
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
            return singular_points(c, Cut.at(c, index), values, viable, self._on)

    @functools.cached_property
    def viable_ranges(self) -> np.ndarray:
        """Where the residents persist: a row for each range, to 1/64 of the spacing."""
        c, values = one_lane(self._community), np.asarray(self.values)
        index = self._layout.trait_labels().index(self.trait)
        viable = np.pad(np.asarray(self._columns.code) == Status.CONVERGED, 1)
        first, beyond = np.flatnonzero(np.diff(viable)).reshape(-1, 2).T
        inner, outer = (
            values[np.clip(np.append(a, b), 0, len(values) - 1)]
            for a, b in [(first, beyond - 1), (first - 1, beyond)]
        )
        if not self._layout.discrete[index]:
            with np.errstate(all="ignore"):
                inner = edges_of_viability(c, Cut.at(c, index), inner, outer, self._on)
        return inner.reshape(2, -1).T

    def _warnings(self) -> list[str]:
        code, kind, stable, *_ = self._columns
        unstable = np.sum(
            (code == Status.CONVERGED.value) & (kind == AttractorKind.EQUILIBRIUM.value) & ~stable
        )
        message = f"For {unstable} of the residents the equilibrium is unstable, but was assumed."
        return [message] * bool(unstable)

    def _rows(self) -> tuple[str, ...]:
        return ("resident", "mutant")

    def _variables(self) -> Variables:
        rows, columns = self._rows(), self._columns
        axes = {row: ((row,), self.values) for row in rows}
        variables: Variables = {
            "trait": ((), np.full(np.shape(self._code), self.trait, dtype=object)),
            "fitness": (rows, self.fitness),
            "standard_error": (rows, self.standard_error),
            "mutually_invasible": (rows, self.mutually_invasible),
            "resident_status": (rows[:1], Status.words(columns.code)),
            "attractor": (rows[:1], AttractorKind.words(columns.kind)),
            "ecologically_stable": (rows[:1], columns.stable),
        }
        if np.ndim(self._code):
            return variables | {"values": (("resident",), self.values)}
        points = self.singular_points
        variables["viable_range"] = (("range", "end"), self.viable_ranges)
        return (
            variables
            | axes
            | {
                "singular_value": (
                    ("singular_point",),
                    np.array([p["value"] for p in points], dtype=float),
                ),
                "singular_kind": (
                    ("singular_point",),
                    np.array([p["kind"] for p in points], dtype=object),
                ),
            }
        )

    def _summary(self) -> dict[str, Any]:
        words, counts = np.unique(Status.words(self._columns.code), return_counts=True)
        return {
            "trait": self.trait,
            "range": [self.values[0], self.values[-1]],
            "residents": dict(zip(words, counts, strict=True)),
            "singular_points": self.singular_points,
        }


def columns_of(
    c: Community, cut: Cut, x: Traits, mutants: Phenotypes, on: On, windows: int
) -> Columns:
    """One lane for each resident."""
    block, (regime, code) = cut.block, residents_at(c, x, on)
    if regime.at_rest and c.equations.in_batch and not block.stages:  # all mutants in one call
        fitness, error = pairwise_fitness(c, block, mutants, regime.n, x), np.zeros((1, 1))
    else:
        fitness, error = mutant_fitness(c, block, mutants, x, regime, windows)
    known = code == Status.CONVERGED
    if block.name in c.definition.constraints:
        known = known & obeys(c, block, mutants, x)
    if under_trace() or not known.all():
        fitness = xp.where(known, fitness, np.nan)
    return Columns(code, regime.kind, regime.stable, fitness, xp.broadcast_to(error, fitness.shape))


def trait_values(c: Community, index: int, bounds: tuple[float, float] | None, points: int) -> Any:
    if is_traced(c):
        if bounds is None:
            raise InputError("Under jit or vmap, pip needs bounds.")
        return np.linspace(*bounds, points)
    start, low, high = (v[index].item() for v in (c.x0, c.space.low, c.space.ceiling))
    reach = max(abs(start), 1.0)
    if bounds is None:
        bounds = (
            low if np.isfinite(low) else start - reach,
            high if np.isfinite(high) else start + 2 * reach * np.isfinite(low) + reach,
        )
    if not (low <= bounds[0] < bounds[1] <= high and np.isfinite(bounds).all()):
        raise InputError(
            f"The range {tuple(bounds)} must be finite, rising, and within {low:g} to {high:g}."
        )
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
        model: The model.
        trait: The slice, such as `"fish.size"`, `"host.alpha[1]"`, or `"fish#2.size"` for a second
            morph. By default the first trait. The others stay at their start.
        bounds: The range of values. By default the trait's bounds, or the start's neighbourhood.
        points: The number of values, at most 5,000.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        on: The resident state: see `invasion_fitness`.
        samples: Generations to average over, where the orbit does not close.
        throw: Whether to raise `NoAnswer` if no resident persists.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    labels, on = c.layout.trait_labels(), resolve_on(c, on)
    trait = labels[0] if trait is None else trait
    one_of("trait", trait, labels)
    index, windows = labels.index(trait), windows_for(samples)
    values = trait_values(c, index, bounds, whole_number("points", points, 2, MAX_POINTS))
    cut = Cut.at(c, index)
    x = cut.residents(c, values)
    given = c, x, cut.phenotypes(c, values)[..., None]
    if on == "attractor":
        columns = columns_of(c, cut, *given[1:], on, windows)
    else:
        batch = c.batched() if len(values) >= _WORTH_A_BATCH else c
        columns = columns_of(batch, cut, *given[1:], "equilibrium", windows)
    unstable = (columns.code == Status.CONVERGED) & ~columns.stable
    if on == "auto" and under_trace():
        code = xp.where(unstable, Status.UNSTABLE, columns.code)
        columns = columns._replace(code=code, fitness=xp.where(unstable, np.nan, columns.fitness))
    elif on == "auto":
        pending = unstable | (columns.code == Status.NO_EQUILIBRIUM)
        columns = when(
            pending, lambda c, *v: columns_of(c, cut, *v, "auto", windows), given, columns
        )
        on = "auto" if pending.any() else "equilibrium"
    columns = Columns(*[part.T for part in columns])
    return deliver(
        InvasibilityPlot(only_lane(c), best_status(columns.code), values, columns, trait, on), throw
    )
