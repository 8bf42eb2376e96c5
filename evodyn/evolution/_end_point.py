"""Examining where the canonical equation has ended, by values of fitness."""

from typing import NamedTuple

import numpy as np

from .._engine.drivers import when
from .._engine.lanes import choose, largest, xp
from .._status import Status
from .._types import Array
from ..ecology._equilibrium import follow
from ..ecology._long_run import resting
from ..model.community._community import Community
from ..model.community._readings import readings
from ..selection._evidence import Evidence, gather, no_evidence
from ..selection._shifts import Strides
from ..selection._value_tests import jumps, read
from ..strategy._conditions import balanced
from ..strategy._convergence import without_variance
from ..strategy._kinks import may_have_kinks, sharpened
from ..strategy._search import Found
from ._velocity import PathPoint

_REACH = 100  # blurs: a singular point further off than this is not that of the path


class Rest(NamedTuple):
    point: PathPoint
    code: Array
    evidence: Evidence
    held_back: Array  # by a covariance, though selection has not vanished


def examine_rest(c: Community, p: PathPoint, code: Array, checked: bool) -> Rest:
    """Test the end of a path by values of fitness. `c` has the blur of the path."""
    rest, at_kink = Rest(p, code, no_evidence(c.layout), np.False_), np.False_
    if may_have_kinks(c):
        exact = (code == Status.CONVERGED) & p.regime.differentiable
        p, at_kink = when(exact & (without_variance(c) == 0), _onto_the_kink, (c, p), (p, at_kink))
        sharp = c.with_blur(0.0), p.x, p.regime
        misled = when(checked & (code != Status.CONVERGED), jumps, sharp, False)
        rest = rest._replace(point=p, code=xp.where(misled, Status.NONSMOOTH, code))
    given = c.with_blur(0.0), rest, at_kink
    return when(code == Status.CONVERGED, _tested, given, rest) if checked else rest


def _onto_the_kink(c: Community, p: PathPoint) -> tuple[PathPoint, Array]:
    blur = c.blur.max().item()
    z, code = balanced(c, p.regime.n, p.x), np.array([Status.CONVERGED])
    start = Found(z, code, np.array([True]), Strides.none(z.n, z.x))
    (z, code, *_), kink = sharpened(c, start, blur)
    regime = p.regime.of(resting(c, follow(c, z.n, c.space.inside(z.x)), code))
    moved = p._replace(x=z.x, regime=regime, readings=readings(c, regime.n, z.x))
    near = largest((z.x - p.x) / c.space.scale(p.x)) < _REACH * blur
    return choose((code == Status.CONVERGED) & near, moved, p), kink.blur > 0


def _tested(c: Community, rest: Rest, at_kink: Array) -> Rest:
    x, regime = rest.point.x, rest.point.regime
    # Off a kink, what is left of the gradient is the error of the path.
    evidence = gather(c, x, regime, xp.where(at_kink, 0 * x, np.nan), [0 * x, 0 * x])
    values = read(c, regime, evidence)
    code = xp.where(at_kink & ~values.jump & ~values.biased, Status.CONVERGED, values.objection)
    raw = {name: e._replace(gain=e.fitness - e.resident) for name, e in evidence.items()}
    held_back = (without_variance(c) > 0) & read(c, regime, raw).slope & regime.exact
    return Rest(rest.point, code, evidence, held_back)
