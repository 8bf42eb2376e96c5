"""`find_ess` and `classify`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from .._engine.lanes import only_lane, under_trace
from .._errors import positive, whole_number
from .._result import deliver, verb
from .._types import Array, On, Params, Starts
from ..ecology._attractor import MAX_STARTS
from ..model._model import Model, resolved
from ..model.checks._prepare import prepare
from ..model.checks._trait_scales import natural_lengths
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..selection._invasion import needs_traits
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ._integers import solve_with_integers, with_integer_convergence
from ._optimizer import check_optimizer
from ._search import DEFAULT_TOLERANCE, DEFAULTS, NEARBY, Options
from ._solve import judge_start, solve
from ._strategy import Strategy, same_strategy, traits_of
from ._viable_start import from_viable_start


def singular_strategy(regime: Regime, c: Community, options: Options = DEFAULTS) -> Strategy:
    needs_traits(c)
    return (solve_with_integers if c.layout.discrete.any() else solve)(regime, c, options)


@overload
def find_ess(model: Model, *, starts: None = None, **options: Any) -> Strategy: ...
@overload
def find_ess(model: Model, *, starts: Starts, **options: Any) -> list[Strategy]: ...
@verb  # type: ignore[misc]
def find_ess(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: Starts | None = None,
    on: On = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    throw: bool = True,
    optimizer: Any = None,
) -> Strategy | list[Strategy]:
    """Find the singular strategy that selection leads to, and classify it.

    The traits climb the selection gradient with the ecology re-settled, and Newton's method
    finishes. If they only run away, Newton's method is tried from the start, and may find a
    repeller. Read `kind`, `uninvadable` and `convergence_stable` before calling the answer an ESS.

    At an equilibrium it works under `jit`, `vmap` and `grad`.

    Args:
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start. If the residents do not
            persist there, other starts are tried for the traits that are not given here.
        starts: A list of such starts, or a number of them to scatter over the trait spaces. The
            result is then a list of the distinct singular strategies, repellers included.
        on: `"equilibrium"`, `"attractor"`, or `"auto"`: at the equilibrium if it is stable there,
            and otherwise on the attractor that the populations reach. If they reach none, the
            answer at the equilibrium comes with a warning.
        tolerance: The standard error to reach in chaos or noise, as a share of a trait's scale.
        throw: Whether to raise `NoAnswer` if none is found.
        optimizer: An optax transformation, such as `optax.adam(0.01)`, to make the approach. It
            gets minus the selection gradient, by species and trait. The singular strategy that it
            leads to is then found exactly, and judged.
    """
    check_optimizer(optimizer)
    c = prepare(model, params, start)
    regime = regime_for(c, on)
    options = Options(positive("tolerance", tolerance), optimizer=optimizer)
    if starts is None:
        search = functools.partial(singular_strategy, regime, options=options)
        found = search(c)
        if not under_trace():
            found = from_viable_start(
                regime, search, c, found, _named_traits(c, resolved(model, params, start))
            )
        return deliver(only_lane(found), throw)
    if isinstance(starts, Sequence):
        base = resolved(model, params, start)
        communities = [prepare(base, start=one) for one in starts] or [c]
    else:
        communities = _scattered(c, whole_number("starts", starts, 1, MAX_STARTS))
    tried = [singular_strategy(regime_for(one, on), one, options) for one in communities]
    if regime.attempts[0].effort.cheap and not c.layout.discrete.any():  # to find repellers too
        tried += [solve(regime_for(one, on).attempts[0], one, NEARBY) for one in communities]
    distinct: list[Strategy] = []
    for found in tried:
        if found.converged and not any(same_strategy(found, other) for other in distinct):
            distinct.append(found)
    if not distinct:
        deliver(only_lane(tried[0]), throw)
    distinct.sort(key=lambda found: np.round(traits_of(found), 6).tolist())
    return [deliver(only_lane(found), throw) for found in distinct]


def _named_traits(c: Community, model: Model) -> Array:
    """Mark the traits whose start has been given in place of the model's own."""

    slots = [(b, s) for b in c.layout for _ in range(b.morphs) for s in b.slots]
    marks = [f"{b.name}.{s.name}" in model._start for b, s in slots]
    return np.repeat(marks, [math.prod(s.shape) for _, s in slots])[:, None]


def _scattered(c: Community, count: int) -> list[Community]:
    from scipy.stats import qmc

    needs_traits(c)
    space, x = c.space, c.x0
    share = qmc.LatinHypercube(len(x), rng=c.seed.item()).random(count - 1).T
    reach = 3 * natural_lengths(c)
    points = space.scatter(share, -np.log(share), x, reach)
    return [c, *(c.starting_from(c.n0, project(c, point[:, None])) for point in points.T)]


@verb
def classify(
    model: Model,
    traits: Params | None = None,
    *,
    params: Params | None = None,
    on: On = "auto",
    throw: bool = True,
) -> Strategy:
    """Judge given residents: invadability near and far, convergence, and ecological stability.

    Traits within a millionth of a singular strategy count as singular.

    Args:
        traits: The residents, in the form of a `start`. By default the model's start.
        params: Parameters that differ from the model's.
        on: The resident state: see `find_ess`.
        throw: Whether to raise `NoAnswer` if the residents do not persist.
    """
    c = prepare(model, params, traits)
    needs_traits(c)
    found = judge_start(regime := regime_for(c, on), c)
    if c.layout.discrete.any():
        found = with_integer_convergence(regime, c, found)
    return deliver(only_lane(found), throw)
