"""What the checks find out about a model, carried over to other values of its parameters."""

from typing import NamedTuple

from .._model import Model
from .._varied_names import with_values
from ..community._build import build
from ..community._community import Community, Laws
from ..community._conserved_totals import laws_of, with_totals
from ._environment import with_environment
from ._trait_scales import with_measured_scales


class Known(NamedTuple):
    """What the checks have found out about a model, for its communities that are not checked."""

    laws: Laws | None = None
    by_differences: bool = False
    moving_jumps: frozenset[str] = frozenset()

    @classmethod
    def of(cls, c: Community) -> "Known":
        return cls(laws_of(c), c.equations.by_differences, c.moving_jumps)

    def differenced(self, c: Community) -> Community:
        return c.with_differences(self.by_differences, self.moving_jumps)

    def added_to(self, c: Community) -> Community:
        """Add all that an analysis of settled residents needs, but for the traits' scales."""
        return with_totals(with_environment(self.differenced(c)), self.laws)

    def measured(self, c: Community) -> Community:
        """Add all that an analysis of settled residents needs."""
        return self.added_to(with_measured_scales(self.differenced(c)))


def community_at(model: Model, name: str, value: float, like: Community) -> Community:
    """Build the community at one value of a parameter, with what was found out about another."""
    c = Known.of(like).added_to(build(with_values(model, {name: value})))
    return c.scaled_as(like.space.species)
