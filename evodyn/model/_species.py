"""Species, and the spaces that their traits live in."""

import dataclasses
import math
from collections.abc import Mapping

from .._errors import InputError
from .._types import Setting


class Trait:
    start: Setting
    low: Setting
    high: Setting
    variance: Setting


@dataclasses.dataclass(frozen=True, eq=False)
class Real(Trait):
    """A trait that can take any value.

    Args:
        start: A number or a vector. Like every argument of a trait, it may be a function of `p`.
        variance: The additive genetic (or mutational) variance. Zero holds the trait fixed.
    """

    start: Setting
    variance: Setting = 0.01
    low = -math.inf
    high = math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Interval(Trait):
    """A trait from `low` to `high`, ends included. Either end may be infinite."""

    start: Setting
    low: Setting
    high: Setting
    variance: Setting = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(Trait):
    """Shares that sum to one, such as the time spent in each patch. They have one variance."""

    start: Setting
    variance: Setting = 0.01
    low = 0.0
    high = math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Integer(Trait):
    """A whole number from `low` to `high`. The model receives it as an integer array.

    It evolves by steps of one, in `find_ess` and `substitutions`. Any positive variance frees it.
    """

    start: Setting
    low: Setting
    high: Setting
    variance: Setting = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Species:
    """A population, and the traits that can evolve in it.

    Args:
        density: The starting density, or a function of `p`. A vector gives the species stages
            or sites.
        traits: Trait spaces by name.
        covariance: A genetic covariance matrix over all its traits in order, with vectors spelt
            out. It replaces their variances.
    """

    density: Setting = 1.0
    traits: Mapping[str, Trait] = dataclasses.field(default_factory=dict)
    covariance: Setting | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.traits, Mapping):
            raise InputError("traits must be a dict, such as traits={'size': ed.Real(0.3)}.")
        for name, trait in self.traits.items():
            if not isinstance(trait, Trait):
                raise InputError(
                    f"The trait {name!r} must be an ed.Real, ed.Interval, ed.Simplex or "
                    f"ed.Integer, not {trait!r}."
                )
