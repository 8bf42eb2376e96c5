"""The checks that every analysis runs first, so that a faulty model gives no silent answer."""

import contextlib
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from ..._engine.caches import cached_in
from ..._engine.lanes import is_traced, only_lane, xp
from ..._errors import InputError
from ..._jaxpr.internals import concrete_value, outside_trace
from ..._numerics.linear_algebra import symmetric_eigenpairs, transpose
from ..._progress import doing
from ..._types import Array, Params
from .._model import Model, as_stated, resolved
from ..community._build import build
from ..community._community import Community
from ..community._conserved_totals import with_totals
from ..community._layout import Block
from ..community._readings import observed_shapes
from ..traits._constraints import obeys
from ._conservation_laws import find_laws
from ._derivatives import with_sound_derivatives
from ._environment import DRIFTS, checked_environment
from ._known import Known
from ._mutant_rules import Finding, event_findings, finite_findings, structure_findings
from ._noise import check_noise

# Analyses other than plain runs hold dense matrices over all densities, and over all traits.
MAX_DENSITIES = 2000
MAX_TRAITS = 500
_VALUES_REMEMBERED = 32  # sets of them, for one model, that need not be checked again
_GUESS = 0.618  # for a parameter without a value: a valid rate or share, and no special one
_ROUNDING = 1e-12  # of the largest entry of a covariance matrix


def prepare(
    model: Model, params: Params | None = None, start: Params | None = None, dense: bool = True
) -> Community:
    """Build and check the community that a public function works on, in one lane.

    Without `dense`, it is only to be run: no limit on its size applies, no total is held, and its
    environment need not repeat.
    """
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError("evodyn's tolerances need float64, which is off. Unset JAX_ENABLE_X64.")
    model = resolved(model, params, start)
    if not is_traced(model):
        try:
            remembered = cached_in(model._definition.family, _checked, _VALUES_REMEMBERED)
            return remembered(_ByValue(model), dense)
        except InputError as error:
            if reshaped := _reshaped(model):
                raise InputError(f"{error}\nNote that {reshaped}.") from error
            raise
    known, c = _checked_by_defaults(model, dense), build(model)
    return known.measured(_refuse_drift(c)) if dense else known.differenced(c)


def _checked_by_defaults(model: Model, dense: bool) -> Known:
    """Check a traced model at the values that can be seen, and find out there what values show."""
    defaults = model._definition.defaults
    known = {k: v for k, v in model.params.items() if not is_traced(v)}
    if any(np.shape(v) != np.shape(defaults[k]) for k, v in model.params.items()):
        known = {}
    # A guess shows which totals are conserved, but a fault there need not be one of the model's.
    excused = [InputError] if is_traced(defaults) else []
    with outside_trace(), contextlib.suppress(*excused):
        c = build(as_stated(model, {k: _seen_or_guessed(v) for k, v in (defaults | known).items()}))
        _check_size(c, dense)
        check_noise(c)
        c = with_sound_derivatives(c, dense)
        _raise_first(c, structure_findings(c))
        return Known.of(c)._replace(laws=find_laws(_settling(c)) if dense else None)
    return Known()


def _seen_or_guessed(value: Array) -> Array:
    seen = concrete_value(value) if is_traced(value) else value
    return np.full(value.shape, _GUESS) if seen is None else np.asarray(seen)


def _refuse_drift(c: Community) -> Community:
    if c.definition.drifts:
        cause = "events" if c.definition.events else "the time p['t']"
        raise InputError(DRIFTS.format(cause=cause))
    return c


def _settling(c: Community) -> Community:
    c, findings = checked_environment(_refuse_drift(c))
    _raise_first(c, iter(findings))
    return c


class _ByValue:
    def __init__(self, model: Model) -> None:
        leaves, structure = jax.tree.flatten(model)
        self.model = model
        self.key = (structure, *((np.shape(v), np.asarray(v).tobytes()) for v in leaves))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.key == other.key


def _checked(known: _ByValue, dense: bool) -> Community:
    with outside_trace(), np.errstate(all="ignore"), doing("checking the model"):
        c = build(known.model)
        _check_size(c, dense)
        _raise_first(c, start_findings(c))
        check_noise(c)
        observed_shapes(only_lane(c))  # a faulty observable fails now, and not after the work
        c = with_sound_derivatives(c, dense)
        _raise_first(c, finite_findings(c))
        c = _settling(c) if dense else c
        _raise_first(c, structure_findings(c))
        _raise_first(c, event_findings(c))
        return with_totals(c, find_laws(c)) if dense else c


