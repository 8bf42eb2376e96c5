"""Schreiber, Fox and Getz (2000): table 1, figure 1, and whether evolution reaches the Co-ESS."""

import numpy as np
import xarray as xr
from page import Page, panels, words

import evodyn as ed

MODEL = ed.catalog.load("patch-choice")
page, rng = Page("patch-choice"), np.random.default_rng(0)


def co_ess(lam: np.ndarray, theta: np.ndarray, a: np.ndarray, classify: bool = False) -> xr.Dataset:
    points = dict(zip(("lam", "theta", "a"), np.broadcast_arrays(lam, theta, a), strict=True))
    data = ed.sweep(MODEL, points=points, job="ess", on="equilibrium", classify=classify)
    if not (data.status == "converged").all():
        raise SystemExit("A search failed.")
    return data


def defaults() -> None:
    found = ed.find_ess(MODEL)
    wasps = np.log([3, 1.2])
    hosts = wasps / ([1, 0.1] * (1 - 1 / np.array([3, 1.2])))
    alpha, beta = hosts / hosts.sum(), wasps / wasps.sum()
    for name, published, ours in [
        ("eq. 5: alpha1", alpha[0], found.traits["host"]["alpha"][0, 0]),
        ("eq. 6: beta1", beta[0], found.traits["parasitoid"]["beta"][0, 0]),
        ("eq. 7: N", hosts.sum(), found.densities["host"][0]),
        ("eq. 8: P", wasps.sum(), found.densities["parasitoid"][0]),
        (
            "eq. 12: det J",
            np.sum(wasps * (beta / [2, 0.2] + alpha)),
            np.prod(found.eigenvalues).real,
        ),
    ]:
        page.claim(name, f"{published:.8f}", f"{ours:.8f}", abs(published - ours) < 1e-8)
    page.claim("The Co-ESS is weak", "weak", found.uninvadable, found.uninvadable == "weak")


def table_1() -> None:
    """500 random ten-patch environments for each case."""

    def falling(low: float, high: float) -> np.ndarray:
        return -np.sort(-np.exp(rng.uniform(np.log(low), np.log(high), (500, 10))))

    def level(low: float, high: float) -> np.ndarray:
        return np.repeat(rng.uniform(low, high, (500, 1)), 10, axis=1)

    def marginal(values: np.ndarray, first: float) -> np.ndarray:
        return np.column_stack([np.full(500, first), values[:, 1:]])

    one = np.ones((500, 10))
    skewed = -np.sort(-(1 + 10 ** rng.uniform(-3, 0.5, (500, 10))))
    mild = 1 + falling(0.5, 2) * level(0.05, 1.5)
    cases = [
        ("1, a varies", (level(1.05, 4), one, falling(0.1, 10)), "congruent, independent, never"),
        (
            "2, theta varies",
            (level(1.05, 4), falling(0.01, 1), one),
            "no preference, independent, never",
        ),
        ("3, lam varies", (skewed, one, one), "congruent, direct, sometimes"),
        (
            "4, theta varies more",
            (mild, one * 0.3 ** np.arange(10), one),
            "contrary, inverse, sometimes",
        ),
        (
            "5, lam varies more",
            (skewed, 1 - 0.01 * (skewed[:, :1] - skewed), one),
            "congruent, direct, sometimes",
        ),
        (
            "6, theta1 near 0",
            (rng.permuted(skewed, axis=1), marginal(one, 1e-4), one),
            "hosts in patch 1, sometimes",
        ),
        (
            "7, lam1 near 1",
            (marginal(mild, 1.0001), falling(0.01, 1)[:, ::-1], one),
            "parasitoids avoid patch 1, sometimes",
        ),
        ("8, a1 near 0", (mild, one, marginal(one, 1e-4)), "both in patch 1, never"),
        (
            "9, both marginal",
            (marginal(mild, 1.0001), marginal(one, 1e-4), one),
            "hosts in patch 1, parasitoids avoid patch 1, always",
        ),
    ]
    for number, (label, (lam, theta, a), published) in enumerate(cases, 1):
        data = co_ess(lam, theta, a)
        alpha, beta = data["host.alpha_mean"].values, data["parasitoid.beta_mean"].values
        parasitism = -np.expm1(-a * beta * data.parasitoid_mean.values[:, None])

        def trend(
            values: np.ndarray, names: tuple[str, str, str], alpha: np.ndarray = alpha
        ) -> str:
            covariance = np.sum((alpha - 0.1) * values, axis=1)
            signs = np.unique(np.sign(covariance) * (np.abs(covariance) > 1e-12))
            return names[int(signs[0]) + 1] if len(signs) == 1 else "mixed"

        if number <= 5:
            found = [
                trend(beta, ("contrary", "no preference", "congruent")),
                trend(parasitism, ("inverse", "independent", "direct")),
            ]
        else:
            crowded, searched = np.all(alpha[:, 0] > 0.95), np.all(beta[:, 0] > 0.95)
            found = ["both in patch 1" if searched else "hosts in patch 1"] * bool(crowded)
            found += ["parasitoids avoid patch 1"] * bool(np.all(beta[:, 0] < 0.01))
        stable = int(data.ecologically_stable.sum())
        ours = ", ".join([*found, {0: "never", 500: "always"}.get(stable, "sometimes")])
        page.claim(
            f"Table 1, case {label}", published, f"{ours} ({stable} of 500)", ours == published
        )


