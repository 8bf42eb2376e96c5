"""Sweeps of individuals, distributions and moments. Each point is a run of its own."""

import abc
import contextlib
from typing import Any, ClassVar

import numpy as np

from .._engine.lanes import take_lanes
from .._errors import InputError, whole_number
from .._fields import Variables, variables_of
from ..model.community._at_points import Values, with_own_seeds
from ..model.community._community import Community
from ..variation._census import Census
from ..variation._distribution import run_distribution
from ..variation._individuals import DEFAULT_LEAP, run_individuals
from ..variation._moments import run_moments
from ..variation._settings import with_mutation
from ._chunks import Workers
from ._job import REQUIRED, Job, blank_like

_SAVES = 101


class _VariationJob(Job):
    defaults: ClassVar[Any] = {"steps": REQUIRED, "mutation_rate": 0, "mutation_size": None}
    variable: ClassVar[dict[str, Any]] = {"mutation_rate": np.min, "mutation_size": np.min}
    lanes = 1

    def __post_init__(self) -> None:
        self.steps = whole_number("steps", self.options["steps"])
        # A faulty option is an error, and not every point's status.
        self.blank = _blank(self._outcome(self.community, self.varied, 1))

    @abc.abstractmethod
    def one(self, c: Community, steps: int, options: dict[str, Any]) -> Census: ...

    def _outcome(self, c: Community, varied: dict[str, Any], steps: int) -> Variables:
        options = self.options | varied
        c = with_mutation(c, options["mutation_rate"], options["mutation_size"])
        run = self.one(c, steps, options)
        fields = {"status": ((), run.status)} | variables_of(run, "sweep")
        fields = {
            k: (dims, np.asarray(v, object if isinstance(v, str) else None))
            for k, (dims, v) in fields.items()
        }
        # A run that failed has no end. Replicates have NaN of their own.
        failed = not run._is_answer() and "replicate_status" not in fields
        return _blank(fields) | {"status": fields["status"]} if failed else fields

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = self.communities(values)
        c = with_own_seeds(c, self.model, values).batched(False)

        def at(point: int) -> Variables:
            varied = {name: values[name][point].item() for name in self.varied}
            with contextlib.suppress(InputError):  # as where these parameters make births negative
                if valid[point]:
                    return self._outcome(take_lanes(c, np.array([point])), varied, self.steps)
            return self.blank

        found = workers.each(at, range(len(valid)))
        dims = {name: own for name, (own, _) in found[0].items()}
        return {k: (own, np.stack([fields[k][1] for fields in found])) for k, own in dims.items()}


def _blank(fields: Variables) -> Variables:
    return {name: (dims, blank_like(values)) for name, (dims, values) in fields.items()}


class IndividualsJob(_VariationJob):
    defaults: ClassVar = dict.fromkeys(
        ["steps", "size", "mutation_rate", "mutation_size"], REQUIRED
    )
    defaults |= {"replicates": 1, "leap": DEFAULT_LEAP}
    variable: ClassVar = _VariationJob.variable | {"size": np.max}

    def one(self, c: Community, steps: int, options: dict[str, Any]) -> Census:
        size, replicates = options["size"], options["replicates"]
        return run_individuals(c, steps, size, replicates, _SAVES, options["leap"])


class DistributionJob(_VariationJob):
    defaults: ClassVar = _VariationJob.defaults | {"bounds": None, "grid_points": None}
    defaults |= {"inheritance": "clonal"}

    def one(self, c: Community, steps: int, options: dict[str, Any]) -> Census:
        grid = options["bounds"], options["grid_points"], options["inheritance"]
        return run_distribution(c, steps, *grid, _SAVES)


class MomentsJob(_VariationJob):
    def one(self, c: Community, steps: int, options: dict[str, Any]) -> Census:
        return run_moments(c, steps, _SAVES)