def _check_size(c: Community, dense: bool) -> None:
    stages = max((math.prod(block.stages) for block in c.layout.with_traits), default=1)
    densities, traits = (len(c.n0), len(c.x0)) if dense else (stages, 0)
    sizes = (densities, MAX_DENSITIES, "densities"), (traits, MAX_TRAITS, "traits")
    for count, limit, what in sizes:
        if count > limit:
            raise InputError(
                f"This model has {count:,} {what}, counting every morph and entry; the limit is "
                f"{limit:,}. Take a coarser mesh, or fewer sites, ages or morphs."
            )


def _reshaped(model: Model) -> str:
    defaults = model._definition.defaults
    shapes = [(k, np.shape(v), np.shape(defaults[k])) for k, v in model.params.items()]
    changed = [f"{k} has shape {a}, and its default {b}" for k, a, b in shapes if a != b]
    return "; ".join(changed)


def _raise_first(c: Community, findings: Iterator[Finding]) -> None:
    for message, found in findings:
        if found.any():
            raise InputError(message.format_map(_Values(only_lane(c))))


class _Values(dict[str, str]):
    """Fills "{low|fish|size}" in a message, which is written before it is known to apply."""

    def __init__(self, community: Community) -> None:
        super().__init__()
        self.community = community

    def __missing__(self, key: str) -> str:
        field, species, *trait = key.split("|")
        if field in ("event", "period"):
            times = self.community.event_times[int(species)] if species else self.community.period
            return str(np.squeeze(times).tolist())
        c, block = self.community, self.community.layout[species]
        if field == "density":
            value = block.densities(c.n0)
        elif field == "start":
            value = block.named(block.phenotypes(c.x0))[trait[0]]
        else:
            value = block.named(getattr(c.space.species[species], field)[:, 0])[trait[0]]
        return str(np.squeeze(value).tolist())


def valid_start(c: Community) -> Array:
    """Say in which lanes the starts, bounds and variances are in range."""
    wrong = [found.any(axis=tuple(range(found.ndim - 1))) for _, found in start_findings(c)]
    return ~functools.reduce(xp.logical_or, wrong)


def start_findings(c: Community) -> Iterator[Finding]:
    yield "The period must be positive.", ~(c.period > 0)
    if not c.continuous:
        yield "In discrete time the period must be a whole number.", c.period % 1 != 0
    for k, times in enumerate(c.event_times):
        what, late = f"The time of event {k + 1}, {{event|{k}}},", times > c.period
        yield f"{what} must be finite and not negative.", ~(xp.isfinite(times) & (times >= 0))
        if c.definition.period is not None:
            yield f"{what} lies outside the period, which runs from 0 to {{period|}}.", late
    for block in c.layout:
        name, n = block.name, c.n0[block.density_span]
        demand = f"The starting density of {name} must be finite and not negative"
        yield f"{demand}: {{density|{name}}}.", ~(xp.isfinite(n) & (n >= 0))
        if block.slots:
            yield from _trait_findings(c, block)


def _trait_findings(c: Community, block: Block) -> Iterator[Finding]:
    name, space, phenotypes = block.name, c.space.species[block.name], block.by_trait(c.x0)
    for slot in block.slots:
        y, key = phenotypes[slot.span], f"{name}|{slot.name}"
        full, low, high = f"{name}.{slot.name}", space.low[slot.span], space.high[slot.span]
        start = f"The start of {full}, {{start|{key}}},"
        for demand, wrong in slot.kind._faults(y, low, high):
            yield f"{start} {demand}", wrong
        outside = ~(xp.isfinite(y) & (y >= low) & (y <= high))
        yield f"{start} must be finite and lie from {{low|{key}}} to {{high|{key}}}.", outside
        variance = space.variance[slot.span]
        wrong = ~(xp.isfinite(variance) & (variance >= 0))
        yield f"The variance of {full} must be finite and not negative: {{variance|{key}}}.", wrong
    if space.covariance is not None:
        g = space.covariance[:, :, 0]
        rounding = _ROUNDING * xp.abs(g).max(axis=(0, 1))
        wrong = (xp.abs(g - transpose(g)) > rounding) | ~(symmetric_eigenpairs(g)[0] >= -rounding)
        yield f"The covariance of {name} must be symmetric and positive semidefinite.", wrong
    yield f"The starting traits of {name} break its constraint.", ~obeys(c, block, phenotypes, c.x0)
