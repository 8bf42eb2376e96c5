"""Every name of JAX's that its releases do not promise to keep.

The rules recognise primitives by name, and would silently skip one that had been renamed.
tests/test_jax_names.py therefore makes JAX produce each name that is listed here.
"""

import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace

Program = Any  # a jaxpr, with or without its constants
Equation = Any
Variable = Any

Tracer = jax.core.Tracer
outside_trace = jax.core.eval_context
current_trace = find_top_trace
with outside_trace():
    NO_TRACE = current_trace(())


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Calls of one program, whose inputs and results are those of the call.
PLAIN_CALLS = _names("jit closed_call remat2")
CALLS_WITH_DERIVATIVE = _names("custom_jvp_call custom_vjp_call")
KINKED_WITH_DERIVATIVE = _names("relu relu6")  # functions whose rule only picks a side of the kink
INTERP = "_interp"  # the call that jnp.interp makes
SCAN, WHILE = "scan", "while"

ORDERINGS = _names("ge gt le lt")
JUMPS = ORDERINGS | _names("ceil eq floor ne rem round sign")
KINKS = _names("abs clamp max min")
SWITCHES = JUMPS | KINKS | _names("argmax argmin cummax cummin lt_to reduce_max reduce_min sort")
EXTREMES = KINKS | _names("reduce_max reduce_min")
ELEMENTWISE = JUMPS | KINKS | _names("add and atan atan2 convert_element_type cos cosh digamma div")
ELEMENTWISE |= _names("erf erfc exp exp2 expm1 integer_pow is_finite lgamma log log1p logistic mul")
ELEMENTWISE |= _names("neg not or pow rsqrt select_n sin sinh sqrt square sub tan tanh xor")
REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"}
REDUCTIONS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
RESHAPES = _names("broadcast_in_dim reshape slice squeeze transpose")
REARRANGEMENTS = RESHAPES | _names("concatenate copy rev split stack stop_gradient unstack")
LINEAR = _names("add_any cumsum dot_general dynamic_slice gather pad scatter-add")
IOTA = "iota"
RANDOM_BITS = "random_bits"
STOP_GRADIENT = "stop_gradient"
FORWARD_RULE = "custom_jvp_call"
REVERSE_ONLY = "custom_lin"  # what forward mode makes of a function that has only a reverse rule
WELL_DIFFERENTIATED = (ELEMENTWISE | SWITCHES | REARRANGEMENTS | LINEAR | set(REDUCTIONS)) - {
    STOP_GRADIENT
}
WELL_DIFFERENTIATED |= PLAIN_CALLS | {IOTA, SCAN} | _names("cond dynamic_update_slice scatter")

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # One call to that library stops XLA from compiling the loop around it as a whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
LEVEL_OPTION, EMITTERS_OPTION = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"


def name_of(equation: Equation) -> str:
    return equation.primitive.name


def function_called(equation: Equation) -> str:
    """Return the name of the Python function that a call was traced from."""
    return equation.params.get("name") or jaxpr_of(subprograms(equation)[0]).debug_info.func_name


def is_jax_function(equation: Equation) -> bool:
    """Say whether a call is to a function of JAX's own, such as `logaddexp`."""
    source = jaxpr_of(subprograms(equation)[0]).debug_info.func_src_info
    return os.path.dirname(jax.__file__) + os.sep in source


def scopes_of(equation: Equation) -> str:
    """Return the nested `jax.named_scope`s in which an equation was traced."""
    return str(equation.source_info.name_stack)


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def is_literal(variable: Variable) -> bool:
    return hasattr(variable, "val")


def is_real(variable: Variable) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))


def jaxpr_of(program: Program) -> Any:
    return getattr(program, "jaxpr", program)


def constants_of(program: Program) -> Sequence[Any]:
    return getattr(program, "consts", ())


def subprograms(equation: Equation) -> list[Program]:
    """Return the programs inside a call, a loop or a branch."""
    return [v for v in jax.tree.leaves(list(equation.params.values())) if is_program(v)]


def callback_of(equation: Equation) -> Any:
    """Return the Python function that an equation calls back to, or None."""
    return equation.params.get("callback")


def scan_operands(equation: Equation) -> tuple[int, int]:
    """Count a scan's fixed and carried operands, by shape: its parameters differ among versions."""
    body = jaxpr_of(subprograms(equation)[0])

    def unstacked(outer: list[Variable], inner: list[Variable]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried


def bind(equation: Equation, values: Sequence[Any]) -> list[Any]:
    """Run an equation again, on these values."""
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    out = equation.primitive.bind(*functions, *values, **params)
    return list(out) if equation.primitive.multiple_results else [out]


def with_constants(function: Any, exchange: Any) -> Any:
    """Call a function of no arguments, with each array that it closes over exchanged."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(program.jaxpr, [exchange(value) for value in program.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def concrete_value(tracer: Any) -> Any:
    """Return the value behind a tracer of `grad`, or None behind one of `jit` or `vmap`."""
    return tracer.to_concrete_value()
