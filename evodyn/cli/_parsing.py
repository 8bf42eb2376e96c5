"""The small languages of --set, --start and --vary."""

import math
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from .._errors import InputError
from .._io.text import NUMBER, tidy

MAX_VALUES = 10**7


def assignments(option: str, texts: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} takes name=value, not {text!r}.")
        if name in found:
            raise InputError(f"{option} gives {name} twice.")
        found[name] = value
    return found


def number(text: str, where: str) -> float:
    if not NUMBER.fullmatch(tidy(text)):
        raise InputError(f"{where}: {text!r} is not a number.")
    return float(tidy(text))


def value(text: str, where: str) -> Any:
    """Read a number, a vector with commas, or vectors for several morphs between slashes."""
    if "/" in text:
        rows = [value(row, where) for row in text.split("/")]
        if not all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
            advice = "Write a fraction as a decimal."
            raise InputError(f"{where}: a slash separates vectors of one length. {advice}")
        return rows
    numbers = [number(part, where) for part in text.split(",")]
    return numbers if len(numbers) > 1 else numbers[0]


def values(flag: str, given: Iterable[str]) -> dict[str, Any]:
    return {k: value(text, f"{flag} {k}") for k, text in assignments(flag, given).items()}


def interval(text: str, where: str) -> tuple[float, float, int | None]:
    """Read start:stop[:step] as the ends, and the number of values if there is a step."""
    parts = [number(part, where) for part in text.split(":")]
    if len(parts) not in (2, 3) or not all(map(math.isfinite, parts)):
        raise InputError(f"{where}: expected start:stop:step in finite numbers, not {text!r}.")
    if len(parts) == 2:
        return parts[0], parts[1], None
    start, stop, step = parts
    if step == 0:
        raise InputError(f"{where}: the step must not be zero.")
    count = abs((Decimal(repr(stop)) - Decimal(repr(start))) / Decimal(repr(step)))
    if count >= MAX_VALUES:
        raise InputError(
            f"{where} has {count + 1:,.0f} values; the limit on one axis is {MAX_VALUES:,}. "
            "Take a longer step."
        )
    return start, stop, int(count + Decimal("1e-9")) + 1


def axis(text: str, where: str) -> list[float]:
    """Read start:stop:step with the stop included, or a list with commas."""
    if ":" not in text:
        return [number(part, where) for part in text.split(",")]
    start, stop, count = interval(text, where)
    if count is None:
        raise InputError(
            f"{where}: expected start:stop:step. Only --sobol and --latin need no step."
        )
    step = number(text.split(":")[2], where)
    if (stop - start) * math.copysign(1, step) < 0:
        raise InputError(f"{where}: steps of {step:g} never lead from {start:g} to {stop:g}.")
    # In decimal, so that 0.1 + 2 x 0.1 is the 0.3 that the user will look up.
    first, gap = Decimal(repr(start)), Decimal(repr(step))
    return [float(first + k * gap) for k in range(count)]


def ranges(flag: str, given: Iterable[str]) -> dict[str, tuple[float, float]]:
    """Read NAME=START:STOP, for each name."""
    return {k: interval(text, f"{flag} {k}")[:2] for k, text in assignments(flag, given).items()}
