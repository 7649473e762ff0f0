"""Partial rank correlation coefficients.

A rank needs its whole column, so the calling process keeps four bytes for each run and factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.design.design import Design
from sweep.engine.pool import Pool
from sweep.sensitivity.estimates import FEWEST_TO_CONVERGE, BoundedIndex, IndexEstimates
from sweep.sensitivity.outputs import OutputColumn
from sweep.sensitivity.ranking import Ranks, Regression, ranks
from sweep.sensitivity.reduction import in_order
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import Runs
from sweep.sensitivity.screening import Screen, screened
from sweep.store.format.names import stored_name

_TASK_VALUES = 2**23


@dataclass(frozen=True)
class _Ranked:
    screen: Screen
    kept: NDArray[np.bool_] | None  # None: every run
    ranks: Ranks


def prcc_indices(
    runs: Runs, columns: Sequence[OutputColumn], design: Design, request: Request, pool: Pool
) -> IndexEstimates:
    everything = Regression(_factor_ranks(runs, design, pool))
    regression, kept = everything, None
    step = max(_TASK_VALUES // runs.size, 1)
    batches = [columns[first : first + step] for first in range(0, len(columns), step)]
    screens, rows = [], []
    for batch in in_order(pool.map(_rank_outputs, range(len(batches)), (runs, batches))):
        for output in batch:
            screens.append(output.screen)
            if output.screen.flagged and not request.drop_flagged:
                rows.append(np.full((4, len(design.names)), np.nan))
                continue
            if not np.array_equal(output.kept, kept):  # type: ignore[arg-type]
                kept = output.kept
                regression = everything if kept is None else everything.among(kept)
            rows.append(regression.inference(output.ranks, request.confidence))
    value, low, high, p_value = np.stack(rows, axis=1)
    samples = runs.size - np.array([[screen.dropped] for screen in screens])
    converged = ((high - low) / 2 <= request.precision) & (samples >= len(design.names) + FEWEST_TO_CONVERGE)
    return IndexEstimates(
        design.names, screens, {"prcc": BoundedIndex(value, low, high, converged)}, {"prcc_p_value": p_value}
    )


def _factor_ranks(runs: Runs, design: Design, pool: Pool) -> Ranks:
    stored: list[str] = []
    for name in design.names:
        stored.append(stored_name(name, stored))
    table = np.empty((len(stored), runs.size), np.uint32)
    for name, column in pool.map(_rank_factor, stored, runs):
        table[stored.index(name)] = column
    return table


def _rank_factor(runs: Runs, name: str) -> Ranks:
    return ranks(runs.factor(name))


def _rank_outputs(shared: tuple[Runs, Sequence[Sequence[OutputColumn]]], batch: int) -> list[_Ranked]:
    runs, batches = shared
    ranked = []
    for series in runs.read(batches[batch], 0, runs.size):
        screen, kept = screened(series, 1)
        ranked.append(_Ranked(screen, None if isinstance(kept, slice) else kept, ranks(series.values[kept])))
    return ranked
