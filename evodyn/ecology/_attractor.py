"""`attractor` and `equilibrium`: what the populations do in the long run at fixed traits."""

from collections.abc import Sequence
from typing import Any, ClassVar, overload

import numpy as np

from .._engine.lanes import choose, only_lane, under_trace, xp
from .._errors import InputError, whole_number
from .._fields import Field, all_readings, shown, variable
from .._result import Result, deliver, verb
from .._status import AttractorKind, Status
from .._types import Array, BySpecies, ByTrait, Params, Starts
from ..model._model import Model, resolved
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._readings import split_readings
from ._attractor_search import ATTRACTOR_STEPS, find_attractor
from ._densities import extinct_species
from ._equilibrium import newton
from ._kernels import WINDOW
from ._long_run import LongRun, resting, spectrum
from ._orbit import Spread, orbit_spread, spread_at_rest
from ._settling import at_equilibrium

MAX_STARTS = 1000
_SCATTER = -2, 0.7  # powers of ten, by which scattered starts differ from the model's
_WINDOWS = 8
_STILL = 1e-12  # of the fastest rate: an eigenvalue that is zero but for rounding
_SAME = 1e-6  # relative difference of two periods, or of two exact averages
# Averages on an open orbit are only as good as the sample. These are shares of its range.
_SAMPLING_ERROR = {"equilibrium": 0, "cycle": 1e-4, "quasiperiodic": 2e-3}
_ROUGH_SAMPLING_ERROR = 0.03
SPREAD = [all_readings(f"_{name}", of=f"_spread.{name}") for name in Spread._fields]


class Resident(Result):
    """The base of results that describe residents on their attractor."""

    _long_run: LongRun
    _spread: Spread
    _spectrum: Array

    _fields: ClassVar[tuple[Field, ...]] = (
        *SPREAD,
        variable("attractor", of="_long_run.kind_name"),
        variable("ecologically_stable", of="_long_run.stable"),
        variable("period"),
        variable("lyapunov_exponents", "exponent"),
        variable("eigenvalues_real", "eigenvalue", of="_spectrum.real"),
        variable("eigenvalues_imag", "eigenvalue", of="_spectrum.imag"),
    )

    @property
    def densities(self) -> BySpecies:
        """The densities by species, one for each morph: the time mean where they fluctuate."""
        return self._layout.densities(self._spread.mean[..., : self._long_run.n.shape[-1]])

    @property
    def traits(self) -> ByTrait:
        """The traits by species and name, with one entry for each morph."""
        return self._layout.traits(self._spread.mean[..., self._long_run.n.shape[-1] :])

    @property
    def observables(self) -> dict[str, Array]:
        """The time mean of each observable."""
        return split_readings(self._community, self._spread.mean)["observed"]

    @property
    def period(self) -> Array:
        """The period of a cycle. NaN for anything else."""
        return self._long_run.period

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of an equilibrium or the multipliers of a cycle, dominant first."""
        return self._spectrum

    @property
    def lyapunov_exponents(self) -> Array:
        """The four largest, per generation or unit of time."""
        long_run, values = self._long_run, self._spectrum[..., : self._long_run.exponents.shape[-1]]
        is_cycle = (long_run.kind == AttractorKind.CYCLE)[..., None]
        with np.errstate(all="ignore"):
            exact = xp.log(xp.abs(values)) / xp.where(is_cycle, long_run.period[..., None], 1.0)
        if self._community.continuous:
            exact = xp.where(is_cycle, exact, values.real)
        return xp.where(long_run.closed[..., None], exact, long_run.exponents)

    def _reason(self) -> str:
        gone = extinct_species(self._community, self._long_run.n)
        named = f" Lost: {', '.join(gone)}." if gone and self._code == Status.EXTINCT else ""
        return super()._reason() + named


class Attractor(Resident):
    """The long-run behaviour of the populations at fixed traits."""

    _shown = shown("kind", "stable", "densities", "period", "lyapunov_exponents")

    @property
    def kind(self) -> Any:
        """`"equilibrium"`, `"cycle"`, `"quasiperiodic"`, `"chaos"`, `"stochastic"`, `"extinction"`,
        `"divergence"`, `"undecided"` for a slow transient, or `"none"` if the model failed."""
        return self._long_run.kind_name

    @property
    def stable(self) -> Array:
        """Whether it attracts. A neutral cycle or an unstable equilibrium does not."""
        return self._long_run.stable

    @property
    def state(self) -> BySpecies:
        """One point on it, which can be passed as a `start`."""
        return self._layout.densities(self._long_run.n)

    def _is_answer(self) -> bool:
        return bool(self._long_run.kind != AttractorKind.NONE)


def _describe(c: Community, long_run: LongRun, spread: Spread) -> Attractor:
    known = long_run.usable | (long_run.kind == AttractorKind.UNDECIDED)
    spread = choose(known, spread, Spread(*[spread.mean * np.nan] * 3))
    kind = xp.where(long_run.code == Status.EXTINCT, AttractorKind.EXTINCTION, long_run.kind)
    kept = long_run.but(kind=kind)
    return Attractor(c, long_run.code, kept, spread, spectrum(c, long_run))


def attractor_from_start(c: Community, steps: Any) -> Attractor:
    # The survivors of an extinction are followed too, so that their densities mean something.
    found = find_attractor(c, c.n0, c.x0, 0.0, steps, c.n0 < 0)
    return _describe(c, found, orbit_spread(c, c.x0, found, _WINDOWS))


@overload
def attractor(model: Model, *, starts: None = None, **options: Any) -> Attractor: ...
@overload
def attractor(model: Model, *, starts: Starts, **options: Any) -> list[Attractor]: ...
@verb  # type: ignore[misc]
def attractor(
    model: Model,
    *,
    params: Params | None = None,
    start: Params | None = None,
    starts: Starts | None = None,
    steps: int = ATTRACTOR_STEPS,
    throw: bool = True,
) -> Attractor | list[Attractor]:
    """Find what the populations settle on, with the traits held at their start.

    The orbit is followed in rounds of doubling length. An equilibrium or cycle is accepted once
    Newton's method has found it close by and it attracts. Any other orbit is named from its
    largest Lyapunov exponent, once two rounds agree.

    Args:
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
        base = resolved(model, params, start)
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


def _nearest_equilibrium(c: Community) -> LongRun:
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
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        near_start: Go straight from the start by Newton's method. This also finds a saddle, such
            as an Allee threshold, which the populations move away from.
        throw: Whether to raise `NoAnswer` if there is none.
    """
    c = prepare(model, params, start)
    if not c.definition.autonomous:
        raise InputError("With noise or seasons there is no equilibrium. Use ed.attractor.")
    long_run = _nearest_equilibrium(c) if near_start else at_equilibrium(c, c.n0, c.x0)
    if not (near_start or under_trace()) and long_run.usable and _is_one_of_many(c, long_run):
        reached = attractor_from_start(c, ATTRACTOR_STEPS)
        if reached._long_run.usable and np.all(reached._spread.min == reached._spread.max):
            return deliver(only_lane(reached), throw)
    return deliver(only_lane(_describe(c, long_run, spread_at_rest(c, c.x0, long_run.n))), throw)


def _is_one_of_many(c: Community, long_run: LongRun) -> bool:
    """Say whether equilibria form a line, as after an epidemic. The path must then choose."""
    rates = np.abs(spectrum(c, long_run) - (not c.continuous))
    return bool(np.any(rates <= _STILL * np.abs(long_run.matrix).max()))
