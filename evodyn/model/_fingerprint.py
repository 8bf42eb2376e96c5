"""Telling whether two models compute the same thing."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from .._numerics.kernel import by_shape
from ._build import build
from ._model import Model


@by_shape
def fingerprint(model: Model) -> str:
    """A hash of what the model's functions do, with the constants that they close over.

    Comments, file names and the values of parameters do not enter it.
    """

    def everything(model: Model) -> Any:
        c = build(model)
        n, x = c.n0, c.x0
        growth = [c.growth(b, b.phenotypes(x)[0], n, x) for b in c.layout.with_traits]
        return c, c.rates(n, x), growth, c.observe(n, x), c.slacks(x, x), c.cull(n)

    program, shapes = jax.make_jaxpr(everything, return_shape=True)(model)
    text = f"{program} {jax.tree.structure(shapes)} {model._definition.continuous}"
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
    _add_constants(digest, program)
    return digest.hexdigest()[:32]


def _add_constants(digest: Any, program: Any) -> None:
    for constant in getattr(program, "consts", ()):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    for equation in getattr(program, "jaxpr", program).eqns:
        for operand in equation.invars:  # the printed program abbreviates literal arrays
            if hasattr(operand, "val"):
                digest.update(np.asarray(operand.val).tobytes())
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                _add_constants(digest, inner)
