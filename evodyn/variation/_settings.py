"""Mutation as the user states it, and the checks that all three levels share."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.kernels import kernel
from .._errors import InputError, one_of
from .._types import Array, Densities, Traits
from ..model._model import dotted
from ..model.community._community import Community, Mutation
from ..model.community._equations import Equations
from ._vital_rates import FAULTS, Assemblage, Population, fault_in

Rates = float | Mapping[str, float]
_NO_BIRTHS = (
    "In continuous time, a growth rate does not say how many are born. Give the model "
    "births=lambda focal, n, x, p: {...}, with the birth rate of each species that has traits."
)


def _by_name(what: str, given: Any, names: list[str], most: float) -> dict[str, float]:
    values = dotted(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name, value in values.items():
        one_of(f"name in {what}:", name, names)
        is_array = np.ndim(value) == 0 and hasattr(value, "dtype")
        number = isinstance(value, numbers.Real) or is_array
        if not (number and 0 <= value <= most and math.isfinite(value)):
            wanted = "a probability" if most == 1 else "a number that is not negative"
            raise InputError(f"{what} must be {wanted}, or a dict of them by name, not {value!r}.")
    return dict.fromkeys(names, 0.0) | {name: float(value) for name, value in values.items()}


def with_mutation(c: Community, rate: Rates, size: Rates | None) -> Community:
    """Add mutation to one lane. By default a step has the trait's variance, or none if fixed."""
    blocks = c.layout.with_traits
    if not blocks:
        raise InputError(
            f"No species of {c.definition.name!r} has a trait. Give one a trait; a "
            "variance of zero holds it fixed."
        )
    rates = _by_name("mutation_rate", rate, [block.name for block in blocks], 1)
    names = c.definition.trait_names
    sizes = None if size is None else _by_name("mutation_size", size, names, np.inf)
    steps = {}
    for block in blocks:
        variance = c.space.species[block.name].variance[:, 0]
        stated = np.sqrt(variance)
        if sizes is not None:
            lengths = {f"{block.name}.{s.name}": math.prod(s.shape) for s in block.slots}
            each = [np.full(length, sizes[name]) for name, length in lengths.items()]
            stated = np.concatenate(each)[:, None]
        steps[block.name] = np.where(variance > 0, stated, 0.0)
    mutation = Mutation({name: np.array([value]) for name, value in rates.items()}, steps)
    return c._replace(mutation=mutation)


def populations_of(equations: Equations, n: Densities, x: Traits) -> dict[str, Population]:
    """Give the populations at one point, with a phenotype for each morph."""
    by_morph = {b: b.densities(n).reshape(b.morphs, -1) for b in equations.layout}
    return {b.name: Population(v, b.phenotypes(x)) for b, v in by_morph.items()}


class Turnover(NamedTuple):
    fault: Array
    survival: Array  # the mean at the start


@kernel
def _turnover(equations: Equations, n: Densities, x: Traits) -> dict[str, Turnover]:
    assemblage, found = Assemblage(equations, populations_of(equations, n, x)), {}
    for block in equations.layout.with_traits:
        vital, own = assemblage.vital(block.name), assemblage.populations[block.name].densities
        survival = (vital.parts[0].sum(axis=1) * own).sum() / own.sum()
        fault = fault_in(vital, own > 0, equations.definition.continuous)
        found[block.name] = Turnover(fault, survival)
    return found


def checked_turnover(c: Community) -> dict[str, Turnover]:
    """Refuse a model that cannot be read as births and deaths."""
    if c.continuous and c.definition.births is None:
        raise InputError(_NO_BIRTHS)
    found = _turnover(c.equations, c.n0, c.x0)
    for name, turnover in found.items():
        if message := FAULTS[turnover.fault.item()]:
            raise InputError(message.format(name=name))
    return found
