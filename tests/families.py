"""Random models with known answers, each stated in a way that should change nothing.

    python tests/families.py FIRST LAST

runs the seeds in that range, and counts the outcomes by regime. A seed picks a family, its
parameters, an analysis, and a statement. That is the unit of time or the length of a step, the unit
of each stage, the zero, unit and monotone scale of the traits, the order of the species, `dynamics`
or `fitness`, noise on all morphs alike, an idle stage or species, and a wrapper around the code.
"""

import collections
import functools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from family_models import FAMILIES, pair_after_branching

import evodyn as ed

# So many seeds share one compiled model.
SEEDS_PER_STATEMENT = {"equilibrium": 32, "seasons": 10, "cycle": 10, "chaos": 8, "noise": 6}
_ROUND = [(k, i) for k, f in FAMILIES.items() for i in range(SEEDS_PER_STATEMENT[f.regime])]
SEEDS_PER_ROUND = len(_ROUND)
# To the family's own trait, which lies between 0 and 8, and back.
SCALES = {
    "linear": (lambda z: z, lambda y: y, 0, 8),
    "log": (jnp.exp, np.log, -np.inf, np.log(8)),
    "square": (lambda z: z**2, np.sqrt, 0, 8**0.5),
    "falling": (lambda z: 8 * jax.nn.sigmoid(-z), lambda y: np.log(8 / y - 1), -np.inf, np.inf),
}
WRAPPERS = {
    "none": lambda f: f,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: (
        lambda *v: jax.tree.map(jnp.squeeze, jax.lax.scan(lambda *_: (0, f(*v)), 0, length=1)[1])
    ),
    "cond": lambda f: lambda *v: jax.lax.cond(v[-1]["t_unit"] > 0, f, f, *v),
}


class Statement(NamedTuple):
    family: str
    scale: str
    form: str
    wrapper: str
    reverse: bool  # the order of the species
    idle_species: bool
    idle_stage: bool
    shared_noise: bool


def statement(family, number):
    rng, known = np.random.default_rng([number, list(FAMILIES).index(family)]), FAMILIES[family]
    choices = [list(SCALES), ["dynamics", "fitness"], list(WRAPPERS)]
    flags = rng.uniform(size=4) < [0.5, 0.3, 0.5 * bool(known.stages), 0.3 * known.bears_noise]
    return Statement(family, *[v[rng.integers(len(v))] for v in choices], *flags.tolist())


