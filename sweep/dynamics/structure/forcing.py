"""The period with which a model's rates and events repeat."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sweep.model.system import TIME
from sweep_kernels import Floats
from sweep_kernels.symbolic import ONE, ZERO, Expr, apply, dependants, evaluate, walk

MOST_HARMONICS = 24  # times the longest period, at most, in the common one. A longer one is costly to run
_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


def periods_in(roots: Sequence[Expr], states: Sequence[Expr], inputs: Mapping[str, Any]) -> list[Expr] | None:
    """The period of each `sin`, `cos`, `tan`, `mod` and `floor` of the time; None if `roots` do not repeat.

    Each node of the graph gets a drift: how much it gains for each unit of time, over whole periods. The
    roots repeat if none of them drifts. Drifts may cancel, as in t - floor(t), and whether they do is judged
    at the values in `inputs`. A node that drifts may not depend on `states`.
    """
    timed, driven = dependants(roots, [TIME]), dependants(roots, states)
    drifts, periods = {TIME: ONE}, []
    for node in walk(roots, drifts):
        if node not in timed:
            continue
        rates = [drifts.get(arg, ZERO) for arg in node.args]
        if all(rate is ZERO for rate in rates):
            continue
        if node in driven or any(arg in timed and arg not in drifts for arg in _factors(node)):
            return None
        if node.op in ("add", "sub", "neg"):
            drift = apply(node.op, *rates)
            size, *parts = np.abs(evaluate([drift, *rates], inputs))
            drifts |= {node: drift} if size > 1e-12 * max(parts) else {}
        elif node.op == "mul" and ZERO in rates:
            drifts[node] = rates[0] * node.args[1] + node.args[0] * rates[1]
        elif node.op == "div" and rates[1] is ZERO:
            drifts[node] = rates[0] / node.args[1]
        elif node.op == "floor":
            drifts[node] = rates[0]
            periods.append(1 / rates[0])
        elif node.op == "mod" and rates[1] is ZERO:
            periods.append(node.args[1] / rates[0])
        elif node.op in _TURNS:
            periods.append(_TURNS[node.op] / rates[0])
        else:
            return None
    return None if any(root in drifts for root in roots) else list(dict.fromkeys(periods))


def _factors(node: Expr) -> tuple[Expr, ...]:
    """The operands of a product or a quotient. If one of them drifts, no other may be periodic."""
    return node.args if node.op in ("mul", "div", "mod") else ()


def common_period(periods: Sequence[Expr], inputs: Mapping[str, Any], count: int) -> Floats:
    """For each point, the shortest time that holds a whole number of each period; or NaN."""
    lengths = np.abs([np.broadcast_to(value, count) for value in evaluate(periods, inputs)])
    longest = np.where(np.isfinite(lengths), lengths, 0).max(axis=0)  # a frequency of 0 fits anything
    common = np.full(count, np.nan)
    with np.errstate(all="ignore"):
        for multiple in range(1, MOST_HARMONICS + 1):
            turns = multiple * longest / lengths
            fits = (np.abs(turns - np.round(turns)) < 1e-9).all(axis=0) & np.isnan(common) & (longest > 0)
            common[fits] = multiple * longest[fits]
            if not np.isnan(common).any():
                break
    return common
