"""Evolution with branching: the canonical equation, between changes in the number of morphs."""

import math

import numpy as np

from .._engine.lanes import only_lane, refuse_tracing, total
from .._errors import InputError, whole_number
from .._progress import doing
from .._result import deliver, verb
from .._status import Status, Uninvadable
from .._types import Array, On, Params, Phenotypes
from ..ecology._densities import lost, present
from ..ecology._long_run import unknown_long_run
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.checks._trait_scales import with_scales_from_here
from ..model.community._community import Community
from ..model.community._layout import Block
from ..model.traits._constraints import project
from ..selection._invasion import needs_traits
from ..selection._regimes import regime_for
from ..strategy._solve import judge_start, settle_path
from ..strategy._strategy import Strategy, traits_of
from ..strategy._verdict import Verdict
from ._canonical import follow_canonical
from ._path import EvolutionaryPath
from ._tree import Recorder, Tree

_MAX_EVENTS = 200
_ACCURACY = 1e-5  # of the paths between events; Newton's method polishes where they rest
_SPLIT = 0.01  # of a trait's scale, to either side
_FOUNDERS = 0.01  # an invader's density, as a share of its parent's
_SAME = 1e-4  # of the scale: traits this close are those of one morph
_LEAST_PLACES = 16  # places for at least this many densities and traits are compiled at a time
_LOOP_STEPS, _LOOP_DRIFT = 40, 0.01  # a loop needs so many rows, and keeps its size within this


