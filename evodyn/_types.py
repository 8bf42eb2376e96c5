"""Names for the shapes that recur. Inside the library a community's state is two flat vectors."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""]
Densities: TypeAlias = Float[Array, "densities"]  # by species, then morph, then stage
Traits: TypeAlias = Float[Array, "traits"]  # by species, then morph, then trait
Phenotype: TypeAlias = Float[Array, "own"]  # the traits of one individual

Params: TypeAlias = Mapping[str, Any]
BySpecies: TypeAlias = dict[str, Array]
ByTrait: TypeAlias = dict[str, dict[str, Array]]
Setting: TypeAlias = Any | Callable[[Params], Any]  # a value, or a function of the parameters
On: TypeAlias = Literal["auto", "equilibrium", "attractor"]
