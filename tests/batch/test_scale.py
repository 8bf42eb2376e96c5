"""Stores, devices and clusters, with real processes."""

import errno
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from zoo import FISH

import evodyn as ed
from evodyn._numerics.ode.step_control import Method
from evodyn._verbs import VERBS
from evodyn.batch import _solve_job, _time_job
from evodyn.batch._stores import ZarrStore
from evodyn.ecology._orbit import Spread
from evodyn.ecology._run import ECOLOGY
from evodyn.evolution._lande import LANDE
from evodyn.model.community._at_points import communities
from evodyn.selection._regimes import Equilibrium

SOURCE = """
import jax.numpy as jnp
import evodyn as ed

THIRD = jnp.array(1 / 3)  # rounded if it is unpickled without float64

def dynamics(n, x, p):
    return {"fish": n["fish"] * jnp.exp(p["r"] - THIRD * p["c"] * n["fish"])}

model = ed.Model({"fish": ed.Species(0.5)}, {"r": 1, "c": 1}, dynamics)
"""
# A shell's background job ignores Ctrl-C, and so would the command that it starts.
INTERRUPTIBLE = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "runpy.run_module('evodyn', run_name='__main__')"
)
SWEEP = (
    "sweep model.py:model --job ecology --vary r=2.5:3.5:0.02 --vary c=1:1.999:0.001 --steps "
    "15000 --out "
)


@pytest.fixture
def unbroken(cli, tmp_path):
    (tmp_path / "model.py").write_text(SOURCE)
    assert cli(SWEEP + "unbroken.nc")[0] == 0
    return ed.load("unbroken.nc")


def assert_same(path, unbroken):
    stored = ed.load(path).load()
    xr.testing.assert_equal(stored.assign(status=stored.status.astype(object)), unbroken)


def blocks_written(path):
    return len([file for file in path.glob("status/c/*/*") if file.name.isdigit()])


def test_a_sweep_resumes_after_any_interruption(cli, unbroken, tmp_path, monkeypatch):
    store, written = tmp_path / "grid.zarr", 0
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    for stop in (signal.SIGKILL, signal.SIGINT):
        process = subprocess.Popen(
            [sys.executable, "-c", INTERRUPTIBLE, *(SWEEP + "grid.zarr").split()],
            env=devices,
            stderr=subprocess.PIPE,
        )
        while blocks_written(store) == written and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
        written = blocks_written(store)
        assert "pending" in ed.load(store).status.values

    write = ZarrStore.write

    def fill_the_disk(self, region, block):
        write(self, region, {k: (d, v * 0) for k, (d, v) in block.items() if str(k) == "fish_mean"})
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr(ZarrStore, "write", fill_the_disk)
        status, _, err = cli(SWEEP + "grid.zarr")
    assert (status, "No space left" in err) == (1, True), err

    first = next(
        file
        for file in store.glob("fish_mean/c/*/*")
        if (store / "status/c" / file.parent.name / file.name).exists()
    )
    stamp = first.stat().st_mtime_ns
    assert cli(SWEEP + "grid.zarr")[0] == 0
    assert first.stat().st_mtime_ns == stamp
    assert_same(store, unbroken)


def test_a_different_sweep_is_refused_by_name(cli, tmp_path):
    (tmp_path / "model.py").write_text(SOURCE)
    command = "sweep model.py:model --job ecology --vary r=1,2 --steps 10 --out grid.zarr"
    assert cli(command)[0] == 0
    for change, named in [
        ("--set c=2", "parameter c: 1.0, not 2.0"),
        ("--seed 3", "seed is 0, not 3"),
        ("--steps 11", "steps: 10, not 11"),
    ]:
        status, _, err = cli(f"{command} {change}")
        assert (status, named in err) == (2, True), err
    assert "values of r" in cli(command.replace("1,2", "1,3"))[2]
    (tmp_path / "model.py").write_text(SOURCE.replace("1 / 3", "1 / 4"))
    assert "model functions" in cli(command)[2]
    assert cli(command + " --force")[0] == 0
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr/thesis.txt").touch()
    assert "never replaced" in cli(command.replace("grid", "notes") + " --force")[2]


