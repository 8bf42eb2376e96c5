"""The canonical equation of adaptive dynamics (Dieckmann and Law 1996).

Its species may evolve at any speeds, so the steps are linearly implicit. They are taken here and
not by a library, because each evaluation must start its ecology from the last accepted one: that
is how an attractor is followed as the traits change.
"""

from typing import NamedTuple

import numpy as np

from .._engine import lanes
from .._engine.drivers import iterate, when
from .._engine.lanes import TINY, choose, first_true, largest, put, total, under_trace, xp
from .._engine.records import Record, static
from .._errors import positive, whole_number
from .._numerics.linear_algebra import apply, plus_diagonal, solve
from .._numerics.ode.extrapolation import extrapolated_step, step_factor
from .._progress import doing, report
from .._result import deliver, verb
from .._status import MAY_FLUCTUATE, OUTCOMES, Status
from .._types import Array, Densities, On, Params, Scalar, Traits
from ..ecology._densities import lost, reintroduce
from ..ecology._orbit import Spread
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.traits._constraints import project
from ..model.traits._switches import switches
from ..selection._invasion import needs_traits
from ..selection._orbit_jacobian import PATH_WINDOWS
from ..selection._regime import Regime
from ..selection._regimes import regime_for
from ..selection._shifts import has_shifted
from ..strategy._kinks import may_have_kinks
from ..strategy._steps import RUNAWAY, distance_run
from ._cliffs import first_cliff
from ._end_point import examine_rest
from ._path import EvolutionaryPath
from ._velocity import PathPoint, point_at, point_near, velocity_near

MAX_STEPS = 10**6
_UNCOMPILED_STEPS = 500  # which take about as long as compiling the rest would
ACCURACY = 1e-9  # of a step at equilibrium, in scales
_LOOSEST_REST = 1e-7  # of the scale, at an exact state, however loose the steps
_REST = 10, 3  # times the accuracy: the distance left at an exact state, and on an open orbit
_FIRST_STEP, _LONGEST_STEP = 1e-3, 0.05  # in scales; a step must not leap over a singular point
_STALL = 1e-3  # of the accuracy: a step this short makes no progress
_ROUNDING = 1e-14  # of gradient times scale
_NEUTRAL = 1e-6  # of the steepest slope; a direction with less is measured against this
_VANISHED = 1e-7  # of a morph's highest density; it slows as it dwindles, and never gets to zero
_LOOK_AHEAD = 1e-5  # scales: beyond an edge that the path has stalled at
_SOAR = 1e3  # a density that rises by this factor in one step has met something unforeseen


class Plan(Record):
    duration: Scalar

    steps: int = static()
    accuracy: float = static()

    checked: bool = static(default=True)  # whether to test the end by values of fitness
    patience: int = static(default=_UNCOMPILED_STEPS)  # before the loop is compiled


class Run(NamedTuple):
    here: PathPoint
    t: Scalar
    step: Scalar  # the length of the next

    peak: Densities
    stable: Array
    rows: Array  # the time, and the readings
    dying: Array  # which densities, if the run has ended with an extinction
    code: Array = 0
    tries: Array = 0
    kept: Array = 0

    def unfinished(self) -> Array:
        return self.code == Status.PENDING


def _accuracy(c: Community, plan: Plan, regime: Regime) -> Scalar:
    return xp.maximum(regime.accuracy(c).step, plan.accuracy)


def _order(plan: Plan, regime: Regime) -> int:
    """Extrapolate less at a loose tolerance, where a high order gains nothing."""
    return regime.effort.order if plan.accuracy <= ACCURACY else 4


def _row(t: Scalar, point: PathPoint) -> Array:
    return xp.concatenate([t[None], point.readings])


