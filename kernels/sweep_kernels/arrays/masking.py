"""Moves fixed conditions, such as those at the ends of a chain of stages, out of the loops."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, walk, where
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import source_of


def masked_coefficients(roots: Sequence[Expr], changing: Collection[Expr]) -> list[Expr]:
    """The roots with `(rate if fixed else 0)*state` for each `rate*state if fixed else 0`.

    Only plain products of the `changing` values are taken out. Any other part may be infinite where it is
    not wanted, and would turn the 0 into NaN.
    """
    moving = dependants(roots, list(changing))
    done: dict[Expr, Expr] = {}
    products: dict[Expr, tuple[Expr, tuple[Expr, ...]]] = {}  # a coefficient, and the values that it scales
    for node in walk(roots):
        done[node] = (
            apply(node.op, *map(done.__getitem__, node.args)) if node in moving and node.args else node
        )
        if node not in moving:
            products[node] = node, ()
        elif source_of(node) in changing:
            products[node] = ONE, (node,)
        elif node.op == "mul" and all(arg in products for arg in node.args):
            (a, first), (b, second) = map(products.__getitem__, node.args)
            products[node] = a * b, first + second
        elif node.op == "where" and node.args[2] is ZERO:
            condition, taken = node.args[:2]
            if condition not in moving and taken in products:
                coefficient, values = products[taken]
                products[node] = where(condition, coefficient, 0), values
                done[node] = math.prod(values, start=products[node][0])
    return [done[root] for root in roots]
