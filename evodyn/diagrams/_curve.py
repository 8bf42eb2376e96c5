"""The result of `continuation`."""

from typing import Any, ClassVar

import numpy as np

from .._engine.lanes import only_lane
from .._fields import Field, listed, part, shown, variable
from .._io.names import VARIED, Given
from .._numerics.continuation import Branch
from .._result import Result, stacked_results
from .._status import Status
from ..model.community._community import Community
from ..strategy._strategy import Strategy

_WORDS = {k: listed("changes", k, object, str) for k in ("what", "before", "after")}
CHANGES = [variable("change_value", "change", of=listed("changes", "value", float))]
CHANGES += [variable(f"change_{k}", "change", of=words) for k, words in _WORDS.items()]
_ALONG = "traits", "densities", "kind", "uninvadable", "convergence_stable", "ecologically_stable"


class AlongAParameter(Result):
    """What the curves of strategies and of the ecology share."""

    parameter: str
    values: np.ndarray

    _rows = ("point",)
    _fields: ClassVar[tuple[Field, ...]] = (
        Field(lambda r: {Given(r.parameter, VARIED): (r._rows, r.values)}),
    )

    def _reason(self) -> str:
        return f"{super()._reason()} It ends at {self.parameter} = {self.values[-1]:.9g}."

    def _attributes(self) -> dict[str, str]:
        return {"parameter": self.parameter}


class Curve(AlongAParameter):
    """A singular strategy along a parameter.

    Attributes:
        parameter: Its name.
        values: Its value at each point, in order along the curve. They turn back at a fold.
        strategies: A batched `Strategy`, whose every field has the points as its first axis.
        changes: Dicts with `"value"`, `"what"` (`"fold"`, `"pitchfork"`, `"kind"`,
            `"uninvadable"`, `"ecologically_stable"`, `"attractor"`, or the `"species"` that are
            present), `"before"` and `"after"`.
    """

    strategies: Strategy
    changes: list[dict[str, Any]]

    _shown = shown("parameter", "changes", "values", **{k: f"strategies.{k}" for k in _ALONG})
    _fields = *AlongAParameter._fields, part("strategies", "point"), *CHANGES

    @classmethod
    def of(cls, c: Community, status: Status, parameter: str, branch: Branch) -> "Curve":
        values = np.array([point.value for point in branch.points])
        stacked = stacked_results([only_lane(point.found.strategy) for point in branch.points])
        code = np.asarray(int(status))
        return cls(only_lane(c), code, parameter, values, stacked, branch.changes)

    def _is_answer(self) -> bool:
        # A curve that ends where a morph dies out has been followed as far as it goes.
        return bool(self.converged or (self._code == Status.EXTINCT and len(self.values) > 1))

    def _warnings(self) -> list[str]:
        found = self.strategies
        unstable = np.sum(found.converged & found._long_run.closed & ~found.ecologically_stable)
        where = f"At {unstable} of the points"
        message = f"{where} the ecological equilibrium or cycle is unstable, but was assumed."
        return [message] * bool(unstable)
