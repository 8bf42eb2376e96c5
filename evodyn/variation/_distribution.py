"""`distribution`: the density over a grid of traits, in an infinite population."""

import math
from collections.abc import Iterator
from typing import Literal

import jax.numpy as jnp
import numpy as np

from .._engine.kernels import by_shape
from .._engine.lanes import one_lane, only_lane, refuse_tracing
from .._errors import InputError, one_of
from .._fields import Field, Variables, variable
from .._jaxpr.interpreter import largest_array
from .._jaxpr.tracing import trace
from .._numerics.ode.step_control import Step
from .._result import deliver, verb
from .._types import Array, BySpecies, Densities, Params, Scalar, Traits
from ..ecology._densities import LEAST_THRESHOLD
from ..ecology._flow import EquationsAt, below_floor
from ..ecology._run import Process, ProcessFlow, State
from ..ecology._simulate import reports
from ..model._model import Model, dotted
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._equations import Equations, join
from ..model.community._layout import Block
from ._census import Census, mean_and_variance
from ._grid import Bounds, check_names, grid_for
from ._settings import Rates, checked_turnover, with_mutation
from ._vital_rates import MAX_ARRAY, Assemblage, Population

_FAINT_CELL = 1e-12  # of the total: a cell with less need not be followed as closely
_MOST_FOR_IMPLICIT = 500  # cells; with more, its dense matrices cost more than short explicit steps
_COARSE = 1.0  # second differences, summed, over the total: a normal curve one cell wide has this
_AT_THE_EDGE = 1e-3  # of the peak
_DOUBTS = {
    "edge": "From time {time:g}, {label} reaches an edge of the grid that is no bound of the "
    "trait. Widen its bounds.",
    "coarse": "From time {time:g}, the grid is too coarse for {label}: the density changes within "
    "a cell. Take more points, or narrower bounds.",
}


def _shapes(c: Community) -> dict[str, tuple[int, int]]:
    cells = {name: grid.traits.shape[0] for name, grid in c.grids.items()}
    return {b.name: (cells.get(b.name, 1), math.prod(b.stages)) for b in c.layout}


def _by_species(c: Community, cells: Array) -> dict[str, Array]:
    """Take each species' cells from the last axis."""
    shapes, found, first = _shapes(c), {}, 0
    for name, shape in shapes.items():
        span = slice(first, first := first + math.prod(shape))
        found[name] = cells[..., span].reshape(*cells.shape[:-1], *shape)
    return found


def _populations(c: Community, cells: Array) -> dict[str, Population]:
    traits, none = {name: grid.traits for name, grid in c.grids.items()}, jnp.zeros((1, 0))
    return {k: Population(v, traits.get(k, none)) for k, v in _by_species(c, cells).items()}


def _summed(c: Community, cells: Array) -> tuple[Densities, Traits]:
    populations = _populations(c, cells)
    means = [mean_and_variance(populations[b.name])[0] for b in c.layout.with_traits]
    stage_totals = join([v.densities.sum(axis=0) for v in populations.values()])
    return stage_totals, jnp.nan_to_num(join(means))


def _change(c: Community, equations: Equations, cells: Array) -> Array:
    """Give the next densities, or their rates."""
    assert c.mutation is not None
    assemblage, parts = Assemblage(equations, _populations(c, cells)), []
    for name, (own, _) in assemblage.populations.items():
        if name not in c.grids:
            parts.append(below_floor(own, assemblage.change_of(name)))
            continue
        growth, births = assemblage.vital(name)
        if not equations.definition.continuous:
            growth = jnp.maximum(growth, 0.0)
            births = growth if births is None else births
        # Far out in a tail, a formula for births may have turned negative.
        births = 0 * growth if births is None else jnp.maximum(births, 0.0)
        survival = growth - births
        survival = survival if equations.definition.continuous else jnp.maximum(survival, 0.0)
        newborns = jnp.sum(births * own[:, None], axis=2)
        offspring = c.grids[name].offspring(newborns, c.mutation.rate[name])
        parts.append(jnp.sum(survival * own[:, None], axis=2) + offspring)
    return join(parts)


def _culled(c: Community, cells: Array) -> Array:
    threshold = max(c.definition.extinction, LEAST_THRESHOLD)
    species = _by_species(c, cells).values()
    return join([jnp.where(jnp.abs(v.sum()) < threshold, 0.0, v) for v in species])


