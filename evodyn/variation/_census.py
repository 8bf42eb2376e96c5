"""What individuals, distributions and moments all report: totals, means and variances."""

from typing import Any

import jax.numpy as jnp

from .._io.json import strict_json
from .._result import Result, Variables, state_variables
from .._status import RAN_TO_THE_END
from .._types import Array, BySpecies, ByTrait
from ..model.community._layout import Layout
from ._vital_rates import Population


def pooled(layout: Layout) -> Layout:
    """One morph and one stage for each species."""
    return Layout.of([block._replace(morphs=1, stages=()) for block in layout])


def mean_and_variance(population: Population) -> tuple[Array, Array]:
    """NaN if it is empty."""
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

    @property
    def densities(self) -> BySpecies:
        """By species, the total of all phenotypes and stages at each time."""
        return {block.name: self._totals[..., k] for k, block in enumerate(self._layout)}

    @property
    def means(self) -> ByTrait:
        """By species and trait, at each time. NaN once the species has died out."""
        return self._by_trait(self._means)

    @property
    def variances(self) -> ByTrait:
        """Likewise."""
        return self._by_trait(self._variances)

    @property
    def final_densities(self) -> BySpecies:
        """At the end of the run."""
        return {name: values[..., -1] for name, values in self.densities.items()}

    @property
    def final_means(self) -> ByTrait:
        """At the end of the run."""
        return self._by_trait(self._means[..., -1, :])

    @property
    def final_variances(self) -> ByTrait:
        """At the end of the run."""
        return self._by_trait(self._variances[..., -1, :])

    def _by_trait(self, values: Array) -> ByTrait:
        return {b.name: b.named(values[..., b.trait_span]) for b in pooled(self._layout)}

    def _is_answer(self) -> bool:
        return bool(RAN_TO_THE_END.has(self._code))

    def _attributes(self) -> dict[str, str]:
        c = self._community
        assert c.mutation is not None
        steps = {name: c.layout[name].named(step) for name, step in c.mutation.step.items()}
        return {
            "time_unit": "time" if c.continuous else "generation",
            "mutation_rate": strict_json(c.mutation.rate),
            "mutation_size": strict_json(steps),
        }

    def _rows(self) -> tuple[str, ...]:
        return ("time",)

    def _counted(self, dims: tuple[str, ...], suffix: str, when: Any) -> Variables:
        layout = pooled(self._layout)
        totals, means, variances = (
            v[..., when, :] for v in (self._totals, self._means, self._variances)
        )
        return state_variables(layout, dims, suffix, n=totals, x=means) | state_variables(
            layout, dims, f"_variance{suffix}", x=variances
        )

    def _variables(self) -> Variables:
        return {"time": (("time",), self.times)} | self._counted(self._rows(), "", slice(None))

    def _outcome(self) -> Variables:
        """What a sweep keeps of a run."""
        rows, late = self._rows()[:-1], self.times >= self.times[-1] / 2
        variables = self._counted(rows, "_final", -1)
        for name in ("mean", "min", "max"):
            n, x = (getattr(v[..., late, :], name)(axis=-2) for v in (self._totals, self._means))
            variables |= state_variables(pooled(self._layout), rows, f"_{name}", n=n, x=x)
        return variables

    def _summary(self) -> dict[str, Any]:
        names = ("final_densities", "final_means", "final_variances")
        return {"time": self.times[-1]} | {name: getattr(self, name) for name in names}
