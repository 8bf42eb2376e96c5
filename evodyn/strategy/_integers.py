"""Integer traits: the fittest neighbouring value replaces the resident, until none invades."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._status import Kind, Status, Uninvadable
from .._types import On, Traits
from ..ecology._long_run import Regime
from ..ecology._residents import residents
from ..model.community._community import Community
from ..selection._candidates import integer_phenotypes
from ._invaders import invading_neighbours
from ._solve import judge_start, solve, without_answer
from ._strategy import Strategy, traits_of
from ._verdict import kind_of


def _steps(c: Community, regime: Regime) -> Iterator[tuple[Traits, float, bool]]:
    """The community's traits after each allowed step, the mutant's fitness, and if it invades."""
    for block in c.layout.with_traits:
        if block.discrete.any():
            mutants, allowed, fitness, invades = invading_neighbours(c, block, c.x0, regime)
            for k in np.flatnonzero(allowed):
                x = np.array(c.x0)
                block.by_trait(x)[:, k * block.morphs // len(allowed)] = mutants[:, k]
                yield x, fitness[k].item(), invades[k].item()


def solve_with_integers(c: Community, on: On, tolerance: float) -> Strategy:
    for block in c.layout.with_traits:
        integer_phenotypes(c, block, c.x0)  # refuses too wide a range before any search
    whole, mixed = c.layout.discrete, c.space.heritable.any()
    here, visited = c, set()
    while (key := tuple(here.x0[whole, 0])) not in visited:
        visited.add(key)
        if mixed:
            found = solve(here, on, tolerance)
            if not found.converged:
                return found
            here, regime = here.starting_from(c.n0, traits_of(found)), found._regime
        elif (regime := residents(here, on)).measurable != Status.CONVERGED:
            return judge_start(here, on)
        invaders = [(fitness, x) for x, fitness, invades in _steps(here, regime) if invades]
        if not invaders:
            found = found if mixed else judge_start(here, on)
            return dataclasses.replace(with_integer_convergence(here, found, on), _community=c)
        here = here.starting_from(regime.n, max(invaders, key=lambda pair: pair[0])[1])
    # Neighbouring values invade each other, so no single one is stable.
    return without_answer(judge_start(here, on), np.array([True]), Status.EVOLUTIONARY_CYCLE)


def with_integer_convergence(c: Community, found: Strategy, on: On) -> Strategy:
    """A value attracts if it invades each neighbouring value that can be a resident."""
    if not found.converged or found._judged.kind == Kind.NOT_SINGULAR:
        return found
    attracts, verdict = True, found._judged
    for x, _, _ in _steps(c, found._regime):
        neighbour = c.starting_from(found._regime.n, x)
        if (there := residents(neighbour, on)).measurable == Status.CONVERGED:
            attracts &= all(wins for y, _, wins in _steps(neighbour, there) if np.allclose(y, c.x0))
    stable = verdict.convergence_stable & attracts
    verdict = verdict._replace(
        convergence_stable=stable,
        strongly_stable=verdict.strongly_stable & attracts,
        kind=kind_of(True, stable, verdict.uninvadable != Uninvadable.NO),
    )
    return dataclasses.replace(found, _verdict=verdict)
