"""How a computation ended. Compiled code carries the number; users see the word."""

import enum
import functools
import operator
from typing import Any

import numpy as np


class Codes(frozenset[int]):
    """A named set of statuses or kinds."""

    def has(self, code: Any) -> Any:
        """Say where a code, or an array of codes, is in the set. It may be traced."""
        return functools.reduce(operator.or_, [code == int(member) for member in sorted(self)])


class Vocabulary(enum.IntEnum):
    @classmethod
    def words(cls, code: Any) -> Any:
        """Give the word for a code, or an array of words for a batch of codes."""
        return np.array([member.word for member in cls], dtype=object)[np.asarray(code)]

    @property
    def word(self) -> str:
        return self.name.lower()


class Status(Vocabulary):
    CONVERGED = 0
    MAX_STEPS = 1
    EXTINCT = 2
    DIVERGED = 3
    NON_FINITE = 4
    NEGATIVE_DENSITY = 5
    NO_EQUILIBRIUM = 6
    UNSTABLE = 7
    UNDECIDED = 8
    INTEGRATION_FAILED = 9
    INVALID_START = 10
    MAX_MORPHS = 11
    EVOLUTIONARY_CYCLE = 12
    EVOLUTIONARY_SUICIDE = 13
    STALLED = 14
    COMPLETED = 15
    PENDING = 16
    NONSMOOTH = 17
    INCONSISTENT = 18
    CLIFF = 19
    INVALID_RATES = 20
    TOO_WIDE = 21
    OPTIMIZER_FAILED = 22


# Extinction and lasting fluctuation are outcomes of a run, and not failures of it.
OUTCOMES = Codes({Status.CONVERGED, Status.MAX_STEPS, Status.EXTINCT})
RAN_TO_THE_END = Codes({Status.COMPLETED, Status.EXTINCT})
MAY_GO_ON = Codes({Status.CONVERGED, Status.UNDECIDED})  # the residents persist, named or not
MODEL_AT_FAULT = Codes({Status.NON_FINITE, Status.NEGATIVE_DENSITY, Status.INVALID_RATES})
MAY_FLUCTUATE = Codes({Status.UNSTABLE, Status.NO_EQUILIBRIUM})  # so the attractor is worth trying
SEARCH_ARRIVED = Codes({Status.CONVERGED, Status.MAX_STEPS})  # the residents persist at its end

# By how a curve along a parameter has ended. Any other end is that of a curve that was lost.
CURVE_ENDS = {
    "range": Status.CONVERGED,
    "extinct": Status.EXTINCT,
    "runaway": Status.DIVERGED,
    "too-long": Status.MAX_STEPS,
}

REMEDY = {
    Status.MAX_STEPS: "It ran out of steps before it settled. Allow more steps, or try another "
    "start; the traits may also cycle for ever.",
    Status.EXTINCT: "A resident died out. Start from traits at which it persists, or start it at "
    "density zero to study the community without it.",
    Status.DIVERGED: "A density or a trait grew without bound. Check the model's density "
    "dependence, or give the trait a cost or a bound.",
    Status.NON_FINITE: "The model returned NaN. Look for 0/0, or the log or root of a negative "
    "number, and bound the traits so that every growth factor stays positive.",
    Status.NEGATIVE_DENSITY: "The model returned a negative density. Bound the traits or the "
    "parameters so that every growth factor stays positive.",
    Status.NO_EQUILIBRIUM: "No ecological equilibrium was found. Start the densities nearer to "
    "one, or solve on the attractor.",
    Status.UNSTABLE: "The equilibrium is unstable, and the search on attractors cannot run under "
    "jit or vmap. Call it outside them, use ed.sweep, or pass on='equilibrium'.",
    Status.UNDECIDED: "The populations were still in a slow transient, or forget too slowly for an "
    "average. Allow more steps, or move away from the bifurcation that is probably close.",
    Status.INTEGRATION_FAILED: "The ODE solver could not go on. Check for a rate that becomes "
    "infinite, or a switch that flips back and forth: make that smooth.",
    Status.INVALID_START: "At these parameters a start, bound or variance is out of its range.",
    Status.MAX_MORPHS: "The cap on morphs was reached. Raise max_morphs.",
    Status.EVOLUTIONARY_CYCLE: "Evolution returns to where it has been, and never comes to rest.",
    Status.EVOLUTIONARY_SUICIDE: "Selection drives a species to traits at which it dies out.",
    Status.STALLED: "The curve could not be followed any further.",
    Status.NONSMOOTH: "Fitness has a jump or an upward corner where the mutant equals the "
    "resident, so nearby mutants invade whatever the gradient says, and there is no ESS. Let the "
    "advantage grow smoothly with the difference in traits, or use ed.substitutions.",
    Status.INCONSISTENT: "Values of fitness contradict its derivatives, or the resident is not "
    "neutral, so there is no verdict. Look for stop_gradient, a custom derivative rule, rounding "
    "or a step in a trait, or a kink under jit. ed.pip shows the values.",
    Status.OPTIMIZER_FAILED: "The optimizer did not lead to a singular strategy. Try another "
    "learning rate, or leave the optimizer out to use the default search.",
    Status.INVALID_RATES: "The model gave births or survival that no individual can have.",
    Status.CLIFF: "Fitness drops by a jump just ahead, which small mutations cannot cross and no "
    "gradient shows. Make that threshold a bound of the trait or a constraint.",
}


class AttractorKind(Vocabulary):
    EQUILIBRIUM = 0
    CYCLE = 1
    QUASIPERIODIC = 2
    CHAOS = 3
    STOCHASTIC = 4
    UNDECIDED = 5
    EXTINCTION = 6
    DIVERGENCE = 7
    NONE = 8


CLOSED = Codes({AttractorKind.EQUILIBRIUM, AttractorKind.CYCLE})
IRREGULAR = Codes({AttractorKind.CHAOS, AttractorKind.STOCHASTIC, AttractorKind.UNDECIDED})
FLUCTUATING = Codes({AttractorKind.CYCLE, AttractorKind.QUASIPERIODIC, *IRREGULAR})
NAMED = Codes((CLOSED | FLUCTUATING) - {AttractorKind.UNDECIDED})


class Uninvadable(Vocabulary):
    STRICT = 0
    WEAK = 1
    LOCAL = 2
    NO = 3
    UNKNOWN = 4


class Kind(Vocabulary):
    CSS = 0
    BRANCHING = 1
    GARDEN_OF_EDEN = 2
    REPELLER = 3
    NOT_SINGULAR = 4
    UNKNOWN = 5

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


def best_status(codes: Any) -> Any:
    """Summarise a diagram's points: converged if any has, and else the first status that occurs."""
    return codes.min()