@functools.lru_cache(1)
def stated(s):
    family, (to_own, _, low, high) = FAMILIES[s.family], SCALES[s.scale]
    widths, stages = dict(family.traits), family.stages
    evolving = [name for name in widths if widths[name]]

    def unit_of(name, p):
        return p["m_unit"] if name == "m" else p["a_unit"][:stages] if stages else p["a_unit"][0]

    def fitness(focal, n, x, p):
        y, x = (
            {k: to_own((v[k]["y"] - p["y_zero"]) / p["y_unit"]) for k in evolving}
            for v in (focal, x)
        )
        own = {
            k: (n[k][:, :stages] if stages and k == "a" else n[k]) / unit_of(k, p) for k in widths
        }
        time = {"t": p["t"] * p["t_unit"]} if family.seasonal else {}
        found = family.growth(y, own, x, dict(p) | time)
        if stages:
            found["a"] = found["a"] * unit_of("a", p)[:, None] / unit_of("a", p)
        if s.idle_stage:  # it would thrive, but nobody gets there
            found["a"] = jax.scipy.linalg.block_diag(
                found["a"], 2 / (1 + n["a"][:, -1:].sum()[None, None])
            )
        if family.continuous:
            found = {name: p["t_unit"] * rate for name, rate in found.items()}
        else:  # a finer step
            same = jnp.eye(len(found["a"])) if stages else 1.0
            found["a"] = same + p["step"] * (found["a"] - same)
            found["a"] = found["a"] * jnp.exp(p["shared"] if s.shared_noise else 0.0)
        idle = p["t_unit"] * (1 - n["idle"].sum()) if family.continuous and s.idle_species else None
        if s.idle_species:
            found["idle"] = 2 / (1 + n["idle"].sum()) if idle is None else idle
        return found

    def dynamics(n, x, p):
        first, found = {k: {"y": x[k]["y"][0]} for k in evolving}, {}
        for name, own in n.items():
            if name not in evolving:
                found[name] = own * fitness(first, n, x, p)[name]
                continue
            growth = jax.vmap(lambda y, k=name: fitness(first | {k: {"y": y}}, n, x, p)[k])(
                x[name]["y"]
            )
            found[name] = jnp.einsum("mij,mj->mi", growth, own) if own.ndim > 1 else growth * own
        return found

    def noise(key, p):
        own, shared = jax.random.split(key)
        drawn = family.noise(own, p) if family.noise else {}
        return drawn | {"shared": 0.05 * p["step"] ** 0.5 * jax.random.normal(shared)}

    def species(name):
        def density(p):
            start = (0.1 if name in evolving else 1.0) * unit_of(name, p)
            return jnp.append(start, 0.0) if s.idle_stage and name == "a" else start

        settings = [lambda p, end=end: p["y_zero"] + end * p["y_unit"] for end in (low, high)]
        start = lambda p: p["y_zero"] + p[f"{name}_start"] * p["y_unit"]  # noqa: E731
        trait = ed.Interval(start, *settings, lambda p: p["variance"])
        return ed.Species(density, {"y": trait} if name in evolving else {})

    every = [(name, species(name)) for name in widths] + [
        ("idle", ed.Species(0.3))
    ] * s.idle_species
    return ed.Model(
        dict(every[::-1] if s.reverse else every),
        drawn(s, np.random.default_rng(0), "find_ess"),
        time="continuous" if family.continuous else "discrete",
        noise=noise if family.noise or s.shared_noise else None,
        period=(lambda p: p["period"] / p["t_unit"]) if family.seasonal else None,
        **{s.form: WRAPPERS[s.wrapper]({"fitness": fitness, "dynamics": dynamics}[s.form])},
    )


def drawn(s, rng, analysis):
    """The family's parameters, its start, and the units."""
    family, to_stated = FAMILIES[s.family], SCALES[s.scale][1]
    p = family.draw(rng)
    answer, at_rest = iter(family.answer(p)), family.regime == "equilibrium"
    for name, width in [pair for pair in family.traits if pair[1]]:
        spread = (0.6, 1.6) if at_rest else (0.85, 1.15)
        start = [min(next(answer) * rng.uniform(*spread), 7) for _ in range(width)]
        p[f"{name}_start"] = to_stated(np.array(start))
    unit = 10 ** rng.uniform(-9, 6)
    return p | {
        "t_unit": 10 ** rng.uniform(-7, 7) if family.continuous else 1.0,
        "step": rng.choice([1, 0.1, 0.003]) if at_rest else 1.0,
        "a_unit": 10 ** (rng.uniform(-6, 6) + rng.uniform(-4.5, 4.5, 3)),
        "m_unit": 10 ** rng.uniform(-9, 9),
        "y_unit": unit,
        "y_zero": unit * rng.choice([0, 293, -2000]),
        # The variance sets the speed of evolution, but must not matter to where it stops.
        "variance": 0.01 * (unit**2 if analysis == "branch" or rng.uniform() < 0.6 else 1.0),
    }


def analyses(s):
    family = FAMILIES[s.family]
    if s.shared_noise or family.regime in ("chaos", "noise"):
        return ["find_ess"]
    found = ["find_ess"] * 4 + ["canonical"]
    if family.regime == "equilibrium":
        found += ["sensitivity"] + ["branch"] * (s.family != "three traits")
    return found + ["pip"] * (sum(width for _, width in family.traits) == 1)


