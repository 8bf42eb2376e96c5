"""Hochberg and Holt (1995): figures 3 to 11, with their start, stopping rule and run length."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from page import Page, panels, words

import evodyn as ed

ECOLOGICAL, MODEL = ed.catalog.load("refuge-ecological"), ed.catalog.load("refuge")
RULE = {"steps": 50_000, "settle": 1e-10}
KINDS = ["equilibrium", "parasitoid extinct", "cycles", "both extinct"]
KINDS += ["cycles, refuge", "equilibrium, refuge", "failed"]
page = Page("refuge")


def run(model: ed.Model, grid: dict[str, Any], **derived: Any) -> xr.Dataset:
    """A sweep in which other values may follow from the grid's. All compile alike."""
    mesh = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    columns = (
        dict(model.params) | ({"host.n": 1, "parasitoid.p": 0} if model is MODEL else {}) | mesh
    )
    columns |= {name: value(mesh) if callable(value) else value for name, value in derived.items()}
    points = dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))
    data, shape = ed.sweep(model, points=points, **RULE), tuple(map(len, grid.values()))
    return xr.Dataset(
        {name: (tuple(grid), v.values.reshape(shape)) for name, v in data.items()}, grid
    )


def outcomes(data: xr.Dataset) -> xr.DataArray:
    cases = {"both extinct": data.host_final == 0, "parasitoid extinct": data.parasitoid_final == 0}
    cases["failed"] = data.host_final.isnull()
    if "refuge_max" not in data:
        return words(data.status, cases | {"equilibrium": data.status == "converged"}, "cycles")
    rests, refuge = data.status == "converged", data["host.n_max"] > 1e-3
    cases |= {
        "equilibrium, refuge": rests & refuge,
        "equilibrium": rests,
        "cycles, refuge": refuge,
    }
    return words(data.status, cases, "cycles")


def ecology() -> None:
    figure, axes = panels(1, 2, 5.6)
    clumping = np.logspace(-0.5, 1.5, 100)
    by_growth = outcomes(run(ECOLOGICAL, {"lam": np.linspace(1.2, 20, 95), "k": clumping}))
    by_refuge = outcomes(run(ECOLOGICAL, {"refuge": np.logspace(-8, -0.5, 76), "k": clumping}))
    ed.plot.regime_map(by_growth, categories=KINDS, ax=axes[0]).set(yscale="log", title="(a)")
    ed.plot.regime_map(by_refuge, categories=KINDS, ax=axes[1]).set(
        xscale="log", yscale="log", title="(b)"
    )
    page.figure(figure, "3")
    page.claim(
        "Fig. 3a: four outcomes", 4, len(np.unique(by_growth)), len(np.unique(by_growth)) == 4
    )
    stable = (by_refuge.sel(refuge=slice(0.1001, 1)) == "equilibrium").mean()
    page.claim(
        "Fig. 3b: stable if refuge x lam > 1",
        "always",
        f"at {stable:.0%} of the points",
        stable == 1,
    )
    widest = (by_growth == "cycles").sum("k").idxmax().item()
    page.claim(
        "Fig. 3a: cycles are commonest near lam = eta", 10, f"{widest:.1f}", abs(widest - 10) <= 1
    )

    figure, axes = panels(2, 2)
    lam, refuges = np.linspace(1.5, 20, 75), [0, 0.05, 0.1, 0.2]
    by_capacity, by_refuge = (
        run(ECOLOGICAL, {"K": [1e2, 1e3, 1e5, 1e7], "lam": lam}),
        run(ECOLOGICAL, {"refuge": refuges, "lam": lam}),
    )
    for capacity, hosts in zip(by_capacity.K.values, by_capacity.host_final, strict=True):
        axes[0].semilogy(lam, hosts / capacity, label=f"K = {capacity:g}")
        axes[1].semilogy(lam, hosts)

    def settling(lam: float, refuge: float) -> jax.Array:
        hosts = ed.simulate(ECOLOGICAL, 50_000, params={"lam": lam, "refuge": refuge}).densities[
            "host"
        ][:, 0]
        return (np.arange(50_000) * (abs(hosts[1:] / hosts[:-1] - 1) > 1e-10)).max() + 25

    timer = jax.jit(jax.vmap(settling, (0, None)))
    for refuge, hosts in zip(refuges, by_refuge.host_final, strict=True):
        axes[2].semilogy(lam, hosts / 1e7, label=f"refuge {refuge:g}")
        axes[3].semilogy(lam, timer(lam, float(refuge)))
    for ax, letter, name in zip(
        axes, "abcd", ["q = N / K", "N", "q = N / K", "generations to equilibrium"], strict=True
    ):
        ax.set(xlabel="lam", ylabel=name, title=f"({letter})")
    axes[0].legend(), axes[2].legend()
    page.figure(figure, "4")
    logs = np.log10(by_refuge.host_final.sel(refuge=0))
    where = logs.diff("lam").idxmax().item()
    jump = np.ptp(logs.sel(lam=slice(where - 1, where + 1)).values)
    page.claim(
        "Fig. 4: host density jumps", "by orders of magnitude", f"by {jump:.1f} orders", jump > 2
    )
    page.claim(
        "Fig. 4: it jumps at lam = eta (derived for k = 1)",
        10,
        f"{where:g} at k = 0.9",
        abs(where - 10) < 1,
    )


