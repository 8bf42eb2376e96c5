"""The record of a run of `branch`."""

from typing import Any

import numpy as np

from .._fields import Field, Variables, listed, shown, state, variable
from .._io.names import Given
from .._result import Result
from .._status import Codes, Status
from .._types import BySpecies, ByTrait
from ..ecology._trajectory import Trajectory
from ..model.community._community import Community
from ..strategy._strategy import Strategy
from ._path import HELD_BACK, EvolutionaryPath

_VERDICTS = "uninvadable", "convergence_stable", "attractor", "ecologically_stable"


class Tree(Result):
    """Lineages through evolutionary time, and the community that they end in.

    Attributes:
        times: The evolutionary times of the rows.
        events: Dicts with `"time"`, `"event"` (`"branching"`, `"invasion"`, `"extinction"` or
            `"merger"`), `"species"`, `"lineage"` and `"parent"`. Lineages count from zero.
        coalition: The verdicts on the end state, if the traits came to rest there.
    """

    times: np.ndarray
    events: list[dict[str, Any]]
    coalition: Strategy | None
    _phenotypes: dict[str, np.ndarray]
    _abundances: dict[str, np.ndarray]
    _end: Community

    _rows = ("step",)
    _answers = Codes(
        {Status.CONVERGED, Status.EXTINCT, Status.EVOLUTIONARY_CYCLE, Status.EVOLUTIONARY_SUICIDE}
    )
    _shown = shown("traits", "densities", **{k: f"coalition.{k}" for k in _VERDICTS})
    _shown |= shown("events")
    _fields = (
        variable("time", "step", of="times"),
        Field(lambda tree: tree._by_lineage()),
        variable("event_time", "event", of=listed("events", "time", float)),
        variable("event_kind", "event", of=listed("events", "event")),
        variable("event_species", "event", of=listed("events", "species")),
        variable("event_lineage", "event", of=listed("events", "lineage", int, lambda k: k + 1)),
        variable("event_parent", "event", of=listed("events", "parent", int, lambda k: k + 1)),
        state("_final", n="_end.n0", x="_end.x0", layout="_end.layout"),
        *[variable(k, of=f"coalition.{k}", given="coalition") for k in _VERDICTS],
    )

    @property
    def traits(self) -> ByTrait:
        """The traits at the end, with one entry for each morph."""
        return self._end.layout.traits(self._end.x0)

    @property
    def densities(self) -> BySpecies:
        """The densities at the end, with one entry for each morph."""
        return self._end.layout.densities(self._end.n0)

    @property
    def lineages(self) -> ByTrait:
        """The traits of the lineages, with shape (times, lineages, ...). NaN if one is absent."""
        return {name: self._layout[name].named(y) for name, y in self._phenotypes.items()}

    @property
    def lineage_densities(self) -> dict[str, np.ndarray]:
        """The densities of the lineages by species, with shape (times, lineages)."""
        return self._abundances

    def _reason(self) -> str:
        ended = self._code == Status.EVOLUTIONARY_SUICIDE
        where = f" It ends at {self._end.layout.describe(self._end.x0)}."
        return super()._reason() + where * bool(ended)

    def _warnings(self) -> list[str]:
        if self.coalition is None:
            return []
        held_back = self.converged and self.coalition.kind == "not-singular"
        return self.coalition._warnings() + [HELD_BACK] * bool(held_back)

    def _by_lineage(self) -> Variables:
        variables: Variables = {}
        for species, traits in self.lineages.items():
            dims = ("step", f"{species}_lineage")
            variables[Given(species, "lineage")] = (dims, self._abundances[species])
            for trait, values in traits.items():
                name = f"{species}.{trait}"
                variables[name] = (dims + (f"{name}_entry",) * (values.ndim - 2), values)
        return variables


class Recorder:
    """Keeps track of which morph is which lineage, as morphs come and go."""

    def __init__(self, c: Community) -> None:
        self.start, self.time = c, 0.0
        self.living = {block.name: list(range(block.morphs)) for block in c.layout}
        self.born = {name: len(lineages) for name, lineages in self.living.items()}
        self.events: list[dict[str, Any]] = []
        self.rests: list[Community] = []  # from which the community has diversified
        self.stretches: list[tuple[np.ndarray, dict[str, tuple[list[int], Any, Any]]]] = []

    def extend(self, path: Trajectory) -> None:
        times = np.asarray(path.times)
        kept = np.isfinite(times)
        parts, rows = path._parts(np.asarray(path._readings)[kept]), {}
        for block in path._layout:
            totals = block.densities(parts["n"]).reshape(kept.sum(), block.morphs, -1).sum(axis=2)
            rows[block.name] = (list(self.living[block.name]), block.phenotypes(parts["x"]), totals)
        self.stretches.append((self.time + times[kept], rows))
        self.time += times[kept][-1]

    def bystanders_lost(self, path: EvolutionaryPath) -> None:
        """Note the species that died out along the last path, which went on without them."""
        begun = self.stretches[-1][0][0]
        for shift in path.shifts:
            if shift["what"] == "lost":
                self._note("extinction", shift["species"], 0, -1)
                self.events[-1]["time"] = begun + shift["time"]

    def add(self, event: str, species: str, parent: int) -> None:
        self._note(event, species, self.born[species], self.living[species][parent])
        self.living[species].append(self.born[species])
        self.born[species] += 1

    def remove(self, event: str, species: str, morph: int) -> None:
        self._note(event, species, self.living[species].pop(morph), -1)

    def _note(self, event: str, species: str, lineage: int, parent: int) -> None:
        what = {"time": self.time, "event": event, "species": species}
        self.events.append(what | {"lineage": lineage, "parent": parent})

    def tree(self, code: int, end: Community, coalition: Strategy | None) -> Tree:
        times = np.concatenate([times for times, _ in self.stretches])
        phenotypes, abundances = {}, {}
        for block in self.start.layout:
            y = np.full((len(times), self.born[block.name], block.width), np.nan)
            n, row = np.zeros(y.shape[:2]), 0
            for stretch, rows in self.stretches:
                span, row = slice(row, row + len(stretch)), row + len(stretch)
                lineages, traits, totals = rows[block.name]
                y[span, lineages], n[span, lineages] = traits, totals
            phenotypes[block.name], abundances[block.name] = y, n
        status: Any = np.asarray(int(code))
        return Tree(self.start, status, times, self.events, coalition, phenotypes, abundances, end)
