# The public names, for type checkers and for the lazy loader alike.
from . import catalog as catalog, plot as plot
from ._errors import EvodynWarning as EvodynWarning, InputError as InputError, NoAnswer as NoAnswer
from ._io.files import load as load, save as save
from ._numerics.roots import falling_root as falling_root
from ._numerics.special_functions import exprel as exprel, logrel as logrel
from ._result import Result as Result
from ._version import __version__ as __version__
from .batch._points import latin_hypercube as latin_hypercube, sobol as sobol
from .batch._sweep import sweep as sweep
from .diagrams._boundary import Boundary as Boundary, boundary as boundary
from .diagrams._coexistence import coexistence as coexistence
from .diagrams._continuation import continuation as continuation
from .diagrams._curve import Curve as Curve
from .diagrams._ecological_curve import EcologicalCurve as EcologicalCurve
from .diagrams._landscape import landscape as landscape
from .diagrams._pairs import Coexistence as Coexistence
from .diagrams._pip import InvasibilityPlot as InvasibilityPlot, pip as pip
from .ecology._attractor import (
    Attractor as Attractor,
    attractor as attractor,
    equilibrium as equilibrium,
)
from .ecology._simulate import simulate as simulate
from .ecology._trajectory import Trajectory as Trajectory
from .evolution._branch import branch as branch
from .evolution._canonical import canonical as canonical
from .evolution._lande import lande as lande
from .evolution._path import EvolutionaryPath as EvolutionaryPath
from .evolution._substitutions import Substitutions as Substitutions, substitutions as substitutions
from .evolution._tree import Tree as Tree
from .model._event import Event as Event
from .model._model import Model as Model
from .model._species import Species as Species
from .model.traits._kinds import (
    Integer as Integer,
    Interval as Interval,
    Real as Real,
    Simplex as Simplex,
)
from .selection._invasion import (
    InvasionFitness as InvasionFitness,
    SelectionGradient as SelectionGradient,
    invasion_fitness as invasion_fitness,
    selection_gradient as selection_gradient,
)
from .selection._structure import Structure as Structure, structure as structure
from .strategy._ess import classify as classify, find_ess as find_ess
from .strategy._sensitivity import Sensitivity as Sensitivity, sensitivity as sensitivity
from .strategy._strategy import Strategy as Strategy
from .variation._distribution import Distribution as Distribution, distribution as distribution
from .variation._finite_result import Individuals as Individuals
from .variation._individuals import individuals as individuals
from .variation._moments import Moments as Moments, moments as moments