def _begin(c: Community, plan: Plan, regime: Regime) -> Run:
    p, zero = point_at(c, c.x0, regime), xp.zeros_like(regime.t)
    speed = largest(p.abundance(c) * p.response / c.space.scale(p.x))
    empty = xp.broadcast_to(np.nan, (plan.steps + 1, len(p.readings) + 1, len(zero)))
    step = xp.minimum(_FIRST_STEP / (speed + TINY**0.5), plan.duration)
    rows = put(empty, zero.astype(int), _row(zero, p))
    run = Run(
        p, zero, step, peak=p.totals(c), stable=~regime.assumed, rows=rows, dying=lost(c, regime.n)
    )
    broken = xp.where(regime.code == Status.CONVERGED, Status.NON_FINITE, regime.code)
    return run._replace(code=xp.where(speed < np.inf, _status(c, plan, run), broken))


def _step(c: Community, plan: Plan, run: Run) -> Run:
    p = run.here
    report(f"following the canonical equation, step {'' if under_trace() else run.tries.max()}")
    scale, abundance = c.space.scale(p.x), p.abundance(c)
    velocity = abundance * p.response
    growth = c.layout.abundance(c.layout.totals(p.regime.n)[:, None] * p.drift)
    jacobian = abundance[:, None] * p.jacobian + p.response[:, None] * growth
    order = _order(plan, p.regime)
    best, lower = extrapolated_step(velocity_near, (c, p), velocity, jacobian, run.step, order)

    x, accuracy = project(c, p.x + best), _accuracy(c, plan, p.regime)
    error = largest((x - project(c, p.x + lower)) / scale) / accuracy
    error = xp.maximum(error, (largest((x - p.x) / scale) / _LONGEST_STEP) ** order)
    new = when(error <= 1, point_near, (c, p, xp.where(error <= 1, x, p.x)), p)
    gone = ~xp.isfinite(best + new.response).all(axis=0)
    error = xp.where(_leaps(c, p, new, accuracy) | _goes_back(c, p, new, accuracy), np.inf, error)
    keep = (error <= 1) & ~gone

    here = choose(keep, new, p)
    t = xp.where(keep, xp.minimum(run.t + run.step, plan.duration), run.t)
    t = xp.where(keep & (run.step >= plan.duration - run.t), plan.duration, t)
    step = run.step * step_factor(xp.where(gone, np.inf, error), order)

    step, kept = xp.minimum(step, plan.duration - t), run.kept + keep
    run = run._replace(here=here, t=t, step=step, tries=run.tries + 1, kept=kept)
    run = run._replace(rows=put(run.rows, kept, _row(t, here)))

    peak = xp.where(here.totals(c) > 0, xp.maximum(run.peak, here.totals(c)), 0.0)
    run = run._replace(peak=peak)
    run = run._replace(stable=run.stable & ~here.regime.assumed)
    return run._replace(code=_status(c, plan, run, ~keep))


def _beyond_the_edge(c: Community, plan: Plan, run: Run) -> Run:
    """Go on in the state that the populations reach just ahead, or else say why they reach none."""
    p, scale = run.here, c.space.scale(run.here.x)
    velocity = p.abundance(c) * p.response
    speed = largest(velocity / scale) + TINY
    faint = (p.totals(c) < 10 * _VANISHED * run.peak) & (p.totals(c) > 0)
    x = project(c, p.x + _LOOK_AHEAD * velocity / speed)
    n = xp.where(faint & c.bystanders, 0.0, reintroduce(c, p.regime.n))
    beyond = p.regime.settle(c, n, x)
    new = point_at(c, x, beyond)
    persists = xp.isfinite(new.response).all(axis=0) & ~(faint & ~c.bystanders).any(axis=0)
    goes_on = persists & has_shifted(c, *[point.readings[: len(c.n0)] for point in (p, new)])
    t = xp.minimum(run.t + _LOOK_AHEAD / speed, plan.duration)
    step = _FIRST_STEP / (largest(new.abundance(c) * new.response / scale) + TINY**0.5)
    rows = put(run.rows, run.kept + goes_on, choose(goes_on, _row(t, new), _row(run.t, p)))
    after = run._replace(here=new, t=t, step=xp.minimum(step, plan.duration - t), rows=rows)
    after = after._replace(peak=new.totals(c), tries=run.tries + 1, kept=run.kept + 1)
    after = after._replace(code=_status(c, plan, after), stable=run.stable & ~beyond.assumed)
    explained = (run.code == Status.STALLED) & (beyond.code != Status.CONVERGED)
    why = xp.where(explained, beyond.code, run.code)
    ended = run._replace(code=why, dying=faint | lost(c, beyond.n), rows=rows)
    return choose(goes_on, after, ended)


