"""Process-wide JAX settings, made without importing JAX so that `evodyn --help` stays quick."""

import os
import sys

_SMALL_LOOP = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA = "--xla_backend_extra_options="


def configure_jax() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        os.environ["JAX_ENABLE_X64"] = "1"
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
    # Below this many bytes XLA compiles a whole loop into one function instead of dispatching
    # each operation of each generation. It reads the option from the environment alone.
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA}{_SMALL_LOOP}={2**24}".strip()