def test_every_device_is_used():
    script = """
import jax, numpy as np, evodyn
from evodyn.batch._chunks import Workers
used = Workers().each(lambda _: jax.jit(jax.numpy.sin)(np.ones(1)).device, range(8))
print(len(set(used)))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    assert (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True
        ).stdout.strip()
        == b"4"
    )


def test_a_cluster_gives_the_same_values_though_a_worker_is_killed(cli, unbroken):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
        "env": {"JAX_ENABLE_X64": "1"},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill_when_busy():
            deadline = time.monotonic() + 120
            while cluster.scheduler.n_tasks < 6 and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            killed.append(len(cluster.scheduler.tasks))

        killer = threading.Thread(target=kill_when_busy)
        killer.start()
        status, _, err = cli(f"{SWEEP}cluster.zarr --scheduler {cluster.scheduler_address}")
        killer.join()
        assert status == 0, err
        assert killed[0] > 0
        assert_same("cluster.zarr", unbroken)

        notebook = {"__name__": "__main__"}
        exec(SOURCE, notebook)
        grid = {"r": unbroken.r.values[-2:], "c": unbroken.c.values[:3]}
        data = ed.sweep(notebook["model"], grid, job="ecology", steps=15_000, client=client)
        np.testing.assert_array_equal(data.fish_mean, unbroken.fish_mean[-2:, :3])


@pytest.mark.parametrize("job", ["ecology", "lande", "flow", "ess", "canonical", "attractor"])
def test_kernels_lower_for_cuda_with_no_host_call_in_a_loop(job, monkeypatch):
    model = ed.catalog.load("competition") if job == "flow" else FISH
    c, _ = communities(model, {"sigma": np.ones(4)})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    if job in ("ecology", "lande", "flow"):
        process = ECOLOGY if job == "ecology" else LANDE
        blank = np.zeros((2, 4))
        start = _time_job.Carry(process.begin(c), Spread.empty(blank), blank, np.zeros(4, int))

        def kernel(c):
            return _time_job.advance_lanes(
                _time_job.Task(process, Method.IMPLICIT), np.arange(3), 1.0, (c, start)
            )
    else:
        kernel = _solve_job.Task(VERBS[job].load("job").together, Equilibrium, 3600)

    text = jax.jit(kernel).trace(c).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search("callback|infeed|outfeed|lapack", text)
    # The eigenvalues of a general matrix go through the host, so they must come after the loops.
    assert not [name for name in calls_in_loops(text) if "hybrid" in name]


def test_a_large_sweep_is_compiled_whole_and_gives_the_same(monkeypatch):
    monkeypatch.setattr(_solve_job, "_WORTH_COMPILING", 3)
    monkeypatch.setattr(_solve_job.SolveJob, "lanes", 2)
    data = ed.sweep(FISH, {"r": [-1.0, 0.7, 1.5]}, job="ess", classify=False)
    assert list(data.status) == ["extinct", "converged", "converged"]
    np.testing.assert_allclose(data.fish_mean, [np.nan, 0.7, 1.5])


@pytest.mark.parametrize("job", ["ess", "canonical", "attractor"])
def test_the_driver_for_devices_agrees_with_the_one_for_the_cpu(job, monkeypatch):
    grid = {"r": [-1.0, 0.7, 1.5, 2.3], "sigma": [0.5, 0.9]}
    options = {"job": job} | ({} if job == "attractor" else {"on": "equilibrium"})
    with warnings.catch_warnings(action="ignore"):
        in_python = ed.sweep(FISH, grid, **options)
        monkeypatch.setattr(_solve_job, "on_cpu", lambda: False)
        monkeypatch.setattr(_solve_job.SolveJob, "lanes", 8)
        compiled = ed.sweep(FISH, grid, **options)
    assert set(in_python.status.values.ravel()) == {"converged", "extinct"}
    np.testing.assert_allclose(
        in_python.fish_mean[1:3, 0], [0.61, 1.41] if job == "attractor" else [0.7, 1.5]
    )
    # The best mutant of a symmetric model lies on either side.
    xr.testing.assert_allclose(
        *[d.drop_vars("fish.size_best_mutant", errors="ignore") for d in (in_python, compiled)],
        atol=1e-7,
    )


def calls_in_loops(text):
    """The custom calls that a while loop reaches, directly or through functions."""
    functions = dict(re.findall(r"func\.func \w* ?@(\w+)(.*?)\n  }\n", text, re.DOTALL))
    loops = re.findall(r"\n( +)[^\n]*stablehlo\.while(.*?)\n\1}\n", text, re.DOTALL)
    reached, waiting = set(), [body for _, body in loops]
    assert waiting
    while waiting:
        for name in set(re.findall(r"call @(\w+)", waiting.pop())) - reached:
            reached.add(name)
            waiting.append(functions.get(name, ""))
    return reached - set(functions)
