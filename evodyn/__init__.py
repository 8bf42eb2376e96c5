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
    from ._numerics.special import exprel
    from ._result import Result
    from .batch._points import latin_hypercube, sobol
    from .batch._sweep import sweep
    from .ecology._attractor import Attractor, attractor, equilibrium
    from .ecology._trajectory import Trajectory, simulate
    from .evolution._branch import branch
    from .evolution._canonical import EvolutionaryPath, canonical
    from .evolution._continuation import continuation
    from .evolution._curve import Curve
    from .evolution._ess import classify, find_ess
    from .evolution._lande import lande
    from .evolution._pip import InvasibilityPlot, pip
    from .evolution._sensitivity import Sensitivity, sensitivity
    from .evolution._strategy import Strategy
    from .evolution._substitutions import Substitutions, substitutions
    from .evolution._tree import Tree
    from .model._model import Model
    from .model._species import Integer, Interval, Real, Simplex, Species
    from .selection._invasion import (
        InvasionFitness,
        SelectionGradient,
        invasion_fitness,
        selection_gradient,
    )

__all__ = [
    "Attractor",
    "Curve",
    "EvodynWarning",
    "EvolutionaryPath",
    "InputError",
    "Integer",
    "Interval",
    "InvasibilityPlot",
    "InvasionFitness",
    "Model",
    "NoAnswer",
    "Real",
    "Result",
    "SelectionGradient",
    "Sensitivity",
    "Simplex",
    "Species",
    "Strategy",
    "Substitutions",
    "Trajectory",
    "Tree",
    "__version__",
    "attractor",
    "branch",
    "canonical",
    "catalog",
    "classify",
    "continuation",
    "equilibrium",
    "exprel",
    "find_ess",
    "invasion_fitness",
    "lande",
    "latin_hypercube",
    "load",
    "pip",
    "plot",
    "save",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "sobol",
    "substitutions",
    "sweep",
]

_HOMES = {
    "load": "._io.files",
    "save": "._io.files",
    "exprel": "._numerics.special",
    "Result": "._result",
    "latin_hypercube": ".batch._points",
    "sobol": ".batch._points",
    "sweep": ".batch._sweep",
    "Attractor": ".ecology._attractor",
    "attractor": ".ecology._attractor",
    "equilibrium": ".ecology._attractor",
    "Trajectory": ".ecology._trajectory",
    "simulate": ".ecology._trajectory",
    "branch": ".evolution._branch",
    "EvolutionaryPath": ".evolution._canonical",
    "canonical": ".evolution._canonical",
    "continuation": ".evolution._continuation",
    "Curve": ".evolution._curve",
    "classify": ".evolution._ess",
    "find_ess": ".evolution._ess",
    "lande": ".evolution._lande",
    "InvasibilityPlot": ".evolution._pip",
    "pip": ".evolution._pip",
    "Sensitivity": ".evolution._sensitivity",
    "sensitivity": ".evolution._sensitivity",
    "Strategy": ".evolution._strategy",
    "Substitutions": ".evolution._substitutions",
    "substitutions": ".evolution._substitutions",
    "Tree": ".evolution._tree",
    "Model": ".model._model",
    "Integer": ".model._species",
    "Interval": ".model._species",
    "Real": ".model._species",
    "Simplex": ".model._species",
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
