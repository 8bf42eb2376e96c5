"""Time evodyn beside its peers, check that they agree, and print the ratios.

    python experiments/benchmarks/run.py [CASE ...]

Cold is the first call, with compilation. Warm is the best of the later ones, which take turns so
that a busy machine slows all alike.
"""

import ctypes
import importlib.util
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import peers_numpy

import evodyn as ed

GRID = {"A": np.arange(10, 101) / 10, "r": np.arange(1, 145) / 40}
STEPS = 20_000
CORES = len(os.sched_getaffinity(0))
Work = Callable[[], Any]


def race(
    title: str,
    entrants: dict[str, Work],
    agreement: Callable[[Any, Any], float],
    least: float,
    repeats: int = 3,
) -> None:
    """The first entrant is the one that the others are measured against."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    results = {}
    for _ in range(1 + repeats):
        for name, work in entrants.items():
            begun = time.perf_counter()
            results[name] = work()
            times[name].append(time.perf_counter() - begun)
    ours = next(iter(entrants))
    print(f"\n{title}\n{'':24}   cold s   warm s  cold ratio  warm ratio   agree")
    for name, (cold, *warm) in times.items():
        share = agreement(results[ours], results[name])
        ratios = f"{cold / times[ours][0]:12.2f}{min(warm) / min(times[ours][1:]):12.2f}"
        print(f"{name:24}{cold:9.3f}{min(warm):9.4f}{ratios}{share:8.1%}", flush=True)
        if share < least:
            raise SystemExit(f"{name} agrees at {share:.1%} of the points; {least:.0%} are needed.")


def within(tolerance: float) -> Callable[[Any, Any], float]:
    return lambda a, b: float(np.mean(np.abs(np.ravel(a) - np.ravel(b)) <= tolerance))


def grid_for_peers() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's start, by bisection. Points are shuffled, to spread slow ones over the cores."""
    attack, rate = (v.ravel()[ORDER] for v in np.meshgrid(*GRID.values(), indexing="ij"))
    low, high = np.zeros_like(rate), rate.copy()
    for _ in range(60):
        u = (low + high) / 2
        surplus = attack * (1 - u / rate) * -np.expm1(-u) / u > 1
        low, high = np.where(surplus, u, low), np.where(surplus, high, u)
    hosts = np.where(attack > 1, 1 - u / rate, 1)
    return attack, rate, np.stack([1.01 * hosts, hosts, np.where(attack > 1, 2 * u / attack, 0.01)])


ORDER = np.random.default_rng(0).permutation(len(GRID["A"]) * len(GRID["r"]))


def differences(model: "ed.Model") -> Work:
    return lambda: ed.sweep(
        model, GRID, steps=STEPS, progress=False
    ).host_difference_mean.values.ravel()[ORDER]


def as_dynamics() -> "ed.Model":
    import jax
    import jax.numpy as jnp

    def dynamics(n: dict, x: dict, p: dict) -> dict:
        z, wasps = jax.nn.sigmoid(p["gamma"] * x["parasitoid"]["x"]), n["parasitoid"]
        new = {"parasitoid": 0.0}
        for host, share in (("host1", z), ("host2", 1 - z)):
            pressure = jnp.sum(p["A"] * wasps * share)
            new[host] = n[host] * jnp.exp(p["r"] * (1 - n[host]) - pressure)
            new["parasitoid"] += p["A"] * wasps * share * n[host] * ed.exprel(-pressure)
        return new

    stated = ed.catalog.load("host-preference")._definition
    return ed.Model(
        stated.species, stated.defaults, dynamics, observables=stated.observables, extinction=1e-16
    )


