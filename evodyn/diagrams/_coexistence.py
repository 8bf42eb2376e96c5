"""`coexistence`: pairs of residents, where they coexist, and how they evolve there."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import only_lane, refuse_tracing, total
from .._errors import InputError, one_of, whole_number
from .._numerics.bisection import End, bisect
from .._numerics.contours import Crossing, contours
from .._result import deliver, verb
from .._status import Status, best_status
from .._types import Array, On, Params, Traits
from ..ecology._orbit import Measure, Window
from ..evolution._canonical import follow_canonical
from ..model._model import Model, dotted
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..selection._fitness import gradient_and_hessian_on
from ..selection._invasion import needs_traits
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ..strategy._search import NEARBY
from ..strategy._solve import solve
from ..strategy._strategy import Strategy, same_strategy, traits_of
from ._cut import Cut, residents_at
from ._pairs import Coexistence, Pairs
from ._pip import INVADES, columns_of, trait_values

_MAX_POINTS = 301  # on an axis
_WINDOWS = 4
_MAX_SEARCHES = 40
_PATH_STEPS, _PATH_ACCURACY = 150, 1e-4
_PATH_STARTS = np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) / 4  # in the box
Ends = tuple[float, float]


def _axes(c: Community, bounds: Ends | Mapping[str, Ends] | None) -> dict[str, Ends | None]:
    """Choose the traits of the axes, by default all that vary."""
    labels = c.layout.trait_labels()
    free = [label for label, varies in zip(labels, c.space.heritable[:, 0], strict=True) if varies]
    axes: Any = dotted(bounds) if isinstance(bounds, Mapping) else dict.fromkeys(free, bounds)
    for label in axes:
        one_of("trait", label, labels)
    species = {label.partition(".")[0] for label in axes}
    tied = c.layout.discrete | c.layout.simplex_rows.any(axis=(0, 2))
    crowded = c.layout.polymorphic.any() or tied[[labels.index(k) for k in axes]].any()
    if crowded or not 1 <= len(axes) == len(species) <= 2:
        raise InputError(
            "coexistence takes one Real or Interval trait, or one in each of two species, from a "
            f"start with one morph. Choose with bounds={{{labels[0]!r}: (low, high)}}; the others "
            "stay fixed."
        )
    return axes


def _with_pair(c: Community, entries: list[int], pairs: Array) -> Traits:
    x = np.repeat(c.x0, pairs.shape[1], axis=1)
    x[entries] = pairs
    return x


def _measured(c: Community, entries: list[int], x: Traits, regime: Regime) -> tuple[Pairs, Array]:
    """Measure a pair in each lane, and give its status."""
    regime, code = residents_at(c, x, regime)

    def of(here: Window) -> Array:
        both = gradient_and_hessian_on(here)
        mean = c.layout.abundance(here.orbit.mean(here.orbit.n))
        rows = mean[entries], both[0, entries], both[1:][entries, entries]
        return np.stack(np.broadcast_arrays(*rows))

    coexist = code == Status.CONVERGED
    measure, none = Measure(of, (3, 2)), np.full((3, 2, 1), np.nan)
    found = when(coexist, lambda x, r: r.average(c, x, measure, _WINDOWS).mean, (x, regime), none)
    return Pairs(coexist, ~regime.assumed, regime.differentiable, *found), code


def _at(c: Community, entries: list[int], pairs: Array, regime: Regime) -> Pairs:
    x = _with_pair(c, entries, pairs)
    first, *later = regime.attempts
    found = _measured(c.batched(first.effort.cheap), entries, x, first)
    for attempt in later:
        again = functools.partial(_measured, c, entries, regime=attempt)
        found = when(found[1] == Status.UNSTABLE, again, (x,), found)
    return found[0]


def _in_plane(
    c: Community, entries: list[int], values: Array, wanted: Array, regime: Regime
) -> Pairs:
    none = Pairs(*np.zeros((3, *wanted.shape), dtype=bool), *np.full((3, 2, *wanted.shape), np.nan))
    if wanted.any():
        found = _at(c, entries, np.array(np.meshgrid(*values, indexing="ij"))[:, wanted], regime)
        for table, part in zip(none, found, strict=True):
            table[..., wanted] = part
    return none


def _outlines(
    c: Community, entries: list[int], values: Array, pairs: Pairs, regime: Regime
) -> list[Array]:
    """Outline the region of coexistence, by bisection along the grid's lines."""
    inside = pairs.coexist
    changes = [np.diff(inside, axis=k, append=np.take(inside, [-1], axis=k)) for k in (0, 1)]
    axis, *starts = np.nonzero(changes)
    nodes = np.array([starts, np.array(starts) + np.eye(2, dtype=int)[:, axis]])
    (first, last), within = values[np.arange(2)[:, None], nodes], inside[*starts]
    # Near an edge an attractor is slow to settle.
    halvings = regime.attempts[0 if pairs.differentiable[inside].all() else -1].effort.pair_halvings

    def as_first(v: Array, *_: End) -> tuple[Array, None]:
        return _at(c, entries, v, regime).coexist == within, None

    ends = bisect(as_first, End(first), End(last), halvings)
    first, last = (end.place for end in ends)
    found = zip(nodes[0].T, nodes[1].T, (first + last).T / 2, within, strict=True)
    crossings = {(tuple(a), tuple(b)): [Crossing(tuple(p), was, not was)] for a, b, p, was in found}
    return [ring for coexist, ring in contours(inside, values, crossings).outlines if coexist]


