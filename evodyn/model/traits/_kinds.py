"""The kinds of trait. Each class is what the user states, and all that algorithms know of it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._engine.lanes import TINY, constant, total, xp
from ..._errors import InputError
from ..._numerics.projection import onto_simplex
from ..._types import Array, Setting

# The model sees this in an empty share. That is enough for 1 - exp(-share) not to be rounded away.
EMPTY_SHARE = 1e-11
_LEAST_MARGIN = 1e-60  # from a bound at zero, which has no rounding error of its own
_TYPED_SHARES = 1e-3  # shares that sum to one within this were typed to a few digits
_SHARES_SUM = 1e-6  # and no start may be further from one than this


class Trait:
    """The base of the kinds, which behaves as a number between two bounds.

    The methods are private so that a user's subclass cannot replace one by accident. Those that
    take a whole trait have its entries on the first axis. The others work entry by entry.
    """

    start: Setting
    low: Setting
    high: Setting
    variance: Setting
    entries: Sequence[str]

    _discrete = False  # whether it has no gradient, and evolves by steps of one
    _bounded = True  # whether selection can press it against a bound
    _sums_to_one = False
    _has_units = True  # whether its zero and its unit are the user's choice
    _ceiling = math.inf  # the most that an entry can be, whatever its bounds
    _landing = 1e-7  # of the scale: from this close, a search's step towards a bound ends on it
    _slowest = 1.0  # the share of its full speed at which a search leaves a bound

    @classmethod
    def _pack(cls, name: str, starts: Array) -> Array:
        """Turn the user's starts, one row for each morph, into the numbers that evolve."""
        return starts

    @classmethod
    def _unpack(cls, values: Array) -> Array:
        """Turn those numbers into what the model's functions receive."""
        return values

    @classmethod
    def _faults(cls, y: Array, low: Array, high: Array) -> Iterator[tuple[str, Array]]:
        """Yield what a whole trait's start must be, besides in bounds, and where it is not."""
        yield from ()

    @classmethod
    def _project(cls, z: Array, low: Array, high: Array) -> Array:
        """Give the allowed value of a whole trait that is nearest to `z`."""
        return xp.minimum(xp.maximum(z, low), high)

    @classmethod
    def _tangent(cls, velocity: Array, least: Array, most: Array) -> Array:
        """Give the nearest velocity of a whole trait that keeps to its space and these limits."""
        return xp.minimum(xp.maximum(velocity, least), most)

    @classmethod
    def _line(cls, y: Array, chosen: Array) -> tuple[Array, Array]:
        """Give a whole trait where its chosen entry is zero, and its slope by that entry."""
        return xp.where(chosen, 0.0, y), chosen + 0 * y

    @classmethod
    def _inside(cls, y: Array, low: Array, high: Array, movable: Array) -> Array:
        """Move a value to where fitness can be differentiated."""
        return y

    @classmethod
    def _scale(cls, size: Array, low: Array, high: Array) -> Array:
        """Give the length by which steps and tolerances are measured, from a typical size."""
        return xp.where(high > low, xp.minimum(high - low, size), size)

    @classmethod
    def _mutate(cls, y: Array, step: Array, leaps: Array) -> Array:
        """Apply a mutation's step. A kind without small steps moves only where it `leaps`."""
        return y + step

    @classmethod
    def _scatter(cls, uniform: Array, exponential: Array, low: Array, high: Array) -> Array:
        """Spread values over a box, from standard draws of either distribution."""
        return low + uniform * (high - low)

    @classmethod
    def _snap(cls, y: Array) -> Array:
        """Make a scattered value, within its bounds, one that the trait can take."""
        return y

    @classmethod
    def _grid(cls, low: float, high: float, points: int) -> np.ndarray:
        """Give the values along the axis of a diagram."""
        return np.linspace(low, high, points)


@dataclasses.dataclass(frozen=True, eq=False)
class Real(Trait):
    """A trait that can take any value.

    Args:
        start: A number or a vector. Like every argument of a trait, it may be a function of `p`.
        variance: The additive genetic (or mutational) variance. Zero holds the trait fixed.
        entries: Names for the entries of a vector, which results and figures then use.
    """

    start: Setting
    variance: Setting = 0.01
    entries: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    low = -math.inf
    high = math.inf
    _bounded = False

    @classmethod
    def _project(cls, z: Array, low: Array, high: Array) -> Array:
        return z  # which spares a sweep two comparisons with infinity in every generation