def invasion() -> None:
    figure, axes = panels(1, 2)
    defence, values = np.sqrt(-np.log(0.9)), np.linspace(0, 9.5, 951)
    best = {}
    for capacity in (11, 11.5, 12, 30, 1e7):
        absent = {"parasitoid": 0, "host.n": defence}
        growth = np.exp(
            ed.invasion_fitness(
                MODEL, {"parasitoid.p": values}, params={"K": capacity}, start=absent
            ).value
        )
        best[capacity] = values[growth.argmax()]
        for ax in axes:
            ax.plot(values, growth, label=f"K = {capacity:g}")
    for ax in axes:
        ax.axhline(1, color="black", linewidth=2)
        ax.set(xlabel="parasitoid character", ylabel="R0")
    axes[0].legend(), axes[1].set(xlim=(0, 3), ylim=(0.85, 1.1), title="detail")
    page.figure(figure, "5")
    page.claim(
        "Fig. 5: at low K an intermediate character invades best",
        "yes",
        f"{best[11.5]:.2f} at K = 11.5",
        0 < best[11.5] < 9,
    )


def refuge_evolution() -> None:
    figure, axes = panels(2, 2, 5.8)
    lam = np.linspace(1.5, 40, 78)
    maps = [
        run(
            MODEL,
            {"cost_host": np.linspace(0.2, 4, 58), "lam": lam},
            **{"host.n": lambda m: 1 / m["cost_host"]},
        ),
        run(MODEL, {"eta": np.linspace(1.5, 30, 58), "lam": lam}),
        run(MODEL, {"K": np.logspace(0, 7, 57), "lam": lam}),
        run(MODEL, {"k": np.logspace(-1, 0.7, 52), "lam": lam}),
    ]
    for ax, data, letter in zip(axes, maps, "abcd", strict=True):
        ed.plot.regime_map(outcomes(data), categories=KINDS, ax=ax).set(
            title=f"({letter})", xscale="log" if letter in "cd" else "linear"
        )
    axes[1].plot([1.5, 30], [1.5, 30], "k:")
    page.figure(figure, "6")
    first = [d.lam.where(outcomes(d) == "equilibrium, refuge").min("lam") for d in maps]
    cheap, dear = (first[0].sel(cost_host=cost, method="nearest").item() for cost in (0.5, 1.5))
    ours = f"from lam {cheap:g} at cost 0.5, and {dear:g} at cost 1.5"
    page.claim(
        "Results: the refuge evolves if lam / cost_host > eta / cost_parasitoid",
        "the threshold rises with cost",
        ours,
        cheap < dear,
    )
    page.claim(
        "Discussion, criterion 5: the same with the costs swapped",
        "the threshold falls with cost",
        ours,
        cheap > dear,
    )
    patchy, even = (first[3].sel(k=k, method="nearest").item() for k in (0.5, 3))
    page.claim(
        "Fig. 6d: clumping hinders the refuge",
        "yes",
        f"from lam {patchy:g} at k = 0.5, and {even:g} at k = 3",
        patchy > even,
    )

    line = run(MODEL, {"lam": np.arange(15, 401) / 10})
    realised = line.lam - line["host.n_final"]
    figure, axes = panels(1, 3, 3.6, 3)
    for ax, values, name in zip(
        axes,
        [realised, 10 - line["parasitoid.p_final"], line.refuge_final * realised],
        ["realised lam", "realised eta", "refuge x realised lam"],
        strict=True,
    ):
        ax.plot(line.lam, values, ".", markersize=3)
        ax.set(xlabel="cost-free lam", ylabel=name)
    page.figure(figure, "7")
    threshold = line.lam.where(line.refuge_final > 0).min().item()
    page.claim(
        "Figs 7 and 11: the refuge persists from lam",
        "about 10",
        f"{threshold:g}",
        abs(threshold - 10) < 1,
    )

    figure, (ax,) = panels(1, 1, 6)
    q, yielding = line.host_final / 1e7, 1 / (1 + np.sqrt(realised))
    ax.semilogy(line.lam, q, ".", markersize=3, label="after coevolution")
    ax.semilogy(line.lam, yielding, ".", markersize=3, label="at maximum sustainable yield")
    ax.set(xlabel="cost-free lam", ylabel="q = N / K")
    ax.legend()
    page.figure(figure, "11")
    above = line.lam.where((q > yielding) & (line.refuge_final > 0)).min().item()
    page.claim(
        "Fig. 11: with a refuge, q exceeds that of maximum yield",
        "yes",
        f"only from lam {above:g}",
        above <= threshold,
    )

    figure, (ax,) = panels(1, 1, 7, 4)
    found = outcomes(
        run(MODEL, {"host.n": np.linspace(0, 4, 81), "lam": np.linspace(1.5, 20, 75)}, k=1.5)
    )
    ed.plot.regime_map(found, categories=KINDS, ax=ax).set_xlabel("starting host character")
    page.figure(figure, "8")
    count = len(set(np.unique(found)) - {"failed"})
    page.claim("Fig. 8: six outcomes", 6, count, count == 6)


