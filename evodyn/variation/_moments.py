"""`moments`: the density, mean and covariance of each morph."""

import math

import jax.numpy as jnp
import numpy as np

from .._engine.kernels import kernel
from .._engine.lanes import TINY, only_lane, refuse_tracing
from .._errors import InputError
from .._fields import MORPH, PerSpecies, by_species, shown, variable
from .._numerics.ode.step_control import Step
from .._result import deliver, verb
from .._status import RAN_TO_THE_END, Codes, Status
from .._types import Array, BySpecies, ByTrait, Densities, Params, Traits
from ..ecology._densities import cull
from ..ecology._run import LEAST_TRAIT, Process, ProcessFlow, State
from ..ecology._simulate import reports
from ..model._model import Model
from ..model.checks._prepare import prepare
from ..model.community._community import Community
from ..model.community._equations import Equations, join
from . import _closure
from ._census import Census
from ._closure import Normal, Normals, morph_means, packed, unpacked
from ._settings import Rates, checked_turnover, with_mutation

MAX_MOMENTS = 2000  # means and covariances in all
_PAIR = "{species}_trait", "{species}_by_trait"  # the dimensions of a covariance
_BEARABLE = 0.25  # strain; beyond it, selection on the variance is out by some tens of percent


def _kept_in_space(c: Community, normals: Normals) -> Normals:
    x = morph_means(normals)
    means = {
        b.name: _closure.kept_in_space(c, b, normals[b.name].mean, x) for b in c.layout.with_traits
    }
    return normals | {name: normals[name]._replace(mean=mean) for name, mean in means.items()}


def _after(c: Community, equations: Equations, n: Densities, moments: Array) -> tuple[Array, Array]:
    """Apply a generation or an event."""
    return packed(_kept_in_space(c, _closure.change(c, equations, unpacked(c, n, moments))))


def _with_moments(c: Community, state: State, n: Densities, moments: Array) -> State:
    return state._replace(n=n, x=morph_means(unpacked(c, n, moments)), auxiliary=moments)


def _generation(c: Community, state: State) -> State:
    n, moments = _after(c, c.equations, state.n, state.auxiliary)
    return _with_moments(c, state, cull(c, n), moments)


class _MomentFlow(ProcessFlow):
    def _normals(self, y: Array) -> Normals:
        return unpacked(self.c, y[: self.count], y[self.count :])

    def packed(self, state: State) -> Array:
        return join([state.n, state.auxiliary])

    def unpacked(self, y: Array) -> State:
        return _with_moments(self.c, self.first, y[: self.count], y[self.count :])

    def parts(self, y: Array) -> tuple[Densities, Traits]:
        return y[: self.count], morph_means(self._normals(y))

    def rates(self, equations: Equations, y: Array) -> Array:
        normals = _kept_in_space(self.c, self._normals(y))
        return join(list(packed(_closure.change(self.c, equations, normals))))

    def jump(self, event: Equations, y: Array) -> Array:
        n, moments = _after(self.c, event, y[: self.count], y[self.count :])
        return join([self.culled(n), moments])

    def tidy(self, step: Step, before: Array, y: Array) -> Array:
        n, moments = packed(_kept_in_space(self.c, self._normals(y)))
        return join([super().tidy(step, before[: self.count], n), moments])

    def size(self, y: Array) -> Array:
        sizes, scales = self._normals(jnp.abs(y)), LEAST_TRAIT * self.c.space.scale(self.c.x0)
        for block in self.c.layout.with_traits:
            density, mean, covariance = sizes[block.name]
            least = block.phenotypes(scales)[:, None]
            spread = jnp.sqrt(jnp.diagonal(covariance, 0, 2, 3)) + LEAST_TRAIT**2 * least
            covariance = spread[..., None] * spread[:, :, None]
            sizes[block.name] = Normal(density, mean + least, covariance)
        return join([super().size(y[: self.count]), packed(sizes)[1]])


def _report(c: Community, state: State) -> Array:
    normals = unpacked(c, state.n, state.auxiliary)
    return join([_closure.strain(c, normals), _closure.tail_rates(c, normals), state.auxiliary])


_PROCESS = Process("moments", _generation, _MomentFlow, report=_report)


@kernel
def _first_moments(c: Community) -> Array:
    parts = []
    for block in c.layout.with_traits:
        shape = block.morphs, math.prod(block.stages), block.width
        covariance = _closure.within_space(c, block, c.space.species[block.name].matrix[..., 0])
        parts.append(jnp.broadcast_to(block.phenotypes(c.x0)[:, None], shape))
        parts.append(jnp.broadcast_to(covariance, (*shape, block.width)))
    return join(parts)


def _merged(normal: Normal, axis: int) -> Normal:
    """Merge several normals into one with the same moments, which are NaN if all are empty."""
    total = normal.density.sum(axis=axis)
    share = (normal.density / np.expand_dims(total, axis))[..., None]
    mean = (share * normal.mean).sum(axis=axis)
    gap = normal.mean - np.expand_dims(mean, axis)
    spread = normal.covariance + gap[..., None] * gap[..., None, :]
    return Normal(total, mean, (share[..., None] * spread).sum(axis=axis))


