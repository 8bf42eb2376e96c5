"""The model as a researcher states it."""

import dataclasses
import types
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.lanes import is_traced
from .._errors import InputError, one_of, unknown, whole_number
from .._types import Params, Setting
from ._definition import Definition, Function, check_definition
from ._event import Event
from ._parameter_ranges import Range
from ._species import Species
from .user_code._edits import up_to_date


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Model:
    """An ecological model, from which everything evolutionary is derived.

    Give `dynamics`, `fitness` or both, or else `payoff`. In each, `n[species]` has shape (morphs,)
    or (morphs, stages), `x[species][trait]` has shape (morphs, ...), and `p` the parameters.

    Args:
        species: Species by name.
        params: Numbers or arrays by name.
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
    _definition: Definition
    _labels: tuple[str, ...]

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
        if not (isinstance(species, Mapping) and species) or not all(
            isinstance(s, Species) for s in species.values()
        ):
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
                _numeric(f"The memory {key}", first)
        values = {k: _numeric(f"The parameter {k}", v) for k, v in (params or {}).items()}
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
        vars(self).update(vars(_assembled((definition, ()), (values, {}, {}, np.asarray(0)))))

    def replace(
        self,
        *,
        params: Params | None = None,
        start: Params | None = None,
        variance: Params | None = None,
        seed: Any = None,
        labels: Sequence[str] | None = None,
    ) -> "Model":
        """A copy with other values. Nothing is compiled again unless a shape changes.

        Args:
            params: New values of parameters.
            start: Starting densities by `"species"` and traits by `"species.trait"`; a result's
                `traits` will do too. One more axis than the trait has gives several morphs.
            variance: Variances by `"species.trait"`. Zero holds a trait fixed.
            seed: Of the noise, and of every random choice in an analysis.
            labels: Names for the entries of vectors of that length, such as patches.
        """
        definition = up_to_date(self._definition)
        new_params = _known("parameter", params, list(definition.defaults))
        check_ranges(definition, new_params)
        if seed is not None and not is_traced(seed):
            seed = np.asarray(whole_number("seed", np.asarray(seed).item(), 0, 2**62))
        values = (
            self.params | new_params,
            self._start | _known("species or trait", start, definition.state_names),
            self._variance | _known("trait", variance, definition.trait_names),
            self._seed if seed is None else seed,
        )
        labels = self._labels if labels is None else tuple(map(str, labels))
        return _assembled((definition, labels), values, type(self))

    @property
    def species(self) -> Mapping[str, Species]:
        """The species by name, as they were stated."""
        return types.MappingProxyType(self._definition.species)

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __repr__(self) -> str:
        d = self._definition
        species = {name: list(species.traits) for name, species in d.species.items()}
        params = {k: v if is_traced(v) else np.asarray(v).tolist() for k, v in self.params.items()}
        return f"Model({d.name!r}, species={species}, params={params})"


_VALUES, _FIXED = ("params", "_start", "_variance", "_seed"), ("_definition", "_labels")


def _assembled(fixed: Any, values: Any, kind: type[Model] = Model) -> Model:
    model = object.__new__(kind)
    vars(model).update(zip(_FIXED + _VALUES, (*fixed, *values), strict=True))
    return model


def _register(kind: type[Model]) -> None:
    def parts(model: Model) -> tuple[Any, Any]:
        values = [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in _VALUES]
        return values, (model._definition, model._labels)

    jax.tree_util.register_pytree_with_keys(
        kind, parts, lambda fixed, values: _assembled(fixed, values, kind)
    )


_register(Model)


def unchecked(model: Model, params: Params, start: Params) -> Model:
    """`replace`, for values that have been checked already or that an algorithm is only trying."""
    values = (model.params | dict(params), model._start | dict(start), model._variance, model._seed)
    return _assembled((model._definition, model._labels), values)


def as_stated(model: Model) -> Model:
    """The model before any `replace`."""
    defaults = model._definition.defaults
    return _assembled((model._definition, model._labels), (defaults, {}, {}, np.asarray(0)))


def check_ranges(definition: Definition, params: Params) -> None:
    for name, value in params.items():
        if name in definition.ranges and not is_traced(value):
            definition.ranges[name].check(name, np.asarray(value))


def dotted(values: Params | None) -> dict[str, Any]:
    """Turn {"fish": {"size": 1}} into {"fish.size": 1}."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"Expected a dict of names and values, not {values!r}.")
    flat: dict[str, Any] = {}
    for name, value in (values or {}).items():
        inner = value if isinstance(value, Mapping) else {"": value}
        flat |= {f"{name}.{k}" if k else name: v for k, v in inner.items()}
    return flat


def _known(what: str, values: Params | None, names: list[str]) -> dict[str, Any]:
    flat = dotted(values)
    for name in flat:
        if name not in names:
            raise unknown(what, name, names)
    return {name: _numeric(f"The {what} {name}", value) for name, value in flat.items()}


def _numeric(what: str, value: Any) -> Any:
    # NumPy, so that stating a model starts no JAX backend and pickling cannot round a value.
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.size == 0 or np.isnan(array).any():
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be an ed.Model, not {model!r}.")
    return model
