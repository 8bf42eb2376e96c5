"""The rules know primitives by name, so a name that JAX has changed must fail here."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import evodyn as ed
from evodyn._jaxpr import internals
from evodyn._jaxpr.interpreter import all_equations


@jax.custom_vjp
def backwards(x):
    return x


backwards.defvjp(lambda x: (x, None), lambda _, g: (g,))
UNARY = """abs atan ceil cos cosh digamma erf erfc exp exp2 expm1 floor is_finite lgamma log log1p
logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh cummax cummin cumsum"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"


def everything(x):
    yes, table = x > 0, x.reshape(1, 3)
    return [
        [getattr(lax, name)(x) for name in UNARY.split()],
        [getattr(lax, name)(x, x) for name in BINARY.split()],
        [yes & yes, yes | yes, yes ^ yes, ~yes, yes.all(), yes.any(), yes.astype(float), x**2.0],
        [x.sum(), x.prod(), x.max(), x.min(), x.argmax(), x.argmin(), jnp.sort(x), x**3, x @ x],
        [lax.clamp(0.0, x, 1.0), jnp.where(yes, x, 0), jnp.searchsorted(x, x), jnp.arange(3)],
        [table.T, table[0], x[::-1], x[1:], jnp.copy(x), jnp.split(x, 3), jnp.pad(x, 1)],
        [jnp.concatenate([x, x]), jnp.stack([x, x]), jnp.unstack(x), x[x.argmax()]],
        [x[jnp.argsort(x)], x.at[jnp.argsort(x)].add(1), jax.grad(lambda x: (x * x).sum())(x)],
        [jax.checkpoint(jnp.sin)(x), backwards(x), jax.nn.relu(x), jax.nn.relu6(x)],
        [lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), x.at[jnp.argsort(x)].set(1)],
        [lax.dynamic_update_slice(x, x[:1], [1]), jax.jvp(backwards, (x,), (x,))],
        jax.random.normal(jax.random.key(0)),
        [jnp.interp(x, x, x), lax.while_loop(lambda v: v < 1, lambda v: v + 1, x[0])],
        jax.grad(lambda x: lax.scan(lambda a, v: (a * jnp.sin(x[0]), v), x[1], x)[0])(x),
    ]


EQUATIONS = [e for e, _ in all_equations(jax.make_jaxpr(everything)(np.ones(3)))]
PRIMITIVES = {internals.name_of(e) for e in EQUATIONS}
FUNCTIONS = ("KINKED_WITH_DERIVATIVE", "INTERP")
LISTS = [
    name
    for name, value in vars(internals).items()
    if name.isupper() and isinstance(value, str | frozenset | dict) and "OPTION" not in name
]


def listed(name):
    value = getattr(internals, name)
    return {value} if isinstance(value, str) else set(value)


@pytest.mark.parametrize("name", LISTS)
def test_jax_still_uses_the_names_of_the_rules(name):
    calls = internals.PLAIN_CALLS | internals.CALLS_WITH_DERIVATIVE
    called = {internals.function_called(e) for e in EQUATIONS if internals.name_of(e) in calls}
    # Only JAX's own transformations make a closed call, and no version promises when.
    known = (
        called
        if name in FUNCTIONS
        else PRIMITIVES | {jax.extend.core.primitives.closed_call_p.name}
    )
    assert listed(name) <= known


def test_no_rule_compares_with_a_name_that_is_not_listed():
    names, compared = set().union(*map(listed, LISTS)), set()
    for path in Path(ed.__file__).parent.glob("_jaxpr/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("name"):
                compared |= {c.value for c in ast.walk(node) if isinstance(c, ast.Constant)}
    assert "select_n" in compared
    assert {name for name in compared if isinstance(name, str)} <= names


def test_a_scan_and_a_callback_are_read_rightly():
    def function(a, x):
        end = lax.scan(lambda c, v: ((c[0] * a, c[1] + v), v), (a, a), x)[0][0]
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), end)

    scan, callback = jax.make_jaxpr(function)(1.0 + np.zeros(()), np.ones(3)).eqns
    assert internals.scan_operands(scan) == (1, 2)
    assert internals.callback_of(callback) is not None


def test_only_one_module_reaches_into_jax():
    for path in Path(ed.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8")
        reaches = any(word in text for word in ("jax.core", "jax.extend", "jax._src", "xla_cpu_"))
        assert reaches == (path.name in ("internals.py", "_setup.py")), path
