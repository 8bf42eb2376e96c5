"""Telling whether two models compute the same thing."""

import functools
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._engine.kernels import by_shape
from .._engine.lanes import without_keys
from .._jaxpr.internals import Program, callback_of, constants_of, is_literal, subprograms
from .._jaxpr.interpreter import all_equations
from .._jaxpr.tracing import trace
from .._numerics.autodiff import NO_DERIVATIVE
from ._model import Model
from .community._build import evaluate
from .environment._noise import equations_at
from .user_code._references import references

SCHEME = "4-"  # a hash without it was made another way, and cannot be compared


@by_shape
def fingerprint(model: Model) -> str:
    """Hash what the model's functions do, with their derivatives and constants.

    Comments, file names and the values of parameters do not enter it.
    """

    def everything(slopes: bool, model: Model) -> Any:
        c = evaluate(model)
        e, n, x = equations_at(c, 0.0, c.memory), c.n0, c.x0
        first = [(b, b.phenotypes(x)[0]) for b in c.layout.with_traits if slopes]
        growth = [jax.jvp(lambda y, b=b: e.growth(b, y, n, x), (y,), (y,)) for b, y in first]
        jumps = [jump.rates(n, x) for jump in e.events]
        return c, e.rates(n, x), growth, e.everything(n, x), jumps

    try:
        program, shapes = trace(functools.partial(everything, True), model)
    except NO_DERIVATIVE:  # a fault of any other kind is raised again
        program, shapes = trace(functools.partial(everything, False), model)
    d = model._definition
    more = f"{jax.tree.structure(shapes)} {d.continuous} {d.extinction}"
    return SCHEME + digest_of(program, more)


def _contents(program: Program) -> Iterator[bytes]:
    """Yield what the printed program leaves out: its arrays, and what its callbacks do."""
    arrays = list(constants_of(program))
    for equation, _ in all_equations(program):
        if callback := callback_of(equation):
            yield str(references({"": callback})).encode()
        arrays += [operand.val for operand in equation.invars if is_literal(operand)]
        arrays += [array for inner in subprograms(equation) for array in constants_of(inner)]
    yield from (np.asarray(without_keys(array)).tobytes() for array in arrays)


def digest_of(program: Program, more: str = "") -> str:
    """Hash a traced program with its constants, and some more text."""
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{program} {more}")
    return hashlib.sha256(b"".join([text.encode(), *_contents(program)])).hexdigest()[:32]
