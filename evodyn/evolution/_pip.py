"""Pairwise invasibility plots."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, one_of, whole_number
from .._numerics.kernel import is_traced, kernel, wide_kernel
from .._result import Result, Variables, deliver
from .._status import AttractorKind, Status
from .._types import On, Params, Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._regime import Regime
from ..ecology._residents import resolve_on
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from ..selection._invasion import blocks_for, mutant_fitness, needs_traits
from ._cut import Cut, integer_rests, resident_status, residents_at, singular_points

MAX_POINTS = 5000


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
    trait: str = eqx.field(static=True)
    _on: On = eqx.field(static=True)

    @property
    def fitness(self) -> Array:
        """With shape (residents, mutants). NaN where the residents do not persist."""
        return self._columns.fitness

    @property
    def standard_error(self) -> Array:
        """Zero at equilibria and on cycles."""
        return jnp.broadcast_to(self._columns.error, self.fitness.shape)

    @property
    def mutually_invasible(self) -> Array:
        """Where each of a pair can invade the other, so that the two can coexist."""
        invades = self.fitness > 1e-12
        return invades & jnp.swapaxes(invades, -1, -2)

    @property
    def singular_points(self) -> list[dict[str, Any]]:
        """The `"value"` and `"kind"` of each point where selection changes sign."""
        c, values = self._community, np.asarray(self.values)
        index = self._layout.trait_labels().index(self.trait)
        if self._layout.is_kind("integer")[index]:
            return integer_rests(values, np.asarray(self.fitness))
        viable = np.asarray(self._columns.code) == Status.CONVERGED
        return singular_points(c, Cut.at(c, index), values, viable, self._on)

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


@kernel
def _column(
    c: Community, cut: Cut, x: Traits, regime: Regime, values: Array, blocks: Any
) -> Columns:
    mutants = jax.vmap(lambda v: cut.phenotype(c, v))(values)
    fitness, error = mutant_fitness(c, cut.block, mutants, x, regime, blocks)
    code = resident_status(c, x, regime)
    known = code == Status.CONVERGED
    if slack := c.slack(cut.block, x):
        known &= jnp.all(jax.vmap(slack)(mutants) >= -1e-9, axis=1)
    error = jnp.zeros(1) if regime.at_rest else error
    return Columns(code, regime.kind, regime.stable, jnp.where(known, fitness, jnp.nan), error)


def _one_column(c: Community, cut: Cut, value: Any, values: Array, on: On, blocks: Any) -> Columns:
    return _column(c, cut, *residents_at(c, cut, value, on), values, blocks)


@wide_kernel
def _at_equilibrium(c: Community, cut: Cut, values: Array) -> Columns:
    return jax.vmap(lambda value: _one_column(c, cut, value, values, "equilibrium", 1))(values)


def _grid(c: Community, index: int, bounds: tuple[float, float] | None, points: int) -> Any:
    cut, simplex = Cut.at(c, index), c.layout.is_kind("simplex")[index]
    space = c.spaces[cut.block.name]
    if is_traced(c):
        if bounds is None:
            raise InputError("Under jit or vmap, pip needs bounds.")
        return np.linspace(*bounds, points)
    start, low, high = (
        np.asarray(c.x0)[index],
        np.asarray(space.low)[cut.entry],
        np.asarray(space.high)[cut.entry],
    )
    high, reach = 1.0 if simplex else high, max(abs(start), 1.0)
    if bounds is None:
        bounds = (
            low if np.isfinite(low) else start - reach,
            high if np.isfinite(high) else start + 2 * reach * np.isfinite(low) + reach,
        )
    if not (low <= bounds[0] < bounds[1] <= high and np.isfinite(bounds).all()):
        raise InputError(
            f"The range {tuple(bounds)} must be finite, rising, and within {low:g} to {high:g}."
        )
    values = np.linspace(*bounds, points)
    return np.unique(np.round(values)) if c.layout.is_kind("integer")[index] else values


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
    index, blocks = labels.index(trait), blocks_for(samples)
    values = _grid(c, index, bounds, whole_number("points", points, 2, MAX_POINTS))
    cut = Cut.at(c, index)
    columns: Any
    if on == "attractor":
        found = [_one_column(c, cut, np.asarray(value), values, on, blocks) for value in values]
        columns = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
    else:
        columns = _at_equilibrium(c, cut, values)
    if is_traced(columns):
        unstable = (on == "auto") & (columns.code == Status.CONVERGED) & ~columns.stable
        code = jnp.where(unstable, Status.UNSTABLE, columns.code)
        columns = columns._replace(
            code=code, fitness=jnp.where(unstable[:, None], jnp.nan, columns.fitness)
        )
        return InvasibilityPlot(c, code.min(), jnp.asarray(values), columns, trait, on)
    if on == "auto":
        code = columns.code
        pending = ((code == Status.CONVERGED) & ~np.asarray(columns.stable)) | (
            code == Status.NO_EQUILIBRIUM
        )
        if not pending.any():
            on = "equilibrium"
        else:
            columns = Columns(
                *jax.tree.map(np.array, columns._replace(error=np.zeros(columns.fitness.shape)))
            )
        for k in np.flatnonzero(pending):
            for whole, part in zip(
                columns, _one_column(c, cut, np.asarray(values[k]), values, on, blocks), strict=True
            ):
                whole[k] = part
    return deliver(
        InvasibilityPlot(c, np.asarray(columns.code).min(), values, columns, trait, on), throw
    )
