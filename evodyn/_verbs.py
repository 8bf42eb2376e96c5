"""The registry of verbs: what the command line and sweeps know of each analysis.

Entries name their parts, and do not import them, so that `evodyn --help` need not wait for JAX.
"""

import pkgutil
from typing import Any, NamedTuple

_PLACES = {"command": "cli.", "job": "batch.", "report": "cli._report:", "figure": "cli._figures:"}


class Verb(NamedTuple):
    """Each part is named from its place in `_PLACES`. A verb may lack any of them."""

    result: str  # the class that the report and the figure are for
    command: str = ""  # a click command
    job: str = ""  # a `Job`, with which it can be swept
    report: str = ""  # gives the lines that the command prints, from the result's summary
    figure: str = ""  # draws the result's Dataset, on an `ax` or on a whole figure

    def load(self, part: str) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{_PLACES[part]}{getattr(self, part)}")


VERBS = {
    "ecology": Verb("Trajectory", "_runs:simulate", "_time_job:EcologyJob", "run", "run"),
    "lande": Verb("Trajectory", job="_time_job:LandeJob"),
    "canonical": Verb("EvolutionaryPath", "", "_solve_job:CanonicalJob", "run", "run"),
    "ess": Verb("Strategy", "_strategies:ess", "_solve_job:EssJob", "strategy"),
    "attractor": Verb("Attractor", "_runs:attractor", "_solve_job:AttractorJob", "attractor"),
    **{
        k: Verb(k.title(), f"_variation:{k}", f"_variation_job:{k.title()}Job", "census", "census")
        for k in ("individuals", "distribution", "moments")
    },
    "branch": Verb("Tree", "_runs:branch", "", "run", "plot.tree"),
    "structure": Verb("Structure", "_strategies:structure", "", "structure", "plot.structure"),
    "landscape": Verb("InvasionFitness", "_diagrams:landscape", "", "landscape", "plot.landscape"),
    "pip": Verb("InvasibilityPlot", "_diagrams:pip", "", "invasibility", "plot.invasibility"),
    "coexistence": Verb(
        "Coexistence", "_diagrams:coexistence", "", "coexistence", "plot.coexistence"
    ),
    "boundary": Verb("Boundary", "_diagrams:boundary", "", "boundary", "plot.boundary"),
    "continuation": Verb("Curve", "_diagrams:follow", "", "curve", "plot.bifurcation"),
    "bifurcations": Verb("EcologicalCurve", "", "", "ecological_curve", "plot.bifurcation"),
    "sweep": Verb("Sweep", "_sweep:sweep", "", "sweep", "sweep"),
}


def jobs() -> list[str]:
    return [name for name, verb in VERBS.items() if verb.job]


def part_for(result: str, part: str) -> Any:
    """Load the report or the figure for a class of result, if it has one."""
    parts = (v.load(part) for v in VERBS.values() if v.result == result and getattr(v, part))
    return next(parts, None)
