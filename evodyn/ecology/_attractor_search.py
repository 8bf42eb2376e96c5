"""Finding out what the populations settle on, in rounds that double in length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import choose, first_true, largest
from .._numerics.linear import orthonormalise
from .._status import AttractorKind, Status
from .._types import Densities, Scalar, Traits
from ..model._community import GHOST, Community
from ._chart import move, offset
from ._cycle import Cycle, free_running, polish, spot_return
from ._equilibrium import fastest_rate, follow
from ._regime import Regime, resting, unknown_regime
from ._step import advance_with_tangents, fault, healthy, lost, stranded

WINDOW = 3600  # legs; most simple fractions of a season then end on a sample
DEFAULT_STEPS = 128 * WINDOW
_LEGS_PER_SEASON = 30
_MAX_RETUNINGS = 12


def bump(position: Array) -> Array:
    """Weights on (0, 1) that make quasiperiodic averages converge fast (Das and Yorke 2018)."""
    return jnp.exp(4 - 1 / (position * (1 - position)))


class Averages(NamedTuple):
    mean: Array  # of log density
    spread: Array
    exponents: Array
    duration: Scalar


class Progress(NamedTuple):
    regime: Regime
    decided: Array
    last: Averages
    windows: Array
    spent: Array
    retunings: Array
    rejected_period: Scalar
    jolt: Scalar


def leg_length(c: Community, n: Densities, x: Traits) -> Scalar:
    if not c.continuous:
        return jnp.ones(())
    if c.definition.noise is not None:
        return jnp.array(0.125)
    if c.definition.period is not None:
        return c.period / _LEGS_PER_SEASON
    return 0.1 / fastest_rate(c, n, x)


def find_attractor(
    c: Community, n: Densities, x: Traits, t: Any, steps: Any, needed: Any = True
) -> Regime:
    """Follow the populations for at most about `steps` legs.

    The run ends early if a morph marked in `needed` dies out.
    """

    def round_(p: Progress) -> Progress:
        # A start that lies on an unstable orbit, or where two species are equal, must leave it.
        kick = jax.random.normal(jax.random.fold_in(c.key(1), p.spent), n.shape)
        start = p.regime.but(n=move(c, p.regime.n, p.jolt * kick))
        regime, reached, now, samples = _observe(c, start, x, p.windows)
        if not c.continuous:
            stuck = stranded(c, samples.max(axis=0)) & (
                samples.max(axis=0) < 10 * samples.min(axis=0)
            )
            regime = regime.but(n=jnp.where(stuck, 0.0, regime.n))
        code = fault(c, regime.n, x, reached)
        dead = (lost(c, regime.n) & needed).any() | jnp.all(regime.n == 0)
        regime, decided = _judge_averages(c, regime, p.last, now, p.windows)
        after = p._replace(last=now, spent=p.spent + p.windows * WINDOW, jolt=jnp.array(1e-8))
        if c.definition.noise is None:
            alive = (code == Status.CONVERGED) & ~dead
            if not c.continuous:  # the next round will show whether it is stuck
                alive &= ~stranded(c, samples[-WINDOW // 3 :].max(axis=0)).any()
            closed, found, repelled = _closed_orbit(c, regime, x, samples, p.rejected_period, alive)
            regime, decided = choose(found, closed, regime), decided | found
            after = after._replace(
                rejected_period=jnp.where(repelled, closed.legs * closed.dt, p.rejected_period),
                jolt=jnp.where(repelled, 1e-3, after.jolt),
            )
        retune = jnp.array(False)
        if free_running(c) and c.definition.noise is None:
            factor = _retuning(samples)
            retune = ~decided & (factor != 1) & (p.retunings < _MAX_RETUNINGS)
            regime = regime.but(dt=regime.dt * jnp.where(retune, factor, 1.0))
        ended = (code != Status.CONVERGED) | dead
        failure = regime.but(
            code=jnp.where(code == Status.CONVERGED, Status.EXTINCT, code),
            kind=first_true(
                [
                    (code == Status.DIVERGED, AttractorKind.DIVERGENCE),
                    (dead, AttractorKind.EXTINCTION),
                ],
                AttractorKind.NONE,
            ),
            stable=False,
            usable=False,
            exponents=jnp.nan * regime.exponents,
        )
        return after._replace(
            regime=choose(ended, failure, regime),
            decided=decided | ended,
            windows=jnp.where(retune | (p.spent == 0), p.windows, 2 * p.windows),
            retunings=p.retunings + retune,
        )

    def unfinished(p: Progress) -> Array:
        return ~p.decided & ((p.spent == 0) | (p.spent + p.windows * WINDOW <= steps))

    regime = unknown_regime(n).but(t=t, dt=leg_length(c, n, x))
    unseen = Averages(n * jnp.nan, n * jnp.nan, regime.exponents, jnp.zeros(()))
    zero, one = jnp.zeros((), dtype=int), jnp.ones((), dtype=int)
    start = Progress(
        regime, jnp.array(False), unseen, one, zero, zero, jnp.zeros(()), jnp.array(1e-8)
    )
    regime = jax.lax.while_loop(unfinished, round_, start).regime
    gone = lost(c, regime.n)
    all_gone = (gone & needed).any()
    return regime.but(
        code=jnp.where(
            gone.any() & (regime.usable | (regime.code == Status.UNDECIDED)),
            Status.EXTINCT,
            regime.code,
        ),
        kind=jnp.where(all_gone & regime.usable, AttractorKind.EXTINCTION, regime.kind),
        usable=regime.usable & ~all_gone,
    )


def _observe(
    c: Community, regime: Regime, x: Traits, windows: Array
) -> tuple[Regime, Array, Averages, Array]:
    """Run for some windows. Gives the end, weighted averages, and the last window's densities."""
    count, size, dt = len(regime.exponents), len(regime.n), regime.dt
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, count)))[0].T
    origin = jnp.log(jnp.maximum(regime.n, GHOST))

    def leg(state: tuple[Any, ...], k: Array) -> tuple[tuple[Any, ...], tuple[Array, Array]]:
        n, tangents, reached = state
        alive = healthy(n) & reached
        new, pushed, ok = advance_with_tangents(c, n, x, regime.t + k * dt, dt * alive, tangents)
        # The trace of `axes` revives a direction that a superstable step has wiped out.
        tangents, stretch = orthonormalise(pushed + 1e-140 * axes)
        return (jnp.where(alive, new, n), tangents, reached & (ok | ~alive)), (n, stretch)

    def window(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, sums, _ = carry
        legs = index * WINDOW + jnp.arange(WINDOW)
        seen: tuple[Array, Array]
        state, seen = jax.lax.scan(leg, state, legs)
        samples, stretch = seen
        logs = jnp.log(jnp.maximum(samples, GHOST)) - origin
        values = jnp.concatenate([jnp.ones((WINDOW, 1)), logs, logs**2, jnp.log(stretch)], axis=1)
        return state, sums + bump((legs + 0.5) / (windows * WINDOW)) @ values, samples

    start = ((regime.n, jnp.asarray(axes), jnp.array(True)), jnp.zeros(1 + 2 * size + count))
    (n, _, reached), sums, samples = jax.lax.fori_loop(
        0, windows, window, (*start, jnp.zeros((WINDOW, size)))
    )
    mean, square, stretch = jnp.split(sums[1:] / sums[0], [size, 2 * size])
    duration = windows * WINDOW * dt
    now = Averages(mean + origin, jnp.sqrt(jnp.abs(square - mean**2)), stretch / dt, duration)
    exponents = jnp.where(jnp.arange(count) < jnp.sum(c.totals(n) > 0), now.exponents, jnp.nan)
    return regime.but(n=n, t=regime.t + duration, exponents=exponents), reached, now, samples


def _judge_averages(
    c: Community, regime: Regime, last: Averages, now: Averages, windows: Array
) -> tuple[Regime, Array]:
    """Name an orbit that does not close, once two rounds running agree about it."""

    def agree(share: float, floor: float) -> Array:
        change = jnp.maximum(jnp.abs(now.mean - last.mean), jnp.abs(now.spread - last.spread))
        return jnp.all(change <= share * now.spread + floor)

    top, before = now.exponents[0], last.exponents[0]
    if c.definition.noise is not None:
        cases = [(agree(0.5, 1e-9) & (windows >= 2), AttractorKind.STOCHASTIC)]
    else:
        moving = jnp.max(now.spread) > 1e-7
        # Leaving an unstable equilibrium also stretches, but only by the log of the first jolt.
        stretching = (before * last.duration > 30) & (jnp.abs(top - before) < 0.4 * top)
        neutral = jnp.abs(top) * now.duration < 0.05
        cases = [
            (moving & stretching & agree(0.25, 1e-7) & (windows >= 4), AttractorKind.CHAOS),
            (moving & neutral & agree(1e-4, 1e-8) & (windows >= 2), AttractorKind.QUASIPERIODIC),
        ]
    kind = first_true(cases, AttractorKind.UNDECIDED)
    decided = kind != AttractorKind.UNDECIDED
    code = jnp.where(decided, Status.CONVERGED, Status.UNDECIDED)
    usable = decided | agree(0.02, 1e-7)
    return regime.but(kind=kind, code=code, stable=decided, usable=usable), decided


def _closed_orbit(
    c: Community, regime: Regime, x: Traits, samples: Array, longer_than: Scalar, alive: Array
) -> tuple[Regime, Array, Array]:
    """An equilibrium or cycle close by; whether it attracts; and whether it is known to repel."""
    stride = _LEGS_PER_SEASON if c.continuous else jnp.round(c.period).astype(int)
    stride = jnp.asarray(1 if free_running(c) else stride)
    begun = regime.t - WINDOW * regime.dt
    seen, legs, dt, reach = spot_return(c, x, samples, regime.dt, stride, longer_than)
    # In chaos near returns are common, and mean nothing.
    seen &= alive & (regime.exponents[0] * legs * dt < 0.5 + 100 * (legs * dt <= 2))
    no = jnp.array(False)
    guess = Cycle(seen, samples[0], legs, dt, regime.matrix, no, no)
    cycle = polish(c, guess, x, begun, stride, reach)
    closed = regime.but(
        code=Status.CONVERGED,
        kind=AttractorKind.CYCLE,
        n=cycle.n,
        t=begun,
        dt=cycle.dt,
        legs=cycle.legs,
        stable=cycle.stable,
        usable=True,
        matrix=cycle.monodromy,
    )
    found = cycle.found & jnp.all((c.totals(regime.n) > 0) == (c.totals(cycle.n) > 0))
    if not c.definition.autonomous:
        return closed, found, cycle.unstable
    root = follow(c, regime.n, x)
    rest = resting(c, root, Status.CONVERGED).compiled_as(at_rest=False)
    fading = (c.totals(root.n) == 0) & (c.totals(regime.n) < 1e-6 * c.totals(c.n0))
    gaps = jax.vmap(lambda n: largest(jnp.where(fading, 0.0, offset(c, root.n, n))))(samples[-50:])
    # A neutral equilibrium counts only if the populations are on it already.
    neutral = (jnp.max(gaps) < 1e-7) & (jnp.abs(regime.exponents[0]) * WINDOW * regime.dt < 1e-6)
    at_rest = alive & root.solved & ((rest.stable & (jnp.max(gaps) < 1e-3)) | neutral)
    found &= cycle.legs > 1
    return choose(at_rest, rest.but(t=regime.t), closed), at_rest | found, cycle.unstable


def _retuning(samples: Array) -> Scalar:
    """The factor on a flow's leg that would put some tens of oscillations in a window."""
    logs = jnp.log(jnp.maximum(samples, GHOST))
    travel = jnp.sum(jnp.abs(jnp.diff(logs, axis=0)), axis=0)
    turns = jnp.max(travel / (jnp.ptp(logs, axis=0) + 1e-6))
    return jnp.where((turns > 30) & (turns < 300), 1.0, jnp.clip(100 / turns, 1 / 8, 16))
