"""The result of `find_ess` and `classify`."""

import functools
from typing import Any

import numpy as np

from .._engine.lanes import one_lane
from .._fields import Field, Variables, shown, state, state_variables, variable
from .._io.json import strict_json
from .._status import AttractorKind, Kind, Status, Uninvadable
from .._types import Array, ByTrait, Traits
from ..ecology._attractor import Resident
from ..ecology._densities import driven_extinct, extinct_species
from ..model.traits._switches import switches
from ..selection._evidence import evidence_variables, shown_evidence
from ..selection._invasion import OnResidents, hessian_blocks
from ..selection._regimes import AnyAttractor, Equilibrium
from ..selection._shifts import Strides, described, located, shift_warning
from ._kinks import Kink
from ._verdict import Verdict

_SAME = 1e-6, 5  # two answers are one within this share of the scale, plus standard errors
_NOT_ISOLATED = (
    "Selection is neutral in some direction, so this may be one of a continuum of singular "
    "strategies, and convergence to it is not decided at first order."
)
_KINK = " The optimum may also lie at a kink that cannot be resolved, as none can under jit."
_START_MOVED = "The residents do not persist at the start, so the search began from {} instead."
_SMALL_JUMP = (
    "Fitness jumps up by {:.1g} where the mutant passes the resident, so the very nearest mutants "
    "gain. That is slight beside selection further off, and the verdicts leave it out."
)
_ROUGH = (
    "The gradient is jagged here, as it is among periodic windows in chaos. There are other "
    "singular strategies within about {:.1g} of this one, and another seed may find one of them. "
    "The standard error is that of this one alone."
)
_VERDICTS = "kind", "uninvadable", "convergence_stable", "strongly_convergence_stable"


def _best_mutants(found: "Strategy") -> Variables:
    variables: Variables = {}
    for name, mutant in found._judged.best.items():
        alone = found._layout[name].alone
        variables |= state_variables(alone, (), "_best_mutant", x=mutant.phenotype)
        variables[f"{name}_best_mutant_fitness"] = ((), mutant.fitness)
    return variables


_JUDGED = (
    *map(variable, [*_VERDICTS, "roughness"]),
    Field(_best_mutants),
    Field(lambda found: evidence_variables(found._verdict.evidence)),
    state("_gradient", x="_verdict.slopes.gradient"),
    variable("selection_jacobian", "trait", "by_trait"),
    variable("selection_jacobian_error", "trait", "by_trait"),
    variable("hessian", "trait", "by_trait", of="_verdict.slopes.hessian"),
)