def _coalitions(
    c: Community, entries: list[int], values: Array, pairs: Pairs, regime: Regime, ordered: bool
) -> list[Strategy]:
    """Search from each cell that both isoclines cross. A bound that holds a trait counts as one."""
    gradient = pairs.gradient.copy()
    limits = np.stack([c.space.low[entries, 0], c.space.high[entries, 0]], axis=1)
    for k, own in enumerate([gradient[0], gradient[1].T]):
        for end, outwards in [(0, -1), (-1, 1)]:
            own[end] *= (values[k, end] != limits[k, end]) | (outwards * own[end] < 0)
    corners = np.lib.stride_tricks.sliding_window_view(gradient, (2, 2), axis=(1, 2))
    least, most = np.fmin.reduce(corners, (3, 4)), np.fmax.reduce(corners, (3, 4))
    crossed = ((least <= 0) & (most >= 0)).all(axis=0)
    found: list[Strategy] = []
    spacing = values[:, 1] - values[:, 0]
    for cell in np.argwhere(np.triu(crossed, 1) if ordered else crossed)[:_MAX_SEARCHES]:
        around = pairs.coexist[cell[0] : cell[0] + 2, cell[1] : cell[1] + 2]
        row, column = np.argwhere(around)[0] + cell
        point = np.array([values[0, row], values[1, column]])
        if any(np.all(np.abs(traits_of(s)[entries, 0] - point) <= 1.5 * spacing) for s in found):
            continue
        start = c.starting_from(c.n0, _with_pair(c, entries, point[:, None]))
        # Beside a branching point the pair is nearly neutral, and no attractor could be told.
        exact = pairs.differentiable[row, column]
        new = solve(regime.attempts[0], start, NEARBY) if exact else solve(regime, start)
        if ordered and np.ptp(traits_of(new)[entries]) < spacing[0]:
            continue
        if new.converged and np.all(np.abs(traits_of(new)[entries, 0] - point) <= 3 * spacing):
            found += [new] * (not any(same_strategy(new, known) for known in found))
    return only_lane(found)


def _paths(
    c: Community, entries: list[int], values: Array, pairs: Pairs, regime: Regime
) -> list[Array]:
    cells, paths = np.argwhere(pairs.coexist), []
    places = _PATH_STARTS * values.shape[1] if len(cells) else []
    nearest = {int(np.argmin(total((cells - place).T ** 2))) for place in places}
    for row, column in cells[sorted(nearest)]:
        pair = np.array([[values[0, row]], [values[1, column]]])
        start = c.starting_from(c.n0, _with_pair(c, entries, pair))
        path = follow_canonical(regime, start, _PATH_STEPS, None, _PATH_ACCURACY)
        paths.append(path._readings[np.isfinite(path.times[:, 0]), len(c.n0) :, 0][:, entries])
    return paths


@verb
def coexistence(
    model: Model,
    bounds: Ends | Mapping[str, Ends] | None = None,
    points: int | None = None,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    throw: bool = True,
) -> Coexistence:
    """Compute the trait evolution plot of one species, or the phase plane of two.

    For one species, two morphs coexist where each can invade the other. Their selection gradients
    give the isoclines, and the singular coalitions lie where these cross.

    Args:
        bounds: The range of the trait, as in `pip`; or ranges by name, which also choose the one or
            two traits. The other traits stay at their start.
        points: On each axis: by default 61, or 21 with seasons or noise.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        on: The resident state: see `invasion_fitness`.
        throw: Whether to raise `NoAnswer` if no resident persists.
    """
    refuse_tracing("coexistence searches as it goes")
    c = prepare(model, params, start)
    needs_traits(c)
    axes, regime, labels = _axes(c, bounds), regime_for(c, on), c.layout.trait_labels()
    count = whole_number("points", points, 3, _MAX_POINTS, regime.attempts[0].effort.pair_points)
    entries = [labels.index(label) for label in axes]
    spans = zip(entries, axes.values(), strict=True)
    values = np.array([trait_values(c, k, span, count) for k, span in spans])
    c = c.varying_only(np.isin(np.arange(len(c.x0)), entries))
    names = tuple(axes)
    wanted = np.ones((count, count), dtype=bool)
    fitness, code = np.full((2, count, count), np.nan), None
    if alone := len(entries) == 1:
        cut = Cut.at(c, entries[0])
        mutants = cut.phenotypes(c, values[0])[..., None]
        columns = columns_of(cut, _WINDOWS, regime, c, cut.residents(c, values[0]), mutants)
        fitness = np.stack([columns.fitness, columns.fitness.T])
        code = best_status(columns.code)
        block = cut.block
        wanted = np.triu((fitness > INVADES).all(axis=0), 1)
        n, y = (np.tile(v, (1, 2, 1)) for v in (block.by_stage(c.n0) / 2, block.by_trait(c.x0)))
        c = c.with_morphs(block, n, y)
        entries = [entries[0], entries[0] + block.width]
        values = np.tile(values, (2, 1))
        names = names * 2
    regime = regime_for(c, on)
    pairs = _in_plane(c, entries, values, wanted, regime)
    if alone:  # the other half is the mirror image
        mirrored = [np.swapaxes(v if v.ndim == 2 else v[::-1], -1, -2) for v in pairs]
        pairs = Pairs(*[np.where(wanted, v, w) for v, w in zip(pairs, mirrored, strict=True)])
    if code is None:
        code = Status.CONVERGED if pairs.coexist.any() else Status.EXTINCT
    coalitions = _coalitions(c, entries, values, pairs, regime, alone)
    paths = [] if alone else _paths(c, entries, values, pairs, regime)
    outlines = [] if alone else _outlines(c, entries, values, pairs, regime)
    parts = values, fitness, coalitions, paths, pairs, outlines, tuple(entries), names
    found = Coexistence(only_lane(c), np.asarray(int(code)), *parts)
    return deliver(found, throw)
