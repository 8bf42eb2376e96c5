"""Moments at which the densities jump."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._errors import InputError
from .._types import Setting


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """A harvest, a birth pulse or a dilution, in continuous time.

    Events at one time act in the order of their list. A state that is saved at that time comes
    after them, except that an event at zero opens each season, and comes after the saved state.

    Args:
        at: A time, a list of times, or a function of `p` that gives either. With a `period`, it
            lies from zero to the period, and repeats.
        effect: `effect(n, x, p)` gives the new densities by species. Those left out are unchanged.
            It obeys the rules for `dynamics`, and a mutant's fate is derived from it.
    """

    at: Setting
    effect: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.effect):
            raise InputError(
                f"An event's effect must be a function of (n, x, p), not {self.effect!r}."
            )
