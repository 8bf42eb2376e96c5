"""From a model to a community: evaluate its starts, bounds and variances."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics.kernel import join
from .._types import Setting
from ._community import Community
from ._layout import Block, Layout, Slot
from ._model import Model
from ._space import Space
from ._species import Integer, Interval, Simplex
from ._user_code import Names, call_user

_KINDS: dict[type, Any] = {Interval: "interval", Simplex: "simplex", Integer: "integer"}


def build(model: Model) -> Community:
    definition = model._definition
    params = {name: jnp.asarray(value, dtype=float) for name, value in model.params.items()}
    built = [_species(model, name, params) for name in definition.species]
    blocks, densities, phenotypes, spaces = zip(*built, strict=True)
    period = 1.0 if definition.period is None else definition.period
    return Community(
        params=params,
        environment={},
        n0=join(list(densities)),
        x0=join(list(phenotypes)),
        spaces={b.name: space for b, space in zip(blocks, spaces, strict=True) if b.slots},
        period=_fit("The period", _evaluate("The period", period, params), ()),
        seed=jnp.asarray(model._seed),
        definition=definition,
        layout=Layout.of(blocks),
        labels=model._labels,
    ).at(0.0)


def _evaluate(what: str, setting: Setting, params: dict[str, Array]) -> Array:
    def value() -> Array:
        stated = setting(Names("parameter", params)) if callable(setting) else setting
        return jnp.asarray(stated, dtype=float)

    return call_user(what, value)


def _fit(what: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.size != 1 and value.shape != shape:
        wanted = f"one number or {shape[0]}" if shape else "one number"
        raise InputError(f"{what} must be {wanted}, but has shape {value.shape}.")
    return jnp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)


def _morph_rows(model: Model, name: str, stated: Array) -> Array:
    """A start as (morphs, ...), with the user's own start in place of the stated one."""
    if stated.ndim > 1 or stated.size == 0:
        raise InputError(f"The start of {name} must be a number or a vector, not {stated.shape}.")
    start = jnp.asarray(model._start.get(name, stated), dtype=float)
    if start.ndim == stated.ndim + 1 and start.shape[1:] == stated.shape:
        return start
    return _fit(f"The start of {name}", start, stated.shape)[None]


def _species(model: Model, name: str, p: dict[str, Array]) -> tuple[Block, Array, Array, Space]:
    species = model._definition.species[name]
    density = _morph_rows(model, name, _evaluate(f"The density of {name}", species.density, p))
    slots: list[Slot] = []
    starts, fields = [], {field: [jnp.zeros(0)] for field in ("low", "high", "variance")}
    for trait_name, trait in species.traits.items():
        full = f"{name}.{trait_name}"
        start = _morph_rows(model, full, _evaluate(f"The start of {full}", trait.start, p))
        kind, shape = _KINDS.get(type(trait), "real"), start.shape[1:]
        if kind == "simplex" and not shape:
            raise InputError(f"{full} is a simplex, so its start must be a vector of shares.")
        if kind == "simplex":  # forgive shares typed to a few digits
            total = start.sum(axis=1, keepdims=True)
            start = start / jnp.where(jnp.abs(total - 1) < 1e-3, total, 1.0)
        slots.append(Slot(trait_name, kind, shape, slots[-1].span.stop if slots else 0))
        starts.append(start.reshape(len(start), -1))
        for field, values in fields.items():
            what, setting = f"The {field} of {full}", getattr(trait, field)
            if field == "variance":
                setting = model._variance.get(full, setting)
            value = _evaluate(what, setting, p)
            values.append(_fit(what, _fit(what, value, () if kind == "simplex" else shape), shape))
    counts = {len(rows) for rows in [density, *starts]} - {1}
    if len(counts) > 1:
        raise InputError(f"The starts of {name} give different numbers of morphs: {counts}.")
    morphs = counts.pop() if counts else 1
    if morphs > 1 and not slots:
        raise InputError(f"{name} has no traits, so it has one morph and one starting density.")
    if len(density) < morphs:
        density = jnp.repeat(density / morphs, morphs, axis=0)
    starts = [jnp.broadcast_to(s, (morphs, s.shape[1])) for s in [jnp.zeros((1, 0)), *starts]]
    block = Block(name, morphs, density.shape[1:], tuple(slots))
    low, high, variance = (join(values) for values in fields.values())
    covariance = None
    if species.covariance is not None:
        covariance = _covariance(model, block, p, variance)
        variance = jnp.diag(covariance)
    space = Space(low, high, variance, covariance, block._replace(morphs=1))
    return block, density, jnp.concatenate(starts, axis=1), space


def _covariance(model: Model, block: Block, p: dict[str, Array], variance: Array) -> Array:
    what = f"The covariance of {block.name}"
    matrix = _evaluate(what, model._definition.species[block.name].covariance, p)
    if matrix.shape != (block.width,) * 2:
        raise InputError(f"{what} must be {block.width} x {block.width}, not {matrix.shape}.")
    # A replaced variance keeps the trait's correlations, and a variance of zero still fixes it.
    replaced = np.repeat(
        [f"{block.name}.{slot.name}" in model._variance for slot in block.slots],
        [math.prod(slot.shape) for slot in block.slots],
    )
    own = jnp.diag(matrix)
    factor = jnp.sqrt(jnp.where(replaced | (variance == 0), variance / (own + 1e-300), 1.0))
    return matrix * factor[:, None] * factor