class Strategy(Resident, OnResidents):
    """Resident traits, with the verdicts on them. Without an answer, every number is NaN."""

    _verdict: Verdict | None
    _error: Traits
    _kink: Kink
    _end: Traits  # where a search without an answer got to; NaN if it never left the start
    _start_moved: Array
    _strides: Strides

    _shown = shown("traits", "densities", "observables", *_VERDICTS, "attractor")
    _shown |= shown("ecologically_stable", "period", "standard_error", "roughness")
    _shown |= shown("best_mutant", "best_mutant_fitness", evidence="_nearby")
    _shown |= shown(
        shifts=lambda r: r.shifts or None, start_moved=lambda r: bool(r._start_moved) or None
    )
    _fields = (
        *Resident._fields,
        state("_standard_error", x="_error"),
        variable("start_moved", of="_start_moved"),
        *[field._replace(given="_verdict") for field in _JUDGED],
    )

    @property
    def standard_error(self) -> ByTrait:
        """The standard error of the traits, which is zero at an equilibrium."""
        return self._layout.traits(self._error)

    @property
    def roughness(self) -> Array:
        """The distance within which a jagged gradient was seen to change sign again, or zero."""
        return self._judged.slopes.roughness

    @property
    def uninvadable(self) -> Any:
        """`"strict"`, `"weak"` (some are neutral), `"local"` (a distant one invades) or `"no"`."""
        return Uninvadable.words(self._judged.uninvadable)

    @property
    def convergence_stable(self) -> Array:
        """Whether the canonical equation, with these variances and densities, returns to it."""
        return self._judged.convergence_stable

    @property
    def strongly_convergence_stable(self) -> Array:
        """Whether the selection Jacobian is negative definite, so that any variances would do."""
        return self._judged.strongly_stable

    @property
    def kind(self) -> Any:
        """`"css"`, `"branching"`, `"garden-of-eden"`, `"repeller"`, or `"not-singular"`."""
        return Kind.words(self._judged.kind)

    @property
    def best_mutant(self) -> ByTrait:
        """The fittest mutant found, by species. It is a resident if none can invade."""
        return {k: self._layout[k].named(m.phenotype) for k, m in self._judged.best.items()}

    @property
    def best_mutant_fitness(self) -> dict[str, Array]:
        """The invasion fitness of that mutant, by species."""
        return {name: mutant.fitness for name, mutant in self._judged.best.items()}

    @property
    def evidence(self) -> dict[str, dict[str, Any]]:
        """By species, the values that the verdicts were checked against: `"resident_fitness"` of
        each morph, nearby `"mutants"` by trait, and their `"fitness"`."""
        return shown_evidence(self._layout, self._judged.evidence)

    @property
    def gradient(self) -> ByTrait:
        """The selection gradient. It need not be zero on a bound, or for a fixed trait."""
        return self._layout.traits(self._judged.slopes.gradient)

    @property
    def hessian(self) -> dict[str, Array]:
        """The curvature of fitness in the mutant's traits, by species and morph."""
        return hessian_blocks(self._community, self._judged.slopes.hessian)

    @property
    def selection_jacobian(self) -> Array:
        """The derivative of the gradient by the resident traits, with the ecology re-settled."""
        return self._judged.slopes.jacobian

    @property
    def selection_jacobian_error(self) -> Array:
        """Its standard error, where it comes from differences on an attractor."""
        return self._judged.slopes.jacobian_error

    @property
    def trait_labels(self) -> list[str]:
        """The rows and columns of `selection_jacobian`."""
        return self._layout.trait_labels()

    @functools.cached_property
    def shifts(self) -> list[dict[str, Any]]:
        """Where the ecology changed abruptly on the way from the start, for a single result.

        Each has the `"traits"` there, a `"species"`, and `"what"` happened to it: it was `"lost"`,
        it `"returned"`, or its density `"jumped"` as the populations fell into another state.
        """
        if not self.converged:
            return []
        c, long_run, strides = one_lane((self._community, self._long_run, self._strides))
        at_rest = long_run.kind == AttractorKind.EQUILIBRIUM
        regime = (Equilibrium if at_rest else AnyAttractor).of(long_run)
        with np.errstate(all="ignore"):
            found = [shift for stride in strides for shift in located(c, regime, stride)]
        unplaced = (
            [] if any(s["what"] == "lost" for s in found) else described(c, c.x0, c.n0, long_run.n)
        )
        return [shift for shift in unplaced if shift["what"] == "lost"] + found

    @property
    def _judged(self) -> Verdict:
        assert self._verdict is not None  # only a sweep leaves it out, and it reads no verdict
        return self._verdict

    def _reason(self) -> str:
        c, ended = self._community, np.isfinite(self._end).all()
        if self._code == Status.EXTINCT and ended:
            return driven_extinct(c, extinct_species(c, self._long_run.n), self._end)
        if self._code in (Status.NONSMOOTH, Status.INCONSISTENT):
            return f"{super()._reason()} This was seen at {c.layout.describe(self._end)}."
        kinked = self._code == Status.MAX_STEPS and switches(c).anywhere
        return super()._reason() + _KINK * bool(kinked)

    def _warnings(self) -> list[str]:
        if not self.converged:
            return []
        flat = self.kind != "not-singular" and not self._judged.isolated
        rough = _ROUGH.format(self.roughness)
        c = self._community
        moved = _START_MOVED.format(c.layout.describe(c.x0))
        cases = [(self._start_moved, moved), (flat, _NOT_ISOLATED), (self.roughness, rough)]
        cases.append((self._judged.small_jump, _SMALL_JUMP.format(self._judged.small_jump)))

        return super()._warnings() + [text for applies, text in cases if applies]

    def _of_the_company(self) -> list[str]:
        return [shift_warning(self._community, shift) for shift in self.shifts]

    def _attributes(self) -> dict[str, str]:
        return (
            {"shifts": strict_json(self.shifts)} if not np.ndim(self._code) and self.shifts else {}
        )

    @property
    def _nearby(self) -> dict[str, Any]:
        own = {k: {"resident_fitness": e["resident_fitness"]} for k, e in self.evidence.items()}
        best = {k: {"best_nearby": np.fmax.reduce(e["fitness"])} for k, e in self.evidence.items()}
        return {name: own[name] | best[name] for name in own}

    def _summary(self) -> dict[str, Any]:
        always = [key for key in self._shown if key not in ("shifts", "start_moved")]
        return super()._summary() if self.converged else dict.fromkeys(always)


def traits_of(found: Strategy) -> Traits:
    """Give the traits of an answer that still has its lanes, or of a single one."""
    size = len(found._long_run.n)
    return found._spread.mean[size : size + len(found._error)]


def same_strategy(a: Strategy, b: Strategy) -> bool:
    """Say whether two answers are one singular point, whatever the order of their morphs."""
    if a._layout != b._layout:
        return False
    x, other = traits_of(a), traits_of(b)
    slack = _SAME[0] * a._community.space.scale(x) + _SAME[1] * (a._error + b._error)
    for block in a._layout.with_traits:
        gaps = np.abs(block.by_trait(x)[:, :, None] - block.by_trait(other)[:, None])
        matches = np.all(gaps <= block.by_trait(slack).max(axis=1)[:, None, None], axis=0)
        if not (matches.any(axis=0).all() and matches.any(axis=1).all()):
            return False
    return True
