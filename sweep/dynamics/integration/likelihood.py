"""The log-likelihood of a study's data, as sums that a problem keeps while it runs.

At each observed time a jump adds the log densities of that time's observations to an extra state. So no
trajectory is stored, every method carries the sum, and the error estimate covers it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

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

# These two numbers are inputs of the kernel, and the data are tables, so that new data need no new kernel.
_CONSTANT, _COUNT = symbol("(constant of the likelihood)"), symbol("(number of observations)")


def likelihood_inputs(data: Sequence[ObservedSeries]) -> dict[str, float]:
    """The kernel's two inputs from the data: the constant terms, and the number of observations.

    The likelihood's error is judged relative to at least that number, since the sum itself may be near 0.
    """
    return {
        _CONSTANT.value: math.fsum(series.constant for series in data),
        _COUNT.value: float(max(sum(series.count for series in data), 1)),
    }


def observation_count(inputs: Mapping[str, Any]) -> float:
    """The number of observations, among the inputs that `likelihood_inputs` gave."""
    return float(inputs[_COUNT.value])


def density_graphs(data: Sequence[ObservedSeries]) -> list[Expr]:
    """Two graphs for each series: its log density, and whether that density's arguments are valid.

    Both read the series' observation in row `ROW`. A missing observation adds 0, and is valid.
    """
    graphs = []
    for series in data:
        is_seen = entry(table(not math.isnan(value) for value in series.values), ROW)
        columns = {OBSERVED: series.values, **series.columns}
        numbers = {name: entry(table(map(_or_one, column)), ROW) for name, column in columns.items()}
        density, valid = substitute([series.log_density, series.valid], numbers)
        graphs += [where(is_seen, density, 0), where(is_seen, valid, 1)]
    return graphs


def add_likelihood(measuring: Measuring, data: Sequence[ObservedSeries], graphs: Sequence[Expr]) -> None:
    """Adds the log-likelihood to a problem as its last outcome.

    `graphs` are those of `density_graphs`, lowered to the problem's own states and inputs.
    """
    # A state must stay finite, so two more states mark what the sum cannot hold: an observation with no
    # chance, and a distribution with impossible arguments. The second goes below 0, which flags the point.
    summed, ruled_out, impossible = measuring.state(), measuring.state(), measuring.state(signed=False)
    terms = sorted(zip(data, graphs[::2], graphs[1::2], strict=True), key=lambda term: term[0].times)
    for times, group in itertools.groupby(terms, key=lambda term: term[0].times):
        readings = Readings(times, {}, {})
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
    """The number, or for a missing one a stand-in whose density is then ignored."""
    return 1.0 if math.isnan(number) else number
