"""From a model to a community: evaluate its starts, bounds and variances."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from ..._engine.kernels import kernel
from ..._engine.lanes import TINY, one_lane, xp
from ..._errors import InputError
from ..._types import Array, Params, Setting
from .._event import Event
from .._model import Model
from ..environment._inference import learn_whether_timed, with_fitting_memory
from ..environment._noise import community_at_time, draws
from ..traits._community_space import TraitSpace
from ..traits._species_space import Space
from ..user_code._edits import tracing
from ._community import Community
from ._equations import Equations
from ._layout import Block, Layout, Slot


def build(model: Model) -> Community:
    """Build the community, in one lane. Only settings that are functions need compiling."""
    if model._definition.settings:
        return at_time_zero(_compiled(one_lane(model)))
    return at_time_zero(one_lane(evaluate(model)))


def evaluate(model: Model) -> Community:
    """Give the community at one point, without lanes and before it has an environment."""
    with tracing(model._definition) if model._definition.settings else contextlib.nullcontext():
        return _community(model)


def _community(model: Model) -> Community:
    definition = model._definition
    params = {name: xp.asarray(value, dtype=float) for name, value in model.params.items()}
    built = [_species(model, name) for name in definition.species]
    blocks, densities, phenotypes, spaces = zip(*built, strict=True)
    layout, period = Layout.of(blocks), 1.0 if definition.period is None else definition.period
    by_name = {b.name: space for b, space in zip(blocks, spaces, strict=True) if b.slots}
    memory = {k: _evaluate(f"The memory {k}", v, model, None) for k, v in definition.memory.items()}
    c = Community(
        equations=Equations(params, {}, definition, layout),
        space=TraitSpace.of(by_name, layout, _join(phenotypes)),
        n0=_join(densities),
        period=_fit("The period", _evaluate("The period", period, model), ()),
        event_times=tuple(_times(k, event, model) for k, event in enumerate(definition.events)),
        seed=xp.asarray(model._seed),
        memory=memory,
        blur=xp.zeros(()),
        labels=model._labels,
    )
    learn_whether_timed(c)
    return with_fitting_memory(c)


def _times(number: int, event: Event, model: Model) -> Array:
    times = _evaluate(what := f"The time of event {number + 1}", event.at, model)
    if times.ndim > 1 or not times.size:
        raise InputError(f"{what} must be a number or a list of them, not of shape {times.shape}.")
    return times.ravel()


_compiled = kernel(evaluate)


def at_time_zero(c: Community) -> Community:
    zero = np.zeros((1, 1))
    noise = jax.tree.map(lambda values: values[0], draws(c.equations, c.seed, zero, c.memory))
    return community_at_time(c, zero[0], noise)


def _join(parts: Any) -> Array:
    return xp.concatenate([part.ravel() for part in parts])


def _evaluate(what: str, setting: Setting, model: Model, dtype: Any = float) -> Array:
    def value(p: Params) -> Array:
        return xp.asarray(setting(p) if callable(setting) else setting, dtype=dtype)

    return model._definition.call(what, value, p=model.params)


def _fit(what: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.size != 1 and value.shape != shape:
        wanted = f"one number or {shape[0]}" if shape else "one number"
        raise InputError(f"{what} must be {wanted}, but has shape {value.shape}.")
    return xp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)


def _names(what: str, names: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    if len(names) and (len(names),) != shape:
        count = f"There are {len(names)} names for the {what}"
        raise InputError(f"{count}, but its start has shape {shape}.")
    return tuple(names)


def _morph_rows(model: Model, name: str, stated: Array) -> Array:
    """Give a start as (morphs, ...), with the user's own start in place of the stated one."""
    if stated.ndim > 1 or stated.size == 0:
        raise InputError(f"The start of {name} must be a number or a vector, not {stated.shape}.")
    start = xp.asarray(model._start.get(name, stated), dtype=float)
    if start.ndim == stated.ndim + 1 and start.shape[1:] == stated.shape:
        return start
    return _fit(f"The start of {name}", start, stated.shape)[None]


def _species(model: Model, name: str) -> tuple[Block, Array, Array, Space]:
    species = model._definition.species[name]
    density = _morph_rows(model, name, _evaluate(f"The density of {name}", species.density, model))
    slots: list[Slot] = []
    starts, fields = [], {field: [xp.zeros(0)] for field in ("low", "high", "variance")}
    for trait_name, trait in species.traits.items():
        full = f"{name}.{trait_name}"
        start = _morph_rows(model, full, _evaluate(f"The start of {full}", trait.start, model))
        kind, start = type(trait), trait._pack(full, start)
        shape = start.shape[1:]
        entries = _names(f"entries of {full}", trait.entries, shape)
        slots.append(Slot(trait_name, kind, shape, slots[-1].span.stop if slots else 0, entries))
        starts.append(start.reshape(len(start), -1))
        for field, values in fields.items():
            what, setting = f"The {field} of {full}", getattr(trait, field)
            if field == "variance":
                setting = model._variance.get(full, setting)
            value = _evaluate(what, setting, model)
            values.append(_fit(what, _fit(what, value, () if kind._sums_to_one else shape), shape))
    counts = {len(rows) for rows in [density, *starts]} - {1}
    if len(counts) > 1:
        raise InputError(f"The starts of {name} give different numbers of morphs: {counts}.")
    morphs = counts.pop() if counts else 1
    if morphs > 1 and not slots:
        raise InputError(f"{name} has no traits, so it has one morph and one starting density.")
    if len(density) < morphs:
        density = xp.repeat(density / morphs, morphs, axis=0)
    if model._definition.is_game:
        if density.ndim > 1:
            raise InputError(f"A game has no stages, so the density of {name} must be one number.")
        density = density / (density.sum() + TINY)
    starts = [xp.broadcast_to(s, (morphs, s.shape[1])) for s in [xp.zeros((1, 0)), *starts]]
    stages = _names(f"stages of {name}", species.stages, density.shape[1:])
    block = Block(name, morphs, density.shape[1:], tuple(slots), stage_names=stages)
    low, high, variance = (_join(values) for values in fields.values())
    covariance = None
    if species.covariance is not None:
        covariance = _covariance(model, block, variance)
        variance = xp.diag(covariance)
        covariance = covariance[:, :, None]
    one = block._replace(morphs=1)
    low, high, variance = low[:, None], high[:, None], variance[:, None]
    space = Space(low, high, variance, covariance, 0 * variance, xp.sqrt(variance), one)
    return block, density, xp.concatenate(starts, axis=1), space


def _covariance(model: Model, block: Block, variance: Array) -> Array:
    what = f"The covariance of {block.name}"
    matrix = _evaluate(what, model._definition.species[block.name].covariance, model)
    if matrix.shape != (block.width,) * 2:
        raise InputError(f"{what} must be {block.width} x {block.width}, not {matrix.shape}.")
    # A replaced variance keeps the trait's correlations, and a variance of zero still fixes it.
    stated = [f"{block.name}.{slot.name}" in model._variance for slot in block.slots]
    replaced = np.repeat(stated, [math.prod(slot.shape) for slot in block.slots])
    own = xp.diag(matrix)
    factor = xp.sqrt(xp.where(replaced | (variance == 0), variance / (own + TINY), 1.0))
    return matrix * factor[:, None] * factor
