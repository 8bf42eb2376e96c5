"""What a sweep needs of a verb."""

import abc
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import numpy as np

from .._errors import InputError
from .._fields import Variables
from .._io.json import plain
from .._status import Status
from .._types import Array
from .._verbs import VERBS, jobs
from ..model._model import Model
from ..model.checks._known import Known
from ..model.community._at_points import Values, communities
from ..model.community._community import Community
from ._chunks import Workers

REQUIRED: Any = ...  # in place of a default


@dataclasses.dataclass
class Job(abc.ABC):
    """A verb at many points."""

    model: Model
    community: Community  # at one point, for its shapes
    options: dict[str, Any]  # which are stored, and must match for a store to be resumed
    varied: dict[str, Any]  # the easiest value of each option that differs from point to point
    points: int  # in the whole sweep
    nudge: float = 0.0  # of the starting densities, to find the points that magnify rounding error

    defaults: ClassVar[dict[str, Any]]  # of every option that it takes
    variable: ClassVar[dict[str, Callable[..., Any]]] = {}  # options, and which value is easiest
    dense: ClassVar[bool] = False  # as in `prepare`

    @abc.abstractmethod
    def __post_init__(self) -> None:
        """Check the options, and put them in the form in which they are stored."""

    @property
    @abc.abstractmethod
    def lanes(self) -> int:
        """The number of points that are computed together."""

    @property
    def tile(self) -> int:
        """The number of points that are stored together."""
        return 8 * self.lanes

    @abc.abstractmethod
    def run(self, values: Values, workers: Workers) -> Variables:
        """Compute some points. Each variable has a row for each."""

    @staticmethod
    def more_numbers(traits: int) -> int:
        """Estimate how many numbers a point has, besides those of its readings."""
        return 0

    def assumed(self, tile: Variables) -> int:
        """Count the points whose answer assumes an unstable equilibrium."""
        return 0

    def settings(self) -> dict[str, Any]:
        return plain(self.options)

    def communities(self, values: Values) -> tuple[Community, Array]:
        """Build a community for each point, and say which starts are valid."""
        c, valid = communities(self.model, values)
        if self.community.equations.differences:
            c = Known.of(self.community).differenced(c.scaled_as(self.community.space.species))
        return c.starting_from(c.n0 * (1 + self.nudge), c.x0), valid


def options_for(job: str, given: dict[str, Any], varied: Collection[str]) -> dict[str, Any]:
    """Fill in a job's defaults, and refuse what belongs to another job."""
    known = VERBS[job].load("job").defaults
    stated = {name: value for name, value in given.items() if value is not None}
    for name in stated.keys() - known.keys() - {"on", "classify", "tolerance"}:  # always stated
        others = " and ".join(k for k in jobs() if name in VERBS[k].load("job").defaults)
        raise InputError(f"{name} belongs to the jobs {others}, not to {job}.")
    options = {k: stated.get(k, default) for k, default in known.items() if k not in varied}
    if missing := [name for name, value in options.items() if value is REQUIRED]:
        raise InputError(f"The job {job} needs {', '.join(missing)}.")
    return options


def blank_like(values: np.ndarray, word: str = Status.INVALID_START.word) -> np.ndarray:
    """Give what a point without an answer has in place of these values."""
    return np.full_like(values, {"f": np.nan, "b": False, "O": word}[values.dtype.kind])
