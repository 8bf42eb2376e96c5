"""The times that a flow's solver must step to, inside a kernel: pulses, events and new noise."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._types import Array, Scalar
from ..community._community import Community, Pulses
from ._pulses import RESOLUTION

_INSTANT = 1e-100  # keeps the resolution above zero at the start
_OPENING = 4  # resolutions by which an event at zero follows the start of its season
_STEPS_PER_SEASON = 4  # the fewest, so that stages cannot fall in step with the forcing


class Calendar(NamedTuple):
    pulses: Pulses | None
    event_times: tuple[Array, ...]
    period: Scalar | None

    @classmethod
    def of(cls, c: Community) -> "Calendar":
        return cls(c.pulses, c.event_times, None if c.definition.period is None else c.period)

    def resolution(self, t: Scalar) -> Scalar:
        unit = self.pulses.span if self.period is None and self.pulses else self.period
        return RESOLUTION * (t + (_INSTANT if unit is None else unit))

    def next_events(self, t: Scalar) -> list[Scalar]:
        """Give the time at which each event is next due within this season, or else infinity."""
        origin = self._origin(t, self.period)
        opening = _OPENING * self.resolution(origin)
        return [self._first_after(t, origin + jnp.maximum(at, opening)) for at in self.event_times]

    def due(self, start: Scalar, end: Scalar) -> list[Scalar]:
        """Give the time of each event that acts at the end of a step. Infinite for the others."""
        late = end + self.resolution(end)
        return [jnp.where(time <= late, time, np.inf) for time in self.next_events(start)]

    def horizon(self, t: Scalar, noisy: bool) -> tuple[Scalar, Scalar]:
        """Give the next stop, and the longest step."""
        stops = [np.inf, *self.next_events(t)]
        longest: Scalar = np.inf
        if self.period is not None:
            stops.append(self._origin(t, self.period) + self.period)
            longest = self.period / _STEPS_PER_SEASON
        if self.pulses is not None:
            origin = self._origin(t, self.pulses.cycle)
            stops.append(self._first_after(t, origin + self.pulses.stops))
            longest = jnp.minimum(longest, self.pulses.longest)
        if noisy:
            stops.append(self._origin(t, 1.0) + 1)
        return functools.reduce(jnp.minimum, stops), longest

    def _origin(self, t: Scalar, cycle: Scalar | None) -> Scalar:
        return 0.0 if cycle is None else jnp.floor((t + self.resolution(t)) / cycle) * cycle

    def _first_after(self, t: Scalar, times: Array) -> Scalar:
        return jnp.where(times > t + self.resolution(t), times, np.inf).min()
