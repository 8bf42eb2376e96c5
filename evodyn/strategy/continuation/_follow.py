"""Following a singular strategy: along a smooth system where there is one, and else by searches."""

import functools

import numpy as np

from ..._numerics.continuation import Branch, Point
from ..._progress import doing, report
from ..._status import AttractorKind, Status
from ...model._model import Model
from ...model._varied_names import with_values
from ...model.checks._prepare import prepare
from ...model.community._community import Community
from ...model.traits._constraints import project
from ...selection._regime import Regime
from ...selection._regimes import Equilibrium
from .._ess import singular_strategy
from .._kinks import may_have_kinks
from .._strategy import Strategy, traits_of
from ._at_equilibrium import Judged, SingularCurve
from ._changes import changes_between, turn_at
from ._on_cycles import CycleCurve

_HALVINGS_IN_STEPS = 6  # of a step, where a discrete trait blurs a change anyway
_FAINT = 1e-3  # of its start


@functools.singledispatch
def _system(regime: Regime, found: Strategy) -> type[SingularCurve] | None:
    """Choose the system whose roots are the strategies near this one."""
    periodic = found._long_run.kind == AttractorKind.CYCLE
    return CycleCurve if periodic and not may_have_kinks(found._community) else None


@_system.register
def _(regime: Equilibrium, found: Strategy) -> type[SingularCurve] | None:
    return SingularCurve if found._kink.blur == 0 else None


def _searched(regime: Regime, model: Model, name: str, origin: Point, value: float) -> Point:
    c, last = prepare(with_values(model, {name: value})), origin.found.strategy
    x = np.where(c.space.variance > 0, project(c, traits_of(last)), c.x0)
    # A bystander that is gone, or nearly, starts afresh.
    faint = c.bystanders & (c.layout.totals(last._long_run.n) < _FAINT * c.layout.totals(c.n0))
    found = singular_strategy(
        regime, c.starting_from(np.where(faint, _FAINT * c.n0, last._long_run.n), x)
    )
    return Point(np.array([value]), None, Judged(found))


@doing("following the curve")
def follow_strategy(
    regime: Regime, model: Model, c: Community, name: str, bounds: tuple[float, float], count: int
) -> tuple[Branch, Status]:
    """Search at the first value, for which `c` is the community, and go on towards the second."""
    search = functools.partial(_searched, regime, model, name)
    first, discrete = singular_strategy(regime, c), c.layout.discrete.any()
    branch = Branch([Point(np.array(bounds[:1]), None, Judged(first))], [])
    status = Status(first._code.item())
    grid, points = np.linspace(*bounds, count + 1), branch.points
    while status == Status.CONVERGED and points[-1].value != bounds[1]:
        if not discrete and (kind := _system(regime, points[-1].found.strategy)):
            curve = kind(name, bounds, model, points[-1].found.strategy)
            smooth, status = curve.run(points[-1].value, count)
            points[-1:] = smooth.points or points[-1:]
            branch.changes.extend(smooth.changes)
            if smooth.end != "bystander" and not (
                smooth.end == "lost" and curve.may_resume(points[-1])
            ):
                break
        here, tangent = points[-1]._replace(tangent=None), points[-1].tangent
        value = grid[(grid - here.value) * (bounds[1] - bounds[0]) > 0][0]
        report(f"at {name} = {value:.4g}")
        new = search(here, value)
        if (status := Status(new.found.strategy._code.item())) == Status.CONVERGED:

            def between(share: float, a: Point = here, b: Point = new) -> Point | None:
                point = search(a, a.value + share * (b.value - a.value))
                return point if point.found.strategy.converged else None

            if tangent is not None and tangent[-1] * (bounds[1] - bounds[0]) < 0:
                branch.changes.append(turn_at(points[-1], "fold", here.value))
            halvings = _HALVINGS_IN_STEPS if discrete else regime.effort.halvings
            branch.changes.extend(changes_between(here, new, between, halvings))
            points.append(new)
    return branch, status
