"""What individuals, distributions and moments all report: totals, means and variances."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp

from .._fields import ROWS, Field, Variables, shown, state, state_variables, variable
from .._io.json import strict_json
from .._result import Result
from .._status import RAN_TO_THE_END
from .._types import Array, BySpecies, ByTrait
from ..ecology._orbit import Spread
from ..model.community._layout import Layout
from ._vital_rates import Population


def pooled(layout: Layout) -> Layout:
    """Give one morph and one stage for each species."""
    return Layout.of([block._replace(morphs=1, stages=()) for block in layout])


def mean_and_variance(population: Population) -> tuple[Array, Array]:
    """Give the mean and variance of a population's traits, which are NaN if it is empty."""
    weight = population.densities.sum(axis=1, keepdims=True)
    share, origin = weight / weight.sum(), population.traits[jnp.argmax(weight)]
    mean = origin + jnp.sum(share * (population.traits - origin), axis=0)  # exact if all are alike
    return mean, jnp.sum(share * (population.traits - mean) ** 2, axis=0)


class Census(Result):
    """The base of results that follow the variation within species.

    The status is `"completed"`, or `"extinct"` if a species with traits died out.

    Attributes:
        times: The saved times. Each state is counted after reproduction.
    """

    times: Array
    _totals: Array
    _means: Array
    _variances: Array

    _rows: ClassVar[Any] = ("time",)
    _answers = RAN_TO_THE_END
    _shown = shown(time=lambda r: r.times[-1])
    _shown |= shown("final_densities", "final_means", "final_variances")
    _fields: ClassVar[tuple[Field, ...]] = (
        variable("time", "time", of="times", only="file"),
        state("", ROWS, n="_totals", x="_means", layout="_pooled", only="file"),
        state("_variance", ROWS, x="_variances", layout="_pooled", only="file"),
        Field(lambda r: r._over_time(), only="sweep"),
    )

    @property
    def densities(self) -> BySpecies:
        """The total of all phenotypes and stages, by species, at each time."""
        return {block.name: self._totals[..., k] for k, block in enumerate(self._layout)}

    @property
    def means(self) -> ByTrait:
        """The mean of each trait at each time. NaN once its species has died out."""
        return self._by_trait(self._means)

    @property
    def variances(self) -> ByTrait:
        """The variance of each trait at each time. NaN once its species has died out."""
        return self._by_trait(self._variances)

    @property
    def final_densities(self) -> BySpecies:
        """The densities at the end of the run."""
        return {name: values[..., -1] for name, values in self.densities.items()}

    @property
    def final_means(self) -> ByTrait:
        """The means at the end of the run."""
        return self._by_trait(self._means[..., -1, :])

    @property
    def final_variances(self) -> ByTrait:
        """The variances at the end of the run."""
        return self._by_trait(self._variances[..., -1, :])

    def _by_trait(self, values: Array) -> ByTrait:
        return {b.name: b.named(values[..., b.trait_span]) for b in pooled(self._layout)}

    def _attributes(self) -> dict[str, str]:
        c = self._community
        assert c.mutation is not None
        steps = {name: c.layout[name].named(step) for name, step in c.mutation.step.items()}
        mutation = {"mutation_rate": strict_json(c.mutation.rate)}
        mutation["mutation_size"] = strict_json(steps)
        return {"time_unit": "time" if c.continuous else "generation"} | mutation

    @property
    def _pooled(self) -> Layout:
        return pooled(self._layout)

    def _over_time(self) -> Variables:
        """Give the end of the run, and the mean and extremes of its second half."""
        named = functools.partial(state_variables, self._pooled, self._rows[:-1])
        late = self.times >= self.times[-1] / 2
        found = named("_final", self._totals[..., -1, :], self._means[..., -1, :])
        found |= named("_variance_final", x=self._variances[..., -1, :])
        for name in Spread._fields:
            n, x = (getattr(v[..., late, :], name)(axis=-2) for v in (self._totals, self._means))
            found |= named(f"_{name}", n, x)
        return found
