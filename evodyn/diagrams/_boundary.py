"""`boundary`: the curves in a plane of two parameters at which a verdict changes.

A grid finds them without a starting point. Each is then met along the grid's lines by natural
continuation with halving steps, all lines at once. Marching squares join the crossings.
"""

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np

from .._engine.lanes import only_lane, under_trace
from .._engine.records import static
from .._errors import InputError, one_of, whole_number
from .._fields import ROWS, axes, lines, listed, shown, variable
from .._io.names import VARIED, Given
from .._numerics.contours import contours
from .._result import Result, deliver, verb
from .._status import Status
from .._types import Array, Params, What
from ..model._model import Model, resolved
from ..model._varied_names import check_varied, with_values
from ..model.checks._known import Known
from ..model.checks._prepare import prepare
from ..selection._invasion import needs_traits
from ..selection._regimes import regime_for
from ._outcomes import NO_ANSWER, Judge
from ._survey import survey

_MAX_POINTS = 201
_BASINS = (
    "At {} points of the curves, both outcomes exist on both sides, and the start decides between "
    "them. Those points lie where the search from this start changes its outcome, which is only "
    "near the true edge of its basin. Another start would move them."
)


class Boundary(Result):
    """Regions of a plane of parameters, and the curves between them.

    Attributes:
        parameters: The names of the two axes.
        what: The verdict.
        values: The grid's values, with shape (2, points).
        regions: The verdict at each point of the grid, in words.
        curves: Dicts of arrays by parameter name. Each runs to the edges of the box, closes on
            itself, or ends within a cell of where three regions meet.
        sides: For each curve, the two verdicts that it parts.
    """

    values: Array
    regions: Array
    curves: list[dict[str, Array]]
    sides: list[tuple[str, str]]
    _outlines: list[tuple[str, Array]]
    parameters: tuple[str, ...] = static()
    what: str = static()
    _between_basins: int = static()  # points of the curves

    _shown = shown("what", verdicts=lambda r: sorted(dict(r._outlines))) | shown("sides", "curves")
    _fields = (
        axes("values"),
        variable("region", ROWS, of="regions"),
        lines("outline_points", "outline", "axis", of=lambda r: [ring for _, ring in r._outlines]),
        variable("outline_region", "outline", of=listed("_outlines", 0)),
        lines("curve_points", "curve", "axis", of=lambda r: [np.c_[*v.values()] for v in r.curves]),
        variable(
            "curve_sides", "curve", "side", of=lambda r: np.array(r.sides, "O").reshape(-1, 2)
        ),
    )

    def _reason(self) -> str:
        return "There is no verdict anywhere in this box. Try ed.find_ess at one point, to see why."

    def _warnings(self) -> list[str]:
        return [_BASINS.format(self._between_basins)] * bool(self._between_basins)

    @property
    def _rows(self) -> tuple[str, ...]:
        return tuple(Given(name, VARIED) for name in self.parameters)

    def _attributes(self) -> dict[str, str]:
        return {"what": self.what}


@verb
def boundary(
    model: Model,
    box: Mapping[str, tuple[float, float]],
    what: What = "kind",
    *,
    points: int | None = None,
    params: Params | None = None,
    start: Params | None = None,
    on: Literal["equilibrium", "attractor"] = "equilibrium",
    throw: bool = True,
) -> Boundary:
    """Find where a verdict changes, in a plane of two parameters.

    The verdict is on the singular strategy, or on the ecology alone if no trait can evolve. The
    curves' points are accurate to 1e-6 of the box at equilibria, and 1e-3 on cycles. A region that
    holds no point of the grid may be missed.

    Args:
        box: The range of each of two parameters, or of entries such as `"lam[2]"`.
        what: `"kind"`, as where branching begins; `"ecologically_stable"`, which on attractors
            gives their kinds; or `"persistence"`, which says what is lost.
        points: On each axis of the grid: by default 25, or 5 on attractors.
        params: Parameters that differ from the model's.
        start: Where each first search starts.
        on: The resident state. A model with noise or seasons has only attractors.
        throw: Whether to raise `NoAnswer` if there is no verdict anywhere.
    """
    one_of("verdict", what, get_args(What))
    one_of("choice of on:", on, ["equilibrium", "attractor"])
    model = resolved(model, params, start)
    ranges = list(box.values()) if isinstance(box, Mapping) else []
    spans = np.array([np.ravel(v) for v in ranges if np.size(v) == 2], dtype=float)
    two = not under_trace() and spans.shape == (2, 2) and len(ranges) == 2
    if not (two and np.all(np.isfinite(spans) & (spans[:, :1] < spans[:, 1:]))):
        raise InputError(
            "boundary needs two parameters with finite, rising ranges, as in "
            "{'a': (0, 1), 'b': (1, 5)}, outside jit."
        )
    for name, span in zip(box, spans, strict=True):
        check_varied(model, name, span, starts_too=False)
    c = prepare(with_values(model, dict(zip(box, spans.mean(axis=1), strict=True))))
    if c.space.heritable.any() or what == "kind":
        needs_traits(c)
    if c.space.varies_in_steps or (what == "kind" and not c.space.heritable.any()):
        raise InputError("boundary follows traits that vary smoothly. For others, use ed.sweep.")
    regime = regime_for(c, on, or_attractor=True)
    size = whole_number("points", points, 3, _MAX_POINTS, default=regime.effort.plane_points)
    values = np.linspace(spans[:, 0], spans[:, 1], size, axis=1)
    judge = Judge(model, tuple(box), what, regime, Known.of(c), bool(c.space.heritable.any()))
    words, crossings, basins = survey(judge, values, regime.effort.located)
    joined, outlines = contours(words, values, crossings)
    curves = [dict(zip(box, points.T, strict=True)) for _, points in joined]
    code = np.asarray(int(Status.CONVERGED if (words != NO_ANSWER).any() else Status.STALLED))
    sides, names = [sides for sides, _ in joined], tuple(box)
    found = Boundary(
        only_lane(c), code, values, words, curves, sides, outlines, names, what, basins
    )
    return deliver(found, throw)
