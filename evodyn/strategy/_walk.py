"""One walk towards a singular strategy, with the ecology re-settled after every step.

Pseudo-transient continuation (Kelley and Keyes 1998) follows selection within a trust region, and
turns into Newton's method as it arrives.
"""

from typing import NamedTuple

from .._engine.drivers import iterate
from .._engine.lanes import TINY, choose, first_true, largest, total, xp
from .._numerics.linear_algebra import apply, transpose
from .._status import Status
from .._types import Array, Densities, Scalar, Traits
from ..ecology._chart import forecast, rates_among
from ..ecology._densities import evolving_lost, reintroduce
from ..ecology._equilibrium import uninvaded_root
from ..model.community._community import Community
from ..model.traits._constraints import project, slacks
from ..selection._derivatives import selection_at
from ..selection._shifts import Strides
from ._conditions import Candidate, net_gradient, trait_conditions, trait_jacobian
from ._steps import RUNAWAY, SHORT, Proposal, distance_run, implicit_step, mobility

ENDLESS = 1e200  # a pseudo-time at which a step is Newton's, whatever the model's units
_NEWTONIAN = 1e30  # and one that it must have passed for a short step to show convergence
_FIRST_RADIUS, _FIRST_STEP = 0.4, 0.1  # of the largest radius
# The error of the linear forecast, relative to the gradient, decides on a step and on the next.
_REFUSED, _WIDENED, _HASTENED = 1.0, 0.5, 0.3
_ARRIVING = 1e-6  # after a step below this, the next is Newton's
_STUCK = 1e-5  # the residents are lost within this distance, so the walk has met an edge
_SMALL_RESIDUAL, _ROUNDING = 1e-5, 1e-13  # of gradient times scale
EXACT_STEPS = 60  # with the conditions met to rounding error, a walk that still moves is over
# A last Newton step of the ecology. It leaves an error of its square, which vanishes on arrival.
_SETTLED = 1e-3
_ON_THE_RIDGE = 30  # refusals; a walk that has not left a saddle by then is one that leads to it


class Plan(NamedTuple):
    max_steps: Array
    max_radius: Scalar  # of the trust region, in scales
    follows_selection: Array  # or else every step is Newton's, and may lead to a repeller


class Position(NamedTuple):
    z: Candidate
    value: Array  # the conditions on the traits
    jacobian: Array
    response: Array  # of the densities to the traits
    persists: Array
    fastest_rate: Scalar  # of the ecology, but at least one: fast rates have large rounding errors


class Walk(NamedTuple):
    here: Position
    proposal: Proposal  # the next step
    pseudo_time: Scalar
    radius: Scalar
    code: Array
    lost_at: Traits  # the last traits at which the residents were lost
    last_step: Scalar  # that moved the traits
    strides: Strides
    exact_steps: Array = 0  # running
    saddles_shunned: Array = 0
    steps: Array = 0


def settle(c: Community, n: Densities, x: Traits, multipliers: Array) -> Position:
    # Selection may lead back from a state that only an empty share holds, so it is a fair step.
    root = uninvaded_root(c, reintroduce(c, n), c.space.inside(x), last_step=_SETTLED)
    selection, limits = selection_at(c, root.n, x, root), slacks(c, x)
    # The simplexes' multipliers enter linearly, so their best values are known at once.
    z = Candidate(root.n, x, multipliers, x[:0])
    net = net_gradient(c, z, selection.gradient, limits)
    z = z._replace(mean_gradients=apply(c.layout.simplex_rows, x * net))
    value = trait_conditions(c, z, selection.gradient, limits)
    persists = root.solved & ~evolving_lost(c, root.n) & ~xp.isnan(value).any(axis=0)
    jacobian = trait_jacobian(c, z, selection.jacobian, limits)
    fastest_rate = xp.maximum(largest(largest(rates_among(c, root.jacobian))), 1.0)
    return Position(z, value, jacobian, selection.response, persists, fastest_rate)


def _forecast(jacobian: Array, step: Array) -> Array:
    """Multiply so that a trait that did not move adds nothing, though its slope be infinite."""
    return total(xp.where(step[:, None] == 0, 0.0, transpose(jacobian) * step[:, None]))


def _predicted(c: Community, here: Position, proposal: Proposal) -> Candidate:
    """Add the densities' linear response to the step."""
    x = project(c, proposal.z.x) if c.definition.constraints else proposal.z.x
    n = forecast(c.layout, here.z.n, _forecast(here.response, x - here.z.x))
    return proposal.z._replace(n=n, x=x)


def _speed_and_scale(c: Community, here: Position) -> tuple[Traits, Traits]:
    scale = c.space.scale(here.z.x)
    return mobility(c, here.z.x, here.value[: len(scale)], scale), scale


def _propose(c: Community, here: Position, pseudo_time: Scalar, radius: Scalar) -> Proposal:
    inertia = 1 / (pseudo_time * _speed_and_scale(c, here)[0])
    proposal = implicit_step(c, here.z, here.value, here.jacobian, inertia, radius)
    return proposal._replace(z=_predicted(c, here, proposal))


