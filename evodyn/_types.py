"""Names for the shapes that recur.

Inside the library a community's state is two flat vectors. Algorithms add a last axis of *lanes*,
one for each point of a batch, which these shapes leave out.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

T = TypeVar("T")
Function: TypeAlias = Callable[..., Any]
Array: TypeAlias = Any  # of NumPy, or of JAX under a trace
Scalar: TypeAlias = Array
Densities: TypeAlias = Array  # by species, then morph, then stage
Traits: TypeAlias = Array  # by species, then morph, then trait
Phenotype: TypeAlias = Array  # the traits of one individual
Phenotypes: TypeAlias = Array  # of one species: (traits, individuals)

Params: TypeAlias = Mapping[str, Any]
Starts: TypeAlias = int | Sequence[Params]  # how many to scatter, or the starts themselves
BySpecies: TypeAlias = dict[str, Array]
ByTrait: TypeAlias = dict[str, dict[str, Array]]
Setting: TypeAlias = Any  # a value, or a function of the parameters
On: TypeAlias = Literal["auto", "equilibrium", "attractor"]
What: TypeAlias = Literal["kind", "ecologically_stable", "persistence"]  # that a boundary parts