def evolving() -> None:
    import peers_numba

    attack, rate, start = grid_for_peers()
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(CORES) as pool,
    ):
        flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC".split()  # noqa: SIM905
        source = Path(__file__).with_name("peer.c")
        subprocess.run(["gcc", *flags, "-c", source, "-o", f"{folder}/peer.o"], check=True)
        subprocess.run(
            ["gcc", "-shared", "-fopenmp", f"{folder}/peer.o", "-o", f"{folder}/peer.so", "-lm"],
            check=True,
        )
        library = ctypes.CDLL(f"{folder}/peer.so")

        def in_c() -> np.ndarray:
            out = np.empty(len(rate))
            library.evolving(
                ctypes.c_long(len(rate)),
                attack.ctypes,
                rate.ctypes,
                start.ctypes,
                ctypes.c_long(STEPS),
                out.ctypes,
            )
            return out

        parts = [
            (attack[k], rate[k], start[:, k], STEPS)
            for k in np.array_split(np.arange(len(rate)), CORES)
        ]
        entrants = {
            "evodyn, fitness": differences(ed.catalog.load("host-preference")),
            "evodyn, dynamics": differences(as_dynamics()),
            "Numba": lambda: peers_numba.evolving(attack, rate, start, STEPS),
            "NumPy, a process a core": lambda: np.concatenate(
                pool.starmap(peers_numpy.evolving, parts)
            ),
            "C": in_c,
        }
        # Chaotic points agree only as far as their averages do, and some die out by chance.
        race(
            "Evolving host preference, 13,104 points x 20,000 generations",
            entrants,
            within(0.03),
            0.93,
        )


def ideal_free() -> None:
    import peers_numba

    peers = grid_for_peers()
    entrants = {
        "evodyn": differences(ed.catalog.load("host-preference-ideal-free-1")),
        "Numba": lambda: peers_numba.ideal_free(*peers, STEPS),
    }
    race("Ideal free 1, the same grid", entrants, within(0.03), 0.9, repeats=2)


def refuge() -> None:
    import peers_numba

    grid = {"lam": np.linspace(2, 20, 100), "k": np.linspace(0.5, 3, 100)}
    order = np.random.default_rng(0).permutation(10_000)
    lam, k = (v.ravel()[order] for v in np.meshgrid(*grid.values(), indexing="ij"))

    def ours() -> np.ndarray:
        status = ed.sweep(
            ed.catalog.load("refuge"), grid, steps=50_000, settle=1e-10, progress=False
        ).status
        return ((status == "max_steps") + 2 * (status == "extinct")).values.ravel()[order]

    entrants = {"evodyn": ours, "Numba": lambda: peers_numba.refuge(lam, k, 50_000)}
    race("Refuge outcomes, 10,000 points, up to 50,000 generations", entrants, within(0), 0.98)


def co_ess() -> None:
    for patches in (2, 10):
        rng = np.random.default_rng(0)
        table = {
            "lam": rng.uniform(1.1, 4, (10_000, patches)),
            "theta": rng.uniform(0.1, 1, (10_000, patches)),
        }

        def ours(classify: bool, table: dict = table) -> np.ndarray:
            model = ed.catalog.load("patch-choice")
            return ed.sweep(
                model, points=table, job="ess", on="equilibrium", classify=classify, progress=False
            )["host.alpha_mean"].values

        entrants = {
            "evodyn": lambda: ours(False),
            "evodyn, with verdicts": lambda: ours(True),
            "scipy.optimize.root": lambda table=table: peers_numpy.patch_choice(**table),
        }
        race(
            f"10,000 patch-choice Co-ESSs, {patches} patches",
            entrants,
            within(1e-7),
            0.99,
            repeats=2,
        )


def optimizers() -> None:
    import jax
    import optax

    choices = {"default search": None, "Adam": optax.adam(0.01), "L-BFGS": optax.lbfgs()}
    for name in ("virulence", "patch-choice", "seasonal-competition"):
        model = ed.catalog.load(name)

        def search(optimizer: Any, model: "ed.Model" = model) -> Work:
            return lambda: ed.find_ess(model, optimizer=optimizer, throw=False)

        def same(a: "ed.Strategy", b: "ed.Strategy") -> float:
            return within(1e-6)(*(np.hstack(jax.tree.leaves(one.traits)) for one in (a, b)))

        race(f"find_ess, {name}", {k: search(v) for k, v in choices.items()}, same, 1.0)


