"""The regime: how residents are settled, and how selection is measured on them.

Every evolutionary analysis works through this interface, and does not ask whether the populations
rest, cycle or wander. A regime holds the long-run state of each lane, and `_regimes.py` has the
implementations.
"""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._engine.drivers import Context
from .._engine.lanes import first_true, xp
from .._status import IRREGULAR, NAMED, AttractorKind, Status
from .._types import Array, Densities, Function, On, Scalar, Traits
from ..ecology._attractor_search import ATTRACTOR_STEPS
from ..ecology._densities import evolving_lost
from ..ecology._kernels import WINDOW
from ..ecology._long_run import LongRun
from ..ecology._orbit import Average, Measure, Spread
from ..model.community._community import Community

SIGNIFICANT = 4  # standard errors
NEARBY_STEPS = 16 * WINDOW  # to settle on an attractor, from that of nearby residents


class Slopes(NamedTuple):
    """Selection on the residents, with standard errors."""

    gradient: Traits
    hessian: Array  # by the mutant's traits
    jacobian: Array  # by the resident traits
    gradient_error: Traits
    hessian_error: Array
    jacobian_error: Array
    roughness: Scalar

    @classmethod
    def exact(cls, gradient: Traits, hessian: Array, jacobian: Array) -> "Slopes":
        none = xp.zeros_like(jacobian)
        return cls(gradient, hessian, jacobian, none[0], none, none, none[0, 0])


class Response(NamedTuple):
    """What a path through trait space needs at each point."""

    readings: Array  # their time means
    gradient: Traits  # NaN if the residents are lost
    error: Traits
    jacobian: Array  # good enough to steer by
    drift: Array  # of the densities with the traits, in the chart; zero if it is not known
    end: Any  # the regime, where the sample ends


class Accuracy(NamedTuple):
    """How well selection is known, in each lane. Lengths are in scales, and fitness in paces."""

    neutral: Scalar  # a smaller fitness is zero: a hundred times the error of the state, or more
    bias: Scalar  # the most that a resident's own fitness may differ from zero
    step: Scalar  # of a path along the gradient
    goal: Scalar  # a search's standard error: a tenth of the accuracy that is promised
    probe: Scalar  # the narrowest difference of traits that shows a change of the gradient
    spare_pairs: Scalar  # of residents in a fit, beyond those for each trait
    pairs_per_trait: Scalar


# A flow's cycle is sampled, and so is known less well than a map's.
_ACCURACIES = {
    continuous: [
        Accuracy(1e-10, 1e-7, 1e-7, 1e-8, 1e-4, 2, 1),  # equilibrium
        Accuracy(neutral, bias, 1e-7, 1e-8, 1e-4, 2, 1),  # cycle
        Accuracy(neutral, bias, 1e-5, 1e-5, 2e-3, 10, 2),  # torus
        Accuracy(neutral, bias, 3e-4, 1e-5, 0.02, 8, 2),  # noise, which a pair of residents shares
        Accuracy(neutral, bias, 3e-4, 1e-5, 0.02, 30, 2),  # chaos
        Accuracy(neutral, bias, 1e-5, 1e-6, 2e-3, 2, 1),  # jumps that a flow's cycle resolves
        Accuracy(neutral, bias, 1e-3, 1e-3, 0.02, 30, 2),  # other jumps that move along the orbit
    ]
    for continuous, neutral, bias in [(False, 1e-9, 1e-7), (True, 1e-7, 1e-4)]
}
_RESOLVED_JUMPS, _STAIRCASE = 5, 6  # rows of that table


class Effort(NamedTuple):
    """What analyses spend by default, which depends on what one measurement costs."""

    cheap: bool  # a measurement suits every step of a path, and many repay compiling or batching
    steps: int  # of a path through trait space
    order: int  # of its extrapolation, which magnifies noise
    plane_points: int  # on each axis of a plane of parameters
    pair_points: int  # on each axis of a plane of two residents
    pair_halvings: int  # of a cell of that plane
    located: float  # the share of a parameter's range within which a boundary is located
    halvings: int  # of a step along a parameter, where each takes a search


