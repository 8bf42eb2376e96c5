"""Blurring the switches of a function.

Close to a blurred switch the derivative is a mixture of those of its two sides, as in the
smoothing methods for complementarity problems. An optimum at a kink is then a root of the gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._types import Array
from .interpreter import bind
from .scopes import in_model
from .switches import called, is_real

_ORDERINGS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_RESHAPES = ("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose")


class _Value(NamedTuple):
    here: Array
    shifted: Array  # at the shifted inputs
    share: Array = None  # of a condition: how far it counts as true


def blurred(function: Callable[..., Array], args: Any, shifted: Any) -> Array:
    """`function(*args)`, with each switch blurred over as much as it moves at the shifted args."""
    program = jax.make_jaxpr(function)(*args)
    pairs = zip(args, jax.lax.stop_gradient(shifted), strict=True)
    return _run(program, [_Value(*pair) for pair in pairs], False)[0].here


@jax.custom_jvp
def _select(holds: Array, share: Array, yes: Array, no: Array) -> Array:
    return jnp.where(holds, yes, no)


@_select.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (holds, share, yes, no), (_, _, by_yes, by_no) = primals, tangents
    mixed = (share > 0) & (share < 1) & jnp.isfinite(yes - no)
    mixture = share * jnp.where(mixed, by_yes - by_no, 0.0) + jnp.where(mixed, by_no, 0.0)
    return _select(*primals), jnp.where(mixed, mixture, jnp.where(holds, by_yes, by_no))


def _exceeds(a: _Value, b: _Value) -> _Value:
    gap, shifted = a.here - b.here, a.shifted - b.shifted
    width = jax.lax.stop_gradient(jnp.abs(shifted - gap))
    near = jnp.abs(gap) < width
    share = jnp.where(
        near, 0.5 + jnp.where(near, gap, 0.0) / jnp.where(near, 2 * width, 1.0), gap > 0
    )
    return _Value(a.here > b.here, a.shifted > b.shifted, share)


def _where(condition: _Value, yes: _Value, no: _Value) -> _Value:
    here = _select(*jnp.broadcast_arrays(condition.here, condition.share, yes.here, no.here))
    return _Value(here, jnp.where(condition.shifted, yes.shifted, no.shifted))


def _extreme(name: str, a: _Value, b: _Value) -> _Value:
    found = _where(_exceeds(a, b) if name == "max" else _exceeds(b, a), a, b)
    return found._replace(here=jnp.where(jnp.isnan(a.here), a.here, found.here))


def _both(function: Callable[..., Array], *values: _Value) -> _Value:
    return _Value(function(*[v.here for v in values]), function(*[v.shifted for v in values]))


def _reduced(name: str, value: _Value, axes: tuple[int, ...]) -> _Value:
    """As a tournament."""

    def first(v: Array) -> Array:
        return jnp.moveaxis(v, axes, range(len(axes))).reshape(-1, *v.sum(axes).shape)

    value = _both(first, value)
    while (count := len(value.here)) > 1:
        a, b, odd = (
            _Value(value.here[cut], value.shifted[cut])
            for cut in (slice(0, count - 1, 2), slice(1, count, 2), slice(count // 2 * 2, None))
        )
        value = _both(lambda *v: jnp.concatenate(v), _extreme(name, a, b), odd)
    return _both(lambda v: v[0], value)


def _share(condition: _Value) -> Array:
    return condition.here * 1.0 if condition.share is None else condition.share


def _switch(equation: Any, args: list[_Value]) -> _Value | None:
    """None if the operation is no switch, and uses no blurred condition."""
    name, params = equation.primitive.name, equation.params
    if args and all(map(is_real, equation.invars)):
        if name in _ORDERINGS:
            exact = _both(equation.primitive.bind, *args)
            return exact._replace(share=_exceeds(*args[:: _ORDERINGS[name]]).share)
        if name in ("max", "min"):
            return _extreme(name, *args)
        if name == "abs":
            return _extreme("max", args[0], _both(jnp.negative, args[0]))
        if name == "clamp":
            return _extreme("min", _extreme("max", args[1], args[0]), args[2])
        if name in ("reduce_max", "reduce_min") and args[0].here.size:
            return _reduced(name[-3:], args[0], params["axes"])
    if all(arg.share is None for arg in args):
        return None
    exact = _both(functools.partial(equation.primitive.bind, **params), *args)
    shares = [_share(arg) for arg in args]
    if name == "select_n" and is_real(equation.outvars[0]):
        return _where(args[0], args[2], args[1])
    if name == "convert_element_type" and is_real(equation.outvars[0]):
        return exact._replace(here=shares[0].astype(exact.here.dtype))
    if name in _RESHAPES:
        return exact._replace(share=equation.primitive.bind(shares[0], **params))
    if name in ("and", "or"):
        product = shares[0] * shares[1]
        return exact._replace(share=product if name == "and" else sum(shares) - product)
    return exact._replace(share=1 - shares[0]) if name == "not" else exact


def _scan(equation: Any, args: list[_Value], users: bool) -> list[_Value]:
    params, args = equation.params, [_Value(*arg[:2]) for arg in args]
    body = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        """By shape, since the parameters that say so differ among versions of JAX."""
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    fixed = unstacked(equation.invars, body.invars) - carried

    def step(state: list[_Value], rows: list[_Value]) -> tuple[list[_Value], list[_Value]]:
        out = [_Value(*v[:2]) for v in _run(params["jaxpr"], args[:fixed] + state + rows, users)]
        return out[:carried], out[carried:]

    state, rows = args[fixed : fixed + carried], args[fixed + carried :]
    state, rows = jax.lax.scan(step, state, rows, params["length"], params["reverse"])
    return state + rows


def _interpolated(z: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp`, with its kinks spelt out."""
    lengths = jnp.diff(knots)
    covered = jnp.clip(z[..., None] - knots[:-1], 0.0, lengths)
    return values[0] + jnp.sum(covered * jnp.diff(values) / jnp.where(lengths > 0, lengths, 1), -1)


def _run(closed: Any, args: list[_Value], within: bool) -> list[_Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [_Value(v, v) for v in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + args, strict=True))

    def read(v: Any) -> _Value:
        return _Value(*[jnp.asarray(v.val, v.aval.dtype)] * 2) if hasattr(v, "val") else values[v]

    for equation in jaxpr.eqns:
        args, users = [read(v) for v in equation.invars], in_model(equation, within)
        if (program := called(equation)) is not None:
            if equation.params.get("name") == "_interp" and len(args) == 3:
                program = jax.make_jaxpr(_interpolated)(*[arg.here for arg in args])
            out = _run(program, args, users)
        elif equation.primitive.name == "scan":
            out = _scan(equation, args, users)
        elif users and (found := _switch(equation, args)) is not None:
            out = [found]
        else:
            here, shifted = (bind(equation, [arg[k] for arg in args]) for k in (0, 1))
            out = list(map(_Value, here, shifted))
        values.update(zip(equation.outvars, out, strict=True))
    return [read(v) for v in jaxpr.outvars]
