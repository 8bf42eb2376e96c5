"""`find_ess` and `classify`."""

from collections.abc import Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import positive, whole_number
from .._result import deliver
from .._types import On, Params
from ..ecology._attractor import MAX_STARTS
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from ..selection._invasion import needs_traits
from ._integers import solve_with_integers, with_integer_convergence
from ._solve import DEFAULT_TOLERANCE, judge_start, solve
from ._strategy import Strategy, same_strategy


def singular_strategy(
    c: Community, on: On, tolerance: float = DEFAULT_TOLERANCE, climb: bool = True
) -> Strategy:
    needs_traits(c)
    if c.layout.is_kind("integer").any():
        return solve_with_integers(c, on, tolerance)
    return solve(c, on, tolerance, climb)


@overload
def find_ess(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: None = None,
    on: On = "auto",
    tolerance: float = ...,
    throw: bool = True,
) -> Strategy: ...
@overload
def find_ess(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: int | Sequence[Params],
    on: On = "auto",
    tolerance: float = ...,
    throw: bool = True,
) -> list[Strategy]: ...
def find_ess(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: int | Sequence[Params] | None = None,
    on: On = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    throw: bool = True,
) -> Strategy | list[Strategy]:
    """Find the singular strategy that selection leads to, and classify it.

    The traits climb the selection gradient with the ecology re-settled, and Newton's method
    finishes. If they only run away, Newton's method is tried from the start, and may find a
    repeller. Read `kind`, `uninvadable` and `convergence_stable` before calling the answer an ESS.

    At an equilibrium it works under `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        starts: A list of such starts, or a number of them to scatter over the trait spaces. The
            result is then a list of the distinct singular strategies, repellers included.
        on: `"equilibrium"`, `"attractor"`, or `"auto"`: at the equilibrium if it is stable there,
            and otherwise on the attractor that the populations reach. If they reach none, the
            answer at the equilibrium comes with a warning.
        tolerance: The standard error to reach in chaos or noise.
        throw: Whether to raise `NoAnswer` if none is found.
    """
    c, tolerance = prepare(model, params, start), positive("tolerance", tolerance)
    if starts is None:
        return deliver(singular_strategy(c, on, tolerance), throw)
    if isinstance(starts, Sequence):
        base = model.replace(params=params, start=start)
        communities = [prepare(base, start=one) for one in starts] or [c]
    else:
        communities = _scattered(c, whole_number("starts", starts, 1, MAX_STARTS))
    tried = [singular_strategy(one, on, tolerance) for one in communities]
    if c.definition.autonomous and on != "attractor" and not c.layout.is_kind("integer").any():
        direct = [solve(one, "equilibrium", climb=False) for one in communities]
        tried += [found for found in direct if on == "equilibrium" or found.ecologically_stable]
    distinct: list[Strategy] = []
    for found in tried:
        if found.converged and not any(same_strategy(found, other) for other in distinct):
            distinct.append(found)
    if not distinct:
        deliver(tried[0], throw)
    distinct.sort(key=lambda found: np.round(np.asarray(found._x), 6).tolist())
    return [deliver(found, throw) for found in distinct]


def _scattered(c: Community, count: int) -> list[Community]:
    from scipy.stats import qmc

    needs_traits(c)
    x, low, high, variance, scale = jax.device_get(
        (c.x0, c.tiled("low"), c.tiled("high"), c.tiled("variance"), c.scale(c.x0))
    )
    share = qmc.LatinHypercube(len(x), rng=int(c.seed)).random(count - 1)
    reach = 3 * np.maximum(scale, 0.5)
    low, high = (
        np.where(np.isfinite(low), low, x - reach),
        np.where(np.isfinite(high), high, x + reach),
    )
    points = np.where(c.layout.is_kind("simplex"), -np.log(share), low + share * (high - low))
    sums = c.layout.simplex_rows
    points /= np.where(c.layout.is_kind("simplex"), points @ sums.T @ sums, 1.0)
    points = np.where(c.layout.is_kind("integer"), np.round(points), points)
    points = np.where(variance > 0, points, x)
    return [c, *(c.starting_from(c.n0, c.project(jnp.asarray(point))) for point in points)]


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
        model: The model.
        traits: The residents, in the form of a `start`. By default the model's start.
        params: Parameters that differ from the model's.
        on: The resident state: see `find_ess`.
        throw: Whether to raise `NoAnswer` if the residents do not persist.
    """
    c = prepare(model, params, traits)
    needs_traits(c)
    found = judge_start(c, on)
    if c.layout.is_kind("integer").any():
        found = with_integer_convergence(c, found, on)
    return deliver(found, throw)