def _with_cells(c: Community, state: State, cells: Array) -> State:
    n, x = _summed(c, cells)
    return state._replace(n=n, x=x, auxiliary=cells)


def _generation(c: Community, state: State) -> State:
    return _with_cells(c, state, _culled(c, _change(c, c.equations, state.auxiliary)))


class _GridFlow(ProcessFlow):
    def __init__(
        self, c: Community, environment: EquationsAt, state: State, interval: Scalar
    ) -> None:
        super().__init__(c, environment, state, interval)
        self.count = len(state.auxiliary)
        self.interval = interval if self.count <= _MOST_FOR_IMPLICIT else interval / 1000

    def packed(self, state: State) -> Array:
        return state.auxiliary

    def unpacked(self, y: Array) -> State:
        return _with_cells(self.c, self.first, y)

    def parts(self, y: Array) -> tuple[Densities, Traits]:
        return _summed(self.c, y)

    def rates(self, equations: Equations, y: Array) -> Array:
        return _change(self.c, equations, y)

    def jump(self, event: Equations, y: Array) -> Array:
        return _culled(self.c, _change(self.c, event, y))

    def tidy(self, step: Step, before: Array, y: Array) -> Array:
        y = jnp.where((y < 0) & (y > -self.size(before)), 0.0, y)
        return jnp.where(y > before, y, _culled(self.c, y))

    def size(self, y: Array) -> Array:
        sizes = [v + _FAINT_CELL * v.sum() for v in _by_species(self.c, jnp.abs(y)).values()]
        return join(sizes) + max(self.definition.extinction, LEAST_THRESHOLD)


def _cells(_: Community, state: State) -> Array:
    return state.auxiliary


_PROCESS = Process("distribution", _generation, _GridFlow, report=_cells)


class Distribution(Census):
    """The density of each species over a grid of its traits, through time."""

    _cells: dict[str, Array]

    _fields = (
        *Census._fields,
        variable("grid_too_coarse", of=lambda r: "coarse" in dict(r._doubts())),
        variable("grid_too_narrow", of=lambda r: "edge" in dict(r._doubts())),
        Field(lambda r: r._on_grids(), only="file"),
    )

    @property
    def grids(self) -> dict[str, dict[str, Array]]:
        """The points on each axis, by species and under labels such as `"fish.size"`."""
        found = {}
        for name, grid in self._community.grids.items():
            labels = self._layout[name].alone.trait_labels()
            found[name] = {labels[k]: np.unique(grid.traits[:, k]) for k in grid.entries}
        return found

    @property
    def cells(self) -> BySpecies:
        """The density at each point, with shape (times, points, ...). They sum to the total."""
        grids = self._community.grids
        shapes = {k: (*grids[k].shape, *self._layout[k].stages) for k in self._cells}
        return {k: v.reshape(len(v), *shapes[k]) for k, v in self._cells.items()}

    def _doubts(self) -> Iterator[tuple[str, str]]:
        for name, axes in self.grids.items():
            space, grid = self._community.space.species[name], self._community.grids[name]
            for k, (label, points) in enumerate(axes.items()):
                entry, cells = grid.entries[k], np.moveaxis(self.cells[name], k + 1, 1)
                along = cells.reshape(*cells.shape[:2], -1).sum(axis=2)
                ends = [points[0] > space.low[entry], points[-1] < space.high[entry]]
                free = np.array(ends)[:, 0]
                edges = along[:, [0, -1]][:, free]
                crowded = (edges > _AT_THE_EDGE * along.max(axis=1, keepdims=True)).any(axis=1)
                inner = along[:, 1 - free[0] : len(points) - 1 + free[1]]  # mutants fill a bound
                coarse = np.abs(np.diff(inner, 2)).sum(axis=1) > _COARSE * along.sum(axis=1)
                coarse &= not self._layout[name].discrete[entry]
                for kind, seen in [("edge", crowded), ("coarse", coarse)]:
                    if seen.any():
                        time = self.times[np.argmax(seen)]
                        yield kind, _DOUBTS[kind].format(time=time, label=label)

    def _warnings(self) -> list[str]:
        return [message for _, message in self._doubts()]

    def _on_grids(self) -> Variables:
        variables: Variables = {}
        for name, axes in self.grids.items():
            dims = tuple(f"{label}_grid" for label in axes)
            variables |= {dim: ((dim,), v) for dim, v in zip(dims, axes.values(), strict=True)}
            stages = (f"{name}_stage",) * len(self._layout[name].stages)
            variables[f"{name}_distribution"] = (("time", *dims, *stages), self.cells[name])
        return variables


