"""Abrams and Kawecki (1999): tables I and II, figures 1 to 11, and the ESS for unequal hosts."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from page import Page, panels, words

import evodyn as ed

EVOLVING = ed.catalog.load("host-preference")
MODELS = {
    "inflexible": EVOLVING.replace(params={"v": 0}),
    "ideal-free-1": ed.catalog.load("host-preference-ideal-free-1"),
    "ideal-free-2": ed.catalog.load("host-preference-ideal-free-2"),
    "evolving": EVOLVING,
}
GRID = {"A": np.arange(10, 101) / 10, "r": np.arange(1, 145) / 40}
page = Page("host-preference")


def run(model: ed.Model, **params: Any) -> xr.Dataset:
    data = ed.sweep(model, GRID, params=params, steps=20_000)
    return data.assign(difference=data.host_difference_mean.where(data.parasitoid_final > 0))


def tables(grids: dict[str, xr.Dataset]) -> None:
    rows, tally = [], {"agrees": 0, "**differs**": 0, "near extinction": 0}
    for cell in pd.read_csv(Path(__file__).parent / "data/abrams_kawecki_1999.csv").itertuples():
        ours = grids[cell.parasitoid].difference.sel(A=cell.A, r=cell.r).item()
        if "extinct" in (cell.published, "extinct" * int(np.isnan(ours))):
            agrees = cell.published == "extinct" and np.isnan(ours)
        else:  # in chaos one run is only a sample of the range
            agrees = (
                min(ours, cell.recomputed_min) - 0.005
                <= float(cell.published)
                <= max(ours, cell.recomputed_max) + 0.005
            )
        verdict = (
            "near extinction"
            if 0 < cell.extinct_share < 1
            else "agrees"
            if agrees
            else "**differs**"
        )
        tally[verdict] += 1
        spread = (
            f"{cell.recomputed_min:.3f} to {cell.recomputed_max:.3f}"
            if cell.extinct_share < 1
            else "extinct"
        )
        rows.append(
            [
                cell.table,
                cell.parasitoid,
                cell.A,
                cell.r,
                cell.published,
                "extinct" if np.isnan(ours) else f"{ours:.4f}",
                spread,
                verdict,
            ]
        )
    page.table(
        "cells",
        [
            "table",
            "parasitoid",
            "A",
            "r",
            "published",
            "evodyn",
            "range from nearby starts",
            "verdict",
        ],
        rows,
    )
    counts = (
        ", ".join(f"{count} {word.strip('*')}" for word, count in tally.items())
        .replace("agrees", "agree")
        .replace("differs", "differ")
    )
    page.claim("Tables I and II, to 0.005", "91 cells", counts, not tally["**differs**"])
    slow = run(EVOLVING, gamma=1).difference.sel(A=4, r=1).item()
    page.claim(
        "Table II at A = 4, r = 1, with the text's gamma = 1",
        0.1683,
        f"{slow:.4f}",
        abs(slow - 0.1683) < 0.005,
    )


def figure_1() -> None:
    figure, axes = panels(1, 2, 4.6)
    hosts, mixed = np.linspace(0.01, 1, 100), []
    for ax, name in zip(axes, ("ideal-free-1", "ideal-free-2"), strict=True):

        def choice(first: float, second: float, name: str = name) -> jax.Array:
            start = {"host1": first, "host2": second, "parasitoid": 1.0}
            return ed.simulate(MODELS[name], 1, params={"A": 1.5}, start=start).observables["z"][0]

        z = np.asarray(jax.jit(jax.vmap(jax.vmap(choice, (None, 0)), (0, None)))(hosts, hosts))
        ed.plot.regime_map(
            xr.DataArray(z, {"host 1": hosts, "host 2": hosts}, name="z"), ax=ax
        ).set_title(name)
        mixed.append(np.mean((z > 0) & (z < 1)))
    page.figure(figure, "1")
    page.claim(
        "Fig. 1: type 2 uses both hosts over a wider range",
        "yes",
        "{1:.0%} against {0:.0%}".format(*mixed),
        mixed[1] > mixed[0],
    )


def regimes(data: xr.Dataset) -> xr.DataArray:
    still = (data.host1_max - data.host1_min < 1e-6) & (data.difference < 1e-6)
    cases = {
        "extinct": data.difference.isnull(),
        "equilibrium": still,
        "synchronous": data.difference < 1e-6,
    }
    return words(data.status, cases, "asynchronous")


def maps(grids: dict[str, xr.Dataset]) -> None:
    def threshold(r: float) -> jax.Array:
        """A rare parasitoid among hosts in step grows by A N."""
        start = {"host1": 0.5, "host2": 0.5, "parasitoid": 0}
        hosts = ed.simulate(EVOLVING, 20_000, params={"r": r}, start=start).densities["host1"][
            10_000:
        ]
        return jax.numpy.exp(-jax.numpy.log(hosts).mean())

    boundary = jax.jit(jax.vmap(threshold))(GRID["r"])
    found = {
        "figure 2: inflexible": regimes(grids["inflexible"]),
        "figure 4: ideal free, type 2": regimes(grids["ideal-free-2"]),
        "figure 6: evolving, v = 0.25": regimes(run(EVOLVING, v=0.25)),
        "figure 7: evolving, v = 0.05": regimes(grids["evolving"]),
    }
    figure, axes = panels(2, 2, 5.8, 3.8)
    for ax, (title, regime) in zip(axes, found.items(), strict=True):
        ed.plot.regime_map(regime, ax=ax).set(title=title, xlim=(0.95, 10.05))
        ax.plot(boundary, GRID["r"], "k-.", linewidth=1)
    page.figure(figure, "2-4-6-7")
    fixed, free, fast, slow = (int((regime == "equilibrium").sum()) for regime in found.values())
    page.claim(
        "Fig. 4: type 2 choice shrinks the stable region",
        "yes",
        f"{free} points against {fixed}",
        free < fixed,
    )
    page.claim(
        "Figs 6 and 7: faster evolution shrinks it",
        "yes",
        f"{fast} points against {slow}",
        fast < slow,
    )

    type_1 = regimes(grids["ideal-free-1"])
    figure, (ax,) = panels(1, 1, 6.5, 3.8)
    shown = grids["ideal-free-1"].difference.sel(r=slice(1.2, 3.1))
    ed.plot.regime_map(shown.rename("mean host difference"), ax=ax)
    page.figure(figure, "3")
    calm = type_1.isin(["equilibrium", "synchronous"])
    page.claim(
        "Type 1 choice never gives an equilibrium or synchrony",
        "none on the grid",
        f"{int(calm.sum())} points, at r up to {type_1.r.where(calm.any('A')).max():g}",
        not calm.any(),
    )
    large = (shown > 0.5).sum() / shown.notnull().sum()
    page.claim(
        "Fig. 3: the difference mostly exceeds 0.5",
        "yes",
        f"at {large:.0%} of the surviving points",
        large > 0.5,
    )

    line = grids["ideal-free-2"].sel(A=3.5, r=slice(2, 3.15))
    figure, (ax,) = panels(1, 1, 6.5)
    for label, values in {
        "host difference": line.difference,
        "parasitoid": line.parasitoid_mean,
        "each host": (line.host1_mean + line.host2_mean) / 2,
    }.items():
        ax.plot(line.r, values, ".-", label=label)
    ax.set(xlabel="r", ylabel="mean density")
    ax.legend()
    page.figure(figure, "5")
    for r, period in [(2.4, 5), (2.5, 10), (3.025, 5)]:
        cycle = ed.attractor(MODELS["ideal-free-2"], params={"A": 3.5, "r": r})
        page.claim(
            f"Fig. 5: at r = {r}",
            f"period {period}",
            f"period {cycle.period:g}" if cycle.kind == "cycle" else cycle.kind,
            cycle.period == period,
        )
    gone = bool(line.difference.sel(r=3.15).isnull())
    page.claim("Fig. 5: at r = 3.15", "extinct", "extinct" if gone else "persists", gone)


def unequal_hosts() -> None:
    grids = {name: run(model, r_ratio=3) for name, model in MODELS.items() if name != "inflexible"}
    grids = {"inflexible (v = 0.005)": run(EVOLVING, r_ratio=3, v=0.005)} | grids
    figure, axes = panels(2, 2)
    worst = 0.0
    for ax, number, cut in zip(
        axes, range(8, 12), [{"A": 1.8}, {"A": 4}, {"r": 0.8}, {"r": 2.6}], strict=True
    ):
        lines = {name: data.difference.sel(cut) for name, data in grids.items()}
        for name, line in lines.items():
            ax.plot(line[line.dims[0]], line, label=name, linewidth=1.2)
        ((fixed, value),) = cut.items()
        ax.set(
            xlabel=line.dims[0],
            ylabel="mean host difference",
            title=f"figure {number}: {fixed} = {value}",
        )
        base, *others = lines.values()
        worst = max(
            worst,
            *(
                ((line < base - 1e-3).sum() / (line + base).notnull().sum()).item()
                for line in others
            ),
        )
    axes[0].legend()
    page.figure(figure, "8-11")
    page.claim(
        "Figs 8 to 11: no kind of choice lowers the difference over most of a range",
        "under 50%",
        f"at most {worst:.0%}",
        worst < 0.5,
    )


def ess_plane() -> None:
    rows = []
    for r, attack in [(0.8, 1.8), (2.0, 1.8), (0.8, 4.0)]:
        true, assumed = (
            ed.find_ess(EVOLVING, params={"r": r, "A": attack, "r_ratio": 3}, on=on)
            for on in ("auto", "equilibrium")
        )
        rows.append(
            [
                r,
                attack,
                true.attractor,
                f"{true.observables['z']:.7f}",
                f"{assumed.observables['z']:.7f}",
            ]
        )
    page.table("ess", ["r", "A", "attractor", "ESS z", "z if the equilibrium is assumed"], rows)
    grid = {"A": np.arange(3, 13) / 2, "r": np.arange(1, 13) / 4}
    true, assumed = (
        ed.sweep(EVOLVING, grid, job="ess", params={"r_ratio": 3}, on=on)
        for on in ("auto", "equilibrium")
    )
    z = true.z_mean.where(true.ecologically_stable | (true.attractor != "equilibrium"))
    figure, axes = panels(1, 3, 4.5)
    kind = true.attractor.where(z.notnull(), "none reached").where(
        true.status == "converged", true.status
    )
    ed.plot.regime_map(kind, ax=axes[0]).set_title("residents at the ESS")
    ed.plot.regime_map(z.rename("z"), ax=axes[1]).set_title("ESS preference for host 1")
    ed.plot.regime_map((assumed.z_mean - z).rename("error in z"), ax=axes[2]).set_title(
        "error of assuming equilibrium"
    )
    page.figure(figure, "ess")
    page.claim(
        "ESS preference with r1 = 3 r2, across the plane",
        "",
        f"{z.min():.2f} to {z.max():.2f}, at {int(z.notnull().sum())} of {z.size} points",
        None,
    )
    page.claim(
        "Largest error of assuming an equilibrium", "", f"{abs(assumed.z_mean - z).max():.2f}", None
    )


if __name__ == "__main__":
    symmetric = {name: run(model) for name, model in MODELS.items()}
    tables(symmetric)
    figure_1()
    maps(symmetric)
    unequal_hosts()
    ess_plane()
    page.finish()
