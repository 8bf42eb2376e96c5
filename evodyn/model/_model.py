"""The model as a researcher states it."""

import types
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._engine.caches import store_of
from .._engine.lanes import is_key, is_traced, under_trace, without_keys
from .._engine.records import PickledByValue
from .._errors import InputError, one_of, unknown, whole_number
from .._types import Function, Params, Setting
from ._definition import Definition, check_definition
from ._event import Event
from ._parameters import Range, checked_parameter, numeric, split_parameters, with_parameters
from ._species import Species
from .user_code._edits import up_to_date
from .user_code._references import tracers_in


class Model(eqx.Module, PickledByValue):
    """An ecological model, from which everything evolutionary is derived.

    Give `dynamics`, `fitness` or both, or else `payoff`. In each, `n[species]` has shape (morphs,)
    or (morphs, stages), `x[species][trait]` has shape (morphs, ...), and `p` the parameters.

    Args:
        species: Species by name.
        params: By name: numbers, arrays, dicts of them or equinox modules.
        dynamics: `dynamics(n, x, p)` gives each species' next densities, or dn/dt.
        fitness: `fitness(focal, n, x, p)` gives, for each species, the growth factor (or
            per-capita rate) of one individual with traits `focal[species][trait]`, or its
            projection matrix where there are stages.
        payoff: `payoff(focal, n, x, p)` states a game. Each species' `n` holds frequencies that sum
            to one. The growth factor is the payoff over its mean, and the rate the payoff less it.
        births: `births(focal, n, x, p)` gives the part of fitness that is newborns, which alone can
            mutate. The rest is survival, or minus the death rate. In discrete time the default is
            all of it.
        time: `"discrete"` or `"continuous"`.
        constraints: By species, `constraint(focal, x, p)`: a number or a vector that must not be
            negative. The species named is the one that gives way.
        observables: By name, `observable(n, x, p)`: a quantity to report beside the densities.
        extinction: A morph whose density falls below this is set to zero.
        noise: `noise(key, p)` gives a dict of random values, which joins `p` anew in each
            generation or unit of time.
        memory: Starting values by name. `noise` finds its last draw of each in `p`.
        period: The length of a season's cycle, or a function of `p`. `p["t"]` is the time, with
            or without one.
        events: In continuous time, a list of `Event`s at which the densities jump.
        ranges: Allowed values of parameters, such as `{"lam": "(1, inf)", "q": "[0, 1]"}`.
        name: Recorded with results.
        description: Shown by `evodyn models`.
    """

    params: dict[str, Any]
    _start: dict[str, Any]
    _variance: dict[str, Any]
    _seed: Any
    _definition: Definition = eqx.field(static=True)
    _labels: tuple[str, ...] = eqx.field(static=True)
    __slots__ = ("_store",)  # of its compiled code; no field, or JAX's caches would keep it alive

    def __init__(
        self,
        species: Mapping[str, Species],
        params: Params | None = None,
        dynamics: Function | None = None,
        fitness: Function | None = None,
        *,
        payoff: Function | None = None,
        births: Function | None = None,
        time: Literal["discrete", "continuous"] = "discrete",
        constraints: Mapping[str, Function] | None = None,
        observables: Mapping[str, Function] | None = None,
        extinction: float = 1e-30,
        noise: Function | None = None,
        memory: Mapping[str, Setting] | None = None,
        period: Setting | None = None,
        events: Sequence[Event] = (),
        ranges: Mapping[str, str | tuple[float, float]] | None = None,
        name: str = "model",
        description: str = "",
    ) -> None:
        one_of("kind of time", time, ["discrete", "continuous"])
        stated = species.values() if isinstance(species, Mapping) else ()
        if not stated or not all(isinstance(one, Species) for one in stated):
            raise InputError("species must be a dict such as {'fish': ed.Species(...)}.")
        if payoff is not None and (dynamics is not None or fitness is not None):
            raise InputError("payoff takes the place of dynamics and fitness. Give it alone.")
        events = () if events is None else events
        if not isinstance(events, Sequence) or not all(isinstance(e, Event) for e in events):
            raise InputError("events must be a list such as [ed.Event(at=0.5, effect=harvest)].")
        if not isinstance(memory, Mapping | None):
            raise InputError("memory must be a dict of starting values, such as {'rain': 0.0}.")
        for key, first in (memory or {}).items():
            if not callable(first):
                numeric(f"The memory {key}", first)
        values = {k: checked_parameter(k, v) for k, v in (params or {}).items()}
        definition = Definition(
            name=name,
            description=description,
            species=dict(species),
            dynamics=dynamics,
            fitness=fitness if payoff is None else payoff,
            is_game=payoff is not None,
            births=births,
            continuous=time == "continuous",
            constraints=dict(constraints or {}),
            observables=dict(observables or {}),
            extinction=float(extinction),
            noise=noise,
            memory=dict(memory or {}),
            period=period,
            events=tuple(events),
            ranges={k: Range.parse(k, v) for k, v in (ranges or {}).items()},
            defaults=dict(values),
        )
        check_definition(definition)
        check_ranges(definition, values)
        vars(self).update(params=values, _definition=definition, _labels=(), **_unreplaced())
        _holding_store(self)

    def replace(
        self,
        *,
        params: Params | None = None,
        start: Params | None = None,
        variance: Params | None = None,
        seed: Any = None,
        labels: Sequence[str] | None = None,
    ) -> "Model":
        """Make a copy with other values. Nothing is compiled again unless a shape changes.

        Args:
            params: New values of parameters, by name or by a path such as `"site.warmth"`.
            start: Starting densities by `"species"` and traits by `"species.trait"`; a result's
                `traits` will do too. One more axis than the trait has gives several morphs.
            variance: Variances by `"species.trait"`. Zero holds a trait fixed.
            seed: A whole number or a PRNG key, for the noise and every other random choice.
            labels: Names for the entries of vectors of that length, such as patches.
        """
        definition = up_to_date(_holding_store(self)._definition)
        new = with_parameters(self.params, _mapping(params))
        check_ranges(definition, {k: v for k, v in new.items() if v is not self.params[k]})
        start = self._start | _known("species or trait", start, definition.state_names)
        variance = self._variance | _known("trait", variance, definition.trait_names)
        seed = self._seed if seed is None else _checked_seed(seed)
        labels = self._labels if labels is None else tuple(map(str, labels))
        values = {"params": new, "_start": start, "_variance": variance, "_seed": seed}
        changed = _changed(self, type(self), _definition=definition, _labels=labels, **values)
        return _holding_store(changed)

    @property
    def species(self) -> Mapping[str, Species]:
        """The species by name, as they were stated."""
        return types.MappingProxyType(self._definition.species)

    def __hash__(self) -> int:
        return hash(self._definition)

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may keep attributes of its own without declaring them.
        own = type(self) is not Model and name not in self.__dataclass_fields__
        (object if own else eqx.Module).__setattr__(self, name, value)

    def __repr__(self) -> str:
        d = self._definition
        species = {name: list(species.traits) for name, species in d.species.items()}
        arrays = split_parameters(self.params)[0]
        params = {k: v if is_traced(v) else np.asarray(v).tolist() for k, v in arrays.items()}
        return f"Model({d.name!r}, species={species}, params={params})"


