"""Schreiber, Fox and Getz on sex allocation: figures 1 and 2, and appendix 4."""

import numpy as np
import xarray as xr
from page import Page, panels, words

import evodyn as ed

MODEL = ed.catalog.load("sex-allocation")
page = Page("sex-allocation")


def co_ess() -> None:
    wasps = np.log([2, 1.2]) / 0.1
    hosts = 2 * wasps / ([1, 0.2] * (1 - 1 / np.array([2, 1.2])))
    total = hosts[0] / 2 + hosts[1] * (1 + wasps[0] / (2 * wasps[1]))
    found = ed.find_ess(MODEL)
    traits = found.traits["parasitoid"]
    for name, published, ours in [
        ("alpha1", hosts[0] / 2 / total, found.traits["host"]["alpha"][0, 0]),
        ("beta1", wasps[0] / wasps.sum(), traits["beta"][0, 0]),
        ("q1", 1, traits["q"][0, 0]),
        ("q2", wasps[1] / (2 * wasps[1] + wasps[0]), traits["q"][0, 1]),
        ("N", total, found.densities["host"][0]),
    ]:
        page.claim(
            f"Co-ESS: {name}", f"{published:.8f}", f"{ours:.8f}", abs(published - ours) < 1e-8
        )
    ratio = found.traits["host"]["alpha"][0, 1] * found.densities["host"][0] / hosts[1]
    page.claim(
        "Hosts lay twice as many eggs in the poorer patch",
        "2",
        f"{ratio:.2f} (and half as many in the richer)",
        abs(ratio - 2) < 0.1,
    )
    shares = found.traits["host"]["alpha"][0, 1], hosts[1] / hosts.sum()
    page.claim(
        "Stability section: alpha2 with sex allocation, against without",
        "less",
        "{:.3f} against {:.3f}: more".format(*shares) if shares[0] > shares[1] else "less",
        shares[0] < shares[1],
    )

    two_sex = ed.catalog.load("sex-allocation-two-sex")
    invaded, own = ed.classify(two_sex, found.traits), ed.find_ess(two_sex)
    best = (
        f"growth factor {np.exp(invaded.best_mutant_fitness['parasitoid']):.4f}, with beta2 = "
        f"{invaded.best_mutant['parasitoid']['beta'][1]:g}"
    )
    page.claim("Two-sex scoring: best mutant at the published Co-ESS", "", best, None)
    q = own.traits["parasitoid"]["q"][0]
    answer = (
        f"alpha1 = {own.traits['host']['alpha'][0, 0]:.8f}, q = ({q[0]:.8f}, {q[1]:g}), N = "
        f"{own.densities['host'][0]:.8f}"
    )
    page.claim(
        "Two-sex scoring: its own Co-ESS",
        "",
        f"{answer}, det J = {np.prod(own.eigenvalues).real:.8f}",
        None,
    )


def figure_1() -> None:
    first = np.linspace(0.005, 0.995, 199)
    fixed = MODEL.replace(variance={"host.alpha": 0, "parasitoid.beta": 0})
    data = ed.sweep(
        fixed,
        points={"host.alpha": np.c_[first, 1 - first]},
        job="ess",
        on="equilibrium",
        classify=False,
    )
    # With equal searching both patches are parasitised alike, so pi1 is alpha1.
    odds = (1 - first) / first
    published = np.c_[
        np.minimum(1, (1 + 0.8 * odds) / 2), np.maximum(0, (1 - 1 / (0.2 * odds)) / 2)
    ]
    ours = data["parasitoid.q_mean"].values
    figure, (ax,) = panels(1, 1, 6)
    ax.plot(first, ours, linewidth=3, label=["q1, the richer patch", "q2, the poorer patch"])
    ax.plot(first, published, "k:", label=["eq. 3", "_"])
    ax.set(xlabel="share of parasitised hosts in patch 1", ylabel="share of female eggs")
    ax.legend()
    page.figure(figure, "1")
    gap = np.abs(ours - published).max()
    page.claim("Fig. 1: eq. 3 in all three regimes", "eq. 3", f"largest gap {gap:.0e}", gap < 1e-8)


def figure_2() -> None:
    grid = {"lam[2]": np.linspace(1.02, 3, 100), "theta[2]": np.linspace(0.01, 0.99, 99)}
    figure, axes = panels(1, 2)
    results: list[xr.Dataset] = []
    for ax, variance, title in zip(
        axes, (0.01, 0), ("sex allocation evolves", "equal sex ratio"), strict=True
    ):
        model = MODEL.replace(params={"psi": [1, 1]}, variance={"parasitoid.q": variance})
        data = ed.sweep(model, grid, job="ess", on="equilibrium", classify=False)
        cases = {"no answer": data.status != "converged", "stable": data.ecologically_stable}
        ed.plot.regime_map(words(data.status, cases, "unstable"), ax=ax).set(
            title=title, xlim=(1.01, 2), xlabel="lam in patch 2", ylabel="theta in patch 2"
        )
        results.append(data)
    page.figure(figure, "2")
    evolved, equal = (
        (d.eigenvalues_real + 1j * d.eigenvalues_imag).prod("eigenvalue", skipna=False).real
        for d in results
    )
    lower, poorer = evolved < equal, evolved["lam[2]"] < 2 - 1e-9
    for claim, holds in [
        ("lower", lower.sel({"lam[2]": poorer})),
        ("higher", ~lower.sel({"lam[2]": evolved["lam[2]"] > 2 + 1e-9})),
    ]:
        side = "lam2 < lam1" if claim == "lower" else "lam2 > lam1"
        page.claim(
            f"Fig. 2: sex allocation makes det J {claim} if {side}",
            "always",
            f"at {holds.mean():.0%} of the points",
            holds.all(),
        )

    def cv_squared(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        a, b = np.moveaxis(
            data["parasitoid.beta_mean"].values / data["host.alpha_mean"].values, -1, 0
        )
        return ((a - b) / (a + b)) ** 2, a > b

    (raised, _), (before, assumed) = map(cv_squared, results)
    holds = (raised > before)[assumed]
    page.claim(
        "Appendix 4: sex allocation raises CV^2, given a > b",
        "always",
        f"at {holds.mean():.0%} of {holds.size:,} points",
        holds.all(),
    )


if __name__ == "__main__":
    co_ess()
    figure_1()
    figure_2()
    page.finish()
