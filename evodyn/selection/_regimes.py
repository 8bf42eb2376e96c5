"""The regimes that `on` chooses among."""

from typing import Any, ClassVar, Self

import numpy as np

from .._engine.drivers import Context, when
from .._engine.lanes import choose, column, concatenate, first_true, xp
from .._errors import InputError, one_of
from .._numerics.linear_algebra import apply
from .._status import MAY_GO_ON, Status
from .._types import Array, Densities, Function, On, Scalar, Traits
from ..ecology import _orbit
from ..ecology._attractor_search import ATTRACTOR_STEPS, attractor_near
from ..ecology._cycle import free_running
from ..ecology._densities import evolving_lost, reintroduce
from ..ecology._equilibrium import follow
from ..ecology._kernels import WINDOW
from ..ecology._long_run import LongRun, resting, unknown_long_run
from ..ecology._orbit import DEFAULT_WINDOWS, Average, Measure, Spread, Window, readings_along
from ..ecology._settling import at_equilibrium
from ..model.community._community import Community
from ..model.community._readings import readings
from ..model.traits._switches import BLUR_ON_ORBITS
from ._derivatives import gradient_at_rest, selection_at
from ._fitness import gradient_and_hessian, gradient_on
from ._orbit_jacobian import PATH_WINDOWS, fitted_jacobian, on_attractor, rough_jacobian
from ._regime import NEARBY_STEPS, Accuracy, Effort, Regime, Response, Slopes
from ._survivors import survivors_at_equilibrium, survivors_on_attractor

_PATH_BLUR = 1e-4  # in scales; a narrower one would need very short steps along a curved kink
_INVASION_STEPS = 8 * WINDOW


def _error_of_rough_values(c: Community, x: Traits, jacobian: Array) -> Traits:
    """Give the gradient that is left where a search has stopped for the roughness of the values."""
    if not c.doubts.roughness:
        return 0 * x
    return c.doubts.slope_error * apply(xp.abs(jacobian), c.space.scale(x))


class Equilibrium(Regime):
    """The residents rest, or are assumed to. Nothing is sampled, and derivatives are exact."""

    name = "equilibrium"
    effort = Effort(
        True, 40_000, 6, plane_points=25, pair_points=61, pair_halvings=5, located=5e-7, halvings=32
    )

    def accuracy(self, c: Community) -> Accuracy:
        return super().accuracy(c)._replace(step=c.doubts.slope_error)

    def blur(self, c: Community) -> float:
        return _PATH_BLUR

    def settle(
        self, c: Community, n: Densities, x: Traits, steps: Any = None, like: Any = None
    ) -> Self:
        return self.going_on(c, at_equilibrium(c, n, x))

    def settle_near(self, c: Community, n: Densities, x: Traits, steps: Any = None) -> Self:
        root = follow(c, n, c.space.inside(x), may_drop=False)
        cases = [(~root.solved, Status.NO_EQUILIBRIUM), (evolving_lost(c, root.n), Status.EXTINCT)]
        return self.of(resting(c, root, first_true(cases, Status.CONVERGED)))

    def after_invasion(
        self, c: Community, x: Traits, parent: Array, mutant: Traits, vacancies: bool
    ) -> tuple[Traits, Self]:
        x, long_run = survivors_at_equilibrium(c, self.n, x, parent, mutant)
        return x, self.of(long_run)

    def on_one_window(
        self, c: Community, x: Traits, of: Function, given: Context, blank: Any
    ) -> Any:
        return of(Window(c, x, _orbit.standing(self.n)), *given)

    def average(self, c: Community, x: Traits, of: Measure, windows: Any) -> Average:
        return Average(self.on_one_window(c, x, of.function, of.given, of.zeros), of.zeros, self)

    def spread(self, c: Community, x: Traits, windows: Any) -> Spread:
        return _orbit.spread_at_rest(c, x, self.n)

    def gradient_near(self, c: Community, n: Densities, x: Traits) -> tuple[Densities, Traits]:
        root = follow(c, n, c.space.inside(x), may_drop=False)
        return root.n, xp.where(root.solved, gradient_at_rest(c, root.n, x), np.nan)

    def response(self, c: Community, x: Traits) -> Response:
        found = selection_at(c, self.n, x)
        gradient = xp.where(self.code == Status.CONVERGED, found.gradient, np.nan)
        drift = xp.nan_to_num(found.response)
        error = _error_of_rough_values(c, x, found.jacobian)
        return Response(readings(c, self.n, x), gradient, error, found.jacobian, drift, self)

    def slopes(self, c: Community, x: Traits, least_probe: Scalar = 0.0) -> Slopes:
        found = selection_at(c, self.n, x)
        slopes = Slopes.exact(found.gradient, found.hessian, found.jacobian)
        return slopes._replace(gradient_error=_error_of_rough_values(c, x, found.jacobian))

    def stability(self, c: Community) -> np.ndarray:
        return np.where(self.stable, "stable", "unstable")


class StableEquilibrium(Equilibrium):
    """The same, but an equilibrium that the populations would leave gives no answer."""

    @property
    def measurable(self) -> Array:
        return xp.where(self.assumed & (self.code == Status.CONVERGED), Status.UNSTABLE, self.code)