def _leaps(c: Community, old: PathPoint, new: PathPoint, accuracy: Scalar) -> Array:
    """Recognise a step past a bound, which shows no error though the ecology may be far off.

    A step within the accuracy is let through, since it has found a real jump.
    """
    long = largest((new.x - old.x) / c.space.scale(old.x)) > accuracy
    return long & (new.totals(c) > _SOAR * old.totals(c)).any(axis=0)


def _goes_back(c: Community, old: PathPoint, new: PathPoint, accuracy: Scalar) -> Array:
    """Recognise a step against selection at both its ends, as extrapolation over a kink can be."""
    way = xp.where(c.space.heritable, (new.x - old.x) / c.space.variance, 0.0)
    against = (total(way * old.response) < 0) & (total(way * new.response) < 0)
    return against & (c.blur > 0) & (largest((new.x - old.x) / c.space.scale(old.x)) > accuracy)


def _status(c: Community, plan: Plan, run: Run, shrinking: Array = np.False_) -> Array:
    p, scale = run.here, c.space.scale(run.here.x)
    accuracy = _accuracy(c, plan, p.regime)
    reach = run.step * largest(p.abundance(c) * p.response / scale)
    # Steps also make no way while they grow from a quick species' pace to a slow one's.
    stalls = ~(reach > _STALL * accuracy) & (shrinking | ~(reach > 0))
    endings = [
        (p.regime.measurable == Status.UNSTABLE, Status.UNSTABLE),
        ((p.totals(c) < _VANISHED * run.peak).any(axis=0), Status.EXTINCT),
        (largest(distance_run(c, p.x)) > RUNAWAY, Status.DIVERGED),
        (_rests(c, p, scale, accuracy) & p.regime.usable, Status.CONVERGED),
        ((run.t >= plan.duration) | (run.tries >= plan.steps), Status.MAX_STEPS),
        (stalls & (run.step < plan.duration - run.t), Status.STALLED),
    ]
    return first_true(endings, Status.PENDING)


def _rests(c: Community, p: PathPoint, scale: Traits, accuracy: Scalar) -> Array:
    """Judge rest by the distance to where selection vanishes, which no one's speed affects."""
    exactly = _REST[0] * xp.minimum(accuracy, _LOOSEST_REST)
    near = xp.where(p.regime.exact, exactly, _REST[1] * accuracy)
    slope = apply(xp.abs(p.jacobian), scale)
    doubt = c.space.variance * (_ROUNDING / scale + 2 * p.noise)
    weak = (xp.abs(p.response) <= near * slope + doubt).all(axis=0)
    distance = solve(plus_diagonal(-p.jacobian, _NEUTRAL * slope / scale + TINY), p.response)
    exact = (xp.abs(p.response) <= _ROUNDING * slope + doubt).all(axis=0)
    return weak & ((largest(distance / scale) <= near) | exact | ~p.regime.differentiable)