class Moments(Census):
    """Means and covariances through time. `means` and `variances` are over all morphs together.

    The status is `"too_wide"` if a morph has outgrown the closure. The run then goes on for as long
    as it can, but holds only until `valid_until`.

    Attributes:
        valid_until: The last saved time up to which every morph was narrow enough. NaN if none.
    """

    valid_until: Array
    _morphs: dict[str, Normal]
    _culprit: Array

    _answers = Codes({*RAN_TO_THE_END, Status.TOO_WIDE})
    _shown = Census._shown | shown("valid_until")
    _fields = (
        *Census._fields,
        variable("valid_until"),
        by_species(
            PerSpecies("{}_by_morph", "morph_densities", ("time", MORPH)),
            PerSpecies("{}_covariance", "covariances", ("time", MORPH, *_PAIR)),
            PerSpecies("{}_by_morph", "morph_means", ("time", MORPH)),
            only="file",
        ),
    )

    @property
    def morph_densities(self) -> BySpecies:
        """The densities of the morphs, with shape (times, morphs)."""
        return {name: normal.density for name, normal in self._morphs.items()}

    @property
    def morph_means(self) -> ByTrait:
        """The means of the morphs by species and trait, with shape (times, morphs, ...)."""
        return {name: self._layout[name].named(v.mean) for name, v in self._morphs.items()}

    @property
    def covariances(self) -> BySpecies:
        """The covariances, with shape (times, morphs, traits, traits). Vectors are spelt out."""
        return {name: normal.covariance for name, normal in self._morphs.items()}

    def _warnings(self) -> list[str]:
        if self._code != Status.TOO_WIDE:
            return []
        until = self.valid_until
        when = f"After time {until:g}" if np.isfinite(until) else "From the start"
        return [
            f"{when}, the variance of {self._layout.with_traits[self._culprit].name} is more than "
            "the moment closure can bear: fitness is no longer quadratic across a morph, as at a "
            "branching point; a bound cuts it; or rare, large mutations give it long tails. "
            "The run ends at time "
            f"{self.times[-1]:g}. Start with more morphs, or use ed.distribution."
        ]


def _error_from_tails(times: Array, variances: Array, gains: Array, losses: Array) -> Array:
    """Estimate the share by which the variances are too large, for want of a fourth cumulant.

    Rare, large mutations give a morph long tails, which selection prunes faster than it would a
    normal distribution (Turelli 1984).
    """
    cumulant, error, errors = 0 * variances[0], 0 * variances[0], [0 * variances[0]]
    for k, step in enumerate(np.diff(times), 1):
        # Each relaxes towards its balance. Selection acts on the cumulant through four variances.
        cumulant = (cumulant + step * gains[k]) / (1 + 4 * step * losses[k])
        pruned = losses[k] * cumulant / (2 * variances[k] ** 2 + TINY)
        errors.append(error := (error + step * pruned) / (1 + 2 * step * losses[k]))
    return np.array(errors)


def run_moments(c: Community, steps: int, saves: int) -> Moments:
    """Run the moments of a community that has been given its mutation."""
    assert c.mutation is not None
    blocks = c.layout.with_traits
    if c.space.varies_in_steps:
        raise InputError(
            "An integer trait has no normal distribution. Fix it with a variance of zero, or use "
            "ed.distribution."
        )
    count = sum(b.morphs * math.prod(b.stages) * b.width * (1 + b.width) for b in blocks)
    if count > MAX_MOMENTS:
        raise InputError(
            f"This model has {count:,} means and covariances; the limit is {MAX_MOMENTS:,}. "
            "Take fewer traits, stages or morphs."
        )
    if any(c.mutation.rate.values()):
        checked_turnover(c)
    code, times, rows = reports(_PROCESS, c, _first_moments(c), steps, saves)
    c = only_lane(c)
    sizes = len(c.n0), len(c.x0), len(blocks), len(c.x0), len(c.x0)
    n, _, strain, gains, losses, moments = np.split(rows, np.cumsum(sizes), axis=1)
    normals = unpacked(c, n, moments)
    morphs = {b.name: _merged(normals[b.name], 2) for b in blocks}
    whole = [_merged(Normal(*map(np.nan_to_num, v)), 1) for v in morphs.values()]
    means = np.hstack([v.mean for v in whole])
    variances = np.hstack([np.diagonal(v.covariance, 0, 1, 2) for v in whole])
    totals = np.stack([v.density.sum(axis=(1, 2)) for v in normals.values()], axis=1)

    # Under disruptive selection a variance can pass all bounds between two saved times.
    widths = [np.trace(v.covariance, 0, 2, 3)[-2:] for v in morphs.values()]
    widening = np.array([np.nanmax(np.diff(width, axis=0), initial=0) > 0 for width in widths])
    burst = not RAN_TO_THE_END.has(code) and widening.any()
    own = np.hstack(
        [np.diagonal(v.covariance, 0, 2, 3).reshape(len(times), -1) for v in morphs.values()]
    )
    errors = _error_from_tails(times, np.nan_to_num(own), *np.nan_to_num([gains, losses]))
    strain = np.maximum(strain, np.stack([errors[:, b.trait_span].max(axis=1) for b in blocks], 1))
    over = np.vstack([strain > _BEARABLE, widening & burst])
    first = np.argmax(over.any(axis=1)) if over.any() else len(times)
    code = np.asarray(int(Status.TOO_WIDE) if over.any() else code)
    until = np.append(np.nan, times)[first]
    return Moments(c, code, times, totals, means, variances, until, morphs, np.argmax(over[first]))


@verb
def moments(
    model: Model,
    steps: int,
    *,
    mutation_rate: Rates = 0,
    mutation_size: Rates | None = None,
    params: Params | None = None,
    start: Params | None = None,
    saves: int = 101,
    throw: bool = True,
) -> Moments:
    """Follow the density, mean and covariance of each clonal morph, taken as normal and narrow.

    Each starts with the traits' variances. Selection then changes these, and mutation adds to them.
    It warns when a morph grows too wide, as at a branching point. The arguments are those of
    `distribution`.
    """
    refuse_tracing("moments judges its own closure")
    c = with_mutation(prepare(model, params, start, dense=False), mutation_rate, mutation_size)
    return deliver(run_moments(c, steps, saves), throw)
