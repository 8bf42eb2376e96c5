"""Compiled programs kept on disk, so that a second run skips tracing as well as compiling.

JAX's own cache is keyed on the traced program, and tracing is a third of the wait. This one is
keyed on the sources: evodyn's, and whatever identifies the model.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .._io.atomic import replacing

_MAX_BYTES = 2**30
Program = tuple[Any, Any]  # an executable over flat arrays, and the shape of its result


class DiskCache:
    """Serves the programs of one model, whose definition cannot be pickled and is named instead."""

    def __init__(self, folder: Path, definition: Any, identity: str) -> None:
        self.folder, self.definition = folder, definition
        self.salt = f"{identity} {_environment()}"

    @classmethod
    def open(cls, definition: Any, identity: str) -> "DiskCache | None":
        """None if caching is off, or if anyone else could write to the folder: it holds code."""
        import platformdirs

        chosen = os.environ.get("EVODYN_CACHE", platformdirs.user_cache_dir("evodyn"))
        if chosen in ("", "off"):
            return None
        try:
            Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
            info = os.stat(chosen)
        except OSError:
            return None
        shared = os.name == "posix" and (
            info.st_uid != os.getuid() or info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        )
        return None if shared else cls(Path(chosen), definition, identity)

    def fetch(self, description: str, make: Callable[[], Program]) -> Program:
        path = (
            self.folder
            / f"{hashlib.sha256((self.salt + description).encode()).hexdigest()}.program"
        )
        # Whatever is wrong with an entry, compiling afresh is the remedy.
        with contextlib.suppress(Exception):
            program = self._read(path.read_bytes())
            path.touch()
            return program
        program = make()
        with contextlib.suppress(Exception):
            with replacing(path) as temporary:
                temporary.write_bytes(self._written(program))
            self._prune()
        return program

    def _read(self, stored: bytes) -> Program:
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            raise ValueError("damaged entry")
        (code, inputs, outputs), skeleton = _Reader(stored[32:], self.definition).load()
        if b"lapack" in code:
            _load_lapack()
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
        return executable, skeleton

    def _written(self, program: Program) -> bytes:
        buffer = io.BytesIO()
        _Writer(buffer, self.definition).dump(
            (serialize_executable.serialize(program[0]), program[1])
        )
        return hashlib.sha256(buffer.getvalue()).digest() + buffer.getvalue()

    def _prune(self) -> None:
        total = 0
        for path in sorted(self.folder.glob("*.program"), key=os.path.getmtime, reverse=True):
            if (total := total + path.stat().st_size) > _MAX_BYTES:
                path.unlink()


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, definition: Any) -> None:
        super().__init__(file)
        self.definition = definition

    def persistent_id(self, value: Any) -> str | None:
        return "model" if value is self.definition else None


class _Reader(pickle.Unpickler):
    def __init__(self, stored: bytes, definition: Any) -> None:
        super().__init__(io.BytesIO(stored))
        self.definition = definition

    def persistent_load(self, _: Any) -> Any:
        return self.definition


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK while it lowers a call. A stored program would jump to a null pointer."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


def _environment() -> str:
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(path.read_bytes())
    # An install or upgrade of any library changes the time stamp of the folder that holds it.
    libraries = os.path.getmtime(Path(jax.__file__).parents[1])
    processor = platform.machine() + platform.node()  # a home folder may be shared by a cluster
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_")))
    device = jax.local_devices()[0].device_kind
    return f"{sources.hexdigest()} {jax.__version__} {libraries} {processor} {device} {settings}"
