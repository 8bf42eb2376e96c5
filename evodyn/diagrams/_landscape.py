"""`landscape`: fitness along one trait, among the residents of a strategy."""

import numpy as np

from .._engine.lanes import one_lane, only_lane
from .._errors import InputError, one_of, whole_number
from .._result import deliver, verb
from .._status import Status
from ..ecology._orbit import DEFAULT_WINDOWS
from ..model.traits._constraints import obeys
from ..selection._fitness import mutant_fitness
from ..selection._invasion import InvasionFitness
from ..selection._regimes import AnyAttractor
from ..strategy._strategy import Strategy, traits_of
from ._cut import Cut
from ._pip import MAX_POINTS, trait_values


@verb
def landscape(
    strategy: Strategy,
    trait: str | None = None,
    bounds: tuple[float, float] | None = None,
    points: int = 201,
) -> InvasionFitness:
    """Measure the fitness of mutants along one trait, among the residents of a strategy.

    Args:
        strategy: From `find_ess` or `classify`.
        trait: As in `pip`.
        bounds: The range of mutants. By default the trait's bounds, or around the residents.
        points: The number of mutants.
    """
    if not isinstance(strategy, Strategy) or np.ndim(strategy.converged) or not strategy.converged:
        raise InputError("landscape needs one converged strategy, from ed.find_ess or ed.classify.")
    found = one_lane(strategy)
    c = found._community.starting_from(found._long_run.n, traits_of(found))
    regime = AnyAttractor.of(found._long_run)
    labels = c.layout.trait_labels()
    one_of("trait", trait := trait or labels[0], labels)
    cut = Cut.at(c, index := labels.index(trait))
    count = whole_number("points", points, 2, MAX_POINTS)
    mutants = cut.phenotypes(c, trait_values(c, index, bounds, count))
    value, error = mutant_fitness(c, cut.block, mutants[..., None], c.x0, regime, DEFAULT_WINDOWS)
    value = np.where(obeys(c, cut.block, mutants[..., None], c.x0), value, np.nan)[:, 0]
    named = {cut.block.name: cut.block.named(mutants.T)}
    kept = only_lane((c, np.array([Status.CONVERGED]), regime))
    places = cut.block.by_trait(c.x0)[(index - cut.block.first_trait) % cut.block.width, :, 0]
    return deliver(InvasionFitness(*kept, value, error[:, 0], named, places), True)