@dataclasses.dataclass(frozen=True, eq=False)
class Interval(Trait):
    """A trait from `low` to `high`, ends included. Either end may be infinite."""

    start: Setting
    low: Setting
    high: Setting
    variance: Setting = 0.01
    entries: Sequence[str] = dataclasses.field(default=(), kw_only=True)

    @classmethod
    def _inside(cls, y: Array, low: Array, high: Array, movable: Array) -> Array:
        """Leave a bound by a rounding error, since a trade-off like sqrt(y) has no slope on it."""

        def margin(bound: Array) -> Array:
            step = xp.maximum(xp.abs(bound) * np.finfo(float).eps, _LEAST_MARGIN)
            return xp.where(xp.isfinite(bound) & movable, step, 0.0)

        moved = xp.minimum(xp.maximum(y, low + margin(low)), high - margin(high))
        return y + constant(moved - y)


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(Trait):
    """Shares that sum to one, such as the time spent in each patch. They have one variance."""

    start: Setting
    variance: Setting = 0.01
    entries: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    low = 0.0
    high = math.inf
    _sums_to_one, _ceiling, _landing, _slowest = True, 1.0, EMPTY_SHARE, 1e-6
    _has_units = False

    @classmethod
    def _pack(cls, name: str, starts: Array) -> Array:
        if starts.ndim < 2:
            raise InputError(f"{name} is a simplex, so its start must be a vector of shares.")
        sums = starts.sum(axis=1, keepdims=True)
        return starts / xp.where(xp.abs(sums - 1) < _TYPED_SHARES, sums, 1.0)

    @classmethod
    def _faults(cls, y: Array, low: Array, high: Array) -> Iterator[tuple[str, Array]]:
        wrong = (y < 0).any(axis=0) | ~(xp.abs(total(y) - 1) < _SHARES_SUM)
        yield "must be shares that are not negative and sum to 1.", wrong

    @classmethod
    def _project(cls, z: Array, low: Array, high: Array) -> Array:
        return onto_simplex(z, low, 1.0)

    @classmethod
    def _tangent(cls, velocity: Array, least: Array, most: Array) -> Array:
        return onto_simplex(velocity, least, 0.0)

    @classmethod
    def _line(cls, y: Array, chosen: Array) -> tuple[Array, Array]:
        """Keep the proportions among the other shares."""
        others = ~chosen * (y + TINY)
        shares = others / (total(others) + chosen.all())
        return shares, chosen - shares

    @classmethod
    def _scale(cls, size: Array, low: Array, high: Array) -> Array:
        return xp.ones_like(size)

    @classmethod
    def _scatter(cls, uniform: Array, exponential: Array, low: Array, high: Array) -> Array:
        return exponential + xp.zeros_like(low)  # even over the simplex, once it sums to one

    @classmethod
    def _snap(cls, y: Array) -> Array:
        return xp.maximum(y, TINY)


@dataclasses.dataclass(frozen=True, eq=False)
class Integer(Trait):
    """A whole number from `low` to `high`. The model receives it as an integer array.

    It evolves by steps of one, in `find_ess` and `substitutions`. Any positive variance frees it.
    """

    start: Setting
    low: Setting
    high: Setting
    variance: Setting = 1.0
    entries: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    _discrete, _bounded, _has_units = True, False, False

    @classmethod
    def _unpack(cls, values: Array) -> Array:
        return xp.round(values).astype(int)

    @classmethod
    def _faults(cls, y: Array, low: Array, high: Array) -> Iterator[tuple[str, Array]]:
        wrong = (y % 1 != 0) | (low % 1 != 0) | (high % 1 != 0)
        yield "and its bounds must be whole numbers.", wrong

    @classmethod
    def _scale(cls, size: Array, low: Array, high: Array) -> Array:
        return xp.ones_like(size)

    @classmethod
    def _mutate(cls, y: Array, step: Array, leaps: Array) -> Array:
        return y + xp.sign(step) * leaps

    @classmethod
    def _snap(cls, y: Array) -> Array:
        return xp.round(y)

    @classmethod
    def _grid(cls, low: float, high: float, points: int) -> np.ndarray:
        return np.unique(np.round(np.linspace(low, high, points)))
