"""Showing what a long call is doing, on a terminal or in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

QUIET_SECONDS = 2.0  # a quicker call shows nothing
_REFRESH_SECONDS = 0.25


class _Activities(threading.local):
    def __init__(self) -> None:
        self.stack: list[str] = []


_activities = _Activities()


@contextlib.contextmanager
def doing(activity: str) -> Iterator[None]:
    """Name a part of the work. Also serves as a decorator."""
    _activities.stack.append(activity)
    try:
        yield
    finally:
        _activities.stack.pop()


def report(activity: str) -> None:
    """Reword the innermost activity, as it advances."""
    _activities.stack[-1:] = [activity] if _activities.stack else []


def is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def showing(verb: str) -> Iterator[None]:
    """Keep one line up to date while the outermost verb runs, and clear it afterwards."""
    if _activities.stack or not is_watched():
        with doing(verb):
            yield
        return
    finished = threading.Event()
    with doing(verb):
        # A thread, since the caller may be inside the compiler for seconds at a time.
        display = threading.Thread(target=_display, args=(_activities.stack, finished), daemon=True)
        display.start()
        try:
            yield
        finally:
            finished.set()
            display.join()


def _display(stack: list[str], finished: threading.Event) -> None:
    begun = time.monotonic()
    if finished.wait(QUIET_SECONDS):
        return
    from tqdm import tqdm

    def line() -> str:
        # The innermost activities change too quickly to be read.
        return f"[{time.monotonic() - begun:.0f} s] {': '.join(stack[:4])}"

    with tqdm(desc=line(), bar_format="{desc}", leave=False, dynamic_ncols=True) as bar:
        while not finished.wait(_REFRESH_SECONDS):
            bar.set_description_str(line())
