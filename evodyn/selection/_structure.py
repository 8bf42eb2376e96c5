"""`structure`: what each stage or site counts for, in growth and in selection."""

import functools

import numpy as np

from .._engine.lanes import only_lane, total, under_trace
from .._errors import InputError
from .._fields import MORPH, PerSpecies, by_species, shown
from .._result import deliver, verb
from .._status import Status
from .._types import Array, BySpecies, ByTrait, On, Params
from ..ecology._orbit import Measure, Window
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._layout import Block
from ..model.community._padding import unpadded
from ..model.traits._switches import either_side
from ._derivatives import dominant
from ._invasion import DEFAULT_SAMPLES, OnResidents, needs_traits, windows_for
from ._kernels import matrix_and_slopes, shares_on_orbit
from ._regimes import regime_for

_MOST_ON_AN_ORBIT = 400  # stages times traits, each of which is a derivative of the whole orbit
_BY_STAGE = MORPH, "{species}_stage"


class Structure(OnResidents):
    """For each species with stages and traits. Arrays start with morphs and stages."""

    _tables: dict[str, Array]  # (morphs, stages, 2 + traits)

    _shown = shown("stable_structure", "reproductive_values", "gradient_shares", "attractor")
    _fields = (
        *OnResidents._fields,
        by_species(
            PerSpecies("{}_structure", "stable_structure", _BY_STAGE),
            PerSpecies("{}_reproductive_value", "reproductive_values", _BY_STAGE),
            PerSpecies("{}_gradient_share", "gradient_shares", _BY_STAGE),
            squeezed=True,
        ),
    )

    @property
    def stable_structure(self) -> BySpecies:
        """The share of individuals in each stage: its time mean, where they fluctuate."""
        return {name: table[..., 0] for name, table in self._tables.items()}

    @property
    def reproductive_values(self) -> BySpecies:
        """The value of an individual in each stage, scaled to a mean of one in the population.

        Where they fluctuate, it is the mean over time weighted by the stage's share.
        """
        return {name: table[..., 1] for name, table in self._tables.items()}

    @property
    def gradient_shares(self) -> ByTrait:
        """The selection on what individuals do in each stage. They sum to the gradient."""
        return {k: self._layout[k].named(table[..., 2:]) for k, table in self._tables.items()}


def _of_morph(here: Window, block: Block, morph: int, y: Array) -> Array:
    """Give each stage's share, its class's reproductive value (at rest, its own), and selection."""
    (c, x, orbit, _), equations = here, unpadded(here.c)
    own = block.by_stage(orbit.n.swapaxes(0, 1))[:, morph].swapaxes(0, 1)
    if orbit.at_rest:
        matrix, slopes = matrix_and_slopes(equations, block.name, y, orbit.n[0], x)
        value, left, right = dominant(block, matrix[:, :, None], orbit.n[0])
        share, worth = right / total(right), left * total(right)
        selection = total(worth[:, None, None] * slopes) * share[:, None]
        selection = selection / (1 if c.continuous else value)
    else:
        found = shares_on_orbit(equations, block.name, y, x, orbit, bool(orbit.closed))
        share = orbit.mean(own / own.sum(axis=1, keepdims=True))
        worth = found[:, -1]
        selection = found[:, :-1]
    return np.concatenate([share[:, None], worth[:, None], selection], axis=1)


def _table(block: Block, here: Window) -> Array:
    x = here.c.space.inside(here.x)
    sides = either_side(here.c, block, x)
    here, morphs = here._replace(x=x), range(block.morphs)
    return np.mean([[_of_morph(here, block, k, y[:, k]) for k in morphs] for y in sides], axis=0)


@verb
def structure(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    on: On = "auto",
    samples: int = DEFAULT_SAMPLES,
    throw: bool = True,
) -> Structure:
    """Compute the stable structure, reproductive values, and each stage's share of selection.

    They are those of the residents in `start`; pass a strategy's `traits` to see which stages
    balance there. The arguments are those of `invasion_fitness`.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    if under_trace() or not (staged := [block for block in c.layout.with_traits if block.stages]):
        raise InputError(
            "structure needs a species with traits and stages, and runs outside jit and vmap."
        )
    regime, tables = regime_for(c, on).at_start(c), {}
    for block in staged:
        if regime.fluctuates and (count := block.stages[0] * (block.width + 1)) > _MOST_ON_AN_ORBIT:
            raise InputError(
                f"{block.name} fluctuates, and its stages times one more than its traits are "
                f"{count:,}; the limit is {_MOST_ON_AN_ORBIT}."
            )
        shape = block.morphs, *block.stages, 2 + block.width
        measure = Measure(functools.partial(_table, block), shape)
        table = regime.average(c, c.x0, measure, windows_for(samples)).mean[..., 0]
        table = np.where(regime.measurable == Status.CONVERGED, table, np.nan)
        table[..., 1] /= table[..., 0] if regime.fluctuates else 1
        table[..., 2:] = block.alone.along_simplexes(table[..., 2:].T).T
        tables[block.name] = table
    return deliver(Structure(*only_lane((c, regime.measurable, regime)), tables), throw)