def _unreplaced() -> dict[str, Any]:
    return {"_start": {}, "_variance": {}, "_seed": np.asarray(0)}


def _changed(model: Model, kind: type[Model] = Model, **fields: Any) -> Model:
    """Copy a model with other fields. As a plain `Model`, it loses what a subclass had added."""
    kept = kind.__dataclass_fields__ if kind is Model else vars(model)
    vars(new := object.__new__(kind)).update({k: vars(model)[k] for k in kept}, **fields)
    return new


def _holding_store(model: Model) -> Model:
    object.__setattr__(model, "_store", store_of(model._definition.family))
    return model


def _checked_seed(seed: Any) -> Any:
    if is_key(seed) or (np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32):
        if is_key(seed) and seed.ndim:
            raise InputError("seed takes one key. For several, use jax.vmap.")
        words = (jnp if is_traced(seed) else np).asarray(without_keys(seed)).astype(int)
        seed = (words[-2] % 2**21 << 32) + words[-1]  # exact as a float, and key(7) is seed 7
    if is_traced(seed):
        return seed
    return np.asarray(whole_number("seed", np.asarray(seed).tolist(), 0, 2**62))


def resolved(model: Any, params: Params | None = None, start: Params | None = None) -> Model:
    """Give the model as analyses want it: with these values, and all parameters as flat arrays."""
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be an ed.Model, not {model!r}.")
    model = model.replace(params=params, start=start)
    d, (arrays, templates) = model._definition, split_parameters(model.params)
    tracers = tracers_in(d.functions) if under_trace() and not d.captured else []
    if not (templates or tracers):
        return _changed(model)
    captured = {f"closure[{k}]": tracer for k, tracer in enumerate(tracers, 1)}
    arrays |= {name: without_keys(tracer).astype(float) for name, tracer in captured.items()}
    stated = split_parameters(d.defaults)[0]
    defaults = {path: stated.get(path, value) for path, value in arrays.items()}

    def flat() -> Definition:
        return d.renewed(defaults=defaults, templates=d.templates | templates, captured=captured)

    leaves, structure = jax.tree.flatten(templates)
    d = flat() if is_traced(defaults) else up_to_date(d.once((structure, *leaves), flat))
    return _changed(model, params=arrays, _definition=d)


def unchecked(model: Model, params: Params, start: Params) -> Model:
    """Replace values that have been checked already, or that an algorithm is only trying."""
    return _changed(model, params=model.params | dict(params), _start=model._start | dict(start))


def as_stated(model: Model, params: Params) -> Model:
    """Undo every `replace`, and use these parameters."""
    return _changed(model, params=params, **_unreplaced())


def check_ranges(definition: Definition, params: Params) -> None:
    for name, value in split_parameters(params)[0].items():
        if name in definition.ranges and not is_traced(value):
            definition.ranges[name].check(name, np.asarray(value))


def _mapping(values: Any) -> Params:
    if not isinstance(values, Mapping | None):
        raise InputError(f"Expected a dict of names and values, not {values!r}.")
    return values or {}


def dotted(values: Params | None) -> dict[str, Any]:
    """Turn {"fish": {"size": 1}} into {"fish.size": 1}."""
    flat: dict[str, Any] = {}
    for name, value in _mapping(values).items():
        inner = value if isinstance(value, Mapping) else {"": value}
        flat |= {f"{name}.{k}" if k else name: v for k, v in inner.items()}
    return flat


def _known(what: str, values: Params | None, names: list[str]) -> dict[str, Any]:
    flat = dotted(values)
    for name in flat:
        if name not in names:
            raise unknown(what, name, names)
    return {name: numeric(f"The {what} {name}", value) for name, value in flat.items()}