@by_shape
def _largest_array(c: Community, cells: Array) -> int:
    return largest_array(trace(lambda c, cells: _change(c, c.equations, cells), c, cells)[0])


def _as_one_morph(c: Community, block: Block) -> Community:
    n, y = block.by_stage(c.n0), block.by_trait(c.x0)
    return c.with_morphs(block, n.sum(axis=1, keepdims=True), y[:, :1])


def run_distribution(
    c: Community,
    steps: int,
    bounds: Bounds | None,
    points: int | None,
    inheritance: str,
    saves: int,
) -> Distribution:
    """Run the distribution of a community that has been given its mutation."""
    assert c.mutation is not None
    one_of("inheritance", inheritance, ["clonal", "infinitesimal"])
    sexual, bounds = inheritance == "infinitesimal", dotted(bounds)
    if sexual or any(c.mutation.rate.values()):
        checked_turnover(c)
    check_names(c, bounds)
    made = {b.name: grid_for(c, b, bounds, points, sexual) for b in c.layout.with_traits}
    starts = [made[b.name][1].ravel() if b.slots else c.n0[b.density_span, 0] for b in c.layout]
    cells = np.concatenate(starts)
    for name in made:
        c = _as_one_morph(c, c.layout[name])
    c = c._replace(grids=one_lane({name: grid for name, (grid, _) in made.items()}))
    if _largest_array(only_lane(c), cells) > MAX_ARRAY:
        raise InputError(
            f"On this grid the model would make an array of over {MAX_ARRAY:,} values, as for all "
            "pairs of cells. Take fewer points."
        )
    code, times, rows = reports(_PROCESS, c, cells[:, None], steps, saves)
    c = only_lane(c)
    found = _by_species(c, rows[:, len(c.n0) + len(c.x0) :])
    means, variances = [], []
    for name in made:
        share = found[name].sum(axis=2) / found[name].sum(axis=(1, 2))[:, None]
        means.append(share @ c.grids[name].traits)
        gaps = c.grids[name].traits - means[-1][:, None]
        variances.append(np.einsum("tp,tpk->tk", share, gaps**2))
    totals = np.stack([v.sum(axis=(1, 2)) for v in found.values()], axis=1)
    on_grids = {name: found[name] for name in made}
    return Distribution(c, code, times, totals, np.hstack(means), np.hstack(variances), on_grids)


@verb
def distribution(
    model: Model,
    steps: int,
    *,
    bounds: Bounds | None = None,
    points: int | None = None,
    mutation_rate: Rates = 0,
    mutation_size: Rates | None = None,
    inheritance: Literal["clonal", "infinitesimal"] = "clonal",
    params: Params | None = None,
    start: Params | None = None,
    saves: int = 101,
    throw: bool = True,
) -> Distribution:
    """Follow the density over one or two traits in each species, without chance.

    Each morph starts normal, with the trait's variance. It warns if the grid is too coarse, or if
    the density reaches an edge that is no bound of the trait.

    Args:
        model: The model. In continuous time, mutation and mating need `births`.
        steps: Generations; in continuous time, units of time, or seasons if there are any.
        bounds: Of the grid, as in `{"fish.size": (-3, 3)}`. By default the trait's own. A trait
            with variance zero is held fixed, and needs none.
        points: On each axis: 201 for one trait and 41 for two, unless given. At most 2,001 and 201.
        mutation_rate: The probability that a newborn is a mutant, or one by species.
        mutation_size: The standard deviation of its normal step, or one by `"species.trait"`. By
            default the root of the trait's variance.
        inheritance: With `"infinitesimal"`, mating is random, and offspring scatter about the
            mid-parent with half the trait's variance.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        saves: About how many evenly spaced times to save.
        throw: Whether divergence or a NaN raises `NoAnswer`.
    """
    refuse_tracing("distribution lays out its grid in Python")
    c = with_mutation(prepare(model, params, start, dense=False), mutation_rate, mutation_size)
    return deliver(run_distribution(c, steps, bounds, points, inheritance, saves), throw)
