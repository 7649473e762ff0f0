"""The values of outputs over a range of runs, and for each value any reason to distrust it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.design.streams import Floats
from sweep.records.stage import Status
from sweep.sensitivity.outputs import OutputColumn
from sweep.store.reading.points import Reader

# Why a value may not feed an index. The code 0 means that it may.
FAULTS = ("", "not_computed", "inaccurate", "negative", "failed", "undefined", "undetermined")
_FAULT_OF_STATUS = np.array(
    [FAULTS.index(s.name.lower()) if s.name.lower() in FAULTS else 0 for s in Status], np.int8
)


@dataclass(frozen=True)
class Series:
    """One column, from the run `start` on."""

    start: int
    values: Floats
    faults: NDArray[np.int8]
    errors: NDArray[np.floating] | None  # of the integration, as estimated; NaN where it was not checked


class Runs:
    """Picklable. It reads a chunk at a time, since a variable may be far wider than the columns wanted."""

    def __init__(self, reader: Reader, has_errors: bool) -> None:
        self.size = reader.size
        self._reader = reader
        self._has_errors = has_errors
        self._starts = np.array([start for start, _ in reader.chunks()])

    def read(self, columns: Sequence[OutputColumn], start: int, stop: int) -> list[Series]:
        values = np.empty((len(columns), stop - start))
        for first, last in self._pieces(start, stop):
            for variable in {column.variable for column in columns}:
                piece = self._reader.read(variable, first, last)
                for row, column in zip(values, columns, strict=True):
                    if column.variable == variable:
                        row[first - start : last - start] = np.moveaxis(piece, 0, -1)[column.index]
        status = self._reader.read("status", start, stop)
        integrated = any(column.is_integrated for column in columns)
        errors = self._errors(status, start, stop) if integrated else None
        return [
            _judged(column, Series(start, row, _FAULT_OF_STATUS.take(status), errors))
            for column, row in zip(columns, values, strict=True)
        ]

    def factor(self, stored_name: str) -> Floats:
        return self._reader.read(stored_name, 0, self.size)

    def _pieces(self, start: int, stop: int) -> itertools.pairwise[tuple[int, int]]:
        inner = self._starts[(start < self._starts) & (self._starts < stop)]
        return itertools.pairwise([start, *inner.tolist(), stop])

    def _errors(self, status: NDArray[np.int8], start: int, stop: int) -> NDArray[np.floating]:
        errors = self._reader.read("error", start, stop) if self._has_errors else np.zeros(stop - start)
        return np.where(status == Status.UNCHECKED, np.nan, errors)


def _judged(column: OutputColumn, series: Series) -> Series:
    """`status` judges the integration, so it says nothing against R0 or a class."""
    values, faults = series.values, series.faults
    if not column.is_integrated:
        faults[faults != FAULTS.index("not_computed")] = 0
    if column.code is None:
        faults[~np.isfinite(values) & (faults == 0)] = FAULTS.index("undefined")
    else:
        faults[np.isin(values, column.unknown_codes) & (faults == 0)] = FAULTS.index("undetermined")
        values[:] = values == column.code
    return Series(series.start, values, faults, series.errors if column.is_integrated else None)
