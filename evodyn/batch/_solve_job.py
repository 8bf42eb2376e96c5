"""Sweeps that solve for something at each point: an ESS, an evolutionary path, an attractor."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import kernel
from .._result import Result, Variables
from .._status import AttractorKind, Status
from .._types import On
from ..ecology._attractor import attractor_from_start
from ..evolution._canonical import DEFAULT_STEPS, follow_canonical, integrate_canonical
from ..evolution._ess import singular_strategy
from ..evolution._search import BOLD
from ..evolution._solve import solve_at_equilibrium
from ..model._community import Community
from ..model._model import Model
from ._chunks import Values, Workers, chunk_kernel, community_at, on_cpu


@chunk_kernel
def solve_chunk(
    task: tuple[str, Any], model: Model, budget: Array, values: Values
) -> tuple[Any, Array]:
    job, option = task

    def one(values: Values) -> tuple[Any, Array]:
        c, valid = community_at(model, values)
        result: Any
        if job == "attractor":
            result = attractor_from_start(c, budget)
        elif job == "canonical":
            path = integrate_canonical(c, "equilibrium", option, jnp.array(jnp.inf))
            result = dataclasses.replace(path, times=path.times[:0], _readings=path._readings[:0])
        else:
            listed = {block.name: None for block in c.layout.with_traits} if option else None
            result = solve_at_equilibrium(c, BOLD, listed, derivatives=False)
        return result, valid

    # Points need very different numbers of steps, and under vmap all would wait for the slowest.
    return jax.lax.map(one, values) if on_cpu() else jax.vmap(one)(values)


_community_at = kernel(community_at)


def _fields(result: Result) -> Variables:
    fields = getattr(result, "_outcome", result._variables)()
    return {"status": ((), result.status)} | fields


@dataclasses.dataclass
class SolveJob:
    model: Model
    community: Community  # at one point, for its shapes
    name: str
    on: On
    steps: int | None
    classify: bool
    tolerance: float

    @property
    def _one_by_one(self) -> bool:
        """Searches on attractors and over integers are steered from Python."""
        integers = self.name == "ess" and self.community.layout.is_kind("integer").any()
        return self.name != "attractor" and (self.on == "attractor" or bool(integers))

    @property
    def lanes(self) -> int:
        if self._one_by_one:
            return 1
        return (
            (256 if self.name == "ess" else 16) if on_cpu() else 4096 if self.name == "ess" else 512
        )

    @property
    def block(self) -> int:
        return 8 * self.lanes

    def run(self, values: Values, workers: Workers) -> Variables:
        count = len(next(iter(values.values())))
        variables: Variables = {}
        pending, valid = np.ones(count, dtype=bool), np.ones(count, dtype=bool)
        if not self._one_by_one:
            option = {"ess": self.classify, "canonical": self.steps or DEFAULT_STEPS[True]}.get(
                self.name
            )
            fixed = ((self.name, option), self.model, np.asarray(self.steps or 0))
            result, valid = workers.chunked(solve_chunk, fixed, values, self.lanes)
            variables = {name: (dims, np.array(v)) for name, (dims, v) in _fields(result).items()}
            settled = variables["ecologically_stable"][1] & (
                variables["status"][1] != "no_equilibrium"
            )
            pending = valid & ~settled & (self.on == "auto" and self.name != "attractor")
        points = np.flatnonzero(pending)
        solved = workers.each(functools.partial(self._one, values), points, self.name)
        for point, (fields, ok) in zip(points, solved, strict=True):
            valid[point] = ok
            variables = variables or {
                name: (
                    dims,
                    np.empty(
                        (count, *np.shape(v)), dtype=object if isinstance(v, str) else v.dtype
                    ),
                )
                for name, (dims, v) in fields.items()
            }
            for name, (_, column) in variables.items():
                column[point] = fields[name][1]
        for name, (_, column) in variables.items():
            word = {"status": Status.INVALID_START.word, "attractor": AttractorKind.NONE.word}
            column[~valid] = {"f": np.nan, "b": False, "O": word.get(name, "unknown")}[
                column.dtype.kind
            ]
        return variables

    def _one(self, values: Values, point: int) -> tuple[Variables, bool]:
        c, valid = _community_at(
            self.model, {name: np.asarray(v[point]) for name, v in values.items()}
        )
        c = c if valid else self.community
        if self.name == "canonical":
            return _fields(follow_canonical(c, self.on, self.steps, None)), bool(valid)
        return _fields(singular_strategy(c, self.on, self.tolerance)), bool(valid)
