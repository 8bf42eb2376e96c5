"""`attractor` and `equilibrium`: what the populations do in the long run at fixed traits."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from .._engine.lanes import choose, only_lane, under_trace, xp
from .._errors import InputError, whole_number
from .._result import Result, Variables, deliver, state_variables, verb
from .._status import AttractorKind, Status
from .._types import Array, BySpecies, ByTrait, Params
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._readings import split_readings
from ._attractor_search import DEFAULT_STEPS, find_attractor
from ._densities import extinct_species
from ._equilibrium import newton
from ._kernels import WINDOW
from ._long_run import Regime, resting, spectrum
from ._orbit import Spread, orbit_spread
from ._residents import at_equilibrium

MAX_STARTS = 1000
_SCATTER = -2, 0.7  # powers of ten, by which scattered starts differ from the model's
_WINDOWS = 8
_STILL = 1e-12  # of the fastest rate: an eigenvalue that is zero but for rounding
_SAME = 1e-6  # relative difference of two periods, or of two exact averages
# Averages on an open orbit are only as good as the sample. These are shares of its range.
_SAMPLING_ERROR = {"equilibrium": 0, "cycle": 1e-4, "quasiperiodic": 2e-3}
_ROUGH_SAMPLING_ERROR = 0.03


class Resident(Result):
    """The base of results that describe residents on their attractor."""

    _regime: Regime
    _spread: Spread
    _spectrum: Array

    @property
    def densities(self) -> BySpecies:
        """By species, one entry per morph: the time mean where they fluctuate."""
        return self._layout.densities(self._spread.mean[..., : self._regime.n.shape[-1]])

    @property
    def traits(self) -> ByTrait:
        """By species and trait, one entry per morph."""
        return self._layout.traits(self._spread.mean[..., self._regime.n.shape[-1] :])

    @property
    def observables(self) -> dict[str, Array]:
        """The time mean of each observable."""
        return split_readings(self._community, self._spread.mean)["observed"]

    @property
    def period(self) -> Array:
        """The period of a cycle. NaN for anything else."""
        return self._regime.period

    @property
    def eigenvalues(self) -> Array:
        """Of an equilibrium, dominant first; of a cycle, its multipliers."""
        return self._spectrum

    @property
    def lyapunov_exponents(self) -> Array:
        """The four largest, per generation or unit of time."""
        regime, values = self._regime, self._spectrum[..., : self._regime.exponents.shape[-1]]
        is_cycle = (regime.kind == AttractorKind.CYCLE)[..., None]
        with np.errstate(all="ignore"):
            exact = xp.log(xp.abs(values)) / xp.where(is_cycle, regime.period[..., None], 1.0)
        if self._community.continuous:
            exact = xp.where(is_cycle, exact, values.real)
        return xp.where(regime.closed[..., None], exact, regime.exponents)

    def _attractor_kind(self) -> Any:
        return AttractorKind.words(self._regime.kind)

    def _reason(self) -> str:
        gone = extinct_species(self._community, self._regime.n)
        named = f" Lost: {', '.join(gone)}." if gone and self._code == Status.EXTINCT else ""
        return super()._reason() + named

    def _variables(self) -> Variables:
        variables = spread_variables(self._community, self._spread, np.ndim(self._code))
        return variables | {
            "attractor": ((), self._attractor_kind()),
            "ecologically_stable": ((), self._regime.stable),
            "period": ((), self.period),
            "lyapunov_exponents": (("exponent",), self.lyapunov_exponents),
            "eigenvalues_real": (("eigenvalue",), self._spectrum.real),
            "eigenvalues_imag": (("eigenvalue",), self._spectrum.imag),
        }


def spread_variables(c: Community, spread: Spread, batch_rank: int) -> Variables:
    variables: Variables = {}
    for name, values in spread._asdict().items():
        parts = split_readings(c, np.asarray(values))
        variables |= state_variables(c.layout, (), f"_{name}", **parts, batch_rank=batch_rank)
    return variables


class Attractor(Resident):
    """The long-run behaviour of the populations at fixed traits."""

    @property
    def kind(self) -> Any:
        """`"equilibrium"`, `"cycle"`, `"quasiperiodic"`, `"chaos"`, `"stochastic"`, `"extinction"`,
        `"divergence"`, `"undecided"` for a slow transient, or `"none"` if the model failed."""
        return self._attractor_kind()

    @property
    def stable(self) -> Array:
        """Whether it attracts. A neutral cycle or an unstable equilibrium does not."""
        return self._regime.stable

    @property
    def state(self) -> BySpecies:
        """One point on it, which can be passed as a `start`."""
        return self._layout.densities(self._regime.n)

    def _is_answer(self) -> bool:
        return bool(self._regime.kind != AttractorKind.NONE)

    def _summary(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "stable": self.stable,
            "densities": self.densities,
            "period": self.period,
            "lyapunov_exponents": self.lyapunov_exponents,
        }


def _describe(c: Community, regime: Regime) -> Attractor:
    spread = orbit_spread(c, c.x0, regime, _WINDOWS)
    known = regime.usable | (regime.kind == AttractorKind.UNDECIDED)
    spread = choose(known, spread, Spread(*[spread.mean * np.nan] * 3))
    kind = xp.where(regime.code == Status.EXTINCT, AttractorKind.EXTINCTION, regime.kind)
    kept = regime.known_at_rest(False).but(kind=kind)
    return Attractor(c, regime.code, kept, spread, spectrum(c, regime))


def attractor_from_start(c: Community, steps: Any) -> Attractor:
    # The survivors of an extinction are followed too, so that their densities mean something.
    return _describe(c, find_attractor(c, c.n0, c.x0, 0.0, steps, np.zeros(len(c.n0), dtype=bool)))


@overload
def attractor(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: None = None,
    steps: int = ...,
    throw: bool = True,
) -> Attractor: ...
@overload
def attractor(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: int | Sequence[Params],
    steps: int = ...,
    throw: bool = True,
) -> list[Attractor]: ...
@verb
def attractor(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: int | Sequence[Params] | None = None,
    steps: int = DEFAULT_STEPS,
    throw: bool = True,
) -> Attractor | list[Attractor]:
    """Find what the populations settle on, with the traits held at their start.

    The orbit is followed in rounds of doubling length. An equilibrium or cycle is accepted once
    Newton's method has found it close by and it attracts. Any other orbit is named from its
    largest Lyapunov exponent, once two rounds agree.

    Args:
        model: The model.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        starts: A list of such starts, or a number of them to scatter around the model's. The
            result is then a list of the distinct attractors.
        steps: The most generations to follow before saying `"undecided"`.
        throw: Whether a failure of the model raises `NoAnswer`.
    """
    budget = whole_number("steps", steps, WINDOW)
    c = prepare(model, params, start)
    if starts is None:
        return deliver(only_lane(attractor_from_start(c, budget)), throw)
    if isinstance(starts, Sequence):
        base = model.replace(params=params, start=start)
        communities = [prepare(base, start=one) for one in starts]
    else:
        rng = np.random.default_rng(c.seed.item())
        count = whole_number("starts", starts, 1, MAX_STARTS)
        factors = 10 ** rng.uniform(*_SCATTER, (count, *c.n0.shape))
        communities = [c, *(c.starting_from(c.n0 * f, c.x0) for f in factors[1:])]
    distinct: list[Attractor] = []
    for community in communities:
        found = only_lane(attractor_from_start(community, budget))
        if not any(_same_attractor(found, other) for other in distinct):
            distinct.append(found)
    return distinct


def _same_attractor(a: Attractor, b: Attractor) -> bool:
    if a.kind != b.kind or a._layout != b._layout:
        return False
    if not np.isclose(a.period, b.period, rtol=_SAME, equal_nan=True):
        return False
    share = _SAMPLING_ERROR.get(a.kind, _ROUGH_SAMPLING_ERROR)
    one, other = np.stack(a._spread), np.stack(b._spread)
    slack = np.outer([1, 10, 10], share * (one[2] - one[1])) + _SAME * np.abs(one)
    return bool(np.all((np.abs(one - other) <= slack) | (np.isnan(one) & np.isnan(other))))


def _nearest_equilibrium(c: Community) -> Regime:
    root = newton(c, c.n0, c.x0, may_drop=False)
    return resting(c, root, xp.where(root.solved, Status.CONVERGED, Status.NO_EQUILIBRIUM))


@verb
def equilibrium(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    near_start: bool = False,
    throw: bool = True,
) -> Attractor:
    """Find the equilibrium that the populations reach or circle, with its eigenvalues.

    Args:
        model: The model.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        near_start: Go straight from the start by Newton's method. This also finds a saddle, such
            as an Allee threshold, which the populations move away from.
        throw: Whether to raise `NoAnswer` if there is none.
    """
    c = prepare(model, params, start)
    if not c.definition.autonomous:
        raise InputError("With noise or seasons there is no equilibrium. Use ed.attractor.")
    regime = _nearest_equilibrium(c) if near_start else at_equilibrium(c, c.n0, c.x0)
    if not (near_start or under_trace()) and regime.usable and _is_one_of_many(c, regime):
        reached = attractor_from_start(c, DEFAULT_STEPS)
        if reached._regime.usable and np.all(reached._spread.min == reached._spread.max):
            return deliver(only_lane(reached), throw)
    return deliver(only_lane(_describe(c, regime)), throw)


def _is_one_of_many(c: Community, regime: Regime) -> bool:
    """As at the end of an epidemic. Only the path then says which of them is reached."""
    rates = np.abs(spectrum(c, regime) - (not c.continuous))
    return bool(np.any(rates <= _STILL * np.abs(regime.matrix).max()))
