"""The values of outputs over a range of runs, and for each value any reason to distrust it."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.records.stage import Status
from sweep.result.values import EQUILIBRIUM_TYPE, SELECTED, on_stable_branch
from sweep.sensitivity.outputs import OutputColumn
from sweep.store.reading.points import Reader
from sweep_kernels import Floats

# Why a value may not feed an index. The code 0 means that it may.
FAULTS = ("", "not_computed", "inaccurate", "negative", "failed", "undefined", "undetermined")
_FAULT_OF_STATUS = np.array(
    [FAULTS.index(s.name.lower()) if s.name.lower() in FAULTS else 0 for s in Status], np.int8
)


@dataclass(frozen=True)
class ColumnValues:
    """One column, from the run `start` on."""

    start: int
    values: Floats
    faults: NDArray[np.int8]
    errors: NDArray[np.floating] | None  # of the integration, as estimated; NaN where it was not checked
    selected: NDArray[np.bool_] | None = None  # the runs that a selection keeps, unless it is all


class Runs:
    """The runs of one cell, numbered from 0. It is picklable.

    It reads a chunk at a time, since a variable may be far wider than the columns wanted.
    """

    def __init__(self, reader: Reader, arrays: Collection[str], factors: Sequence[str], size: int) -> None:
        self.size = size
        self.factors = factors  # as stored
        self._reader = reader
        self._arrays = arrays
        self._starts = np.array([start for start, _ in reader.chunks()])
        self._offset = 0

    def of_cell(self, cell: int) -> Runs:
        other = copy.copy(self)
        other._offset = cell * self.size
        return other

    def read(self, columns: Sequence[OutputColumn], start: int, stop: int) -> list[ColumnValues]:
        values = np.empty((len(columns), stop - start))
        for first, last in self._pieces(start, stop):
            for variable in {column.variable for column in columns}:
                piece = self._read(variable, first, last)
                for row, column in zip(values, columns, strict=True):
                    if column.variable == variable:
                        row[first - start : last - start] = self._picked(piece, column, first, last)
        status = self._read("status", start, stop)
        errors = self._errors(status, start, stop) if any(one.is_checked for one in columns) else None
        selected = self._read(SELECTED, start, stop) if SELECTED in self._arrays else None
        return [
            _judged(column, ColumnValues(start, row, _FAULT_OF_STATUS.take(status), errors, selected))
            for column, row in zip(columns, values, strict=True)
        ]

    def factor(self, stored_name: str) -> Floats:
        return self._read(stored_name, 0, self.size)

    def _read(self, variable: str, start: int, stop: int) -> NDArray[Any]:
        return self._reader.read(variable, self._offset + start, self._offset + stop)

    def _picked(self, piece: NDArray[Any], column: OutputColumn, start: int, stop: int) -> NDArray[Any]:
        values = piece[:, *(slice(None) if at is None else at for at in column.index)]
        if not column.stable_types:
            return values
        return on_stable_branch(
            values, np.isin(self._read(EQUILIBRIUM_TYPE, start, stop), column.stable_types)
        )

    def _pieces(self, start: int, stop: int) -> itertools.pairwise[tuple[int, int]]:
        starts = self._starts - self._offset
        return itertools.pairwise([start, *starts[(start < starts) & (starts < stop)].tolist(), stop])

    def _errors(self, status: NDArray[np.int8], start: int, stop: int) -> NDArray[np.floating]:
        errors = self._read("error", start, stop) if "error" in self._arrays else np.zeros(stop - start)
        return np.where(status == Status.UNCHECKED, np.nan, errors)


def _judged(column: OutputColumn, series: ColumnValues) -> ColumnValues:
    """A series with its own faults. `status` judges the integration, so it says nothing against R0."""
    values, faults = series.values, series.faults
    if not column.is_checked:
        faults[faults != FAULTS.index("not_computed")] = 0
    if column.code is None:
        faults[~np.isfinite(values) & (faults == 0)] = FAULTS.index("undefined")
    else:
        faults[np.isin(values, column.unknown_codes) & (faults == 0)] = FAULTS.index("undetermined")
        values[:] = values == column.code
    if series.selected is not None:
        faults[~series.selected] = 0
    return ColumnValues(
        series.start, values, faults, series.errors if column.is_checked else None, series.selected
    )
