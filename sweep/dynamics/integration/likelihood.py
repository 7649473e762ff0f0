"""The log-likelihood of a study's data, as sums that a problem keeps while it runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from sweep.data.observations import OBSERVED, ObservedSeries
from sweep_kernels.simulation import ROW, FinalValue, Measuring, Readings
from sweep_kernels.symbolic import (
    INF,
    NAN,
    Expr,
    any_of,
    entry,
    equal,
    substitute,
    symbol,
    table,
    total,
    where,
)

# These are inputs, and the data are tables, so that other data need no other machine code.
_CONSTANT, _COUNT = symbol("(constant of the likelihood)"), symbol("(number of observations)")


def likelihood_inputs(data: Sequence[ObservedSeries]) -> dict[str, float]:
    return {
        _CONSTANT.value: math.fsum(series.constant for series in data),
        _COUNT.value: float(max(sum(series.count for series in data), 1)),
    }


def graphs_of(data: Sequence[ObservedSeries]) -> list[Expr]:
    """The log density and the test of its arguments for each series, at the time that `ROW` counts."""
    graphs = []
    for series in data:
        is_seen = entry(table(not math.isnan(value) for value in series.values), ROW)
        columns = {OBSERVED: series.values, **series.columns}
        numbers = {name: entry(table(map(_or_one, column)), ROW) for name, column in columns.items()}
        density, valid = substitute([series.log_density, series.valid], numbers)
        graphs += [where(is_seen, density, 0), where(is_seen, valid, 1)]
    return graphs


def add_likelihood(measuring: Measuring, data: Sequence[ObservedSeries], graphs: Sequence[Expr]) -> None:
    """Adds it as the last outcome. `graphs` are those of `graphs_of`, in the problem's terms."""
    # The sum stays finite, like every state. Impossible arguments show as a state below zero.
    summed, ruled_out, impossible = measuring.state(), measuring.state(), measuring.state(signed=False)
    terms = sorted(zip(data, graphs[::2], graphs[1::2], strict=True), key=lambda term: term[0].times)
    for times, group in itertools.groupby(terms, key=lambda term: term[0].times):
        readings = Readings(times, {})
        found = measuring.running([graph for _, *both in group for graph in both], readings)
        density, is_impossible = total(found[::2]), any_of(~valid for valid in found[1::2])
        is_ruled_out = equal(density, -INF)
        changes = [
            (summed, where(is_impossible | is_ruled_out, summed, summed + density)),
            (ruled_out, where(is_ruled_out, 1, ruled_out)),
            (impossible, where(is_impossible, -1, impossible)),
        ]
        measuring.read_at(readings, changes)
    value = where(impossible < -0.5, NAN, where(ruled_out > 0.5, -INF, summed + _CONSTANT))
    measuring.add_final(FinalValue(value, may_be_missing=True, least_size=_COUNT))


def _or_one(number: float) -> float:
    return 1.0 if math.isnan(number) else number
