"""Adaptive dynamics and eco-evolutionary models, derived by autodiff from one JAX function.

The names in `__all__` are the public interface. Each loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import EvodynWarning, InputError, NoAnswer
from ._setup import configure_jax as _configure_jax
from ._version import __version__

_configure_jax()

if TYPE_CHECKING:
    from . import catalog, plot
    from ._io.files import load, save
    from ._numerics.roots import falling_root
    from ._numerics.special_functions import exprel, logrel
    from ._result import Result
    from .batch._points import latin_hypercube, sobol
    from .batch._sweep import sweep
    from .diagrams._boundary import Boundary, boundary
    from .diagrams._coexistence import coexistence
    from .diagrams._continuation import continuation
    from .diagrams._curve import Curve
    from .diagrams._ecological_curve import EcologicalCurve
    from .diagrams._landscape import landscape
    from .diagrams._pairs import Coexistence
    from .diagrams._pip import InvasibilityPlot, pip
    from .ecology._attractor import Attractor, attractor, equilibrium
    from .ecology._simulate import simulate
    from .ecology._trajectory import Trajectory
    from .evolution._branch import branch
    from .evolution._canonical import canonical
    from .evolution._lande import lande
    from .evolution._path import EvolutionaryPath
    from .evolution._substitutions import Substitutions, substitutions
    from .evolution._tree import Tree
    from .model._event import Event
    from .model._model import Model
    from .model._species import Species
    from .model.traits._kinds import Integer, Interval, Real, Simplex
    from .selection._invasion import (
        InvasionFitness,
        SelectionGradient,
        invasion_fitness,
        selection_gradient,
    )
    from .selection._structure import Structure, structure
    from .strategy._ess import classify, find_ess
    from .strategy._sensitivity import Sensitivity, sensitivity
    from .strategy._strategy import Strategy
    from .variation._distribution import Distribution, distribution
    from .variation._individuals import Individuals, individuals
    from .variation._moments import Moments, moments

__all__ = [
    "Attractor",
    "Boundary",
    "Coexistence",
    "Curve",
    "Distribution",
    "EcologicalCurve",
    "Event",
    "EvodynWarning",
    "EvolutionaryPath",
    "Individuals",
    "InputError",
    "Integer",
    "Interval",
    "InvasibilityPlot",
    "InvasionFitness",
    "Model",
    "Moments",
    "NoAnswer",
    "Real",
    "Result",
    "SelectionGradient",
    "Sensitivity",
    "Simplex",
    "Species",
    "Strategy",
    "Structure",
    "Substitutions",
    "Trajectory",
    "Tree",
    "__version__",
    "attractor",
    "boundary",
    "branch",
    "canonical",
    "catalog",
    "classify",
    "coexistence",
    "continuation",
    "distribution",
    "equilibrium",
    "exprel",
    "falling_root",
    "find_ess",
    "individuals",
    "invasion_fitness",
    "lande",
    "landscape",
    "latin_hypercube",
    "load",
    "logrel",
    "moments",
    "pip",
    "plot",
    "save",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "sobol",
    "structure",
    "substitutions",
    "sweep",
]

_HOMES = {
    "load": "._io.files",
    "save": "._io.files",
    "falling_root": "._numerics.roots",
    "exprel": "._numerics.special_functions",
    "logrel": "._numerics.special_functions",
    "Result": "._result",
    "latin_hypercube": ".batch._points",
    "sobol": ".batch._points",
    "sweep": ".batch._sweep",
    "Attractor": ".ecology._attractor",
    "attractor": ".ecology._attractor",
    "equilibrium": ".ecology._attractor",
    "Trajectory": ".ecology._trajectory",
    "simulate": ".ecology._simulate",
    "branch": ".evolution._branch",
    "EvolutionaryPath": ".evolution._path",
    "canonical": ".evolution._canonical",
    "continuation": ".diagrams._continuation",
    "Curve": ".diagrams._curve",
    "Coexistence": ".diagrams._pairs",
    "coexistence": ".diagrams._coexistence",
    "Boundary": ".diagrams._boundary",
    "boundary": ".diagrams._boundary",
    "EcologicalCurve": ".diagrams._ecological_curve",
    "landscape": ".diagrams._landscape",
    "Structure": ".selection._structure",
    "structure": ".selection._structure",
    "classify": ".strategy._ess",
    "find_ess": ".strategy._ess",
    "lande": ".evolution._lande",
    "InvasibilityPlot": ".diagrams._pip",
    "pip": ".diagrams._pip",
    "Sensitivity": ".strategy._sensitivity",
    "sensitivity": ".strategy._sensitivity",
    "Strategy": ".strategy._strategy",
    "Substitutions": ".evolution._substitutions",
    "substitutions": ".evolution._substitutions",
    "Tree": ".evolution._tree",
    "individuals": ".variation._individuals",
    "Individuals": ".variation._individuals",
    "distribution": ".variation._distribution",
    "Distribution": ".variation._distribution",
    "moments": ".variation._moments",
    "Moments": ".variation._moments",
    "Event": ".model._event",
    "Model": ".model._model",
    "Integer": ".model.traits._kinds",
    "Interval": ".model.traits._kinds",
    "Real": ".model.traits._kinds",
    "Simplex": ".model.traits._kinds",
    "Species": ".model._species",
    "InvasionFitness": ".selection._invasion",
    "SelectionGradient": ".selection._invasion",
    "invasion_fitness": ".selection._invasion",
    "selection_gradient": ".selection._invasion",
}


def __getattr__(name: str) -> Any:
    if name in ("catalog", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'evodyn' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
