"""Derivatives from values: those of a quartic that is fitted to evenly spaced points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._engine.lanes import column, constant, xp
from .._types import Array, Function
from .autodiff import over_rows

_DEGREE = 4
_POINTS = _DEGREE + 1  # for a smooth function, through which the quartic then passes exactly


class Reach(NamedTuple):
    """How far to either side of each entry the points lie, and the bounds that they keep to."""

    distance: Array
    low: Array
    high: Array


class Stencil(NamedTuple):
    """Each array has a first axis for the points."""

    offsets: Array
    first: Array  # the weights of the first derivative
    second: Array


def stencil(at: Array, reach: Reach, points: int, bent: bool = False) -> Stencil:
    """Place points around each entry. Beside a bound they move inwards, to one side of it.

    If the function may be `bent`, the quartic can have another curvature on each side.
    """
    distance = xp.minimum(reach.distance, (reach.high - reach.low) / 2)
    distance = xp.where(distance > 0, distance, reach.distance)
    below, above = (at - reach.low) / distance, (reach.high - at) / distance
    shift = xp.minimum(xp.maximum(1 - below, 0), above - 1)
    nodes = np.linspace(-1, 1, points)
    terms_fitted = [*np.vander(nodes, _DEGREE + 1, increasing=True).T, bent * nodes * np.abs(nodes)]
    fit = np.linalg.pinv(np.transpose(terms_fitted))[:-1]
    terms = [(k, column(row, at[None])) for k, row in enumerate(fit)]
    first = sum(k * (-shift) ** (k - 1) * row for k, row in terms[1:])
    second = sum(k * (k - 1) * (-shift) ** (k - 2) * row for k, row in terms[2:])
    offsets = (column(nodes, at[None]) + shift) * distance
    return Stencil(offsets, first / distance, second / distance**2)


def differenced(function: Function, inputs: Any, reaches: Any, fixed: Any, size: int) -> Array:
    """Call `function(inputs, fixed)`, such that autodiff takes its derivatives from its values.

    That holds at every order, and in reverse mode too. `reaches` has a `Reach` for each input.
    """
    leaves: list[Array] = jax.tree.leaves(inputs)
    tree: Any = jax.tree.structure(inputs)

    @jax.custom_jvp
    def call(leaves: list[Array], reaches: list[Reach], fixed: Any) -> Array:
        return function(tree.unflatten(leaves), fixed)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (leaves, reaches, fixed), value = primals, call(*primals)
        moving = [k for k, v in enumerate(tangents[0]) if not isinstance(v, SymbolicZero)]
        if not sum(leaves[k].size for k in moving):
            return value, jnp.zeros_like(value)
        at, unflatten = ravel_pytree([leaves[k] for k in moving])
        spelt_out = [[jnp.broadcast_to(v, leaves[k].shape) for v in reaches[k]] for k in moving]
        reach = Reach(*[ravel_pytree(parts)[0] for parts in zip(*spelt_out, strict=True)])
        points = constant(stencil(constant(at), reach, _POINTS))

        def at_point(point: tuple[Array, Array]) -> Array:
            moved = dict(zip(moving, unflatten(at.at[point[0]].add(point[1])), strict=True))
            return call([moved.get(k, leaf) for k, leaf in enumerate(leaves)], reaches, fixed)

        entries = np.tile(np.arange(len(at)), _POINTS)
        values = over_rows(at_point, (entries, points.offsets.ravel()), size)
        # Less the value itself, so that a constant has a derivative of exactly zero.
        changes = values.reshape(_POINTS, len(at), *value.shape) - value
        jacobian = jnp.einsum("pi,pi...->...i", points.first, changes)
        return value, jacobian @ ravel_pytree([tangents[0][k] for k in moving])[0]

    return call(leaves, constant(tree.flatten_up_to(reaches)), constant(fixed))
