"""Partial rank correlation coefficients.

A rank needs its whole column, so the calling process keeps four bytes for each run and factor.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.design.design import Design
from sweep.engine.pool import Pool
from sweep.result.cells import is_constant
from sweep.sensitivity.estimates import FEWEST_TO_CONVERGE, BoundedIndex, IndexEstimates
from sweep.sensitivity.outputs import OutputColumn
from sweep.sensitivity.ranking import Ranks, Regression, ranks
from sweep.sensitivity.reduction import in_order
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import Runs
from sweep.sensitivity.screening import Screen, screened

_TASK_VALUES = 2**23


@dataclass(frozen=True)
class _Ranked:
    screen: Screen
    kept: NDArray[np.bool_] | None  # None: every run
    ranks: Ranks


def prcc_indices(
    runs: Runs, columns: Sequence[OutputColumn], design: Design, request: Request, pool: Pool
) -> IndexEstimates:
    everything = Regression(_factor_ranks(runs, pool))
    regression, kept = everything, None
    step = max(_TASK_VALUES // runs.size, 1)
    batches = [columns[first : first + step] for first in range(0, len(columns), step)]
    screens, rows, counts = [], [], []
    for batch in in_order(pool.map(_rank_outputs, range(len(batches)), (runs, batches))):
        for output in batch:
            screens.append(output.screen)
            counts.append([len(output.ranks)])
            if output.screen.flagged and not request.drop_flagged:
                rows.append(np.full((4, len(design.names)), np.nan))
                continue
            if not np.array_equal(output.kept, kept):  # type: ignore[arg-type]
                kept = output.kept
                regression = everything if kept is None else everything.among(kept)
            rows.append(regression.inference(output.ranks, request.confidence))
    value, low, high, p_value = np.stack(rows, axis=1)
    samples = np.array(counts)
    converged = ((high - low) / 2 <= request.precision) & (samples >= len(design.names) + FEWEST_TO_CONVERGE)
    constant = [name for name, varies in zip(design.names, everything.varies, strict=True) if not varies]
    note = f"Constant up to round-off, and so without a PRCC: {', '.join(constant)}."
    estimates = {"prcc": BoundedIndex(value, low, high, converged)}
    findings = IndexEstimates(design.names, screens, estimates, {"prcc_p_value": p_value})
    return dataclasses.replace(findings, notes=(note,), blank=~everything.varies) if constant else findings


def _factor_ranks(runs: Runs, pool: Pool) -> Ranks:
    table = np.empty((len(runs.factors), runs.size), np.uint32)
    for name, column in pool.map(_rank_factor, runs.factors, runs):
        table[runs.factors.index(name)] = column
    return table


def _rank_factor(runs: Runs, name: str) -> Ranks:
    """A factor's ranks. Ranking would blow round-off up into a full spread, so that counts as ties."""
    values = runs.factor(name)
    return ranks(np.zeros(len(values)) if is_constant(values) else values)


def _rank_outputs(shared: tuple[Runs, Sequence[Sequence[OutputColumn]]], batch: int) -> list[_Ranked]:
    runs, batches = shared
    ranked = []
    for series in runs.read(batches[batch], 0, runs.size):
        screen, kept = screened(series, 1)
        ranked.append(_Ranked(screen, None if isinstance(kept, slice) else kept, ranks(series.values[kept])))
    return ranked