def invasibility() -> None:
    import jax

    model = ed.catalog.load("competition")
    for points in (500, 2000):

        def plot(sigma: float, points: int = points) -> Any:
            return ed.pip(model, None, (-0.9, 0.9), points, params={"sigma": sigma}).fitness

        values, compiled = np.linspace(-0.9, 0.9, points), jax.jit(plot)
        entrants = {
            "evodyn": lambda plot=plot: plot(0.5),
            "evodyn under jit": lambda compiled=compiled: np.asarray(compiled(0.5)),
            "NumPy": lambda values=values: peers_numpy.invasibility(values, 0.5),
        }
        race(f"Invasibility plot, {points} x {points}", entrants, within(1e-12), 1.0, repeats=50)


def ode_sweep() -> None:
    import flows

    points = (*flows.grid(1024), 1000)
    entrants = {
        "evodyn": lambda: flows.by_evodyn(*points),
        "Numba": lambda: flows.by_numba(*points),
    }
    if importlib.util.find_spec("heyoka"):
        entrants["heyoka, one core"] = lambda: flows.by_heyoka(*points)
    race(
        "A predator and its evolving prey, 1,024 points x 1,000 units of time",
        entrants,
        within(1e-7),
        1.0,
    )
    few = (*flows.grid(64), 1000)
    entrants = {"evodyn": lambda: flows.by_evodyn(*few), "SciPy loop": lambda: flows.by_scipy(*few)}
    race("The same, 64 points", entrants, within(1e-7), 1.0, repeats=1)
    print(f"\n{'points':>10}{'time':>10}{'s':>8}{'ns each':>9}{'peak MiB':>10}")
    for count, end in [(1024, 1000), (16_384, 1000), (1024, 16_000)]:
        begun = time.perf_counter()
        flows.by_evodyn(*flows.grid(count), end)
        seconds, peak = (
            time.perf_counter() - begun,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        each = seconds / count / end * 1e9
        print(f"{count:10,}{end:10,}{seconds:8.2f}{each:9.0f}{peak / 1024:10.0f}")


def stiff() -> None:
    import flows

    for name in flows.STIFF:
        race(
            f"Stiff: {name}",
            flows.stiff_runs(name),
            lambda a, b: within(1e-6)(a / b, 1),
            1.0,
            repeats=1,
        )


def individuals() -> None:
    import finite
    import peers_numba

    work = 10_000, 1000, 100
    constants = finite.WIDTH, finite.START, finite.MUTATION_RATE, finite.MUTATION_SIZE
    entrants = {
        "evodyn": lambda: finite.by_evodyn(*work),
        "Numba": lambda: peers_numba.competition(*work, *constants),
    }

    def same_mean(a: np.ndarray, b: np.ndarray) -> float:
        return float(abs(a.mean() - b.mean()) <= 4 * np.hypot(a.std(), b.std()) / np.sqrt(len(a)))

    race(
        "Gaussian competition, 10,000 individuals x 1,000 generations x 100",
        entrants,
        same_mean,
        1.0,
        repeats=1,
    )


def individuals_alone() -> None:
    cases = [(1000, 1000, 1), (10_000, 1000, 100), (10_000, 10_000, 100), (10_000, 1000, 1000)]
    _whole_processes("Individuals: size, generations, replicates", cases, 1, "finite.py")


def _process(*arguments: object) -> tuple[float, bytes]:
    begun = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
    return time.perf_counter() - begun, done.stdout


def diagrams() -> None:
    """Each command as a whole process, without drawing."""
    commands = [
        "pip gaussian-competition",
        "landscape gaussian-competition",
        "coexistence gaussian-competition --vary finch.beak=-2:2",
        "boundary gaussian-competition --vary sigma_c=0.5:1.4 --vary sigma_k=0.6:1.2",
        "continue virulence --vary N=1e5:4e5 --no-evolve",
        "structure fishing",
    ]
    print(f"\nDiagrams\n{'':28}{'s':>8}{'x import jax':>14}")
    for command in commands:
        base = _process("-c", "import jax")[0]
        seconds = _process("-c", f"from evodyn.cli import main; exit(main({command.split()}))")[0]
        print(f"{command.split()[0]:28}{seconds:8.1f}{seconds / base:14.1f}")


def _whole_processes(
    title: str, cases: list[tuple[object, ...]], repeats: int, name: str = "first_answers.py"
) -> None:
    """Each is timed beside `import jax`, and checks its own answer."""
    script = Path(__file__).with_name(name)
    print(f"\n{title}\n{'':28}{'s':>8}{'x import jax':>14}{'peak MiB':>10}")
    for case in cases:
        own = case[0] != "-m"
        units, runs = [], []
        for _ in range(repeats):
            units.append(_process("-c", "import jax")[0])
            runs.append(_process(*[script] * own, *case))
        seconds, printed = min(runs)
        peak = f"{float(printed.split()[1]):10.0f}" if own else ""
        name = " ".join(map(str, case)).removeprefix("-m ")
        print(f"{name:28}{seconds:8.1f}{seconds / min(units):14.1f}{peak}", flush=True)


def first_answers() -> None:
    names = ("virulence", "cycle", "limit_cycle", "noise", "ages", "mesh", "sites", "traits")
    cases = [("-m", "evodyn", "ess", "patch-choice"), *[(name,) for name in names]]
    _whole_processes("First answer, with verdicts", cases, 3)


def large_models() -> None:
    sizes = {"mesh": (100, 300, 1000), "sites": (100, 300, 1000), "traits": (20, 60, 200)}
    cases = [(name, size) for name in sizes for size in sizes[name]]
    _whole_processes("Growth with stages and traits", [*cases, ("ages", 100)], 1)


_MEASURE = """
import resource, sys, time, numpy as np, evodyn as ed
points, steps = map(int, sys.argv[1:])
model = ed.catalog.load("host-preference")
grid = {"A": np.linspace(1, 10, points // 104), "r": np.linspace(0.025, 3.6, 104)}
ed.sweep(model, {"A": [2.0], "r": [1.0]}, steps=2)
begun = time.perf_counter()
ed.sweep(model, grid, steps=steps)
print(time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def scaling() -> None:
    print(
        "\nScaling, each in a new "
        f"process\n{'points':>10}{'generations':>13}{'s':>8}{'ns each':>9}{'peak MiB':>10}"
    )
    for points, steps in [
        (13_104, STEPS),
        (131_040, STEPS),
        (13_104, 10 * STEPS),
        (1_000_064, 2000),
    ]:
        printed = subprocess.run(
            [sys.executable, "-c", _MEASURE, str(points), str(steps)],
            capture_output=True,
            check=True,
        ).stdout
        seconds, peak = map(float, printed.split())
        each = seconds / points / steps * 1e9
        print(f"{points:10,}{steps:13,}{seconds:8.1f}{each:9.2f}{peak:10.0f}", flush=True)


if __name__ == "__main__":
    # Whole processes go first: a child's peak memory starts from its parent's.
    alone = (first_answers, large_models, scaling, individuals_alone, diagrams)
    cases = {
        f.__name__: f
        for f in (
            *alone,
            evolving,
            ideal_free,
            refuge,
            co_ess,
            optimizers,
            invasibility,
            ode_sweep,
            stiff,
            individuals,
        )
    }
    if unknown := set(sys.argv[1:]) - set(cases):
        raise SystemExit(f"Unknown case {unknown.pop()!r}. Known: {', '.join(cases)}.")
    warnings.simplefilter("ignore", ed.EvodynWarning)
    print(
        f"{CORES} cores, {platform.machine()}, Python {platform.python_version()}, float64. A "
        "ratio is a time over the first row's."
    )
    for name in sys.argv[1:] or cases:
        cases[name]()