class Regime(LongRun):
    """The long-run state of some residents, with the methods that suit it."""

    name: ClassVar[On]
    effort: ClassVar[Effort]

    @classmethod
    def of(cls, long_run: LongRun) -> Self:
        return cls(**vars(long_run))

    @classmethod
    def going_on(cls, c: Community, long_run: LongRun) -> Self:
        """Take a state in which bystanders may have been lost. Evolution goes on without them."""
        persists = long_run.usable | (long_run.kind == AttractorKind.UNDECIDED)
        spared = (long_run.code == Status.EXTINCT) & persists & ~evolving_lost(c, long_run.n)
        named = xp.where(NAMED.has(long_run.kind), Status.CONVERGED, Status.UNDECIDED)
        return cls.of(long_run.but(code=xp.where(spared, named, long_run.code)))

    @property
    def attempts(self) -> list["Regime"]:
        """The regimes to try in turn, for as long as the status is in `MAY_FLUCTUATE`."""
        return [self]

    @property
    def narrowed(self) -> "Regime":
        """The regime of least effort that suits what these lanes do. It cannot be traced."""
        return self

    @property
    def exact(self) -> Array:
        """Where averages have no sampling error."""
        return self.closed

    @property
    def noisy(self) -> Array:
        """Where their error falls only with the root of the sample's length."""
        return IRREGULAR.has(self.kind)

    @property
    def differentiable(self) -> Array:
        """Where the state is a root of equations that autodiff can differentiate."""
        return self.kind == AttractorKind.EQUILIBRIUM

    def accuracy(self, c: Community) -> Accuracy:
        kinds = AttractorKind.EQUILIBRIUM, AttractorKind.CYCLE, AttractorKind.QUASIPERIODIC
        holds = [self.kind == kind for kind in kinds] + [c.definition.noise is not None]
        row = first_true([(found, k) for k, found in enumerate(holds)], len(holds))
        if c.moving_jumps:  # only a flow's cycle resolves them
            jumps = self.fluctuates & (c.definition.noise is None)
            own = xp.where(self.closed & c.continuous, _RESOLVED_JUMPS, _STAIRCASE)
            row = xp.where(jumps, own, row)
        rough, steep = c.doubts.value_error, c.doubts.slope_error
        least = Accuracy(rough, rough, steep, steep, steep**0.5, 0, 0)
        return Accuracy(*xp.take(np.maximum(_ACCURACIES[c.continuous], least).T, row, axis=1))

    def jagged(self, c: Community) -> Array:
        """Say where the gradient is smooth only on average, over residents that differ a little."""
        return self.noisy | (self.fluctuates & bool(c.moving_jumps) & ~(self.closed & c.continuous))

    def blur(self, c: Community) -> float:
        """Give the blur, in scales, that lets a path follow a kink."""
        raise NotImplementedError

    def settle(
        self, c: Community, n: Densities, x: Traits, steps: Any = ATTRACTOR_STEPS, like: Any = None
    ) -> Self:
        """Find what the populations reach from `n`. It may be `like` a state that is known."""
        raise NotImplementedError

    def at_start(self, c: Community) -> Self:
        return self.settle(c, c.n0, c.x0)

    def settle_near(self, c: Community, n: Densities, x: Traits, steps: Any = NEARBY_STEPS) -> Self:
        """Continue this state to nearby traits or parameters, from a guess `n`."""
        raise NotImplementedError

    def after_invasion(
        self, c: Community, x: Traits, parent: Array, mutant: Traits, vacancies: bool
    ) -> tuple[Traits, Self]:
        """Find who is left once a mutant has invaded. Without vacancies it replaces its parent."""
        raise NotImplementedError

    def on_one_window(
        self, c: Community, x: Traits, of: Function, given: Context, blank: Any
    ) -> Any:
        """Give `of(window, *given)` on one window. `blank` has the shapes of its result."""
        raise NotImplementedError

    def average(self, c: Community, x: Traits, of: Measure, windows: Any) -> Average:
        """Average a measure over some windows of the orbit."""
        raise NotImplementedError

    def spread(self, c: Community, x: Traits, windows: Any) -> Spread:
        """Give the mean and the extremes of every reading."""
        raise NotImplementedError

    def gradient_near(self, c: Community, n: Densities, x: Traits) -> tuple[Densities, Traits]:
        """Settle near, and give only the mean densities and the selection gradient."""
        raise NotImplementedError

    def response(self, c: Community, x: Traits) -> Response:
        """Measure the gradient, and roughly its Jacobian."""
        raise NotImplementedError

    def slopes(self, c: Community, x: Traits, least_probe: Scalar = 0.0) -> Slopes:
        """Measure the gradient, the Hessian and the Jacobian, well enough for a verdict."""
        raise NotImplementedError

    def stability(self, c: Community) -> np.ndarray:
        """Name each lane's state by what would change at a bifurcation."""
        raise NotImplementedError