def figure_1() -> None:
    figure, axes = panels(1, 2)
    grid = {
        "lam in marginal patches": np.linspace(1.01, 1.8, 80),
        "theta in marginal patches": np.linspace(0.0125, 1, 80),
    }
    lam, theta = (v.reshape(-1, 1) for v in np.meshgrid(*grid.values(), indexing="ij"))
    blank, areas = xr.DataArray(np.zeros((80, 80)), grid), []
    for ax, count in zip(axes, (4, 8), strict=True):
        marginal = np.arange(10) < count
        data = co_ess(np.where(marginal, lam, 3), np.where(marginal, theta, 1), np.ones(10))
        stable = data.ecologically_stable.values.reshape(80, 80)
        ed.plot.regime_map(words(blank, {"stable": stable}, "unstable"), ax=ax).set_title(
            f"{count} marginal patches of 10"
        )
        ax.contour(
            *grid.values(),
            data["host.alpha_mean"].values[:, 0].reshape(80, 80).T,
            [0.1],
            colors="black",
            linestyles="--",
        )
        areas.append((stable.mean(), stable[:, -1].any()))
    page.figure(figure, "1")
    page.claim(
        "Fig. 1: variation in lam alone stabilises only with many marginal patches",
        "4: no; 8: yes",
        "; ".join(f"{k}: {'yes' if a[1] else 'no'}" for k, a in zip((4, 8), areas, strict=True)),
        not areas[0][1] and areas[1][1],
    )
    page.claim(
        "Fig. 1: contrary choices stabilise even with few",
        "yes",
        f"{areas[0][0]:.0%} of the panel with 4",
        areas[0][0] > 0,
    )


def is_it_reached() -> None:
    lam, theta = 1 + 10 ** rng.uniform(-1.5, 0.5, (1000, 2)), 10 ** rng.uniform(-2, 0, (1000, 2))
    found = co_ess(lam, theta, np.ones(2), classify=True)
    stable, goal = found.ecologically_stable.values, found["host.alpha_mean"].values

    def arrives(data: xr.Dataset, goal: np.ndarray) -> np.ndarray:
        return (
            np.abs(
                [data["host.alpha_min"].values - goal, data["host.alpha_max"].values - goal]
            ).max(axis=(0, 2))
            < 1e-3
        )

    paths = ed.sweep(MODEL, points={"lam": lam, "theta": theta}, job="canonical", on="equilibrium")
    reached = arrives(paths, goal)
    others = ", ".join(
        f"{count} {word}"
        for word, count in paths.status[~reached].to_series().value_counts().items()
    )
    rows = [
        ["the Co-ESS attracts locally", f"{found.convergence_stable.mean():.1%}"],
        ["it is reached from uniform strategies", f"{reached.mean():.1%} (the rest: {others})"],
        ["its equilibrium is ecologically stable", f"{stable.mean():.1%}"],
        [
            "of those, reached with the equilibrium stable all the way",
            f"{(reached & paths.ecologically_stable.values)[stable].mean():.1%}",
        ],
    ]
    patches = (1000, 10)
    uneven = co_ess(
        1 + 10 ** rng.uniform(-2.5, 1, patches),
        10 ** rng.uniform(-2.5, 0, patches),
        10 ** rng.uniform(-4, 1, patches),
        classify=True,
    )
    rows.append(
        [
            "it attracts locally, in 1,000 very uneven ten-patch environments",
            f"{uneven.convergence_stable.mean():.1%}",
        ]
    )
    page.table("canonical", ["canonical equation, 1,000 two-patch environments", "share"], rows)

    near = {
        "lam": lam,
        "theta": theta,
        "host": 1.01 * found.host_mean,
        "parasitoid": found.parasitoid_mean,
    }
    near |= {name: found[f"{name}_mean"] for name in ("host.alpha", "parasitoid.beta")}
    near = {name: np.asarray(column)[stable] for name, column in near.items()}
    starts = {
        "from beside the Co-ESS": near,
        "from uniform strategies": {k: near[k] for k in ("lam", "theta")},
    }
    figure, (ax, example) = panels(1, 2)
    variances, rows = np.logspace(-4, 0, 9), []
    for label, points in starts.items():
        shares = []
        for v in variances:
            model = MODEL.replace(variance={"host.alpha": v, "parasitoid.beta": v})
            shares.append(
                arrives(ed.sweep(model, points=points, steps=200_000), goal[stable]).mean()
            )
        ax.semilogx(variances, shares, "o-", label=label)
        rows.append([label, *[f"{share:.0%}" for share in shares[::2]]])
    ax.set(
        xlabel="genetic variance",
        ylabel="share that ends at the Co-ESS",
        ylim=(-0.03, 1.03),
        title="Lande dynamics",
    )
    ax.legend()
    page.table(
        "lande", ["Lande dynamics, at a variance of", *[f"{v:g}" for v in variances[::2]]], rows
    )
    path = ed.canonical(MODEL, on="equilibrium")
    ed.plot.phase_plane(path, "host.alpha[1]", "parasitoid.beta[1]", ax=example).set_title(
        "canonical equation, default parameters"
    )
    page.figure(figure, "reached")


if __name__ == "__main__":
    defaults()
    table_1()
    figure_1()
    is_it_reached()
    page.finish()
