"""The values that a parameter may take."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError


class Range(NamedTuple):
    low: float
    high: float
    brackets: str

    @classmethod
    def parse(cls, name: str, stated: Any) -> "Range":
        try:
            if not isinstance(stated, str):
                low, high = stated
                return cls(float(low), float(high), "[]")
            if match := re.fullmatch(r"\s*([\[(])(.+),(.+)([\])])\s*", stated):
                return cls(float(match[2]), float(match[3]), match[1] + match[4])
        except (TypeError, ValueError):
            pass
        raise InputError(f"The range of {name!r} must look like '(0, 1]', not {stated!r}.")

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:g}, {self.high:g}{self.brackets[1]}"

    def check(self, name: str, values: np.ndarray) -> None:
        above = values >= self.low if self.brackets[0] == "[" else values > self.low
        below = values <= self.high if self.brackets[1] == "]" else values < self.high
        if (outside := values[~(above & below)]).size:
            raise InputError(f"The parameter {name} must lie in {self}, but is {outside[0]:g}.")
