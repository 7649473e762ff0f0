"""Reads a study's `[data]`: the observations of each series, and their distribution about the model."""

from __future__ import annotations

import hashlib
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep.data.observations import FAMILIES, TRIALS, ObservedSeries, observed_series
from sweep.data.parameters import ARGUMENTS, with_parameters
from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.model import time_series
from sweep.model.labels import spellings
from sweep.model.parsing import operations_in, parse_indexed, scope_of
from sweep.model.system import System
from sweep.text.document import Document
from sweep.text.limits import check_limit
from sweep.text.selections import shape_from_keys, split_key
from sweep.text.shapes import Shape
from sweep_kernels import Floats
from sweep_kernels.symbolic import Expr, apply, const, free_indices, substitute, symbol, walk

MOST_SERIES, MOST_OBSERVATIONS = 1000, 1_000_000
_KEYS = (*time_series.KEYS, "distribution", *ARGUMENTS)
_LARGEST_COUNT = 2.0**53


def read_data(study: Document, system: System, base: Path, t_end: float | None) -> tuple[ObservedSeries, ...]:
    """Every series, in the order of their names. One with indices gives one for each element."""
    found: dict[str, ObservedSeries] = {}
    for key in sorted(study.table("data"), key=str):
        table = _SeriesTable(study, key, system, base, math.inf if t_end is None else t_end)
        for series in table.read(room=MOST_SERIES - len(found)):
            if series.name in found:
                raise InputError(f"The series '{series.name}' is given twice.", "Keep one.", table.place())
            found[series.name] = series
        rows = sum(len(series.times) for series in found.values())
        check_limit(rows, MOST_OBSERVATIONS, "observations", "Sum them over longer periods.", table.place())
    return tuple(found.values())


def describe_data(study: Document, data: Sequence[ObservedSeries]) -> dict[str, Any]:
    """Plain JSON that differs whenever the likelihood does, wherever and however the numbers were kept."""
    described = {}
    for key, table in study.table("data").items():
        name = split_key(key, Place())[0]
        own = [series for series in data if series.name.partition("[")[0] == name]
        numbers = np.array([[series.times, series.values, *series.columns.values()] for series in own]) + 0.0
        digest = hashlib.sha256(np.where(np.isnan(numbers), np.inf, numbers).astype("<f8").tobytes())
        listed = ["trials"] if own[0].columns else []
        described[str(key)] = {
            **{word: str(table[word]).strip() for word in ARGUMENTS if word in table and word not in listed},
            "distribution": own[0].distribution,
            "observations": sum(series.count for series in own),
            "sha256": digest.hexdigest()[:32],
        }
    return dict(sorted(described.items()))


