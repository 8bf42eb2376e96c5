"""Van Baalen on egg load: figures 1 to 6, and the ESS on the cycle."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from page import Page, panels

import evodyn as ed

MODEL = ed.catalog.load("egg-load")
page = Page("egg-load")


@jax.jit
@jax.vmap
def _gains(eggs: float, hosts: float, rivals: float, k: float) -> tuple[jax.Array, jax.Array]:
    start = {
        "host": 2 * hosts,
        "parasitoid": rivals,
        "parasitoid.eggs": eggs,
    }  # half are in the refuge
    seen = ed.simulate(MODEL, 1, start=start, params={"k": k}).observables
    return seen["gain"][0], seen["gain_with_extra_egg"][0]


def gains(eggs: Any, hosts: Any, rivals: Any = 0, k: Any = np.inf) -> np.ndarray:
    """With this load, and with one egg more than the rivals."""
    arrays = np.broadcast_arrays(eggs, hosts, rivals, k)
    # Padded to one length, so that it is compiled once.
    found = _gains(*[np.resize(array.astype(float), 2500) for array in arrays])
    return np.array(found)[:, : arrays[0].size].reshape(2, *arrays[0].shape)


def survival(eggs: Any) -> Any:
    return -np.expm1(-5 / eggs)


def without_rivals() -> None:
    figure, axes = panels(2, 2)
    eggs, hosts = np.arange(1, 51), np.arange(1, 51)
    surface = xr.DataArray(
        gains(eggs, hosts[:, None])[0], {"hosts met": hosts, "egg load": eggs}, name="gain"
    )
    ed.plot.regime_map(surface, ax=axes[0]).set_title("figure 1")
    limit = np.minimum(eggs, hosts[:, None])
    page.claim(
        "Fig. 1: the gain exceeds neither eggs nor hosts",
        "yes",
        f"at most {(surface / limit).max():.6f} of the lesser",
        (surface <= limit + 1e-9).all(),
    )

    clumping = np.array([np.inf, 5, 1, 0.5, 0.1])
    curves = gains(eggs[:, None], 10, 0, clumping)[0]
    axes[1].plot(eggs, curves, label=[f"k = {k:g}" for k in clumping])
    axes[1].plot(eggs, np.minimum(eggs, 10), "k", label="no variance")
    axes[1].set(xlabel="egg load", ylabel="gain", title="figure 2")
    page.claim(
        "Fig. 2: clumping lowers the gain (load 10, k from Poisson to 0.1)",
        "yes",
        f"{curves[9, 0]:.2f} to {curves[9, -1]:.2f}",
        np.all(np.diff(curves) < 0),
    )

    densities = np.array([1, 2, 5, 10, 20, 40])
    fitness = survival(eggs[:, None]) * gains(eggs[:, None], densities)[0]
    axes[2].plot(eggs, survival(eggs))
    axes[2].set(xlabel="egg load", ylabel="offspring survival", title="figure 3a")
    axes[3].plot(eggs, fitness, label=[f"aN = {density}" for density in densities])
    axes[3].plot(best := eggs[fitness.argmax(axis=0)], fitness.max(axis=0), "k.")
    axes[3].set(xlabel="egg load", ylabel="fitness", title="figure 3b")
    axes[1].legend(ncols=2), axes[3].legend(loc="upper left", bbox_to_anchor=(1, 1))
    page.figure(figure, "1-3")
    page.claim(
        "Fig. 3: the best load rises with host density (1 to 40)",
        "yes",
        ", ".join(map(str, best)),
        np.all(np.diff(best) > 0),
    )


def with_rivals() -> None:
    figure, axes = panels(1, 3, 4)
    hosts, rivals = np.linspace(0.5, 100, 200)[:, None], np.array([0.1, 0.5, 1, 2, 5])
    gain, more = gains(30, hosts, rivals)
    unlimited, labels = -hosts * np.expm1(-rivals) / rivals, [f"aP = {value:g}" for value in rivals]
    axes[0].plot(hosts, gain, label=labels)
    axes[0].set_prop_cycle(None)
    axes[0].plot(hosts, unlimited, linewidth=0.5)
    axes[0].set(xlabel="aN", ylabel="gain", title="figure 4", ylim=(0, 40))
    axes[1].plot(hosts, more - gain, label=labels)
    axes[1].set(xlabel="aN", ylabel="gain from one more egg", title="figure 5a")
    crowds, densities = np.linspace(0, 5, 101)[:, None], np.array([10, 20, 40, 80])
    benefit = np.diff(gains(30, densities, crowds), axis=0)[0]
    axes[2].plot(crowds, benefit, label=[f"aN = {density}" for density in densities])
    axes[2].set(xlabel="aP", ylabel="gain from one more egg", title="figure 5b")
    for ax in axes:
        ax.legend()
    page.figure(figure, "4-5")
    loss = 1 - (gain / unlimited)[-1]
    page.claim(
        "Fig. 4: rivals weaken egg limitation (aN = 100)",
        "yes",
        f"it costs {loss[0]:.0%} at aP = 0.1 and {loss[-1]:.0%} at 5",
        np.all(np.diff(loss) < 0),
    )
    for column, published in [(0, "rises"), (2, "falls")]:
        ours = "rises" if benefit[20, column] > benefit[0, column] else "falls"
        page.claim(
            f"Fig. 5b: an extra egg's worth with rivals, at aN = {densities[column]}",
            published,
            f"{ours}, {benefit[0, column]:.3f} to {benefit[20, column]:.3f}",
            ours == published,
        )


def on_the_cycle() -> None:
    loads = (2, 3, 5, 10, 20, 40)
    figure, axes = panels(2, 6, 2.1, 2.4)
    spans, means, differentials = [], [], []
    for eggs, top, bottom in zip(loads, axes[:6], axes[6:], strict=True):
        late = (
            ed.simulate(MODEL, 5000, start={"parasitoid.eggs": eggs})
            .to_xarray()
            .isel(time=slice(-100, None))
        )
        differential = np.log(
            survival(eggs + 1) * late.gain_with_extra_egg / (survival(eggs) * late.gain)
        )
        top.semilogy(late.host, linewidth=0.8, label="host")
        top.semilogy(late.parasitoid, linewidth=2, label="parasitoid")
        top.set(title=f"{eggs} eggs", ylim=(1e-2, 2e2), ylabel="density" * (eggs == 2))
        bottom.plot(differential)
        bottom.axhline(0, color="0.6", linewidth=0.8)
        bottom.set(
            xlabel="generation",
            ylim=(-0.15, 0.35),
            ylabel="selection for one more egg" * (eggs == 2),
        )
        spans.append(np.ptp(np.log(late.parasitoid.values)))
        means.append((late.host.mean().item(), late.parasitoid.mean().item()))
        differentials.append(differential.values)
    axes[5].legend()
    page.figure(figure, "6")
    widest = loads[np.argmax(spans)]
    page.claim(
        "Fig. 6a: the most egg-limited cycle most", "yes", f"widest with {widest} eggs", widest == 2
    )
    (few_hosts, few_wasps), (hosts, wasps) = means[2], means[-1]
    page.claim(
        "Fig. 6a: from 5 to 40 eggs, hosts rise and parasitoids fall",
        "yes",
        f"{few_hosts:.1f} to {hosts:.1f}; {few_wasps:.2f} to {wasps:.2f}",
        hosts > few_hosts and wasps < few_wasps,
    )
    low, high = np.mean(differentials[0] > 0), np.mean(differentials[-1] < 0)
    page.claim(
        "Fig. 6b: selection is always up at low loads, always down at high",
        "yes",
        f"up in {low:.0%} of generations at 2; down in {high:.0%} at 40",
        low == high == 1,
    )

    found = ed.find_ess(MODEL)
    best = found.traits["parasitoid"]["eggs"][0]
    fewer, more = ed.invasion_fitness(
        MODEL, {"parasitoid.eggs": [best - 1, best + 1]}, start=found.traits
    ).value
    page.claim(
        "ESS load at the paper's parameters",
        "",
        f"{best:g}; its neighbours have fitness {fewer:.4f} and {more:.4f}",
        None,
    )

    grid = {"R": [1, 2, 5, 10, 20, 40], "lam": [1.5, 2, 3, 4, 6]}
    data = ed.sweep(MODEL, grid, job="ess", start={"parasitoid.eggs": 8})

    def cell(point: xr.Dataset) -> str:
        if point.status != "converged":
            return point.status.item()
        rests = (
            ""
            if point.attractor != "equilibrium"
            else " (e)"
            if point.ecologically_stable
            else " (u)"
        )
        local = " (local)" * (point.uninvadable.item() == "local")
        return f"{point['parasitoid.eggs_mean']:g}{rests}{local}"

    rows = [
        [f"R = {r:g}", *[cell(data.sel(R=r, lam=lam)) for lam in grid["lam"]]] for r in grid["R"]
    ]
    page.table("ess", ["ESS load", *[f"lam = {lam:g}" for lam in grid["lam"]]], rows)


if __name__ == "__main__":
    without_rivals()
    with_rivals()
    on_the_cycle()
    page.finish()
