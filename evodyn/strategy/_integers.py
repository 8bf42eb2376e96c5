"""Integer traits: the fittest neighbouring value replaces the resident, until none invades."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._status import Kind, Status, Uninvadable
from .._types import Traits
from ..model.community._community import Community
from ..selection._candidates import integer_phenotypes
from ..selection._regime import Regime
from ._invaders import invading_neighbours
from ._search import Options
from ._solve import judge_start, solve, unanswered
from ._strategy import Strategy, traits_of
from ._verdict import kind_of


def _steps(c: Community, regime: Regime) -> Iterator[tuple[Traits, float, bool]]:
    """Yield the traits after each allowed step, the mutant's fitness, and if it invades."""
    for block in c.layout.with_traits:
        if block.discrete.any():
            mutants, allowed, fitness, invades = invading_neighbours(c, block, c.x0, regime)
            for k in np.flatnonzero(allowed):
                x = np.array(c.x0)
                block.by_trait(x)[:, k * block.morphs // len(allowed)] = mutants[:, k]
                yield x, fitness[k].item(), invades[k].item()


def solve_with_integers(regime: Regime, c: Community, options: Options) -> Strategy:
    for block in c.layout.with_traits:
        integer_phenotypes(c, block, c.x0)  # refuses too wide a range before any search
    whole, mixed = c.layout.discrete, c.space.heritable.any()
    here, visited = c, set()
    while (key := tuple(here.x0[whole, 0])) not in visited:
        visited.add(key)
        if mixed:
            found = solve(regime, here, options._replace(judged=True))
            if not found.converged:
                return found
            here, settled = here.starting_from(c.n0, traits_of(found)), regime.of(found._long_run)
        elif (settled := regime.at_start(here)).measurable != Status.CONVERGED:
            return judge_start(regime, here)
        invaders = [(fitness, x) for x, fitness, invades in _steps(here, settled) if invades]
        if not invaders:
            found = found if mixed else judge_start(regime, here)
            return dataclasses.replace(with_integer_convergence(regime, here, found), _community=c)
        here = here.starting_from(settled.n, max(invaders, key=lambda pair: pair[0])[1])
    # Neighbouring values invade each other, so no single one is stable.
    return unanswered(here, np.array([Status.EVOLUTIONARY_CYCLE]), here.x0, settled, options)


def with_integer_convergence(regime: Regime, c: Community, found: Strategy) -> Strategy:
    """Count a value as attracting if it invades each neighbour that can be a resident."""
    if not found.converged or found._judged.kind == Kind.NOT_SINGULAR:
        return found
    attracts, verdict = True, found._judged
    for x, _, _ in _steps(c, regime.of(found._long_run)):
        neighbour = c.starting_from(found._long_run.n, x)
        if (there := regime.at_start(neighbour)).measurable == Status.CONVERGED:
            attracts &= all(wins for y, _, wins in _steps(neighbour, there) if np.allclose(y, c.x0))
    stable = verdict.convergence_stable & attracts
    kind = kind_of(True, stable, verdict.uninvadable != Uninvadable.NO)
    strongly = verdict.strongly_stable & attracts
    verdict = verdict._replace(convergence_stable=stable, strongly_stable=strongly, kind=kind)
    return found._replace(_verdict=verdict)
