"""Shifts of the ecology along an evolutionary path: a bystander comes or goes, or a state folds."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.lanes import TINY, choose, largest, xp
from .._numerics.bisection import End, bisect
from .._status import MAY_GO_ON
from .._types import Array, Densities, Scalar, Traits
from ..ecology._densities import evolving_lost, present, reintroduce
from ..model.community._community import Community
from ._regime import NEARBY_STEPS, Regime

_HALVINGS = 24, 10  # of a step, at an equilibrium and on other attractors
JUMP = 0.1  # a change of log density that no halving makes smaller
JUMP_IN_A_SAMPLE = 0.7
_BESIDE = 0.25  # of a change: if there is as much just before it, the climb is only steep


class Stride(NamedTuple):
    """A step of the traits, across which the ecology may have shifted."""

    suspicion: Scalar  # zero if there is no such step
    n: Densities
    x: Traits
    to: Traits

    @classmethod
    def none(cls, n: Densities, x: Traits) -> "Stride":
        return cls(np.zeros(1), n, x, x)

    def or_else(self, n: Densities, x: Traits, to: Traits, change: Array) -> "Stride":
        """Keep the more suspicious of this and another, whose densities `change` unexpectedly."""
        new = Stride(largest(change), n, x, to)
        return choose((new.suspicion > JUMP) & (new.suspicion > self.suspicion), new, self)


class Strides(NamedTuple):
    """The steps of a search that are worth a closer look, once it is over."""

    in_density: Stride
    in_presence: Stride  # the last

    @classmethod
    def none(cls, n: Densities, x: Traits) -> "Strides":
        return cls(*[Stride.none(n, x)] * 2)

    def after(
        self,
        c: Community,
        old: tuple[Densities, Traits],
        new: tuple[Densities, Traits],
        expected: Densities,
    ) -> "Strides":
        """Note a step, from densities and traits to others."""
        (n, x), (reached, to) = old, new
        shifted = (present(c, n) != present(c, reached)).any(axis=0)
        change = xp.where(shifted, 0.0, log_change(c, expected, reached))
        last = choose(shifted, Stride(np.ones(1), n, x, to), self.in_presence)
        return Strides(self.in_density.or_else(n, x, to, change), last)


def log_change(c: Community, before: Densities, after: Densities) -> Array:
    """Compare the totals of the morphs that are there both before and after."""
    before, after = c.layout.totals(before), c.layout.totals(after)
    return xp.where((before > 0) & (after > 0), xp.log((after + TINY) / (before + TINY)), 0.0)


def has_shifted(c: Community, before: Densities, after: Densities) -> Array:
    """Say whether two states at nearly the same traits differ by a jump, or in who is there."""
    others = (present(c, before) != present(c, after)).any(axis=0)
    return others | (largest(log_change(c, before, after)) > JUMP)


def described(c: Community, x: Traits, before: Densities, after: Densities) -> list[dict[str, Any]]:
    """List the shifts between two states at these traits, in one lane."""
    here, there = present(c, before), present(c, after)
    cases = {"lost": here & ~there, "returned": there & ~here}
    if not (here != there).any():
        change = np.abs(log_change(c, before, after))
        cases = {"jumped": change == change.max()}
    traits = c.layout.traits(np.ravel(x))
    return [
        {"what": what, "species": block.name, "traits": traits}
        for what, changed in cases.items()
        for block in c.layout
        if changed[block.density_span].any()
    ]


def located(c: Community, regime: Regime, stride: Stride) -> list[dict[str, Any]]:
    """Close in on a shift within a stride, in one lane. A change that is only steep gives none."""
    least = JUMP if regime.exact else JUMP_IN_A_SAMPLE

    def settled(n: Densities, share: float) -> tuple[Densities, Densities, bool]:
        """Give a state from which to go on, the mean densities, and whether evolution could."""
        x = stride.x + share * (stride.to - stride.x)
        found = regime.settle(c, reintroduce(c, n), x, NEARBY_STEPS)
        persists = MAY_GO_ON.has(found.code) & ~evolving_lost(c, found.n)
        return found.n, found.spread(c, x, 1).mean[: len(n)], bool(persists.all())

    def differs(a: Densities, b: Densities) -> float:
        presence = (present(c, a) != present(c, b)).any()
        return np.inf if presence else largest(log_change(c, a, b)).item()

    def as_before(share: float, first: End, last: End) -> tuple[bool, Any] | None:
        if not (whole := differs(first.found[1], last.found[1])) > least:
            return None
        found = settled(first.found[0], share)
        return differs(first.found[1], found[1]) < min(
            whole, differs(found[1], last.found[1])
        ), found

    if not stride.suspicion > 0:
        return []
    first = End(0.0, settled(stride.n, 0.0))
    first, last = bisect(
        as_before, first, End(1.0, settled(stride.n, 1.0)), _HALVINGS[not regime.effort.cheap]
    )
    # A search may step over a place where nothing persists, which is no part of evolution's path.
    if not (first.found[2] and last.found[2] and differs(first.found[1], last.found[1]) > least):
        return []
    before = settled(first.found[0], max(2 * first.place - last.place, 0.0))
    if differs(before[1], first.found[1]) > _BESIDE * differs(first.found[1], last.found[1]):
        return []
    return described(
        c, stride.x + last.place * (stride.to - stride.x), first.found[1], last.found[1]
    )


def shift_warning(c: Community, shift: dict[str, Any]) -> str:
    """Say in words where the ecology has shifted."""
    traits = shift["traits"]
    by_slot = [
        [np.reshape(v, (b.morphs, -1)) for v in traits[b.name].values()]
        for b in c.layout.with_traits
    ]
    parts = [np.hstack(slots) for slots in by_slot]
    where = f" at about {c.layout.describe(np.concatenate([part.ravel() for part in parts]))}"
    if shift["what"] == "jumped":
        jump = f"The populations jump to another state{where}, most of all {shift['species']}."
        return f"{jump} Evolution goes on from there."
    verb = "dies out" if shift["what"] == "lost" else "comes back"
    return f"{shift['species']} {verb}{where}, and evolution goes on."
