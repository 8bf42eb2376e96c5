"""A Zarr store that is read lazily, and refuses to be read once another has taken its place."""

from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from .._errors import InputError


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = (path / "zarr.json").stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns


class PinnedStore(LocalStore):
    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(Path(root).resolve(), read_only=read_only)
        self.identity = _identity(self.root)

    def _check(self) -> None:
        if _identity(self.root) != self.identity:
            raise InputError(
                f"{self.root} has been replaced or removed since this result was opened, and the "
                "result was too large to keep in memory. Open it again with ed.load."
            )

    async def get(self, *args: Any, **options: Any) -> Any:
        found = await super().get(*args, **options)
        self._check()
        return found

    def get_sync(self, *args: Any, **options: Any) -> Any:
        found = super().get_sync(*args, **options)
        self._check()
        return found
