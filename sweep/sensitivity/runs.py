"""The entries of `of` as columns of a result: their values over a range of runs, and any reason for doubt."""

from __future__ import annotations

import copy
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.records.registry import quantities
from sweep.records.stage import Status
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.values import (
    BRANCH,
    EQUILIBRIUM_TYPE,
    SELECTED,
    is_checked,
    numeric,
    on_stable_branch,
    output_dims,
    stable_types,
)
from sweep.store.reading.points import Reader
from sweep_kernels import Floats

# Why a value may not feed an index. The code 0 means that it may.
FAULTS = ("", "not_computed", "inaccurate", "negative", "failed", "undefined", "undetermined")
_FAULT_OF_STATUS = np.array(
    [FAULTS.index(s.name.lower()) if s.name.lower() in FAULTS else 0 for s in Status], np.int8
)
_MOST_VALUES = 2**22  # of replicates, read at once


@dataclass(frozen=True)
class OutputColumn:
    """One number for each run."""

    variable: str
    index: tuple[int | None, ...]  # along the variable's own dimensions; None for every branch
    is_checked: bool  # whether `status` and `error` speak of it
    code: int | None = None  # of the class whose indicator this is
    unknown_codes: tuple[int, ...] = ()
    stable_types: tuple[int, ...] = ()  # which pick the branch, if none is given


@dataclass(frozen=True)
class Output:
    label: str
    columns: tuple[OutputColumn, ...]
    times: tuple[float, ...] | None = None  # of the columns, for an output over time


def output_of(contents: Contents, label: object, place: Place) -> Output:
    """The columns of the output that `label` names: one, or one for each time."""
    name = numeric(contents.output(label, place), place)
    if name.code in name.unknown_codes:
        raise InputError(f"'{name}' is not a class, but the lack of one.", "Name another class.", place)
    for dim in (dim for dim in output_dims(name) if dim != "time"):
        raise InputError(f"'{name}' has a value for each {dim}.", "Select one.", place)
    if "time" not in name.free_dims:
        return Output(str(name), (_column(contents, name, 0),))
    times = tuple(map(float, contents.coords["time"]))
    return Output(str(name), tuple(_column(contents, name, at) for at in range(len(times))), times)


def is_over_time(label: str) -> bool:
    """Whether an output's indices follow the dimension `time`, where the others are repeated along it."""
    variable, rest = split_output(label)
    declared = quantities().get(variable)
    return declared is None or ("time" in declared.dims and not re.match(r"\d", rest))


def _column(contents: Contents, name: OutputName, time: int) -> OutputColumn:
    positions = {"time": time, **name.positions}
    return OutputColumn(
        name.variable,
        tuple(positions.get(dim) for dim in name.quantity.dims),
        is_checked(name),
        name.code,
        name.unknown_codes,
        stable_types(contents, name) if BRANCH in name.free_dims else (),
    )


@dataclass(frozen=True)
class ColumnValues:
    """One column, from the run `start` on."""

    start: int
    values: Floats
    faults: NDArray[np.int8]
    errors: NDArray[np.floating] | None  # of the integration, as estimated; NaN where it was not checked
    selected: NDArray[np.bool_] | None = None  # the runs that a selection keeps, unless it is all
    variances: Floats | None = None  # between each point's replicates, where `values` are their means


class Runs:
    """The runs of one cell, numbered from 0. The mean of a point's `replicates` is one run. It is picklable.

    It reads a chunk at a time, since a variable may be far wider than the columns wanted.
    """

    def __init__(
        self, reader: Reader, arrays: Collection[str], factors: Sequence[str], size: int, replicates: int = 0
    ) -> None:
        self.size, self.replicates = size, replicates
        self.factors = factors  # as stored
        self._reader = reader
        self._arrays = arrays
        self._starts = np.array([start for start, _ in reader.chunks()])
        self._offset = 0

    def of_cell(self, cell: int) -> Runs:
        other = copy.copy(self)
        other._offset = cell * self.size * max(self.replicates, 1)
        return other

    def read(self, columns: Sequence[OutputColumn], start: int, stop: int) -> list[ColumnValues]:
        if not self.replicates:
            return self._read_runs(columns, start, stop)
        parts = [
            [_averaged(one, self.replicates) for one in self._read_runs(columns, *span)]
            for span in self._replicate_spans(start, stop, len(columns))
        ]
        joined = (map(np.concatenate, zip(*own, strict=True)) for own in zip(*parts, strict=True))
        return [
            ColumnValues(start, means, faults, None, None, variances) for means, faults, variances in joined
        ]

    def _replicate_spans(self, start: int, stop: int, width: int) -> itertools.pairwise[tuple[int, int]]:
        """The replicates of these points, in ranges that are small enough to hold."""
        step = max(_MOST_VALUES // (width * self.replicates), 1)
        return itertools.pairwise(point * self.replicates for point in [*range(start, stop, step), stop])

    def _read_runs(self, columns: Sequence[OutputColumn], start: int, stop: int) -> list[ColumnValues]:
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
        if not self.replicates:
            return self._read(stored_name, 0, self.size)
        spans = self._replicate_spans(0, self.size, 1)
        return np.concatenate([self._read(stored_name, *span)[:: self.replicates].copy() for span in spans])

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


def _averaged(series: ColumnValues, replicates: int) -> tuple[Floats, NDArray[np.int8], Floats]:
    """The mean of each point's selected runs, their worst fault, and R times the variance of that mean."""
    values, faults = series.values.reshape(-1, replicates), series.faults.reshape(-1, replicates).max(axis=1)
    kept = np.ones(values.shape, bool) if series.selected is None else series.selected.reshape(values.shape)
    counts = kept.sum(axis=1)
    with np.errstate(all="ignore"):
        means = np.where(kept, values, 0).sum(axis=1) / counts
        squares = np.square(np.where(kept, values - means[:, None], 0)).sum(axis=1)
    faults[(counts == 0) & (faults == 0)] = FAULTS.index("undefined")
    return means, faults, squares / np.maximum(counts - 1, 1) * (replicates / np.maximum(counts, 1))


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
