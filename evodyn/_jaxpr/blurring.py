"""Blurring the switches of a function.

Close to a blurred switch the derivative is a mixture of those of its two sides, as in the
smoothing methods for complementarity problems. An optimum at a kink is then a root of the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from . import internals
from .internals import INTERP, ORDERINGS, RESHAPES, Equation, bind, is_real, name_of, subprograms
from .interpreter import Rules, all_equations, interpret, states_its_derivative


class _Value(NamedTuple):
    here: Array
    shifted: Array  # at the shifted inputs
    share: Array = None  # of a condition: how far it counts as true


def blurred(function: Callable[..., Array], args: Any, shifted: Any) -> Array:
    """Call `function(*args)`, blurring each switch over as far as it moves at the shifted args."""
    program = jax.make_jaxpr(function)(*args)
    pairs = zip(args, jax.lax.stop_gradient(shifted), strict=True)
    return interpret(program, _Blurring(), [_Value(*pair) for pair in pairs])[0].here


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
    ramp = 0.5 + jnp.where(near, gap, 0.0) / jnp.where(near, 2 * width, 1.0)
    share = jnp.where(near, ramp, gap > 0)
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
    """Find the largest or smallest entry by a tournament."""

    def first(v: Array) -> Array:
        return jnp.moveaxis(v, axes, range(len(axes))).reshape(-1, *v.sum(axes).shape)

    value = _both(first, value)
    while (count := len(value.here)) > 1:
        cuts = slice(0, count - 1, 2), slice(1, count, 2), slice(count // 2 * 2, None)
        a, b, odd = (_Value(value.here[cut], value.shifted[cut]) for cut in cuts)
        value = _both(lambda *v: jnp.concatenate(v), _extreme(name, a, b), odd)
    return _both(lambda v: v[0], value)


def _switch(equation: Any, args: list[_Value]) -> _Value | None:
    """Blur one operation. Give None if it is no switch, and uses no blurred condition."""
    name, params = name_of(equation), equation.params
    if args and all(map(is_real, equation.invars)):
        if name in ORDERINGS:
            exact = _exactly(equation, args)[0]
            return exact._replace(share=_exceeds(*args[:: 1 if name in ("gt", "ge") else -1]).share)
        if name in ("max", "min"):
            return _extreme(name, *args)
        if name == "abs":
            return _extreme("max", args[0], _both(jnp.negative, args[0]))
        if name == "clamp":
            return _extreme("min", _extreme("max", args[1], args[0]), args[2])
        if name in ("reduce_max", "reduce_min") and args[0].here.size:
            return _reduced(name[-3:], args[0], params["axes"])
    passes_conditions = name in ("select_n", "convert_element_type", "and", "or", "not", *RESHAPES)
    if not passes_conditions or all(arg.share is None for arg in args):
        return None
    exact = _exactly(equation, args)[0]
    shares = [arg.here * 1.0 if arg.share is None else arg.share for arg in args]
    if name == "select_n" and is_real(equation.outvars[0]):
        return _where(args[0], args[2], args[1])
    if name == "convert_element_type" and is_real(equation.outvars[0]):
        return exact._replace(here=shares[0].astype(exact.here.dtype))
    if name in RESHAPES:
        return exact._replace(share=bind(equation, shares)[0])
    if name in ("and", "or"):
        product = shares[0] * shares[1]
        return exact._replace(share=product if name == "and" else sum(shares) - product)
    return exact._replace(share=1 - shares[0]) if name == "not" else exact


def _exactly(equation: Equation, args: list[_Value]) -> list[_Value]:
    here = bind(equation, [arg.here for arg in args])
    return list(map(_Value, here, bind(equation, [arg.shifted for arg in args])))


def is_table(equation: Equation) -> bool:
    """Say whether this is `jnp.interp` in one table without a period. An index hides its kinks."""
    is_call = name_of(equation) in internals.PLAIN_CALLS
    if not is_call or internals.function_called(equation) != INTERP:
        return False
    periodic = any(name_of(e) == "sort" for e, _ in all_equations(subprograms(equation)[0]))
    one_table = all(v.aval.ndim == 1 for v in equation.invars[1:3])
    return not periodic and is_real(equation.invars[0]) and one_table


def _polyline(z: Array, knots: Array, values: Array, before: Array, after: Array) -> Array:
    """Interpolate with the kinks spelt out, and with these slopes beyond the ends."""
    lengths = jnp.diff(knots)
    covered = jnp.clip(z[..., None] - knots[:-1], 0.0, lengths)
    inside = jnp.sum(covered * jnp.diff(values) / jnp.where(lengths > 0, lengths, np.inf), -1)
    beyond = before * jnp.minimum(z - knots[0], 0.0) + after * jnp.maximum(z - knots[-1], 0.0)
    return values[0] + inside + beyond


class _Blurring(Rules[_Value]):
    def constant(self, value: Any, aval: Any) -> _Value:
        value = jnp.asarray(value, aval.dtype) if isinstance(value, int | float) else value
        return _Value(value, value)

    def enters(self, equation: Equation, args: list[_Value]) -> bool:
        return not (states_its_derivative(equation) or is_table(equation))

    def apply(self, equation: Equation, args: list[_Value], in_model: bool) -> list[_Value]:
        if name_of(equation) == internals.SCAN:
            return self._scan(equation, [_Value(*arg[:2]) for arg in args], in_model)
        if in_model and is_table(equation):
            return [self._table(equation, args)]
        found = _switch(equation, args) if in_model else None
        return _exactly(equation, args) if found is None else [found]

    def _scan(self, equation: Equation, args: list[_Value], in_model: bool) -> list[_Value]:
        (fixed, carried), params = internals.scan_operands(equation), equation.params

        def step(state: list[_Value], rows: list[_Value]) -> tuple[list[_Value], list[_Value]]:
            out = interpret(subprograms(equation)[0], self, args[:fixed] + state + rows, in_model)
            out = [_Value(*v[:2]) for v in out]
            return out[:carried], out[carried:]

        state, rows = args[fixed : fixed + carried], args[fixed + carried :]
        state, rows = jax.lax.scan(step, state, rows, params["length"], params["reverse"])
        return state + rows

    def _table(self, equation: Equation, args: list[_Value]) -> _Value:
        """Take the values from the call itself, and only the derivatives from a polyline."""
        exact, (z, knots, *more) = _exactly(equation, args)[0], [arg.here for arg in args]
        width = knots[-1] - knots[0] + 1

        def slope(near: Array, step: Array) -> _Value:
            places = [jnp.full(jnp.shape(z), near + k * step, float) for k in (1, 2)]
            first, second = (bind(equation, [v, knots, *more])[0] for v in places)
            found = jnp.where(jnp.isfinite(second - first), (second - first) / step, 0.0)
            return _Value(found, found)

        given = [*args[:3], slope(knots[0], -width), slope(knots[-1], width)]
        line = interpret(jax.make_jaxpr(_polyline)(*[v.here for v in given]), self, given, True)[0]
        return exact._replace(here=line.here + jax.lax.stop_gradient(exact.here - line.here))
