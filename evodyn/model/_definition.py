"""All of a model that is fixed at compile time."""

import dataclasses
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._engine.lanes import is_key, is_traced
from .._errors import InputError, one_of
from .._jaxpr.internals import with_constants
from .._types import Function, Params, Setting
from ._event import Event
from ._parameters import Range, check_name, filled_in, split_parameters
from ._species import Species
from .user_code._tracebacks import Names, call_user


def _new_token() -> str:
    return uuid.uuid4().hex


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Definition:
    name: str
    description: str
    species: dict[str, Species]
    dynamics: Function | None
    fitness: Function | None
    is_game: bool  # and then `fitness` gives payoffs
    births: Function | None
    continuous: bool
    constraints: dict[str, Function]
    observables: dict[str, Function]
    extinction: float
    noise: Function | None
    memory: dict[str, Setting]
    period: Setting | None
    events: tuple[Event, ...]
    ranges: dict[str, Range]
    defaults: dict[str, Any]
    source: str = "dynamics"  # what the user calls that function
    learnt: dict[str, Any] = dataclasses.field(default_factory=dict)  # by tracing the functions
    # Equality by token survives pickling, so a cluster's worker compiles a model only once.
    token: str = dataclasses.field(default_factory=_new_token)
    family: str = dataclasses.field(default_factory=_new_token)  # which its variants share
    templates: dict[str, Any] = dataclasses.field(default_factory=dict)  # of dicts and modules
    captured: dict[str, Any] = dataclasses.field(default_factory=dict)  # tracers in closures
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def _replace(self, **changes: Any) -> "Definition":
        return dataclasses.replace(self, **changes)

    def renewed(self, **changes: Any) -> "Definition":
        """Give a copy with a new identity, of which nothing has been traced or compiled."""
        return self._replace(learnt={}, memo={}, token=_new_token(), **changes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memo": {}}

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Make something the first time that it is asked for, and keep it with this definition."""
        if (self.token, key) not in self.memo:
            self.memo[self.token, key] = make()
        return self.memo[self.token, key]

    def call(self, role: str, function: Function, *args: Any, p: Params) -> Any:
        """Call a function of the user's, with the parameters in the form in which they were stated.

        A tracer that it closes over has become a parameter, and that parameter takes its place.
        """
        stated = filled_in(self.templates, {k: v for k, v in p.items() if k not in self.captured})
        args += (Names("parameter", stated),)
        if not self.captured:
            return call_user(role, function, *args)

        def exchanged(old: Any) -> Any:
            name = next((k for k, tracer in self.captured.items() if tracer is old), None)
            if name and is_key(old):
                return jax.random.wrap_key_data(p[name].astype("u4"), impl=jax.random.key_impl(old))
            return p[name].astype(old.dtype) if name else old

        return call_user(role, with_constants, lambda: function(*args), exchanged)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Definition) and self.token == other.token

    def __repr__(self) -> str:
        return f"Definition({self.name!r})"

    def __hash__(self) -> int:
        return hash(self.token)

    @property
    def trait_names(self) -> list[str]:
        return [f"{name}.{t}" for name, species in self.species.items() for t in species.traits]

    @property
    def state_names(self) -> list[str]:
        return [*self.species, *self.trait_names]

    @property
    def functions(self) -> dict[str, Function]:
        """All of the user's code, by what it gives."""
        stated = {"dynamics": self.dynamics, self.role: self.fitness, "noise": self.noise}
        stated |= {"births": self.births}
        stated |= {f"constraint {k}": f for k, f in self.constraints.items()}
        stated |= {f"observable {k}": f for k, f in self.observables.items()}
        stated |= {f"event {k}": event.effect for k, event in enumerate(self.events)}
        given = {name: f for name, f in stated.items() if f is not None}
        return given | self.settings | self.templates

    @property
    def settings(self) -> dict[str, Any]:
        """The starts, bounds and so on that are functions of the parameters."""
        stated = {"period": self.period} | {f"memory {k}": v for k, v in self.memory.items()}
        stated |= {f"event {k} time": event.at for k, event in enumerate(self.events)}
        for name, species in self.species.items():
            stated |= {f"{name} density": species.density, f"{name} covariance": species.covariance}
            for trait, space in species.traits.items():
                fields = ("start", "low", "high", "variance")
                stated |= {f"{name}.{trait} {field}": getattr(space, field) for field in fields}
        return {name: v for name, v in stated.items() if callable(v) or is_traced(v)}

    @property
    def role(self) -> str:
        """What the user calls `fitness`."""
        return "payoff" if self.is_game else "fitness"

    @property
    def timed(self) -> bool:
        """Whether `p["t"]` is the time. A model that does not ask for it is not given it."""
        return self.period is not None or self.learnt.get("reads_time", False)

    @property
    def drifts(self) -> bool:
        """Whether the environment changes and never repeats, so that no resident can settle."""
        return self.period is None and (self.timed or bool(self.events))

    @property
    def autonomous(self) -> bool:
        return self.noise is None and not self.timed and not self.events

    def of_event(self, number: int) -> "Definition":
        """State an event as one generation of a model in discrete time."""
        effect, source = self.events[number].effect, f"The effect of event {number + 1}"

        def dynamics(n: Any, x: Any, p: Any) -> Any:
            changed = effect(n.copy(), x, p)
            if not isinstance(changed, Mapping):
                raise InputError(f"{source} must return a dict of new densities by species.")
            return dict(n) | dict(changed)

        jump = self._replace(dynamics=dynamics, fitness=None, births=None, continuous=False)
        return jump._replace(events=(), source=source, token=f"{self.token} event {number}")


def check_definition(d: Definition) -> None:
    if d.dynamics is None and d.fitness is None:
        forms = "dynamics(n, x, p), fitness(focal, n, x, p) or payoff(focal, n, x, p)"
        raise InputError(f"A model needs {forms}.")
    functions = {"dynamics": d.dynamics, d.role: d.fitness, "noise": d.noise, "births": d.births}
    for role, function in [*functions.items(), *d.constraints.items(), *d.observables.items()]:
        if function is not None and not callable(function):
            raise InputError(f"{role} must be given a function, not {function!r}.")
    traits = [trait for species in d.species.values() for trait in species.traits]
    for name in [*d.species, *traits, *d.observables, *d.defaults]:
        check_name(name)
    paths = split_parameters(d.defaults)[0]
    if clash := set(paths) & set(d.trait_names):
        raise InputError(f"{clash.pop()!r} names both a trait and a parameter. Rename one.")
    if clash := set(d.species) & set(d.observables):
        raise InputError(f"{clash.pop()!r} names both a species and an observable.")
    for name in d.constraints:
        one_of("species with traits", name, [k for k, s in d.species.items() if s.traits])
    for name in d.ranges:
        one_of("parameter", name, paths)
    if d.period is not None and "t" in d.defaults:
        raise InputError("With a period, p['t'] is the time. Rename the parameter t.")
    if not 0 <= d.extinction < np.inf:
        raise InputError(f"The extinction threshold must not be negative, but is {d.extinction}.")
    if d.events and not d.continuous:
        raise InputError(
            "Events need time='continuous'. In discrete time, write the jump into dynamics, as in "
            "jnp.where(p['t'] % 10 == 0, harvested, n)."
        )
    if d.memory and d.noise is None:
        raise InputError("memory holds the last draws of noise(key, p), but there is no noise.")
    if clash := set(d.memory) & set(d.defaults):
        raise InputError(f"{clash.pop()!r} names both a parameter and a memory. Rename one.")