@verb
def branch(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    distant: bool = True,
    max_morphs: int = 8,
    steps: int | None = None,
    on: On = "auto",
    throw: bool = True,
) -> Tree:
    """Follow evolution through its branching points, to a coalition that cannot be invaded.

    The canonical equation runs until the traits rest. A morph under disruptive selection is then
    split in two, and one that dies out is dropped. The status is `"evolutionary_cycle"` if the
    traits or the sequence of branchings repeat, and `"evolutionary_suicide"` if the only evolving
    species drives itself extinct.

    Args:
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        distant: Whether the best distant mutant may invade a coalition that resists near ones.
        max_morphs: The cap on morphs in one species.
        steps: The most solver steps between two events: see `canonical`.
        on: The resident state: see `invasion_fitness`.
        throw: Whether to raise `NoAnswer` at a cap or a failure. Its `result` is the tree so far.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    refuse_tracing("branch changes the number of morphs")
    if c.layout.discrete.any():
        raise InputError("Integer traits have no gradient to follow. Use ed.substitutions.")
    cap, record = whole_number("max_morphs", max_morphs, 1, 64), Recorder(only_lane(c))
    coalition, code = None, Status.MAX_STEPS
    for _ in range(_MAX_EVENTS):
        regime = regime_for(c, on)
        with doing(f"{sum(block.morphs for block in c.layout.with_traits)} morphs"):
            path, coalition = follow_canonical(regime, c, steps, None, _ACCURACY), None
        record.extend(only_lane(path))
        code, before = Status(path._code.item()), c
        c = _last_sound_state(c, path)
        record.bystanders_lost(only_lane(path))
        if code == Status.EXTINCT:
            gone = (path._dying | lost(before, path._long_run.n)) & present(c, c.n0)
            c, code = _drop(c, gone, record)
        elif code == Status.MAX_STEPS and _goes_round(c, path):
            code = Status.EVOLUTIONARY_CYCLE
        elif code == Status.CONVERGED and (merged := _merge_twins(c, record)):
            c, code = merged, Status.PENDING
        elif code == Status.CONVERGED and path._held_back:
            coalition = judge_start(regime_for(c, on), c)
        elif code == Status.CONVERGED:
            coalition = settle_path(regime.of(path._long_run).narrowed, c)
            c, code = _diversify(c, coalition, record, distant, cap, on)
        if code != Status.PENDING:
            break
    code = Status.MAX_STEPS if code == Status.PENDING else code
    coalition = coalition if coalition and coalition.converged else None
    return deliver(record.tree(code, *only_lane((c, coalition))), throw)


def _last_sound_state(c: Community, path: EvolutionaryPath) -> Community:
    last = path._readings[np.isfinite(path.times).sum() - 1]
    n, x, _ = np.split(last, np.cumsum([len(c.n0), len(c.x0)]))
    return c.starting_from(n, x) if np.isfinite(n).all() else c


def _with_morphs(c: Community, block: Block, n: Array, y: Phenotypes) -> Community:
    """Change a species' morphs. The capacity grows in leaps, so most changes compile nothing."""
    capacity = c.equations.layout[block.name].morphs
    size = max(math.prod(block.stages), block.width)
    if n.shape[1] > capacity:
        capacity = max(2 * capacity, _LEAST_PLACES // size)
    return c.with_morphs(block, n, y, capacity)


def _diversify(
    c: Community, found: Strategy, record: Recorder, distant: bool, cap: int, on: On
) -> tuple[Community, Status]:
    """Add the next morph to a community at rest. The status is pending if evolution goes on."""
    if not found.converged:
        return c, Status(found._code.item())
    last, verdict = found._long_run, found._judged
    c = c.starting_from(found._spread.mean[: len(c.n0)], traits_of(found))
    disruptive = verdict.uninvadable == Uninvadable.NO
    if not disruptive and not (distant and verdict.uninvadable == Uninvadable.LOCAL):
        return c, Status.CONVERGED
    if any(_same_community(c, earlier) for earlier in record.rests):
        return c, Status.EVOLUTIONARY_CYCLE
    record.rests.append(c)
    if len(record.rests) == 1:  # the scale has grown on the way here, which says nothing of fitness
        scale, c = c.space.scale(c.x0), with_scales_from_here(c)
        verdict = verdict._replace(split=verdict.split / scale * c.space.scale(c.x0))
    resident = c.starting_from(last.n, c.x0)

    block, parent, n, y = (_split if disruptive else _invaded)(resident, verdict)
    if block.morphs >= cap:
        return c, Status.MAX_MORPHS
    grown = _with_morphs(c, block, n, y)
    grown = grown.starting_from(grown.n0, project(grown, grown.x0))
    timing = {"t": last.t, "dt": last.dt, "intervals": last.intervals, "factor": last.factor}
    last = unknown_long_run(grown.n0).but(kind=last.kind, **timing)
    regime = regime_for(grown, on).settle(grown, grown.n0, grown.x0, like=last)
    if not regime.usable and regime.code != Status.UNDECIDED:
        suicide = regime.code == Status.EXTINCT
        return c, Status.EVOLUTIONARY_SUICIDE if suicide else Status(regime.code.item())
    record.add("branching" if disruptive else "invasion", block.name, parent)
    return _drop(grown.starting_from(regime.n, grown.x0), lost(grown, regime.n), record)


def _split(c: Community, verdict: Verdict) -> tuple[Block, int, Array, Phenotypes]:
    """Give the species, the parent, and its morphs once the most disrupted one has split."""
    index = int(np.argmax(np.abs(verdict.split / c.space.scale(c.x0))))
    block = next(b for b in c.layout if index < b.trait_span.stop)
    parent = (index - block.first_trait) // block.width
    order = [*range(block.morphs), parent]
    n, y = block.by_stage(c.n0)[:, order], block.by_trait(c.x0)[:, order]
    n[:, [parent, -1]] /= 2
    y[:, [parent, -1]] += _SPLIT * block.by_trait(verdict.split)[:, [parent]] * [[-1], [1]]
    return block, parent, n, y


def _invaded(c: Community, verdict: Verdict) -> tuple[Block, int, Array, Phenotypes]:
    """Give the species, the parent, and its morphs once the best distant mutant has arrived."""
    block = c.layout[max(verdict.best, key=lambda name: verdict.best[name].fitness.item())]
    n, y, mutant = block.by_stage(c.n0), block.by_trait(c.x0), verdict.best[block.name].phenotype
    parent = int(np.argmin(total(np.abs(y - mutant[:, None]))))
    n = np.hstack([n, _FOUNDERS * n[:, [parent]]])
    return block, parent, n, np.hstack([y, mutant[:, None]])


def _drop(c: Community, gone: np.ndarray, record: Recorder) -> tuple[Community, Status]:
    """Remove dead morphs. The run ends with the last morph of a species that has traits."""
    code = Status.PENDING
    evolving = [name for name, space in c.space.species.items() if space.heritable.any()]
    for name, dead in {b.name: b.by_stage(gone).any(axis=(0, 2)) for b in c.layout}.items():
        block = c.layout[name]
        n, y = block.by_stage(c.n0), block.by_trait(c.x0)
        for morph in np.flatnonzero(dead)[::-1]:
            record.remove("extinction", name, morph)
        if dead.all():
            c = _with_morphs(c, block, 0 * n, y)
            record.living[name] = [0] * block.morphs
            if block.slots:
                code = Status.EVOLUTIONARY_SUICIDE if evolving == [name] else Status.EXTINCT
        elif dead.any():
            c = _with_morphs(c, block, n[:, ~dead], y[:, ~dead])
    return c, code


def _merge_twins(c: Community, record: Recorder) -> Community | None:
    """Merge two morphs that have converged on the same traits."""
    for block in c.layout.with_traits:
        n, y = block.by_stage(c.n0).copy(), block.by_trait(c.x0)
        scale = block.by_trait(c.space.scale(c.x0)).max(axis=1)[:, None, None]
        twins = np.triu(np.all(np.abs(y[:, :, None] - y[:, None]) < _SAME * scale, axis=(0, 3)), 1)
        for first, second in np.argwhere(twins)[:1]:
            record.remove("merger", block.name, second)
            n[:, first] += n[:, second]
            return _with_morphs(c, block, np.delete(n, second, 1), np.delete(y, second, 1))
    return None


def _same_community(a: Community, b: Community) -> bool:
    if a.layout != b.layout:
        return False
    one, other = (c.space.by_species(lambda _, __, y: np.sort(y, axis=1), c.x0) for c in (a, b))
    return bool(np.all(np.abs(one - other) <= 2 * _SAME * a.space.scale(a.x0)))


def _goes_round(c: Community, path: EvolutionaryPath) -> bool:
    """Say whether the traits keep retracing a loop that neither shrinks nor drifts."""
    x = path._readings[np.isfinite(path.times[:, 0]), len(c.n0) :][:, : len(c.x0)]
    if len(x) < _LOOP_STEPS:
        return False
    third, fourth = np.array_split(x[len(x) // 2 :], 2)
    size = np.ptp(fourth, axis=0)
    edges = np.abs([third.min(0) - fourth.min(0), third.max(0) - fourth.max(0)])
    large = size > _SAME * c.space.scale(c.x0)
    return bool(large.sum() >= 2 and np.all(edges[:, large] < _LOOP_DRIFT * size[large]))
