import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from zoo import FISH, fish_dynamics, fish_like

import evodyn as ed
from evodyn._engine import vector_math
from evodyn._engine.scalar_loop import scalar_loop


def plain_loop(r, steps):
    """The fish model by hand: with one morph the gradient is -2 size."""
    n, size, history = 0.5, 0.3, []
    for _ in range(steps):
        n, size = n * np.exp(r - size**2 - n), size * 0.98
        history.append((n, size))
    return np.array(history[steps // 2 :])


def test_summaries_cover_the_second_half():
    data = ed.sweep(FISH, {"r": [1.0, 2.3], "sigma": [0.5, 0.7, 0.9]}, steps=101)
    assert data.status.dims == ("r", "sigma")
    for r in (1.0, 2.3):
        for statistic in ("mean", "min", "max"):
            ours = [
                data[f"{name}_{statistic}"].sel(r=r, sigma=0.7) for name in ("fish", "fish.size")
            ]
            np.testing.assert_allclose(
                ours, getattr(plain_loop(r, 101), statistic)(axis=0), rtol=1e-11
            )


def test_a_point_does_not_depend_on_its_batch():
    """Chaos would magnify the least difference, and the neighbours include failures."""
    rates = np.concatenate([np.linspace(-1, 9, 700), [800, 3.3]])
    crowd = ed.sweep(FISH, {"r": rates, "sigma": [0.5]}, steps=5000)
    assert set(crowd.status.values.ravel()) == {"converged", "max_steps", "extinct", "diverged"}
    for r in (3.3, rates[300], 800):
        alone = ed.sweep(FISH, {"r": [r], "sigma": [0.5]}, steps=5000)
        xr.testing.assert_equal(alone, crowd.sel(r=[r]))
    assert np.isnan(crowd.fish_mean.sel(r=800))


def test_settled_points_stop_without_changing_the_answer():
    grid = {"r": [1.0, 1.99, 2.3], "sigma": [0.5]}
    early, full = ed.sweep(FISH, grid, steps=9000, settle=1e-10), ed.sweep(FISH, grid, steps=9000)
    assert list(early.status.values.ravel()) == ["converged", "converged", "max_steps"]
    np.testing.assert_allclose(early.fish_mean, full.fish_mean, rtol=1e-9)


def test_new_values_never_trace_the_model_again():
    traces = []

    def counted(n, x, p):
        traces.append(1)
        return fish_dynamics(n, x, p)

    model = fish_like(dynamics=counted)

    def use(value, count):
        ed.lande(model, 10, params={"sigma": value}, start={"fish.size": value / 2})
        ed.sweep(model, {"r": np.linspace(1, 2, count)}, params={"sigma": value}, steps=count)
        return len(traces)

    first = use(0.5, 3)
    assert first < 60
    assert use(1, 600) == first


def test_seeds_follow_the_point_and_bad_starts_are_a_status():
    def dynamics(n, x, p):
        return {"fish": n["fish"] * jnp.exp(p["luck"] - jnp.sum(n["fish"]))}

    model = fish_like(
        dynamics=dynamics, noise=lambda key, p: {"luck": 1 + 0.2 * jax.random.normal(key)}
    )

    def means(seeds, fish=(1.0,), model=model):
        return ed.sweep(model, {"seed": seeds, "fish": fish}, job="ecology", steps=400)

    many = means(np.arange(300), (-1.0, 1.0))
    assert set(many.status.sel(fish=-1).values) == {"invalid_start"}
    luck = many.fish_mean.sel(fish=1)
    # The mean density is the mean luck, to within the ends of the run.
    assert luck.std() == pytest.approx(0.2 / 200**0.5, rel=0.2)
    assert means([299, 7]).fish_mean.values.ravel().tolist() == luck[[299, 7]].values.tolist()
    assert means([7], model=model.replace(seed=1)).fish_mean != luck[7]


def test_tables_and_samples():
    for sample in (ed.sobol, ed.latin_hypercube):
        points = sample({"r": (0.5, 1.5), "sigma": (0.4, 0.9)}, 16)
        assert np.sort(np.floor((points["r"] - 0.5) * 16)).tolist() == list(range(16))
        data = ed.sweep(FISH, points=points, steps=3000)
        np.testing.assert_allclose(data.fish_mean, data.r, rtol=1e-9)


def test_the_canonical_job():
    data = ed.sweep(FISH, {"fish.size": [-0.5, 0.5, 2]}, job="canonical", on="equilibrium")
    assert list(data.status.values) == ["converged", "converged", "extinct"]
    np.testing.assert_allclose(data["fish.size_mean"][:2], 0, atol=1e-7)


def test_too_large_a_sweep_is_refused_with_its_size(tmp_path, monkeypatch):
    axis = np.linspace(1, 2, 30_000)
    with pytest.raises(ed.InputError, match=r"27,000,000,000,000 points.*Sobol"):
        ed.sweep(FISH, {"r": axis, "sigma": axis, "fish": axis})
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 2**30}))
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Disk", (), {"free": 2**30}))
    with pytest.raises(ed.InputError, match=r"900,000,000 points.*memory.*zarr"):
        ed.sweep(FISH, {"r": axis, "sigma": axis})
    with pytest.raises(ed.InputError, match="on disk"):
        ed.sweep(FISH, {"r": axis, "sigma": axis}, out=tmp_path / "big.zarr")
    assert not list(tmp_path.iterdir())


def test_the_scalar_loop_computes_what_the_plain_one_does():
    table, wide = np.arange(6.0).reshape(2, 3), np.linspace(0, 1, 200)

    def run(loop, scale):
        def body(k, state):
            a, m = state
            b = jnp.einsum("ij,kj->ik", m, table).T[::-1] / 20
            c = jnp.pad(jnp.sort(a), (1, 0), constant_values=0.5)[:3] + jnp.cumsum(a)[1]
            d = (
                jnp.sum(jnp.sin(wide * a[0])) / 200
                + jnp.asarray(table)[k % 2, 1]
                + a.at[1].set(0.3).max()
            )
            e = jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, 9 * a[2])
            f = (
                jax.grad(lambda v: jnp.log1p(v**scale).prod())(a)
                + jnp.round(a * 3)
                + jnp.clip(a, 0.2, 0.6) ** 2
            )
            return jax.nn.softmax(c + f * d * e), jnp.tanh(
                jnp.concatenate([b, a[:2, None] ** 3], axis=1)
            )

        return loop(0, 5, body, (jnp.array([0.2, 0.5, 0.3]), jnp.ones((2, 3))))

    ours, plain = (
        jax.jit(jax.vmap(lambda s, f=f: run(f, s)))(jnp.array([0.5, 2.2]))
        for f in (scalar_loop, jax.lax.fori_loop)
    )
    for a, b in zip(ours, plain, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_vector_math_matches_numpy():
    x = np.concatenate(
        [
            10.0 ** np.linspace(-300, 300, 999),
            1 + np.linspace(-0.5, 0.5, 999),
            [0, -1, -0.5, np.inf, np.nan],
        ]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(vector_math.log)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(vector_math.log1p)(x), np.log1p(x), rtol=1e-15)
        for y in (0, 0.5, -0.9, 1, -1):
            np.testing.assert_allclose(
                jax.jit(vector_math.power)(x, y + 0 * np.ones_like(x)), x**y, rtol=2e-13
            )
