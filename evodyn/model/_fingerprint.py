"""Telling whether two models compute the same thing."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from .._engine.kernels import by_shape
from ._model import Model
from .community._build import evaluate
from .environment._noise import equations_at
from .user_code._references import references

SCHEME = "3-"  # a hash without it was made another way, and cannot be compared


@by_shape
def fingerprint(model: Model) -> str:
    """A hash of what the model's functions do, with their derivatives and constants.

    Comments, file names and the values of parameters do not enter it.
    """

    def everything(model: Model) -> Any:
        c = evaluate(model)
        e, n, x = equations_at(c, 0.0, c.memory), c.n0, c.x0
        first = {b: b.phenotypes(x)[0] for b in c.layout.with_traits}
        growth = [
            jax.jvp(lambda y, b=b: e.growth(b, y, n, x), (y,), (y,)) for b, y in first.items()
        ]
        return (
            c,
            e.rates(n, x),
            growth,
            e.everything(n, x),
            [jump.rates(n, x) for jump in e.events],
        )

    program, shapes = jax.make_jaxpr(everything, return_shape=True)(model)
    d = model._definition
    text = f"{program} {jax.tree.structure(shapes)} {d.continuous} {d.extinction}"
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
    _add_constants(digest, program)
    return SCHEME + digest.hexdigest()[:32]


def _add_constants(digest: Any, program: Any) -> None:
    for constant in getattr(program, "consts", ()):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    for equation in getattr(program, "jaxpr", program).eqns:
        if "callback" in equation.params:  # the program shows nothing of what it does
            digest.update(str(references({"": equation.params["callback"]})).encode())
        for operand in equation.invars:  # the printed program abbreviates literal arrays
            if hasattr(operand, "val"):
                digest.update(np.asarray(operand.val).tobytes())
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                _add_constants(digest, inner)
