"""Evolution with branching: the canonical equation, between changes in the number of morphs."""

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, whole_number
from .._numerics.kernel import under_trace
from .._result import deliver
from .._status import Status, Uninvadable
from .._types import On, Params
from ..ecology._residents import locate, resolve_on
from ..ecology._step import lost
from ..model._checks import prepare
from ..model._community import Community
from ..model._layout import Block
from ..model._model import Model
from ..selection._invasion import needs_traits
from ._canonical import EvolutionaryPath, follow_canonical
from ._solve import judge_start, solve
from ._strategy import Strategy
from ._tree import Recorder, Tree

_MAX_EVENTS = 200
_SPLIT = 0.01  # of a trait's scale, to either side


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
        model: The model.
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
    if under_trace():
        raise InputError("branch changes the number of morphs, so it cannot run under jit or vmap.")
    if c.layout.is_kind("integer").any():
        raise InputError("Integer traits have no gradient to follow. Use ed.substitutions.")
    cap, record = whole_number("max_morphs", max_morphs, 1, 64), Recorder(c)
    rests: list[Community] = []
    coalition, code = None, Status.MAX_STEPS
    for _ in range(_MAX_EVENTS):
        path, coalition = follow_canonical(c, on, steps, None), None
        record.extend(path)
        code, before = Status(int(path._code)), c
        c = _last_sound_state(c, path)
        if code == Status.EXTINCT:
            gone = np.asarray(path._dying | lost(before, path._regime.n))
            c, code = _drop(c, gone, record)
        elif code == Status.MAX_STEPS and _goes_round(c, path):
            code = Status.EVOLUTIONARY_CYCLE
        elif code == Status.CONVERGED and (merged := _merge_twins(c, record)):
            c, code = merged, Status.PENDING
        elif code == Status.CONVERGED:
            coalition = _settled(c, path)
            c, code = _diversify(c, coalition, record, rests, distant, cap, on)
        if code != Status.PENDING:
            break
    code = Status.MAX_STEPS if code == Status.PENDING else code
    return deliver(
        record.tree(code, c, coalition if coalition and coalition.converged else None), throw
    )


def _last_sound_state(c: Community, path: EvolutionaryPath) -> Community:
    parts = path._parts(path._readings[int(np.isfinite(path.times).sum()) - 1])
    return c.starting_from(parts["n"], parts["x"]) if np.isfinite(parts["n"]).all() else c


def _settled(c: Community, path: EvolutionaryPath) -> Strategy:
    if path.attractor != "equilibrium":
        return solve(c.starting_from(path._regime.n, c.x0), "attractor")
    polished = solve(c, "equilibrium", climb=False)
    near = polished.converged and np.all(np.abs(polished._x - c.x0) < 1e-3 * c.scale(c.x0))
    return polished if near else judge_start(c, "equilibrium")


def _diversify(
    c: Community,
    found: Strategy,
    record: Recorder,
    rests: list[Community],
    distant: bool,
    cap: int,
    on: On,
) -> tuple[Community, Status]:
    """Add the next morph to a community at rest. The status is pending if evolution goes on."""
    if not found.converged:
        return c, Status(int(found._code))
    c, verdict = c.starting_from(found._spread.mean[: len(c.n0)], found._x), found._judged
    disruptive = verdict.uninvadable == Uninvadable.NO
    if not disruptive and not (distant and verdict.uninvadable == Uninvadable.LOCAL):
        return c, Status.CONVERGED
    if any(_same_community(c, earlier) for earlier in rests):
        return c, Status.EVOLUTIONARY_CYCLE
    rests.append(c)
    if disruptive:
        index = int(np.argmax(np.abs(verdict.split / c.scale(c.x0))))
        block = next(b for b in c.layout if index < b.trait_span.stop)
        parent = (index - block.first_trait) // block.width
    else:
        block = c.layout[max(verdict.best, key=lambda name: float(verdict.best[name].fitness))]
        mutant = verdict.best[block.name].phenotype
        parent = int(np.argmin(np.abs(block.phenotypes(c.x0) - mutant).sum(axis=1)))
    if block.morphs >= cap:
        return c, Status.MAX_MORPHS
    n, y = jnp.asarray(block.densities(c.n0)), jnp.asarray(block.phenotypes(c.x0))
    if disruptive:
        nudge = _SPLIT * block.phenotypes(verdict.split)[parent]
        n, y = n.at[parent].multiply(0.5), jnp.vstack([y.at[parent].add(-nudge), y[parent] + nudge])
        n = jnp.concatenate([n, n[parent][None]])
    else:
        n, y = jnp.concatenate([n, 0.01 * n[parent][None]]), jnp.vstack([y, mutant])
    grown = c.with_morphs(block, n, y)
    grown = grown.starting_from(grown.n0, grown.project(grown.x0))
    regime = locate(grown, grown.n0, grown.x0, resolve_on(c, on))
    if not regime.usable and regime.code != Status.UNDECIDED:
        suicide = regime.code == Status.EXTINCT
        return c, Status.EVOLUTIONARY_SUICIDE if suicide else Status(int(regime.code))
    record.add("branching" if disruptive else "invasion", block.name, parent)
    return _drop(grown.starting_from(regime.n, grown.x0), np.asarray(lost(grown, regime.n)), record)


