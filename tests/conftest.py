import gc
import os

import pytest
from hypothesis import settings

from evodyn._engine import kernels

os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects that are not garbage
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder. Gives the exit status, standard output and error."""
    from evodyn.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(command.split())
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def compilations(monkeypatch):
    seen, original = [], kernels.compile_lowered
    monkeypatch.setattr(kernels, "compile_lowered", lambda *a: seen.append(1) or original(*a))
    return seen
