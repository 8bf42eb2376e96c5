"""The result of `continuation`."""

from typing import Any

import numpy as np

from .._engine.lanes import only_lane
from .._io.names import VARIED, Given
from .._result import Result, Variables, stacked_results
from .._status import Status
from ..model.community._community import Community
from ..strategy._strategy import Strategy


class AlongAParameter(Result):
    """What the curves of strategies and of the ecology share."""

    parameter: str
    values: np.ndarray

    def _reason(self) -> str:
        return f"{super()._reason()} It ends at {self.parameter} = {self.values[-1]:.9g}."

    def _attributes(self) -> dict[str, str]:
        return {"parameter": self.parameter}

    def _rows(self) -> tuple[str, ...]:
        return ("point",)


class Curve(AlongAParameter):
    """A singular strategy along a parameter.

    Attributes:
        parameter: Its name.
        values: Its value at each point, in order along the curve. They turn back at a fold.
        strategies: A batched `Strategy`, whose every field has the points as its first axis.
        changes: Dicts with `"value"`, `"what"` (`"fold"`, `"kind"`, `"uninvadable"`,
            `"ecologically_stable"` or `"attractor"`), `"before"` and `"after"`.
    """

    strategies: Strategy
    changes: list[dict[str, Any]]

    @classmethod
    def of(
        cls,
        c: Community,
        code: int,
        parameter: str,
        points: list[tuple[float, Strategy]],
        changes: list[dict[str, Any]],
    ) -> "Curve":
        values, found = zip(*points, strict=True)
        stacked = stacked_results(only_lane(found))
        status: Any = np.asarray(int(code))
        return cls(only_lane(c), status, parameter, np.array(values), stacked, changes)

    def _is_answer(self) -> bool:
        # A curve that ends where a morph dies out has been followed as far as it goes.
        return bool(self.converged or (self._code == Status.EXTINCT and len(self.values) > 1))

    def _warnings(self) -> list[str]:
        found = self.strategies
        closed = (found.attractor == "equilibrium") | (found.attractor == "cycle")
        unstable = np.sum(found.converged & closed & ~found.ecologically_stable)
        message = (
            f"At {unstable} of the points the ecological equilibrium or cycle is unstable, but was "
            "assumed."
        )
        return [message] * bool(unstable)

    def _variables(self) -> Variables:
        variables: Variables = {Given(self.parameter, VARIED): (("point",), self.values)}
        variables |= {
            k: (("point", *dims), v) for k, (dims, v) in self.strategies._variables().items()
        }
        return variables | change_variables(self.changes)

    def _summary(self) -> dict[str, Any]:
        found = self.strategies
        fields = (
            "traits",
            "densities",
            "kind",
            "uninvadable",
            "convergence_stable",
            "ecologically_stable",
        )
        along = {name: getattr(found, name) for name in fields}
        return {"parameter": self.parameter, "changes": self.changes, "values": self.values} | along


def change_variables(changes: list[dict[str, Any]]) -> Variables:
    variables: Variables = {
        "change_value": (("change",), np.array([c["value"] for c in changes], float))
    }
    for key in ("what", "before", "after"):
        variables[f"change_{key}"] = (
            ("change",),
            np.array([str(c[key]) for c in changes], dtype=object),
        )
    return variables
