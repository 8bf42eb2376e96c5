"""Adaptive dynamics and eco-evolutionary models, derived by autodiff from one JAX function.

The public names are those in `__init__.pyi`. Each loads on first use.
"""

import lazy_loader as _lazy_loader

from ._setup import configure_jax as _configure_jax

_configure_jax()
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
