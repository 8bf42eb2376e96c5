"""Bisection, of one bracket or of one in each lane."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.lanes import choose
from .._types import Function


class End(NamedTuple):
    place: Any
    found: Any = None  # whatever was seen there


def bisect(probe: Function, first: End, last: End, halvings: int) -> tuple[End, End]:
    """Close in on where something that holds at `first` ceases to.

    `probe(middle, first, last)` says whether it holds there, and what it saw. None ends the search.
    """
    for _ in range(halvings if np.size(first.place) else 0):
        middle = (first.place + last.place) / 2
        if (seen := probe(middle, first, last)) is None:
            break
        holds, new = np.asarray(seen[0]), End(middle, seen[1])
        first, last = choose(holds, new, first), choose(holds, last, new)
    return first, last
