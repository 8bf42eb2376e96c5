"""Making XLA compute a shared value once. Without this, a sweep of ODEs takes six times as long.

XLA makes one pass over the points for each result, and repeats cheap arithmetic in every pass that
uses it. It removes an `optimization_barrier` before it decides, but it never repeats a division.
"""

import collections

import jax
import numpy as np

from .._jaxpr.scalar_graph import Node
from .._types import Array

_COSTLY = "div", "exp", "expm1", "logistic", "pow", "rsqrt", "sqrt", "tanh"
_NEVER_REPEATED = frozenset([*_COSTLY, "whole", "result", "entry"])
_WORTH_KEEPING = 8  # operations saved, which repay a store and a load


def kept(values: Array) -> Array:
    """Divide by a one that XLA does not recognise, and that LLVM then removes."""
    return values / ((jax.lax.bitcast_convert_type(values, np.int64) | 1) & 1)


def worth_keeping(nodes: list[Node], results: list[Node], in_memory: set[Node]) -> set[Node]:
    """Choose among all that the results depend on, in order, given some that are kept already."""
    cheap: dict[Node, set[Node]] = collections.defaultdict(set)  # what a use of it would repeat
    for node in nodes:
        if node.varies and node.args and node.name not in _NEVER_REPEATED:
            cheap[node] = {node}.union(*[cheap[arg] for arg in node.args if arg not in in_memory])
    uses = collections.Counter(arg for node in nodes for arg in node.args)
    passes, found = collections.defaultdict(set, {node: {node} for node in results}), set()
    for node in reversed(nodes):
        repeats = len(passes[node]) - 1
        if node.dtype == np.float64 and repeats * len(cheap[node]) >= _WORTH_KEEPING:
            found.add(node)
        own_pass = node in found or (node.name in _NEVER_REPEATED and uses[node] > 1)
        for arg in node.args:
            passes[arg] |= {arg} if node.name == "whole" else {node} if own_pass else passes[node]
    return found