def walk(c: Community, start: Position, plan: Plan, strides: Strides) -> Walk:
    speed, scale = _speed_and_scale(c, start)
    # Pseudo-time starts short enough for the first step to follow selection.
    fastest = largest(speed * start.value[: len(scale)] / scale)
    brief = xp.minimum(_FIRST_STEP * plan.max_radius / fastest, ENDLESS)
    pseudo_time = xp.where(plan.follows_selection, brief, ENDLESS)
    radius = _FIRST_RADIUS * plan.max_radius
    proposal = _propose(c, start, pseudo_time, radius)
    code = xp.where(start.persists, Status.PENDING, Status.STALLED)
    first = Walk(start, proposal, pseudo_time, radius, code, start.z.x, plan.max_radius, strides)
    return iterate(_continue, lambda w: w.code == Status.PENDING, (c, plan), first)


def _continue(c: Community, plan: Plan, w: Walk) -> Walk:
    after = _try_step(c, plan, w)
    here, proposal = after.here, _propose(c, after.here, after.pseudo_time, after.radius)
    # After a short step the ecology is exact, so a negligible one needs no settling.
    arrived = (w.proposal.length < SHORT) & proposal.negligible & (after.pseudo_time > _NEWTONIAN)
    arrived &= proposal.residual < _SMALL_RESIDUAL * here.fastest_rate
    arrived &= after.code == Status.PENDING
    return after._replace(
        here=here._replace(z=choose(arrived, proposal.z, here.z)),
        proposal=proposal,
        last_step=xp.where(arrived & (proposal.length > 0), proposal.length, after.last_step),
        code=xp.where(arrived, Status.CONVERGED, after.code),
    )


def _try_step(c: Community, plan: Plan, w: Walk) -> Walk:
    """Take or refuse the proposal, and adapt the pseudo-time and the trust region."""
    here, proposal = w.here, w.proposal
    speed, scale = _speed_and_scale(c, here)
    new = settle(c, proposal.z.n, proposal.z.x, proposal.z.multipliers)
    error = _forecast_error(c, here, new, speed, scale)
    taken = xp.minimum(proposal.length, w.radius)

    shuns = proposal.to_a_saddle & ~proposal.backwards & (w.saddles_shunned < _ON_THE_RIDGE)
    against = (proposal.backwards | shuns) & plan.follows_selection
    accepted = (
        new.persists & ~against & ~((error > _REFUSED) & (taken > max(SHORT, c.doubts.slope_error)))
    )
    exact = (proposal.residual < _ROUNDING) | (proposal.length < c.doubts.slope_error)
    newtonian = w.pseudo_time > _NEWTONIAN
    # Where the slope is rounding error too, Newton's steps only make things worse.
    stagnant = exact & newtonian & ~proposal.negligible & ~(_pull(new, speed) < _pull(here, speed))
    accepted &= ~stagnant
    radius = xp.where(accepted | against, w.radius * xp.where(error < _WIDENED, 2, 1), taken / 4)
    after = w._replace(
        here=choose(accepted, new, here),
        pseudo_time=xp.where(plan.follows_selection, _next_time(w, accepted, error), ENDLESS),
        radius=xp.minimum(radius, plan.max_radius),
        lost_at=xp.where(new.persists, w.lost_at, proposal.z.x),
        exact_steps=xp.where(exact, w.exact_steps + 1 + stagnant * EXACT_STEPS, 0),
        last_step=xp.where(accepted & (taken > 0), taken, w.last_step),
        saddles_shunned=w.saddles_shunned + shuns,
        steps=w.steps + 1,
        strides=choose(
            accepted, w.strides.after(c, here.z[:2], new.z[:2], proposal.z.n), w.strides
        ),
    )
    endings = [
        ((after.exact_steps > EXACT_STEPS) & new.persists, Status.CONVERGED),
        (largest(distance_run(c, new.z.x)) > RUNAWAY, Status.DIVERGED),
        (~new.persists & (taken < _STUCK), Status.STALLED),
        (after.steps >= plan.max_steps, Status.MAX_STEPS),
    ]
    return after._replace(code=first_true(endings, Status.PENDING))


def _pull(point: Position, speed: Traits) -> Scalar:
    return total(speed * point.value[: len(speed)] ** 2)


def _next_time(w: Walk, accepted: Array, error: Scalar) -> Scalar:
    length = w.proposal.length
    factor = xp.where(length < _ARRIVING, _NEWTONIAN**1.5, xp.where(error < _HASTENED, 8, 2))
    factor = xp.where(accepted & (length <= w.radius), factor, 0.25)
    return xp.minimum(w.pseudo_time * factor, ENDLESS)


def _forecast_error(
    c: Community, here: Position, new: Position, speed: Traits, scale: Traits
) -> Scalar:
    """Give the error of the linear forecast of the gradient, relative to the gradient."""
    size = len(scale)
    step = xp.concatenate([a - b for a, b in zip(new.z[1:], here.z[1:], strict=True)])
    before = here.value[:size]
    error = new.value[:size] - before - _forecast(here.jacobian[:size], step)
    error = c.layout.above_simplex_means(xp.where(speed > 0, error, 0.0), new.z.x)
    usual = total(speed * (before**2 + (10 * _ROUNDING / scale) ** 2))
    return xp.sqrt(total(speed * error**2) / (usual + TINY))
