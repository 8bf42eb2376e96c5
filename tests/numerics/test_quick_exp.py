import jax
import jax.numpy as jnp
import numpy as np

from evodyn._engine.vector_math import with_quick_exp


def test_it_agrees_with_numpy_over_the_whole_range():
    x = np.append(
        np.linspace(-707.9, 709.78, 20_001), [0, 1e-300, -1e4, 710, np.inf, -np.inf, np.nan]
    )
    found = jax.jit(lambda x: with_quick_exp(lambda: {"y": jnp.exp(x)}))(x)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found["y"], np.exp(x), rtol=1e-15)
