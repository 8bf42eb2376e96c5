"""Finding traits at which a species can persist, where a sweep's start does not suit a point."""

from collections.abc import Callable
from typing import NamedTuple

from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, choose, column, concatenate, largest, total, xp
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..selection._derivatives import fitness_at_rest, gradient_at_rest
from ._strategy import Strategy

_FIRST_STEP, _LEAST_STEP = 0.25, 0.01  # in scales
_MOST_STEPS = 40


class _Climb(NamedTuple):
    x: Traits
    deficit: Scalar  # the sum of the lost morphs' growth rates that are negative
    step: Scalar
    left: Array


def _deficit(c: Community, n: Densities, x: Traits) -> Scalar:
    blocks = c.layout.with_traits
    rates = concatenate([fitness_at_rest(c, b, b.by_trait(x), n, x, True, None)[0] for b in blocks])
    absent = concatenate([total(b.by_stage(n)) == 0 for b in blocks])
    return total(xp.where(absent, xp.minimum(rates, 0.0), 0.0))


def _step(c: Community, n: Densities, movable: Array, last: _Climb) -> _Climb:
    scale = c.space.scale(last.x)
    slope = xp.where(movable, scale * gradient_at_rest(c, n, last.x), 0.0)
    x = project(c, last.x + last.step * scale * slope / (largest(slope) + TINY))
    better = (deficit := _deficit(c, n, x)) > last.deficit
    new = _Climb(x, deficit, 2 * last.step, last.left - 1)
    return choose(better, new, last._replace(step=last.step / 4, left=new.left))


def _viable_traits(c: Community, n: Densities) -> tuple[Traits, Array]:
    """Climb the growth rate of the lost species while rare, and say where it became positive."""

    def unfinished(s: _Climb) -> Array:
        return (s.deficit < 0) & (s.step > _LEAST_STEP) & (s.left > 0)

    # A morph that others of its species exclude is an answer, and no fault of the start.
    totals = [n[b.density_span].sum(axis=0) + 0 * b.by_trait(c.x0) for b in c.layout.with_traits]
    movable = (c.layout.join(totals) == 0) & c.space.heritable & ~column(c.layout.discrete, n)
    first = _Climb(c.x0, _deficit(c, n, c.x0), _FIRST_STEP * movable.any(axis=0), _MOST_STEPS)
    end = iterate(_step, unfinished, (c, n, movable), first)
    return end.x, (first.deficit < 0) & (end.deficit == 0)


def from_viable_start(
    search: Callable[[Community], Strategy], c: Community, found: Strategy
) -> Strategy:
    """Search again in the lanes whose start was not viable, if the environment is constant."""

    def again(c: Community, found: Strategy) -> Strategy:
        x, viable = _viable_traits(c, found._long_run.n)
        new = when(viable, search, (c.starting_from(c.n0, x),), found)
        new = new._replace(_community=found._community, _start_moved=viable)
        return choose(viable & new.converged, new, found)

    if not c.definition.autonomous:
        return found
    unviable = (found._code == Status.EXTINCT) & xp.isnan(found._end).all(axis=0)
    return when(unviable, again, (c, found), found)