@doing("following the canonical equation")
def integrate_canonical(regime: Regime, c: Community, plan: Plan) -> EvolutionaryPath:
    blurred = c.with_blur(regime.blur(c) * bool(switches(c).anywhere))
    first = _begin(blurred, plan, regime.at_start(blurred))
    patience = plan.patience if regime.effort.cheap else np.inf

    def to_an_edge(c: Community, plan: Plan, run: Run) -> Run:
        run = iterate(_step, Run.unfinished, (c, plan), run, patience)
        edge = (run.code == Status.STALLED) | (run.code == Status.EXTINCT)
        return when(edge & (run.tries < plan.steps), _beyond_the_edge, (c, plan, run), run)

    run = iterate(to_an_edge, Run.unfinished, (blurred, plan), first)
    if plan.checked and regime.effort.cheap and may_have_kinks(c):
        run = _stopped_at_cliffs(c, run)
    rest = examine_rest(blurred, run.here, run.code, plan.checked)
    if may_have_kinks(c):  # the end may have moved onto one
        moved = put(np.copy(run.rows), run.kept, _row(run.t, rest.point))
        run = run._replace(rows=choose(rest.code == Status.CONVERGED, moved, run.rows))
    run = run._replace(here=rest.point, code=rest.code)
    p, size, times = run.here, len(c.n0), run.rows[:, 0]

    code, dying = run.code, (run.code == Status.EXTINCT) & run.dying
    final = xp.concatenate([xp.where(dying, 0.0, p.readings[:size]), p.readings[size:]])

    rests, spread = code == Status.CONVERGED, _second_half(times, run.rows[:, 1:], run.t)
    spread = when(rests, type(regime).spread, (p.regime, c, p.x, PATH_WINDOWS), spread)
    spread = choose(code == Status.EXTINCT, Spread(final, final, final), spread)
    final, *parts = (xp.where(OUTCOMES.has(code), v, np.nan) for v in (final, *spread))
    there = c.layout.totals(run.rows[:, 1 : size + 1].swapaxes(0, 1)) > 0
    last_seen = xp.where(there, times, 0.0).max(axis=1)
    lost_at = xp.where(dying, run.t, xp.where(lost(c, p.regime.n), last_seen, np.nan))
    path = c, code, times, run.rows[:, 1:], final, Spread(*parts), lost_at, rests, "canonical", None
    return EvolutionaryPath(*path, p.regime.plain, run.stable, dying, rest.evidence, rest.held_back)


def _stopped_at_cliffs(c: Community, run: Run) -> Run:
    rows, kept, code = (np.array(v) for v in (run.rows, run.kept, run.code))
    for lane in np.flatnonzero(kept):
        n, x, _ = np.split(rows[: kept[lane] + 1, 1:, lane].T, np.cumsum([len(c.n0), len(c.x0)]))
        if (last := first_cliff(lanes.take_lanes(c, np.array([lane])), n, x)) is not None:
            rows[last + 1 :, :, lane], kept[lane], code[lane] = np.nan, last, Status.CLIFF
    return run._replace(rows=rows, kept=kept, code=code)


def _second_half(times: Array, rows: Array, end: Scalar) -> Spread:
    late = (times >= end / 2)[:, None]
    weight = xp.where(late, xp.diff(times, axis=0, prepend=0.0)[:, None] + TINY, 0.0)
    mean = total(xp.where(late, weight * rows, 0.0)) / total(weight)
    least = xp.where(late, rows, np.inf).min(axis=0)
    return Spread(mean, least, xp.where(late, rows, -np.inf).max(axis=0))


def follow_canonical(
    regime: Regime,
    c: Community,
    steps: int | None,
    duration: float | None = None,
    accuracy: float = ACCURACY,
    patience: int = _UNCOMPILED_STEPS,
) -> EvolutionaryPath:
    """Follow one lane, in the first of the regime's attempts that holds all the way."""
    end = np.array([np.inf if duration is None else positive("duration", duration)])
    for attempt in [regime] if under_trace() else regime.attempts:
        allowed = whole_number("steps", steps, 1, MAX_STEPS, default=attempt.effort.steps)
        path = integrate_canonical(attempt, c, Plan(end, allowed, accuracy, patience=patience))
        if attempt is regime or (path._always_stable and not MAY_FLUCTUATE.has(path._code)):
            break
    return path


@verb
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
        steps: The most steps that the adaptive solver may take: by default 40,000 at equilibrium
            and 1,000 on attractors.
        params: Parameters that differ from the model's.
        start: Densities and traits that differ from the model's start.
        duration: Stop at this evolutionary time.
        on: The resident state: see `invasion_fitness`.
        throw: Whether divergence or a failure of the model raises `NoAnswer`.
    """
    c = prepare(model, params, start)
    needs_traits(c)
    return deliver(lanes.only_lane(follow_canonical(regime_for(c, on), c, steps, duration)), throw)
