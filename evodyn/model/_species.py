"""A species, as the user states it."""

import dataclasses
from collections.abc import Mapping, Sequence

from .._errors import InputError
from .._types import Setting
from .traits._kinds import Trait


@dataclasses.dataclass(frozen=True, eq=False)
class Species:
    """A population, and the traits that can evolve in it.

    Args:
        density: The starting density, or a function of `p`. A vector gives the species stages
            or sites.
        traits: Trait spaces by name.
        covariance: A genetic covariance matrix over all its traits in order, with vectors spelt
            out. It replaces their variances.
        stages: Names for the stages or sites, which results and figures then use.
    """

    density: Setting = 1.0
    traits: Mapping[str, Trait] = dataclasses.field(default_factory=dict)
    covariance: Setting | None = None
    stages: Sequence[str] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.traits, Mapping):
            raise InputError("traits must be a dict, such as traits={'size': ed.Real(0.3)}.")
        for name, trait in self.traits.items():
            if not isinstance(trait, Trait):
                kinds = "an ed.Real, ed.Interval, ed.Simplex or ed.Integer"
                raise InputError(f"The trait {name!r} must be {kinds}, not {trait!r}.")
            _check_names(f"The entries of {name}", trait.entries)
        _check_names("stages", self.stages)


def _check_names(what: str, names: Sequence[str]) -> None:
    listed = isinstance(names, Sequence) and not isinstance(names, str)
    plain = listed and all(isinstance(k, str) and k and not set(k) & set("[],=") for k in names)
    if not plain or len(set(names)) < len(names):
        wanted = "a list of different names without [] , or ="
        raise InputError(f"{what} must be {wanted}, not {names!r}.")