def _judged(s, analysis, p):
    """Give "right" or what is wrong, and the misses in standard errors."""
    family, (to_own, to_stated, *_) = FAMILIES[s.family], SCALES[s.scale]
    model, answer = stated(s), np.array(family.answer(p))
    names = [name for name, width in family.traits if width]
    kind = "css" if family.resists(p) else "branching"

    def flat(traits):
        return np.concatenate([np.ravel(traits[name]["y"]) for name in names]) / p["y_unit"]

    def miss(values, wanted=answer):
        return np.abs(values - p["y_zero"] / p["y_unit"] - to_stated(wanted))

    if analysis == "pip":
        points = ed.pip(model, params=p, points=101 if family.regime == "equilibrium" else 15)
        near = [v for v in points.singular_points if miss(v["value"] / p["y_unit"]) < 1e-4]
        right = len(near) == len(points.singular_points) == 1 and near[0]["kind"] == kind
        return "right" if right else "wrong singular points", []
    if analysis == "sensitivity":
        first = next(iter(p))
        above, below = (
            to_stated(np.array(family.answer(p | {first: p[first] + h}))) for h in (1e-6, -1e-6)
        )
        slopes = flat(ed.sensitivity(model, params=p).traits[first])
        return "right" if np.allclose(
            slopes, (above - below) / 2e-6, 1e-4, 1e-5
        ) else "wrong slope", []
    if analysis == "canonical":
        path = ed.canonical(model, params=p)
        if not path.converged:
            return f"unanswered: {path.status}", []
        return "right" if miss(flat(path.final_traits)).max() < 1e-4 else "wrong end", []
    if analysis == "branch":
        tree = ed.branch(model, params=p, max_morphs=2, distant=False, throw=False)
        if tree.status not in ("converged", "max_morphs"):
            return f"unanswered: {tree.status}", []
        wanted = answer if kind == "css" else pair_after_branching(p)
        found = flat(tree.traits)
        found = (
            found if kind == "css" else found[np.argsort(to_own(found - p["y_zero"] / p["y_unit"]))]
        )
        return "right" if len(found) == len(wanted) and miss(
            found, wanted
        ).max() < 1e-4 else "wrong tree", []
    found = ed.find_ess(model, params=p)
    off, error = miss(flat(found.traits)), flat(found.standard_error)
    if np.any(off > 5 * error + family.accuracy) or error.max() > 0.02:
        return "wrong value", []
    if family.density and not s.shared_noise:
        units = p["a_unit"][: family.stages or 1]
        total = np.sum(found.densities["a"].ravel()[: len(units)] / units)
        if not np.isclose(total, family.density(p), rtol=1e-6):
            return "wrong density", []
    verdicts = found.kind, found.uninvadable, bool(found.ecologically_stable)
    right = verdicts == (kind, "strict" if kind == "css" else "no", True)
    return "right" if right else f"wrong verdict: {verdicts}", (
        off[error > 1e-5] / error[error > 1e-5]
    ).tolist()


def case(seed):
    number, place = divmod(seed, SEEDS_PER_ROUND)
    s, rng = statement(_ROUND[place][0], number), np.random.default_rng([seed, 1])
    analysis = rng.choice(analyses(s)).item()
    return s, analysis, drawn(s, rng, analysis)


def outcome(seed):
    """The regime, the family, the analysis, "right" or what went wrong, and the misses."""
    s, analysis, p = case(seed)
    with warnings.catch_warnings(action="ignore", category=ed.EvodynWarning):
        try:
            result, misses = _judged(s, analysis, p)
        except (ed.NoAnswer, ed.InputError) as error:
            result, misses = f"unanswered: {str(error)[:40]}", []
    return (
        "noise" if s.shared_noise else FAMILIES[s.family].regime,
        s.family,
        analysis,
        result,
        misses,
    )


if __name__ == "__main__":
    counts, all_misses = collections.defaultdict(collections.Counter), []
    for seed in range(*map(int, sys.argv[1:])):
        regime, family, analysis, result, misses = outcome(seed)
        counts[regime][result.split()[0].rstrip(":")] += 1
        all_misses += misses
        if result != "right":
            print(f"seed {seed}, {family}, {analysis}: {result}", flush=True)
    for regime, count in counts.items():
        print(regime, dict(count))
    if all_misses:
        typical = np.sqrt(np.mean(np.square(all_misses)))
        print(
            f"{len(all_misses)} sampled answers are typically out by {typical:.2f} standard errors"
        )
