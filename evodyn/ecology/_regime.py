"""What the residents do in the long run, in a form from which their orbit can be replayed."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._status import AttractorKind, Status
from .._types import Densities, Scalar
from ..model._community import Community
from ._equilibrium import Root, stability

MAX_EXPONENTS = 4


class Regime(eqx.Module):
    code: Array
    kind: Array
    n: Densities  # a point on it
    t: Scalar
    dt: Scalar  # the length of a leg
    legs: Array  # in one period of a cycle
    stable: Array
    usable: Array  # time averages on it mean something, for the morphs that are left
    matrix: Array  # similar to the Jacobian at an equilibrium, or to the monodromy matrix
    exponents: Array
    recording: Any  # windows of its orbit, if they have been stored
    # Known to be an equilibrium at compile time, which spares compiling the rest.
    at_rest: bool = eqx.field(static=True)

    def but(self, **changes: Any) -> "Regime":
        like: Any = {k: jnp.asarray(v, dtype=getattr(self, k).dtype) for k, v in changes.items()}
        return dataclasses.replace(self, **like)

    def compiled_as(self, *, at_rest: bool) -> "Regime":
        return dataclasses.replace(self, at_rest=at_rest)

    def forgetting(self) -> "Regime":
        """As a result keeps it: with one structure, however it was found."""
        return dataclasses.replace(self, recording=None, at_rest=False)

    @property
    def closed(self) -> Array:
        return self.kind <= AttractorKind.CYCLE

    @property
    def period(self) -> Scalar:
        return jnp.where(self.kind == AttractorKind.CYCLE, self.legs * self.dt, jnp.nan)


def unknown_regime(n: Densities) -> Regime:
    return Regime(
        code=jnp.array(int(Status.UNDECIDED), dtype=int),
        kind=jnp.array(int(AttractorKind.UNDECIDED), dtype=int),
        n=n,
        t=jnp.zeros(()),
        dt=jnp.ones(()),
        legs=jnp.ones((), dtype=int),
        stable=jnp.array(False),
        usable=jnp.array(False),
        matrix=jnp.zeros((len(n), len(n))),
        exponents=jnp.full(min(len(n), MAX_EXPONENTS), jnp.nan, dtype=float),
        recording=None,
        at_rest=False,
    )


def resting(c: Community, root: Root, code: Any) -> Regime:
    matrix, stable = stability(c, root)
    regime = unknown_regime(root.n).but(
        code=code,
        kind=jnp.where(root.solved, AttractorKind.EQUILIBRIUM, AttractorKind.NONE),
        stable=stable & root.solved,
        usable=root.solved,
        matrix=jnp.where(root.solved, matrix, 0.0),
    )
    return regime.compiled_as(at_rest=True)


def spectrum(c: Community, regime: Regime) -> Array:
    """Eigenvalues or Floquet multipliers, dominant first. Those of absent morphs are NaN."""
    values = jnp.linalg.eigvals(jnp.nan_to_num(regime.matrix))
    rates = c.continuous & (regime.kind == AttractorKind.EQUILIBRIUM)
    values = values[jnp.argsort(-jnp.where(rates, values.real, jnp.abs(values)))]
    known = (jnp.arange(len(values)) < jnp.sum(c.totals(regime.n) > 0)) & regime.closed
    return jnp.where(known, values, complex(jnp.nan, jnp.nan))
