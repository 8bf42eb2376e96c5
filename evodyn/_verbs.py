"""The registry of verbs: what the command line and sweeps know of each analysis.

Entries name their parts, and do not import them, so that `evodyn --help` need not wait for JAX.
"""

import pkgutil
from typing import Any, NamedTuple


class Verb(NamedTuple):
    """Each part is `"module:name"` within evodyn. A verb may lack any of them."""

    result: str  # the class that the report and the figure are for
    command: str = ""  # a click command
    job: str = ""  # a `Job`, with which it can be swept
    report: str = ""  # gives the lines that the command prints, from the result's summary
    figure: str = ""  # draws the result's Dataset, on an `ax` or on a whole figure

    def load(self, part: str) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{getattr(self, part)}")


VERBS = {
    "ecology": Verb(
        "Trajectory",
        "cli._runs:simulate",
        "batch._time_job:EcologyJob",
        "cli._report:run",
        "cli._figures:run",
    ),
    "lande": Verb("Trajectory", job="batch._time_job:LandeJob"),
    "canonical": Verb(
        "EvolutionaryPath",
        "",
        "batch._solve_job:CanonicalJob",
        "cli._report:run",
        "cli._figures:run",
    ),
    "ess": Verb(
        "Strategy", "cli._strategies:ess", "batch._solve_job:EssJob", "cli._report:strategy"
    ),
    "attractor": Verb(
        "Attractor", "cli._runs:attractor", "batch._solve_job:AttractorJob", "cli._report:attractor"
    ),
    **{
        name: Verb(
            name.title(),
            f"cli._variation:{name}",
            f"batch._variation_job:{name.title()}Job",
            "cli._report:census",
            "cli._figures:census",
        )
        for name in ("individuals", "distribution", "moments")
    },
    "branch": Verb("Tree", "cli._runs:branch", "", "cli._report:run", "plot:tree"),
    "structure": Verb(
        "Structure", "cli._strategies:structure", "", "cli._report:structure", "plot:structure"
    ),
    "landscape": Verb(
        "InvasionFitness", "cli._diagrams:landscape", "", "cli._report:landscape", "plot:landscape"
    ),
    "pip": Verb(
        "InvasibilityPlot", "cli._diagrams:pip", "", "cli._report:invasibility", "plot:invasibility"
    ),
    "coexistence": Verb(
        "Coexistence",
        "cli._diagrams:coexistence",
        "",
        "cli._report:coexistence",
        "plot:coexistence",
    ),
    "boundary": Verb(
        "Boundary", "cli._diagrams:boundary", "", "cli._report:boundary", "plot:boundary"
    ),
    "continuation": Verb(
        "Curve", "cli._diagrams:follow", "", "cli._report:curve", "plot:bifurcation"
    ),
    "bifurcations": Verb(
        "EcologicalCurve", "", "", "cli._report:ecological_curve", "plot:bifurcation"
    ),
    "sweep": Verb("Sweep", "cli._sweep:sweep", "", "cli._report:sweep", "cli._figures:sweep"),
}


def jobs() -> list[str]:
    return [name for name, verb in VERBS.items() if verb.job]


def part_for(result: str, part: str) -> Any:
    """Load the report or the figure for a class of result."""
    return next(v for v in VERBS.values() if v.result == result and getattr(v, part)).load(part)
