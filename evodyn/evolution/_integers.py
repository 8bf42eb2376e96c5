"""Integer traits: the fittest neighbouring value replaces the resident, until none invades."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._numerics.kernel import kernel, under_trace
from .._status import Kind, Status, Uninvadable
from .._types import On
from ..ecology._orbit import DEFAULT_BLOCKS, replayable
from ..ecology._regime import Regime
from ..ecology._residents import residents
from ..model._community import Community
from ..selection._invasion import measurement_status, mutant_fitness
from ._solve import judge_start, listed_phenotypes, solve
from ._strategy import Strategy
from ._verdict import beats_resident, kind_of, neighbours


@kernel
def _try_neighbours(c: Community, species: str, regime: Regime) -> tuple[Any, ...]:
    mutants, allowed = neighbours(c, c.layout[species], c.x0)
    fitness, error = mutant_fitness(c, c.layout[species], mutants, c.x0, regime, DEFAULT_BLOCKS)
    return mutants, allowed, fitness, beats_resident(c, regime, fitness, error)


def _steps(c: Community, regime: Regime) -> Iterator[tuple[Any, float, bool]]:
    """The community's traits after each allowed step, the mutant's fitness, and if it invades."""
    for block in c.layout.with_traits:
        if block.is_kind("integer").any():
            mutants, allowed, fitness, invades = jax.device_get(
                _try_neighbours(c, block.name, regime)
            )
            for k in np.flatnonzero(allowed):
                x = np.array(c.x0)
                block.phenotypes(x)[k * block.morphs // len(mutants)] = mutants[k]
                yield x, fitness[k], invades[k]


def solve_with_integers(c: Community, on: On, tolerance: float) -> Strategy:
    if under_trace():
        raise InputError("Integer traits are searched value by value, so not under jit or vmap.")
    listed_phenotypes(c, c.x0)  # refuses too wide a range before any search
    whole = c.layout.is_kind("integer")
    mixed = bool(np.any(np.asarray(c.tiled("free")) > 0))
    here, visited = c, set()
    while (key := tuple(np.asarray(here.x0)[whole])) not in visited:
        visited.add(key)
        if mixed:
            found = solve(here, on, tolerance)
            if not found.converged:
                return found
            here, regime = (
                here.starting_from(c.n0, found._x),
                replayable(c, found._x, found._regime),
            )
        else:
            regime = residents(here, on)
            if measurement_status(regime) != Status.CONVERGED:
                return judge_start(here, on)
        invaders = [(fitness, x) for x, fitness, invades in _steps(here, regime) if invades]
        if not invaders:
            found = found if mixed else judge_start(here, on)
            return dataclasses.replace(with_integer_convergence(here, found, on), _community=c)
        x = max(invaders, key=lambda pair: pair[0])[1]
        here = here.starting_from(regime.n, x)
    # Neighbouring values invade each other, so no single one is stable.
    found = judge_start(here, on)
    blank = jax.tree.map(lambda v: v * jnp.nan, found._spread)
    return dataclasses.replace(
        found, _code=jnp.asarray(int(Status.EVOLUTIONARY_CYCLE)), _spread=blank
    )


def with_integer_convergence(c: Community, found: Strategy, on: On) -> Strategy:
    """A value attracts if it invades each neighbouring value that can be a resident."""
    if not found.converged or found._judged.kind == Kind.NOT_SINGULAR:
        return found
    attracts, regime = True, replayable(c, found._x, found._regime)
    for x, _, _ in _steps(c, regime):
        neighbour = c.starting_from(regime.n, x)
        there = residents(neighbour, on)
        if measurement_status(there) == Status.CONVERGED:
            back = [invades for y, _, invades in _steps(neighbour, there) if np.allclose(y, c.x0)]
            attracts &= all(back)
    verdict = found._judged
    stable = verdict.convergence_stable & attracts
    verdict = verdict._replace(
        convergence_stable=stable,
        strongly_stable=verdict.strongly_stable & attracts,
        kind=kind_of(True, stable, verdict.uninvadable != Uninvadable.NO),
    )
    return dataclasses.replace(found, _verdict=verdict)
