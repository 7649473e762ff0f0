"""Reverse-mode derivatives of indexed graphs, as graphs that a kernel can compile.

The method is that of Griewank and Walther, Evaluating Derivatives. A node with free indices has an adjoint
with the same indices. So the adjoint of a sum is a broadcast, that of a broadcast is a sum, and that of an
element is scattered into its array. The result costs a small multiple of the original.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sweep_kernels.arrays.derivatives import chained
from sweep_kernels.arrays.system import axes_of, reaching
from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import ZERO, Expr, walk, where
from sweep_kernels.symbolic.functions import equal
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import element, free_indices, in_order, sum_over, tabulate

_PARTIAL = ("div", "log", "log10", "sqrt", "pow", "exp", "tan", "mod")  # may be infinite or NaN


def pull_back(
    roots: Sequence[Expr], weights: Sequence[Expr], sources: Sequence[Expr], *, sparse_weights: bool = False
) -> list[Expr]:
    """For each source, the derivative of the sum of all weights times their roots: a vector-Jacobian product.

    A branch that is not taken adds 0, even where its derivative is NaN.

    Args:
        roots: Numbers or whole arrays, with no free index.
        weights: One for each root, of the same shape.
        sources: Symbols or arrays. Each result has its source's shape.
        sparse_weights: Whether a root with the weight 0 must add 0 too, whatever its derivative.
    """
    roots = without_overflow(roots)
    nodes, free, relevant = walk(roots), free_indices(roots), dependants(roots, sources)
    risky = dependants(roots, [node for node in nodes if node.op in _PARTIAL])
    guarded = set(roots if sparse_weights else ())  # the nodes whose adjoint may be a 0 that meets a NaN
    adjoints: dict[Expr, Expr] = {}  # that of an array is in terms of `axes_of` it
    for root, weight in zip(roots, weights, strict=True):
        adjoints[root] = adjoints.get(root, ZERO) + element(weight, *axes_of(root))

    def passed_on(node: Expr, adjoint: Expr) -> Iterator[tuple[Expr, Expr]]:
        first, rest = node.args[0], node.args[1:]
        if node.op == "element":
            indices = in_order(free[node])
            yield first, reaching(node, tabulate(adjoint, *indices), indices)
        elif node.op in ("sum", "tabulate"):
            if node.op == "tabulate":
                adjoint = element(tabulate(adjoint, *axes_of(node)), *rest)
                guarded.update([first] if node in guarded else ())
            yield first, _summed(adjoint, free[node].union(rest) - free[first])
        else:
            for operand in (arg for arg in dict.fromkeys(node.args) if arg in relevant):
                change = chained(node, operand, adjoint)
                others = (arg for arg in node.args if arg is not operand or node.args[0] is node.args[-1])
                may_be_nan = node.op in _PARTIAL or (node.op == "mul" and not risky.isdisjoint(others))
                if node in guarded and may_be_nan:
                    change = where(equal(adjoint, 0), 0, change)
                if node in guarded or node.op in ("where", "min", "max"):
                    guarded.add(operand)
                yield operand, _summed(change, free[node] - free[operand])

    for node in reversed(nodes):
        if node.args and node in relevant and (adjoint := adjoints.get(node, ZERO)) is not ZERO:
            for operand, change in passed_on(node, adjoint):
                adjoints[operand] = adjoints.get(operand, ZERO) + change
    return [tabulate(adjoints.get(source, ZERO), *axes_of(source)) for source in sources]


def _summed(term: Expr, indices: frozenset[Expr]) -> Expr:
    """The sum, with a sign outside it so that its constant factors can follow."""
    if term.op == "neg":
        return -sum_over(term.args[0], *in_order(indices))
    return sum_over(term, *in_order(indices))
