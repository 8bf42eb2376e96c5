"""The canonical equation of adaptive dynamics (Dieckmann and Law 1996).

diffrax's solver and step controller are driven step by step, because each evaluation must start
its ecology from the last accepted one: that is how an attractor is followed as the traits change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import positive, whole_number
from .._numerics.kernel import choose, first_true, join, kernel, largest, under_trace
from .._result import deliver
from .._status import AttractorKind, Status
from .._types import Densities, On, Params, Scalar, Traits
from ..ecology._attractor_search import WINDOW
from ..ecology._equilibrium import follow
from ..ecology._orbit import Orbit, Spread, averaged, orbit_spread, readings, replayable
from ..ecology._regime import Regime, resting
from ..ecology._residents import UNSTABLE_WARNING, locate, resolve_on
from ..ecology._step import lost
from ..ecology._trajectory import Trajectory
from ..model._checks import prepare
from ..model._community import Community
from ..model._model import Model
from ..selection._fitness import gradient_on
from ..selection._invasion import needs_traits

DEFAULT_STEPS = {True: 20_000, False: 1000}  # by whether the ecology is at equilibrium
MAX_STEPS = 10**6
_VANISHED = 1e-7  # of a morph's highest density; it slows as it dwindles, and never gets to zero


class EvolutionaryPath(Trajectory):
    """A `Trajectory` in evolutionary time, with one row for each step of the solver."""

    _regime: Regime
    _always_stable: Array
    _dying: Array

    @property
    def attractor(self) -> Any:
        """The kind of resident state at the end."""
        return AttractorKind.words(self._regime.kind)

    @property
    def ecologically_stable(self) -> Array:
        """Whether the resident state attracted all along the path."""
        return self._always_stable

    def _warnings(self) -> list[str]:
        passed = "On part of the path the ecological equilibrium is unstable, but was assumed."
        unstable = passed if self._regime.stable else UNSTABLE_WARNING
        return super()._warnings() + [unstable] * (not self._always_stable)

    def _outcome(self) -> dict[str, Any]:
        return super()._outcome() | {
            "attractor": ((), self.attractor),
            "ecologically_stable": ((), self._always_stable),
        }

    def _summary(self) -> dict[str, Any]:
        summary = super()._summary()
        ends = {"attractor": self.attractor, "ecologically_stable": self._always_stable}
        return summary | {"densities": summary["final_densities"]} | ends


class Point(NamedTuple):
    x: Traits
    regime: Regime
    readings: Array
    velocity: Traits
    pull: Traits  # the gradient that is left once bounds have had their say, per unit of scale
    noise: Traits


def _point(c: Community, x: Traits, regime: Regime) -> Point:
    def measure(orbit: Orbit) -> Array:
        return join(
            [gradient_on(c, x, orbit), orbit.mean(orbit.map(c, lambda c, n: readings(c, n, x)))]
        )

    size = len(x) + len(readings(c, regime.n, x))
    mean, error, regime = averaged(c, x, regime, measure, size, 8)
    gradient, values, error = mean[: len(x)], mean[len(x) :], error[: len(x)]
    abundance, variance = c.abundance(values[: len(regime.n)]), c.tiled("variance")
    response = c.allowed(c.respond(jnp.where(abundance > 0, gradient, 0.0)), x)
    persists = (regime.code == Status.CONVERGED) | (regime.code == Status.UNDECIDED)
    pull = response / jnp.where(variance > 0, variance, 1.0) * c.scale(x)
    velocity = jnp.where(persists, abundance * response, jnp.nan)
    return Point(x, regime, values, velocity, pull, jnp.where(pull == 0, 0, error * c.scale(x)))


def _nearby(c: Community, x: Traits, last: Regime, on: On) -> Regime:
    if on != "equilibrium":
        return locate(c, last.n, x, on, last.t, 16 * WINDOW)
    root = follow(c, last.n, c.inside(x), may_drop=False)
    return resting(c, root, jnp.where(root.solved, Status.CONVERGED, Status.NO_EQUILIBRIUM))


class Run(NamedTuple):
    here: Point
    t: Scalar
    until: Scalar
    controller: Any
    refused: Traits  # the last traits at which the residents were lost
    slope: Scalar  # of selection along the path, over the last step that was not mere rounding
    peak: Densities
    stable: Array
    code: Array
    tries: Array
    kept: Array
    times: Any
    rows: Any


@kernel
def _integrate(c: Community, first_regime: Regime, on: On, steps: int, duration: Scalar) -> Run:
    import diffrax

    at_rest = on == "equilibrium"
    solver: Any = diffrax.Tsit5() if at_rest else diffrax.Bosh3()
    controller: Any = diffrax.PIDController(
        rtol=0.0, atol=1.0, pcoeff=0.3, icoeff=0.4, norm=largest
    )

    @jax.jit  # traced once, though the solver calls it in several places
    def visit(z: Traits, last: Regime) -> Point:
        x = c.project(z)
        return _point(c, x, _nearby(c, x, last, on))

    term = diffrax.ODETerm(lambda _, z, last: visit(z, last).velocity)

    def accuracy(regime: Regime) -> Scalar:
        rough = jnp.where(regime.kind == AttractorKind.QUASIPERIODIC, 1e-5, 3e-4)
        return jnp.array(1e-10) if at_rest else jnp.where(regime.closed, 1e-7, rough)

    def verdict(run: Run) -> Array:
        p, n = run.here, run.here.readings[: len(c.n0)]
        floor = jnp.where(p.regime.closed, 100, 3) * accuracy(p.regime) * run.slope + 1e-14
        rests = jnp.all(jnp.abs(p.pull) <= floor + 2 * p.noise)
        reach = (run.until - run.t) * largest(p.velocity / c.scale(p.x))
        return first_true(
            [
                (jnp.any(c.totals(n) < _VANISHED * run.peak), Status.EXTINCT),
                (largest(p.x / c.scale(c.x0)) > 1e8, Status.DIVERGED),
                (rests & p.regime.usable, Status.CONVERGED),
                ((run.t >= duration) | (run.tries >= steps), Status.MAX_STEPS),
                (~(reach > 1e-3 * accuracy(p.regime)) & (run.until < duration), Status.STALLED),
            ],
            Status.PENDING,
        )

    def step(run: Run) -> Run:
        p, scale = run.here, c.scale(run.here.x)
        z, error, *_ = solver.step(
            term, run.t, run.until, p.x, p.regime, (False, p.velocity), False
        )
        new = visit(jnp.where(jnp.isfinite(z), z, p.x), p.regime)
        gone = ~jnp.all(jnp.isfinite(new.velocity) & jnp.isfinite(error))
        # A step is also kept short, so that it cannot leap over a singular point.
        error = jnp.maximum(
            jnp.abs(error) / accuracy(p.regime), ((z - p.x) / scale / 0.05) ** 4 * scale
        )
        error = jnp.where(gone, jnp.inf, error / scale)
        keep, t, until, _, state, _ = controller.adapt_step_size(
            run.t, run.until, p.x, new.x, None, error, solver.error_order(term), run.controller
        )
        moved = largest((new.x - p.x) / scale)
        change = largest(new.pull - p.pull) / moved
        smooth = jnp.all((new.pull == 0) == (p.pull == 0))
        after = run._replace(
            here=new,
            slope=jnp.where(smooth & (moved > 1e3 * accuracy(p.regime)), change, run.slope),
            peak=jnp.maximum(run.peak, c.totals(new.readings[: len(c.n0)])),
            stable=run.stable
            & (new.regime.stable | (new.regime.kind != AttractorKind.EQUILIBRIUM)),
            kept=run.kept + 1,
        )
        ahead = c.project(p.x + 1e-5 * p.velocity / largest(p.velocity / scale))
        # The big buffers stay out of the choice, which would copy them at every step.
        small = choose(keep, after._replace(times=0, rows=0), run._replace(times=0, rows=0))
        run = small._replace(
            t=t,
            until=jnp.minimum(until, duration),
            controller=state,
            refused=jnp.where(gone, ahead, run.refused),
            tries=run.tries + 1,
            times=run.times.at[small.kept].set(t),
            rows=run.rows.at[small.kept].set(small.here.readings),
        )
        return run._replace(code=verdict(run))

    p = _point(c, c.x0, first_regime)
    first = jnp.minimum(1e-3 / (largest(p.velocity / c.scale(p.x)) + 1e-100), duration)
    until, state = controller.init(
        term, 0.0, duration, p.x, first, None, solver.func, solver.error_order(term)
    )
    zero = jnp.zeros((), dtype=int)
    run = Run(
        here=p,
        t=jnp.zeros(()),
        until=until,
        controller=state,
        refused=p.x,
        slope=largest(p.pull),
        peak=c.totals(p.readings[: len(c.n0)]),
        stable=p.regime.stable | (p.regime.kind != AttractorKind.EQUILIBRIUM),
        code=zero,
        tries=zero,
        kept=zero,
        times=jnp.full(steps + 1, jnp.nan).at[0].set(0.0),
        rows=jnp.full((steps + 1, len(p.readings)), jnp.nan).at[0].set(p.readings),
    )
    broken = jnp.where(p.regime.code == Status.CONVERGED, Status.NON_FINITE, p.regime.code)
    run = run._replace(code=jnp.where(jnp.isfinite(p.velocity).all(), verdict(run), broken))
    return jax.lax.while_loop(lambda run: run.code == Status.PENDING, step, run)


def integrate_canonical(c: Community, on: On, steps: int, duration: Scalar) -> EvolutionaryPath:
    regime = locate(c, c.n0, c.x0, on)
    run = _integrate(c, regime if on == "equilibrium" else regime.forgetting(), on, steps, duration)
    # Where the solver stalls, what lies just beyond says why.
    beyond = regime = run.here.regime
    if under_trace() or run.code == Status.STALLED:
        beyond = locate(c, regime.n, run.refused, on)
    run = run._replace(here=run.here._replace(regime=replayable(c, run.here.x, regime)))
    return _finish(c, run, beyond.forgetting())


@kernel
def _finish(c: Community, run: Run, beyond: Regime) -> EvolutionaryPath:
    p, size, stalled = run.here, len(c.n0), run.code == Status.STALLED
    beyond = choose(stalled, beyond, p.regime.forgetting())
    code = jnp.where(stalled & (beyond.code != Status.CONVERGED), beyond.code, run.code)
    faint = c.totals(p.readings[:size]) < 10 * _VANISHED * run.peak
    dying = (code == Status.EXTINCT) & (faint | lost(c, beyond.n))
    final = p.readings.at[:size].set(jnp.where(dying, 0.0, p.readings[:size]))

    late = (run.times >= run.t / 2)[:, None]
    weight = jnp.where(late, jnp.diff(run.times, prepend=0.0)[:, None] + 1e-300, 0.0)
    spread = Spread(
        jnp.sum(jnp.where(late, weight * run.rows, 0.0), axis=0) / weight.sum(),
        jnp.min(jnp.where(late, run.rows, jnp.inf), axis=0),
        jnp.max(jnp.where(late, run.rows, -jnp.inf), axis=0),
    )
    spread = choose(code == Status.CONVERGED, orbit_spread(c, p.x, p.regime, 8), spread)
    spread = choose(code == Status.EXTINCT, Spread(final, final, final), spread)
    spread, final = jax.tree.map(
        lambda v: jnp.where(code > Status.EXTINCT, jnp.nan, v), (spread, final)
    )
    lost_at = jnp.where(dying, run.t, jnp.nan)
    return EvolutionaryPath(
        c,
        code,
        run.times,
        run.rows,
        final,
        spread,
        lost_at,
        code == Status.CONVERGED,
        "canonical",
        p.regime.forgetting(),
        run.stable,
        dying,
    )


def follow_canonical(
    c: Community, on: On, steps: int | None, duration: float | None
) -> EvolutionaryPath:
    on = resolve_on(c, on)
    end: Any = np.asarray(np.inf if duration is None else positive("duration", duration))

    def attempt(on: On) -> EvolutionaryPath:
        allowed = DEFAULT_STEPS[on == "equilibrium"] if steps is None else steps
        return integrate_canonical(c, on, whole_number("steps", allowed, 1, MAX_STEPS), end)

    if on == "auto" and not under_trace():
        path = attempt("equilibrium")
        if path._always_stable and path._code != Status.NO_EQUILIBRIUM:
            return path
    return attempt(on)


def canonical(
    model: Model,
    steps: int | None = None,
    *,
    params: Params | None = None,
    start: Params | None = None,
    duration: float | None = None,
    on: On = "auto",
    throw: bool = True,
) -> EvolutionaryPath:
    """Follow dx/dt = density x variance x gradient, with the ecology settled at every moment.

    The run stops when the traits come to rest or a morph dies out. Time is in units in which half
    the mutation rate per individual is one.

    Args:
        model: The model.
        steps: The most steps that the adaptive solver may take: by default 20,000 at equilibrium
            and 1,000 on attractors.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        duration: Stop at this evolutionary time.
        on: The resident state: see `invasion_fitness`.
        throw: Whether divergence or a failure of the model raises `NoAnswer`.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    return deliver(follow_canonical(c, on, steps, duration), throw)
