"""`continuation`: a singular strategy, or the ecology alone, along a parameter."""

from typing import Any

import numpy as np

from .._engine.lanes import under_trace
from .._errors import InputError, whole_number
from .._numerics.continuation import MAX_CURVE_POINTS
from .._result import deliver, verb
from .._types import On, Params
from ..model._model import Model, resolved
from ..model._varied_names import check_varied, with_values
from ..model.checks._prepare import prepare
from ..selection._regimes import regime_for
from ..strategy.continuation._follow import follow_strategy
from ._curve import Curve
from ._ecological_curve import ecological_curve


@verb
def continuation(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    points: int = 50,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "equilibrium",
    throw: bool = True,
    evolve: bool = True,
) -> Any:
    """Follow a singular strategy along a parameter, and locate where its verdicts change.

    At an equilibrium or on a cycle, the curve is followed round folds until it leaves the range.
    Changes are located to about 1e-8 of it at an equilibrium, and 1e-5 on a cycle. On other
    attractors, at kinks and for integer traits, the search is repeated at evenly spaced values;
    changes are located to 1/64 of a step, and folds are not passed.

    Args:
        parameter: Its name, or one entry of a vector, as in `"lam[2]"`.
        bounds: The value to start from, and the one to go towards.
        points: About how many points to take.
        params: Parameters that differ from the model's.
        start: Where the first search starts. Several morphs give a coalition.
        on: The resident state: see `find_ess`. A model with noise or seasons has only attractors.
        throw: Whether to raise `NoAnswer` if the curve is lost. Its `result` is the curve so far.
        evolve: If false, or if there are no traits, the ecology is followed with the traits at
            their start, and so are the cycles that it makes. The result is then an
            `EcologicalCurve`, and otherwise a `Curve`.
    """
    model = resolved(model, params, start)
    first, stop = map(float, bounds)
    if first == stop or not np.isfinite(stop - first) or under_trace():
        raise InputError("continuation needs two different, finite bounds, outside jit and vmap.")
    check_varied(model, parameter, np.array([first, stop]), starts_too=False)
    count = whole_number("points", points, 2, MAX_CURVE_POINTS // 5)
    c = prepare(with_values(model, {parameter: first}))
    if not (evolve and c.layout.with_traits):
        return deliver(ecological_curve(model, c, parameter, (first, stop), count), throw)
    regime = regime_for(c, on, or_attractor=True)
    branch, status = follow_strategy(regime, model, c, parameter, (first, stop), count)
    return deliver(Curve.of(c, status, parameter, branch), throw)
