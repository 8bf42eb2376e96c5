"""What a model needs to be differentiated by differences of its values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._engine.lanes import choose, xp
from ..._engine.records import Record, static
from ..._numerics.differences import Reach, Stencil, stencil
from ..._types import Array, Densities, Phenotype, Scalar, Traits
from ..traits._species_space import Space
from ._layout import Layout

_REACH = 2e-3  # in scales: a quartic's error and the rounding error are then both near 1e-12
_SAFETY = 30
_BESIDE_A_BOUND = 1e-4  # of the scale: the least that nearness to a bound cuts the unit to
_FAINT = 1e-4  # of its typical density: the least unit of a density
# In scales. A flow's cycle is resolved to the solver's tolerance. Anywhere else fitness is a
# staircase, with a step for each sampled moment, and the differences must span many of them.
_NARROW, _WIDE = 3e-4, 0.1


_POINTS = {True: 8, False: 24}  # by whether time is continuous


_CERTAIN_DEATH = 1e3  # stands in for an infinite loss of fitness


class Doubts(NamedTuple):
    """What is wrong with autodiff on a model."""

    everywhere: bool = False  # whether it is of no use at all
    # The species whose fitness jumps at traits that move along an orbit. Only its mean has a slope.
    moving_jumps: frozenset[str] = frozenset()
    jump_range: float = 1.0  # over which those jumps move, as a share of the scale, if far less
    roughness: float = 0.0  # the values' own error, as a share of their size, if above rounding

    @property
    def value_error(self) -> float:
        """An error that no sum of a few rough values exceeds."""
        return _SAFETY * self.roughness

    @property
    def slope_error(self) -> float:
        """Likewise for a slope, over one scale."""
        return _SAFETY * self.roughness**0.8


class Differences(Record):
    spaces: dict[str, Space]
    typical: dict[str, Array]  # density, by species and stage
    stretch: Scalar  # of every reach; another value shows the error
    doubts: Doubts = static()

    @property
    def share(self) -> Scalar:
        """The reach as a share of each input's size. Rough values need a longer one."""
        return self.stretch * max(_REACH, self.doubts.roughness**0.2)

    def of_traits(self, species: str, y: Array, share: Scalar) -> Reach:
        """Give the reach for phenotypes that are columns."""
        space = self.spaces[species]
        size = xp.maximum(xp.abs(y - space.origin), space.least_scale)
        return Reach(share * size, space.low, space.high)

    def across_jumps(self, species: str, y: Array, resolved: Array, continuous: bool) -> Stencil:
        """Give the points for a fitness with moving jumps, which the solver may have `resolved`."""
        reach = self.of_traits(species, y, self.stretch * xp.where(resolved, _NARROW, _WIDE))
        # A resident's own jump bends its orbit, and so the fitness of mutants on one side of it.
        plain, bent = (stencil(y, reach, _POINTS[continuous], bent) for bent in (False, True))
        return choose(xp.asarray(resolved), bent, plain)

    def of_state(self, layout: Layout, n: Densities, x: Traits) -> tuple[Reach, Reach]:
        """Give the reaches for the densities and the traits, inside a kernel."""
        typical = jnp.concatenate([jnp.tile(self.typical[b.name], b.morphs) for b in layout])
        densities = Reach(self.share * jnp.maximum(n, _FAINT * typical), 0.0, np.inf)
        parts = [self.of_phenotype(b.name, y) for b in layout.with_traits for y in b.phenotypes(x)]
        columns = zip(Reach(x[:0], x[:0], x[:0]), *parts, strict=True)
        return densities, Reach(*map(jnp.concatenate, columns))

    def of_phenotype(self, species: str, y: Phenotype) -> Reach:
        """Give the reach for one phenotype. It shrinks beside a bound, where slopes may blow up."""
        distance, low, high = (v[:, 0] for v in self.of_traits(species, y[:, None], self.share))
        clearance = self.share * jnp.minimum(y - low, high - y)
        return Reach(jnp.clip(clearance, _BESIDE_A_BOUND * distance, distance), low, high)

    def of_parameter(self, value: Array) -> Reach:
        """Give the reach for a parameter, which may be a rate or a share for all that is known."""
        distance = self.share * jnp.where(value == 0, _FAINT, jnp.abs(value))
        low, high = jnp.where(value >= 0, 0.0, -np.inf), jnp.where(value <= 1, 1.0, np.inf)
        return Reach(distance, low, high)


def gains_over(fitness: Array, own: Array) -> Array:
    """Subtract a fitness from those around it, such that weights can be applied."""
    return xp.nan_to_num(fitness - own, neginf=-_CERTAIN_DEATH)
