"""What the checks find out about a model, carried over to other values of its parameters."""

from typing import NamedTuple

from .._model import Model
from .._varied_names import with_values
from ..community._build import build
from ..community._community import Community, Laws
from ..community._conserved_totals import laws_of, with_totals
from ..community._differences import Doubts
from ._environment import with_environment
from ._trait_scales import with_measured_scales, with_scales_of_jumps


class Known(NamedTuple):
    """What the checks have found out about a model, for its communities that are not checked."""

    laws: Laws | None = None
    doubts: Doubts = Doubts()

    @classmethod
    def of(cls, c: Community) -> "Known":
        return cls(laws_of(c), c.doubts)

    def differenced(self, c: Community) -> Community:
        return c.with_differences(self.doubts)

    def added_to(self, c: Community) -> Community:
        """Add all that an analysis of settled residents needs, but for the traits' scales."""
        return with_totals(with_environment(self.differenced(c)), self.laws)

    def measured(self, c: Community) -> Community:
        """Add all that an analysis of settled residents needs."""
        return self.added_to(with_scales_of_jumps(with_measured_scales(self.differenced(c))))


def community_at(model: Model, name: str, value: float, like: Community) -> Community:
    """Build the community at one value of a parameter, with what was found out about another."""
    c = Known.of(like).added_to(build(with_values(model, {name: value})))
    return c.scaled_as(like.space.species)
