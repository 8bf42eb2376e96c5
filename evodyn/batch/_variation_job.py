"""Sweeps of individuals, distributions and moments. Each point is a run of its own."""

import dataclasses
from typing import Any

import numpy as np

from .._engine.lanes import take_lanes
from .._errors import InputError
from .._result import Variables
from .._status import Status
from ..model._model import Model
from ..model.community._at_points import Values, communities, with_own_seeds
from ..model.community._community import Community
from ..variation._census import Census
from ..variation._distribution import run_distribution
from ..variation._individuals import DEFAULT_LEAP, run_individuals
from ..variation._moments import run_moments
from ..variation._settings import mutation_of
from ._chunks import Workers

# The options of each job, with their defaults. Those without one must be given or varied.
_MUTATION: dict[str, Any] = {"mutation_rate": 0, "mutation_size": None}
OPTIONS: dict[str, dict[str, Any]] = {
    "individuals": {
        "size": ...,
        "mutation_rate": ...,
        "mutation_size": ...,
        "replicates": 1,
        "leap": DEFAULT_LEAP,
    },
    "distribution": _MUTATION | {"bounds": None, "grid_points": None, "inheritance": "clonal"},
    "moments": _MUTATION,
}
VARIABLE = ("size", "mutation_rate", "mutation_size")  # from point to point
_SAVES = 101


def options_for(job: str, given: dict[str, Any], varied: list[str]) -> dict[str, Any]:
    known, stated = OPTIONS.get(job, {}), {k: v for k, v in given.items() if v is not None}
    for name in stated.keys() - known.keys():
        jobs = " and ".join(job for job, options in OPTIONS.items() if name in options)
        raise InputError(f"{name} belongs to the jobs {jobs}, not to {job}.")
    options = {k: v for k, v in (known | stated).items() if k not in varied}
    if missing := [name for name, value in options.items() if value is ...]:
        raise InputError(f"The job {job} needs {', '.join(missing)}.")
    return options


@dataclasses.dataclass
class VariationJob:
    model: Model
    community: Community  # at one point
    name: str
    steps: int
    options: dict[str, Any]
    first: dict[str, Any]  # a value of each option that is varied

    lanes, tile = 1, 8

    def one(self, c: Community, varied: dict[str, Any], steps: int) -> Census:
        o = self.options | varied
        c = dataclasses.replace(c, mutation=mutation_of(c, o["mutation_rate"], o["mutation_size"]))
        if self.name == "individuals":
            return run_individuals(c, steps, o["size"], o["replicates"], _SAVES, o["leap"])
        if self.name == "distribution":
            return run_distribution(
                c, steps, o["bounds"], o["grid_points"], o["inheritance"], _SAVES
            )
        return run_moments(c, steps, _SAVES)

    def run(self, values: Values, workers: Workers) -> Variables:
        c, valid = communities(self.model, values)
        c = with_own_seeds(c, self.model, values).batched(False)

        def at(point: int) -> Variables | None:
            varied = {name: values[name][point].item() for name in self.first}
            try:
                return (
                    _outcome(self.one(take_lanes(c, np.array([point])), varied, self.steps))
                    if valid[point]
                    else None
                )
            except InputError:  # as where these parameters make births negative
                return None

        found = workers.each(at, range(len(valid)))
        if None in found:
            blank = _blank(_outcome(self.one(self.community, self.first, 1)))
            found = [fields or blank for fields in found]
        return {
            name: (dims, np.stack([fields[name][1] for fields in found]))
            for name, (dims, _) in found[0].items()
        }


def _outcome(run: Census) -> Variables:
    fields = {"status": ((), run.status)} | run._outcome()
    fields = {
        k: (dims, np.asarray(v, dtype=object if isinstance(v, str) else None))
        for k, (dims, v) in fields.items()
    }
    # A run that failed has no end. Replicates have NaN of their own.
    failed = not run._is_answer() and "replicate_status" not in fields
    return _blank(fields) | {"status": fields["status"]} if failed else fields


def _blank(fields: Variables) -> Variables:
    fill = {"f": np.nan, "b": False, "O": Status.INVALID_START.word}
    return {k: (dims, np.full_like(v, fill[v.dtype.kind])) for k, (dims, v) in fields.items()}