@dataclass(frozen=True)
class _SeriesTable:
    study: Document
    key: str
    system: System
    base: Path
    t_end: float

    def place(self, *keys: str | int) -> Place:
        return self.study.place("data", self.key, *keys)

    def get(self, key: str) -> Any:
        return self.study.get("data", self.key, key)

    def read(self, room: int) -> Iterator[ObservedSeries]:
        if not isinstance(self.study.get("data", self.key), Mapping):
            fix = "Give each series a table of its own, such as [data.cases]."
            raise InputError(f"'{self.key}' stands in [data] itself.", fix, self.place())
        self.study.check_keys(_KEYS, "data", self.key)
        shape, distribution = self._shape(), self._distribution()
        check_limit(shape.size, room, "more series", "Sum over some of the indices.", self.place())
        rows, columns = self._observations(shape)
        times, trials = self._times(rows), self._trials(rows, shape.name)
        arguments = self._arguments(shape, distribution, trials is not None)
        if all(np.isnan(values).all() for values in columns):
            raise InputError(
                "This series has no observation.", "Give some values, or remove it.", self.place()
            )
        self._warn_of_a_long_first_period(times, columns, arguments["mean"])
        others = {} if trials is None else {TRIALS: tuple(trials.tolist())}
        for flat, (name, values) in enumerate(zip(shape.names(), columns, strict=True)):
            _check_values(name, values, distribution, trials, rows)
            at = dict(zip(shape.indices, shape.unravel(flat), strict=True))
            fixed = {key: _at_positions(graph, at) for key, graph in arguments.items()}
            yield observed_series(name, times.tolist(), values.tolist(), distribution, fixed, others)

    def _shape(self) -> Shape:
        name, subscripts = split_key(self.key, self.place())
        if subscripts is None:
            return Shape(name)
        try:
            return shape_from_keys(name, {subscripts: self.place()}, self.system.indexed.indices)
        except InputError as error:
            fix = "Write one index of the model for each dimension, or give the series a plain name."
            raise InputError(error.cause, fix, error.place) from None

    def _distribution(self) -> str:
        written = self.study.text("data", self.key, "distribution")
        name = re.sub(r"[\s_-]+", "_", written.strip().lower()).replace("log_normal", "lognormal")
        if name not in FAMILIES:
            cause = (
                f"There is no distribution {written[:60]!r}."
                if written
                else "This series has no distribution."
            )
            raise InputError(cause, suggest(name, FAMILIES), self.place("distribution"))
        needed = ("mean", FAMILIES[name].argument)
        for key in ARGUMENTS:
            if key in needed and self.get(key) is None:
                raise InputError(
                    f"A {name} series needs '{key}'.", "Give a number or an expression.", self.place()
                )
            if key not in needed and self.get(key) is not None:
                takers = " or ".join(other for other, family in FAMILIES.items() if family.argument == key)
                raise InputError(
                    f"A {name} series takes no '{key}'.", f"It is for {takers}.", self.place(key)
                )
        return name

    def _rows(self, name: str, **replaced: Any) -> time_series.TimeSeries:
        """The table's times and columns, with some of its keys replaced."""
        table = {**self.study.table("data", self.key), **replaced}
        study, model = self.study.holding({"data": {self.key: table}}), Document.of(self.system.document)
        return time_series.read_series(study, ("data", self.key), model, self.base, name, gaps=True)

    def _observations(self, shape: Shape) -> tuple[time_series.TimeSeries, list[Floats]]:
        """The rows, and the values of each element."""
        if not shape.dimensions:
            return (rows := self._rows(shape.name)), [rows.column(None)]
        if self.get("file") is None:
            given = np.asarray(self.get("values"), object)
            if given.shape[1:] != shape.sizes:
                cause = f"'{shape.key}' needs {' x '.join(map(str, shape.sizes))} values for each time."
                raise InputError(cause, "Give a list of rows, or a file.", self.place("values"))
            each = [self._rows(shape.name, values=list(one)) for one in given.reshape(len(given), -1).T]
            return each[0], [rows.column(None) for rows in each]
        if self.get("column") is not None:
            raise InputError(
                "A series with indices reads a column for each label.", "Remove it.", self.place("column")
            )
        rows = self._rows(shape.name)
        return rows, [rows.column(heading) for heading in self._headings(shape, rows.headings)]

    def _headings(self, shape: Shape, headings: Sequence[str]) -> Iterator[str]:
        """The heading of each element: its labels, its name, or a label as R respells it."""
        respelt = spellings(shape.dimensions[0]) if len(shape.dimensions) == 1 else {}
        for flat, name in enumerate(shape.names()):
            label = name[len(shape.name) + 1 : -1]
            found = [one for one in headings if one in (label, name) or respelt.get(one) == flat]
            if len(found) != 1:
                cause = f"The file has {'more than one' if found else 'no'} column '{label}'."
                fix = (
                    f"Give each label one, which may be empty. It has {', '.join(map(repr, headings[:12]))}."
                )
                raise InputError(cause, fix, self.place("file"))
            yield found[0]

    def _times(self, rows: time_series.TimeSeries) -> Floats:
        # A time in another unit may pass t_end by a rounding error.
        times = np.where(np.isclose(rows.times, self.t_end, rtol=1e-14, atol=0), self.t_end, rows.times)
        for row in np.flatnonzero((times < 0) | (times > self.t_end)):
            later = f"Raise t_end to {times[-1]:g}, or remove the later rows."
            fix = later if times[row] > 0 else "Runs start at time 0: remove the earlier rows."
            raise InputError(f"The time {times[row]:g} is outside the run.", fix, rows.place(int(row)))
        return times

    def _trials(self, rows: time_series.TimeSeries, name: str) -> Floats | None:
        """The trials at each time, if they are listed or are a column of the file."""
        given = self.get("trials")
        if isinstance(given, str) and self.get("file") is not None:
            if given.casefold() in map(str.casefold, rows.headings):
                return rows.column(given)
            if given.isidentifier() and not scope_of(self.system.indexed).declared(given):
                cause = f"'{given}' is neither a column of the file nor a name in the model."
                raise InputError(cause, suggest(given, rows.headings), self.place("trials"))
        if isinstance(given, str) or not np.iterable(given):
            return None
        if self.get("file") is not None or len(given := list(given)) != len(rows.times):
            fix = "List one for each of `times`, or name a column of the file."
            raise InputError("These trials do not match the observations.", fix, self.place("trials"))
        return self._rows(name, values=given).column(None)

    def _arguments(self, shape: Shape, distribution: str, lists_trials: bool) -> dict[str, Expr]:
        def parsed(key: str, system: System) -> Expr:
            graph = parse_indexed(self.get(key), system, self.place(key), shape.indices, integrals=True)
            if graph.op == "const" and not _is_possible(key, graph.value, distribution):
                fix = f"Give a positive {'whole ' * (key == 'trials')}number."
                raise InputError(
                    f"A {distribution} series cannot have {key} = {graph.value:g}.", fix, self.place(key)
                )
            return graph

        key, system = FAMILIES[distribution].argument, self.system
        if key is None:
            return {"mean": parsed("mean", system)}
        other = TRIALS if lists_trials else parsed(key, system)
        if key != "trials" or scope_of(system.indexed).declared(key):
            return {"mean": parsed("mean", system), key: other}
        (mean,) = substitute([parsed("mean", with_parameters(system, [key]))], {symbol(key): other})
        return {"mean": mean, key: other}

    def _warn_of_a_long_first_period(self, times: Floats, columns: Sequence[Floats], mean: Expr) -> None:
        is_long = len(times) > 2 and times[0] > 1.5 * np.diff(times).max()
        is_observed = any(not np.isnan(values[0]) for values in columns)
        if is_long and is_observed and "incidence" in operations_in(mean, self.system.indexed):
            before = 2 * times[0] - times[1]
            message = (
                f"{self.place()}: the first value is read as the incidence from time 0 to {times[0]:g}, far "
                f"longer than the others. If it is not, add a row with no value at {before:g}."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)