class AnyAttractor(Regime):
    """The residents are followed to whatever they reach, which may differ from lane to lane."""

    name: ClassVar[On] = "attractor"
    effort = Effort(
        False, 1000, 4, plane_points=5, pair_points=21, pair_halvings=3, located=5e-4, halvings=6
    )
    _afresh = staticmethod(on_attractor)

    @property
    def narrowed(self) -> Regime:
        return (AnyAttractor if self.fluctuates.any() else Equilibrium).of(self)

    def blur(self, c: Community) -> float:
        return BLUR_ON_ORBITS if c.continuous else _PATH_BLUR

    def settle(
        self, c: Community, n: Densities, x: Traits, steps: Any = ATTRACTOR_STEPS, like: Any = None
    ) -> Self:
        if like is None:
            return self.going_on(c, self._afresh(c, n, x, self.t, steps))
        return self.going_on(c, attractor_near(c, like.plain, n, x, self._afresh, steps, True))

    def settle_near(self, c: Community, n: Densities, x: Traits, steps: Any = NEARBY_STEPS) -> Self:
        return self.settle(c, reintroduce(c, n), x, steps, like=self)

    def after_invasion(
        self, c: Community, x: Traits, parent: Array, mutant: Traits, vacancies: bool
    ) -> tuple[Traits, Self]:
        if vacancies:
            x, found = survivors_on_attractor(c, self.plain, x, parent, mutant, _INVASION_STEPS)
            return x, self.of(found)
        x = xp.where(column(c.layout.morph_of_trait, x) == parent, mutant, x)
        return x, self.settle(c, self.n, x, _INVASION_STEPS)

    def on_one_window(
        self, c: Community, x: Traits, of: Function, given: Context, blank: Any
    ) -> Any:
        def measure(window: Window, given: Context, *_: Any) -> Any:
            return of(window, *given)

        return _orbit.over_windows(c, x, self, measure, (given,), blank, 1)[0]

    def average(self, c: Community, x: Traits, of: Measure, windows: Any) -> Average:
        return _orbit.averaged(c, x, self, of, windows)

    def spread(self, c: Community, x: Traits, windows: Any) -> Spread:
        return _orbit.orbit_spread(c, x, self, windows)

    def _measured(self, c: Community, x: Traits) -> Response:
        def both(window: Window) -> Array:
            return concatenate([gradient_on(window), window.orbit.mean(readings_along(window))])

        size = len(x)
        measure = Measure(both, (size + len(readings(c, self.n, x)),))
        found = self.average(c, x, measure, PATH_WINDOWS)
        gradient = xp.where(MAY_GO_ON.has(self.code), found.mean[:size], np.nan)
        unknown = np.zeros((size, size, 1)), np.zeros((len(self.n), size, 1))
        return Response(found.mean[size:], gradient, found.error[:size], *unknown, found.end)

    def gradient_near(self, c: Community, n: Densities, x: Traits) -> tuple[Densities, Traits]:
        found = self.settle_near(c, n, x)._measured(c, x)
        return found.readings[: len(n)], found.gradient

    def response(self, c: Community, x: Traits) -> Response:
        found = self._measured(c, x)
        known, given = ~xp.isnan(found.gradient).any(axis=0), (c, x, found.end, found.gradient)
        return found._replace(jacobian=when(known, rough_jacobian, given, found.jacobian))

    def slopes(self, c: Community, x: Traits, least_probe: Scalar = 0.0) -> Slopes:
        jacobian = fitted_jacobian(c, x, self, least_probe)
        mean, error, _ = self.average(c, x, gradient_and_hessian(x), DEFAULT_WINDOWS)
        errors = error[0], error[1:], jacobian.error
        return Slopes(mean[0], mean[1:], jacobian.value, *errors, roughness=0 * error[0, 0])

    def stability(self, c: Community) -> np.ndarray:
        """Name the attractor's kind, since it loses its stability to another."""
        seasons = np.round(self.period / c.period)
        repeats = [f" of {k:g} periods" * bool(k > 1 and not free_running(c)) for k in seasons]
        return self.kind_name + np.array(repeats, dtype=object)


def _rest_or_attractor(c: Community, n: Densities, x: Traits, t: Any, steps: Any) -> LongRun:
    def beyond(rest: LongRun, *given: Any) -> LongRun:
        found = on_attractor(*given)
        return choose(found.usable | ~rest.usable, found, rest)

    rest = at_equilibrium(c, n, x)
    settled = rest.stable & (Regime.going_on(c, rest).code == Status.CONVERGED)
    # Under vmap both branches run, so a settled point must at least be cheap.
    return when(~settled, beyond, (rest, c, n, x, t, xp.where(settled, 0, steps)), rest)


class Automatic(AnyAttractor):
    """The equilibrium if it attracts; else the attractor; else the unstable equilibrium."""

    name = "auto"
    _afresh = staticmethod(_rest_or_attractor)

    @property
    def attempts(self) -> list[Regime]:
        return [StableEquilibrium.of(self), self]


_BY_NAME = {regime.name: regime for regime in (Automatic, Equilibrium, AnyAttractor)}


def regime_for(c: Community, on: On, or_attractor: bool = False) -> Regime:
    """Give the regime that the user has chosen, before any residents have been settled.

    A model with noise or seasons has only attractors. Asking for its equilibrium is an error unless
    that is a default, with `or_attractor`.
    """
    one_of("choice of on:", on, _BY_NAME)
    if on == "equilibrium" and not (c.definition.autonomous or or_attractor):
        raise InputError("With noise or seasons there is no equilibrium. Solve on the attractor.")
    return (_BY_NAME[on] if c.definition.autonomous else AnyAttractor).of(unknown_long_run(c.n0))