def examples() -> None:
    figure, axes = panels(4, 2, 5.5, 2.3)
    runs = {lam: ed.lande(MODEL, 20_000, params={"k": 1.5, "lam": lam}) for lam in (5, 10, 11, 12)}
    for (lam, path), row, end in zip(
        runs.items(), axes.reshape(4, 2), (450, 2000, 4000, 2000), strict=True
    ):
        data = path.to_xarray().isel(time=slice(end))
        ed.plot.time_series(data, ["host", "parasitoid"], log=True, ax=row[0]).set_title(
            f"lam = {lam}"
        )
        ed.plot.time_series(data, ["host.n", "parasitoid.p", "refuge"], ax=row[1])
    page.figure(figure, "9")
    died = runs[5].extinction_times["parasitoid"][0]
    page.claim(
        "Fig. 9a: the parasitoid dies out",
        "after about 300 generations",
        f"in generation {died:g}",
        abs(died - 300) < 50,
    )
    wasps = np.log10(runs[10].densities["parasitoid"][10_000:, 0])
    period = np.diff(
        np.flatnonzero((wasps[:-1] < wasps.mean()) & (wasps[1:] >= wasps.mean()))
    ).mean()
    page.claim(
        "Fig. 9c: orders of magnitude spanned",
        "almost 5",
        f"{np.ptp(wasps):.1f}",
        4.4 < np.ptp(wasps) < 5,
    )
    page.claim("Fig. 9c: length of a cycle", "about 15", f"{period:.0f}", abs(period - 15) < 3)
    wasps = np.log(runs[11].densities["parasitoid"][5000:, 0])
    crashes = np.flatnonzero(wasps < np.median(wasps) - 5)
    gap = np.diff(crashes[1:][np.diff(crashes) > 300]).mean()
    page.claim(
        "Fig. 9e: generations between bursts", "about 1,000", f"{gap:,.0f}", abs(gap - 1000) < 150
    )
    page.claim(
        "Fig. 9g: the run comes to rest",
        "yes",
        f"{runs[12].status}, at N = {runs[12].final_densities['host'][0]:,.2f}",
        runs[12].converged,
    )


def limits() -> None:
    values = np.linspace(0.05, 14, 280)
    free = ed.lande(MODEL, 20_000, params={"lam": 20}).observables["refuge"][-1]
    cases = {
        "(a) constant host character": run(
            MODEL,
            {"host.n": values},
            lam=20,
            v_host=0,
            **{"parasitoid.p": lambda m: np.maximum(m["host.n"] - 1, 0)},
        ),
        "(b) constant parasitoid character": run(
            MODEL,
            {"parasitoid.p": values[values < 10]},
            lam=20,
            v_parasitoid=0,
            **{"host.n": lambda m: m["parasitoid.p"] + 1},
        ),
        "(c) cap on the host character": run(
            MODEL, {"n_max": values}, lam=20, **{"host.n": lambda m: np.minimum(m["n_max"], 1)}
        ),
        "(d) cap on the parasitoid character": run(MODEL, {"p_max": values}, lam=20),
    }
    figure, axes = panels(2, 2)
    refuges = []
    for ax, (title, data) in zip(axes, cases.items(), strict=True):
        (name,), alive = data.dims, data.parasitoid_final > 0
        refuges.append(data.refuge_mean.where(alive))
        ax.plot(data[name], refuges[-1], label="refuge")
        ax.fill_between(
            data[name], 0, 1, where=~alive, color="0.9", linewidth=0, label="parasitoid extinct"
        )
        ax.axhline(free, color="black", linestyle=":", label="with free evolution")
        ax.set(xlabel=name, ylabel="refuge", title=title, ylim=(-0.02, 1.02))
    axes[0].legend()
    page.figure(figure, "10")
    for letter, refuge, published in zip(
        "abcd", refuges, ("smaller", "larger", "smaller", "larger"), strict=True
    ):
        at_five = refuge[np.abs(values - 5).argmin()].item()
        ours = "larger" if at_five > free else "smaller"
        page.claim(
            f"Fig. 10{letter}: the refuge, with the character held to 5",
            published,
            f"{ours} ({at_five:.2f} against {free:.2f})",
            ours == published,
        )


if __name__ == "__main__":
    ecology()
    invasion()
    refuge_evolution()
    examples()
    limits()
    page.finish()
