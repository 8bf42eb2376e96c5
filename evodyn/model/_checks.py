"""The checks that every analysis runs first, so that a faulty model gives no silent answer."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._numerics.kernel import is_traced, join, kernel
from .._types import Densities, Params, Traits
from ._build import build
from ._community import GHOST, Community
from ._layout import Block, Layout
from ._model import Model

Finding = tuple[str, Any]  # a message, and whether it applies
_TOLERANCE = 1e-8

_SPLIT = (
    "Splitting {name!r} into two identical morphs changed the totals. The model must sum over "
    "morphs wherever density matters: write jnp.sum(n[{name!r}]), or kernel @ n[{name!r}], rather "
    "than n[{name!r}] inside a growth rate. As it stands, a mutant would live in a world of its "
    "own, and every evolutionary answer would be wrong."
)
_ABSENT = (
    "A morph of {name!r} at density zero changed the others. Weight each morph's traits by its "
    "density, as in jnp.sum(n[{name!r}] * trait) / jnp.sum(n[{name!r}]), rather than taking "
    "trait[0] or a plain mean. In fitness, focal describes each species' own individual: take "
    "another species' traits from x."
)
_TWIN = (
    "A rare morph of {name!r} with the resident's traits does not grow as the resident does. Each "
    "morph's next density must be proportional to its own: look for immigration, a test of "
    "n > 0, or a morph's own density where the sum over morphs belongs."
)
_DISAGREE = "dynamics and fitness disagree on how a resident {name!r} grows. Correct or drop one."
_NAN = (
    "The model returned NaN or infinity for {name!r} at the start. Look for 0/0, or the log or "
    "root of a negative number; ed.exprel(-u) is a safe (1 - exp(-u)) / u."
)
_NAN_MUTANT = (
    "The model returned NaN for a mutant {name!r} at density zero. Divide by the sum over morphs, "
    "never by one morph's density."
)
_NAN_GRADIENT = (
    "The derivative of fitness by the traits of {name!r} is NaN or infinite at the start. "
    "jnp.where evaluates both branches, and a root or a power has no slope at zero: make the "
    "argument safe first, as in jnp.sqrt(jnp.where(z > 0, z, 1.0))."
)


def prepare(model: Model, params: Params | None = None, start: Params | None = None) -> Community:
    """The checked community that a public function works on."""
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be an ed.Model, not {model!r}.")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError("evodyn's tolerances need float64, which is off. Unset JAX_ENABLE_X64.")
    model = model.replace(params=params, start=start)
    if not is_traced(model):
        try:
            return _checked_once(_ByValue(model))
        except InputError as error:
            if reshaped := _reshaped(model):
                raise InputError(f"{error}\nNote that {reshaped}.") from error
            raise
    # Under the user's jit only the default parameters have values to check.
    defaults = model._definition.defaults
    if not is_traced(defaults):
        known = {k: v for k, v in model.params.items() if not is_traced(v)}
        with jax.core.eval_context():
            stated = _stated(model)
            same_shapes = all(np.shape(v) == np.shape(defaults[k]) for k, v in model.params.items())
            _checked(stated.replace(params=known) if same_shapes else stated, structure_only=True)
    return build(model)


class _ByValue:
    def __init__(self, model: Model) -> None:
        leaves, structure = jax.tree.flatten(model)
        self.model, self.key = (
            model,
            (structure, *((np.shape(v), np.asarray(v).tobytes()) for v in leaves)),
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self.key == other.key


@functools.lru_cache(maxsize=32)
def _checked_once(known: _ByValue) -> Community:
    with jax.core.eval_context():
        return _checked(known.model)


def _reshaped(model: Model) -> str:
    shapes = {
        k: (np.shape(v), np.shape(model._definition.defaults[k])) for k, v in model.params.items()
    }
    changed = [
        f"{k} has shape {new}, and its default {old}"
        for k, (new, old) in shapes.items()
        if new != old
    ]
    return "; ".join(changed)


def _stated(model: Model) -> Model:
    stated = model.replace(params=model._definition.defaults, seed=0)
    object.__setattr__(stated, "_start", {})
    object.__setattr__(stated, "_variance", {})
    return stated


def _checked(model: Model, structure_only: bool = False) -> Community:
    community, messages, applies = _start_findings(model)
    if not structure_only:
        _raise_first(community, messages, applies)
    _raise_first(community, *_model_findings(community, structure_only))
    return community


def _raise_first(community: Community, messages: tuple[str, ...], applies: Array) -> None:
    for message, found in zip(messages, np.asarray(applies), strict=True):
        if found:
            raise InputError(message.format_map(_Values(community)))


class _Values(dict[str, str]):
    """Fills "{low|fish|size}" in a message with values that were traced when it was written."""

    def __init__(self, community: Community) -> None:
        super().__init__()
        self.community = community

    def __missing__(self, key: str) -> str:
        field, species, *trait = key.split("|")
        c, block = self.community, self.community.layout[species]
        if field == "density":
            value = block.densities(np.asarray(c.n0))
        elif field == "start":
            value = block.named(block.phenotypes(np.asarray(c.x0)))[trait[0]]
        else:
            value = block.named(np.asarray(getattr(c.spaces[species], field)))[trait[0]]
        return str(np.squeeze(value).tolist())


def _pack(findings: Iterator[Finding]) -> tuple[tuple[str, ...], Array]:
    pairs = list(findings)
    return tuple(m for m, _ in pairs), join([jnp.any(found) for _, found in pairs])


@kernel
def _start_findings(model: Model) -> tuple[Community, tuple[str, ...], Array]:
    community = build(model)
    return community, *_pack(start_findings(community))


def start_findings(c: Community) -> Iterator[Finding]:
    yield "The period must be positive.", ~(c.period > 0)
    if not c.continuous:
        yield "In discrete time the period must be a whole number.", c.period % 1 != 0
    for block in c.layout:
        name, n = block.name, block.densities(c.n0)
        yield (
            f"The starting density of {name} must be finite and not negative: {{density|{name}}}.",
            ~(jnp.isfinite(n) & (n >= 0)),
        )
        if not block.slots:
            continue
        space = c.spaces[name]
        for slot in block.slots:
            y, key = block.phenotypes(c.x0)[:, slot.span], f"{name}|{slot.name}"
            full, low, high = f"{name}.{slot.name}", space.low[slot.span], space.high[slot.span]
            start = f"The start of {full}, {{start|{key}}},"
            if slot.kind == "simplex":
                wrong = (y < 0).any(axis=1) | ~(jnp.abs(y.sum(axis=1) - 1) < 1e-6)
                yield f"{start} must be shares that are not negative and sum to 1.", wrong
            if slot.kind == "integer":
                wrong = (y % 1 != 0) | (low % 1 != 0) | (high % 1 != 0)
                yield f"{start} and its bounds must be whole numbers.", wrong
            yield (
                f"{start} must be finite and lie from {{low|{key}}} to {{high|{key}}}.",
                ~(jnp.isfinite(y) & (y >= low) & (y <= high)),
            )
            variance = space.variance[slot.span]
            yield (
                f"The variance of {full} must be finite and not negative: {{variance|{key}}}.",
                ~(jnp.isfinite(variance) & (variance >= 0)),
            )
        if (g := space.covariance) is not None:
            tolerance = 1e-12 * jnp.max(jnp.abs(g))
            wrong = (jnp.abs(g - g.T) > tolerance) | ~(jnp.linalg.eigvalsh(g) >= -tolerance)
            yield f"The covariance of {name} must be symmetric and positive semidefinite.", wrong
        if slack := c.slack(block, c.x0):
            wrong = ~(c.each_morph(block, slack, c.x0) >= -1e-9)
            yield f"The starting traits of {name} break its constraint.", wrong


@kernel
def _model_findings(c: Community, structure_only: bool) -> tuple[tuple[str, ...], Array]:
    c.observe(c.n0, c.x0)
    # The start may hide a fault, as where a species is still too rare to matter.
    uneven = 1 + 0.4 * np.sin(1.0 + np.arange(len(c.n0)))
    probes = jnp.stack([c.n0, (jnp.sqrt(c.n0) + 0.05) * uneven])
    messages: list[str] = []

    def probe(n: Densities) -> Array:
        messages[:], applies = _pack(_structure_findings(c, n, c.inside(c.x0)))
        return applies

    applies = jax.vmap(probe)(probes).any(axis=0)
    first, found = _pack(iter(()) if structure_only else _finite_findings(c))
    return (*first, *messages), join([found, applies])


def _finite_findings(c: Community) -> Iterator[Finding]:
    n, x = c.n0, c.inside(c.x0)
    rates = c.rates(n, c.x0)
    for block in c.layout:
        yield _NAN.format(name=block.name), ~jnp.isfinite(block.densities(rates))
    for block in c.layout.with_traits:

        def growth(y: Array, block: Block = block) -> tuple[Array, Array]:
            return (c.growth(block, y, n, x),) * 2

        slope, value = c.each_morph(block, jax.jacfwd(growth, has_aux=True), x)
        yield _NAN_MUTANT.format(name=block.name), jnp.isnan(value)
        yield (
            _NAN_GRADIENT.format(name=block.name),
            ~jnp.isfinite(slope) & c.spaces[block.name].free,
        )


def _structure_findings(c: Community, n: Densities, x: Traits) -> Iterator[Finding]:
    rates = c.rates(n, x)
    size = jnp.maximum(jnp.abs(rates), c.totals(n) * (1.0 if c.continuous else 1e-6))

    def differs(other: Densities) -> Array:
        # A NaN compares as false: away from the start it need not be a fault.
        return jnp.abs(other - rates) > _TOLERANCE * size + 1e30 * GHOST

    for block in c.layout.with_traits:
        own, y = block.densities(n), block.phenotypes(x)
        halves = jnp.concatenate([own, own]) / 2
        out = _rates_with(c, block, n, x, halves, jnp.vstack([y, y]))
        out[block.name] = out[block.name][: block.morphs] + out[block.name][block.morphs :]
        yield _SPLIT.format(name=block.name), differs(join(list(out.values())))

        stranger = _stranger(c, block, x)
        flanked = jnp.concatenate([0 * own[:1], own, 0 * own[:1]])
        out = _rates_with(c, block, n, x, flanked, jnp.vstack([stranger, y, stranger]))
        out[block.name] = out[block.name][1:-1]
        yield _ABSENT.format(name=block.name), differs(join(list(out.values())))

        if c.definition.dynamics is not None:
            twin = c.each_morph(block, lambda y, b=block: c.growth_by_dynamics(b, y, n, x), x)
            grown = jnp.einsum("mij,mj->mi", twin, own) if block.stages else twin * own
            yield (
                _TWIN.format(name=block.name),
                differs(rates.at[block.density_span].set(grown.ravel())),
            )
    if c.definition.dynamics is not None and c.definition.fitness is not None:
        wrong = differs(c.rates_by_fitness(n, x))
        for block in c.layout:
            yield _DISAGREE.format(name=block.name), block.densities(wrong)


def _rates_with(
    c: Community, block: Block, n: Densities, x: Traits, densities: Array, phenotypes: Array
) -> dict[str, Array]:
    other = c.starting_from(n, x).with_morphs(block, densities, phenotypes)
    return other.layout.densities(other.rates(other.n0, other.x0))


def _stranger(c: Community, block: Block, x: Traits) -> Array:
    """An allowed phenotype that differs from the first morph's in every trait."""
    space, y = c.spaces[block.name], block.phenotypes(x)[0]
    step = block.phenotypes(c.scale(x))[0] * (0.2 + 0.1 * np.sin(np.arange(block.width) * 2.0))
    step = jnp.where(block.is_kind("integer"), 1.0, step)
    other = jnp.clip(jnp.where(y + step > space.high, y - step, y + step), space.low, space.high)
    sums = Layout.of([space.block]).simplex_rows
    return other / jnp.where(block.is_kind("simplex"), (sums @ other) @ sums, 1.0)