def _drop(c: Community, gone: np.ndarray, record: Recorder) -> tuple[Community, Status]:
    """Remove dead morphs. The run ends with the last morph of a species that has traits."""
    code, evolving = Status.PENDING, [name for name, space in c.spaces.items() if space.free.any()]
    dead = {b.name: b.densities(gone).reshape(b.morphs, -1).any(axis=1) for b in c.layout}
    for name, flags in dead.items():
        block = c.layout[name]
        for morph in np.flatnonzero(flags)[::-1]:
            record.remove("extinction", name, morph)
        if flags.all():
            c = c.starting_from(jnp.asarray(c.n0).at[block.density_span].set(0.0), c.x0)
            record.living[name] = [0] * block.morphs
            if block.slots:
                code = Status.EVOLUTIONARY_SUICIDE if evolving == [name] else Status.EXTINCT
        elif flags.any():
            c = _keep(c, block, block.densities(c.n0), ~flags)
    return c, code


def _keep(c: Community, block: Block, n: jnp.ndarray, kept: np.ndarray) -> Community:
    return c.with_morphs(block, n[kept], block.phenotypes(c.x0)[kept])


def _merge_twins(c: Community, record: Recorder) -> Community | None:
    """Two morphs that have converged on the same traits are one."""
    for block in c.layout.with_traits:
        y, n = block.phenotypes(c.x0), jnp.asarray(block.densities(c.n0))
        scale = np.asarray(block.phenotypes(c.scale(c.x0))).max(axis=0)
        twins = np.triu(np.all(np.abs(y[:, None] - y) < 1e-4 * scale, axis=2), 1)
        for first, second in np.argwhere(twins)[:1]:
            record.remove("merger", block.name, second)
            return _keep(c, block, n.at[first].add(n[second]), np.arange(block.morphs) != second)
    return None


def _same_community(a: Community, b: Community) -> bool:
    if a.layout != b.layout:
        return False
    one, other = (
        np.concatenate([np.sort(s.phenotypes(c.x0), axis=0).ravel() for s in c.layout])
        for c in (a, b)
    )
    return np.allclose(one, other, rtol=1e-4, atol=1e-4 * float(a.scale(a.x0).min()))


def _goes_round(c: Community, path: EvolutionaryPath) -> bool:
    """Whether the traits keep retracing a loop that neither shrinks nor drifts."""
    x = np.asarray(path._parts(path._readings)["x"])[np.isfinite(path.times)]
    if len(x) < 40:
        return False
    third, fourth = np.array_split(x[len(x) // 2 :], 2)
    size = np.ptp(fourth, axis=0)
    edges = np.abs([third.min(0) - fourth.min(0), third.max(0) - fourth.max(0)])
    large = size > 1e-4 * np.asarray(c.scale(c.x0))
    return bool(large.sum() >= 2 and np.all(edges[:, large] < 0.01 * size[large]))