def _is_possible(key: str, value: float, distribution: str) -> bool:
    if not math.isfinite(value):
        return False
    if key == "mean":
        return value >= 0 or distribution == "normal"
    return value > 0 and (key != "trials" or value.is_integer())


def _check_values(
    name: str, values: Floats, distribution: str, trials: Floats | None, rows: time_series.TimeSeries
) -> None:
    """Refuses the first observation that its distribution cannot give."""
    mend = "Correct it, or leave the cell empty if it is not known."
    faults = []
    if FAMILIES[distribution].counts:
        fractional = "Correct it. For rates or averages, use the distribution normal or lognormal."
        faults += [
            (values < 0, "a count cannot be negative", mend),
            (values % 1 > 0, "a count must be whole", fractional),
            (values > _LARGEST_COUNT, "a count must be under 2^53", "Use the distribution lognormal."),
        ]
    if distribution == "lognormal":
        faults.append((values <= 0, "a lognormal observation is above 0", mend))
    if trials is not None:
        faults.append((~np.isnan(values) & ~(trials % 1 == 0), "its trials are not a whole number", mend))
        faults.append((values > trials, "its trials are fewer", mend))
    for is_wrong, why, fix in faults:
        for row in np.flatnonzero(is_wrong):
            raise InputError(f"'{name}' is {values[row]:.12g} here, but {why}.", fix, rows.place(int(row)))


def _at_positions(graph: Expr, positions: Mapping[Expr, int]) -> Expr:
    """The graph at these values of its free indices. A sum over the same index is left as it is."""
    for index, position in positions.items():
        free, fixed = free_indices([graph]), {index: const(position)}
        for node in walk([graph]):
            if node.args and index in free[node]:
                fixed[node] = apply(node.op, *(fixed.get(arg, arg) for arg in node.args))
        graph = fixed.get(graph, graph)
    return graph
