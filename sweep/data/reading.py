"""Reads a study's `[data]`: the observations of each series, and their distribution about the model."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep.data import intervals
from sweep.data.delays import delayed, evenly_divided, read_delay
from sweep.data.intervals import Measure, Observations, Timing
from sweep.data.observations import FAMILIES, ObservedSeries, column_symbol, observed_series
from sweep.data.parameters import ARGUMENTS, with_parameters
from sweep.errors import InputError, Place, suggest
from sweep.model import time_series
from sweep.model.parsing import at_positions, operations_in, parse_indexed, scope_of
from sweep.model.series_elements import Element, elements_of, listed_columns
from sweep.model.system import System
from sweep.model.time_columns import TimeKeys
from sweep.model.time_series import Column, TimeSeries
from sweep.model.writing import as_json
from sweep.text.document import Document
from sweep.text.limits import check_limit
from sweep.text.selections import shape_from_keys, split_key
from sweep.text.shapes import Shape
from sweep.text.tables.files import refuse_from_the_top
from sweep.text.tables.headings import columns_headed
from sweep.text.tables.reporting import report_reading
from sweep.text.tables.values import is_number
from sweep_kernels import Floats, Indices
from sweep_kernels.symbolic import Expr, substitute, symbol, walk

MOST_SERIES, MOST_OBSERVATIONS = 1000, 1_000_000
_KEYS = (*time_series.KEYS, "label_columns", *intervals.KEYS, "distribution", *ARGUMENTS, "delay", "scenario")
_READING_KEYS = tuple(
    key
    for key in (*time_series.KEYS, "label_columns", *intervals.KEYS)
    if key not in ("file", "times", "values", "to")
)
_LARGEST_COUNT = 2.0**53
_MEND = "Correct it, or leave the value's cell empty if it is not known."


def scenarios_of_data(study: Document) -> dict[str, Place]:
    """The scenarios that series name, each with a place where it is named."""
    keys = [key for key, table in study.table("data").items() if isinstance(table, Mapping)]
    named = {study.text("data", key, "scenario"): study.place("data", key, "scenario") for key in keys}
    return {name: place for name, place in named.items() if name}


def read_data(
    study: Document,
    system: System,
    base: Path,
    t_end: float | None,
    scenarios: Mapping[str, System] | None = None,
) -> tuple[ObservedSeries, ...]:
    """Every series, in the order of their names. One with indices gives one for each element.

    `scenarios` has the system of each of `scenarios_of_data`, and `system` serves the other series.
    """
    found: dict[str, ObservedSeries] = {}
    for key in sorted(study.table("data"), key=str):
        scenario = study.text("data", key, "scenario") if isinstance(study.get("data", key), Mapping) else ""
        table = _SeriesTable(
            study,
            key,
            (scenarios or {})[scenario] if scenario else system,
            base,
            math.inf if t_end is None else t_end,
        )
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
        own = [series for series in data if re.split(r"[\[#]", series.name)[0] == name]
        rows = [row for series in own for row in (series.times, series.values, *series.columns.values())]
        numbers = np.concatenate(rows) + 0.0
        digest = hashlib.sha256(np.where(np.isnan(numbers), np.inf, numbers).astype("<f8").tobytes())
        listed = [word for word in ARGUMENTS if column_symbol(word) in own[0].columns]
        described[str(key)] = {
            **{word: str(table[word]).strip() for word in ARGUMENTS if word in table and word not in listed},
            **{word: as_json(table[word]) for word in ("delay", "scenario") if table.get(word) is not None},
            "distribution": own[0].distribution,
            "observations": sum(series.count for series in own),
            "sha256": digest.hexdigest()[:32],
        }
    return dict(sorted(described.items()))


def describe_reading(study: Document, data: Sequence[ObservedSeries]) -> dict[str, Any]:
    """How each series was read, as plain JSON, so that a forecast reads its later observations alike."""
    whole_days = {re.split(r"[\[#]", series.name)[0] for series in data if series.whole_days}
    described = {}
    for key, table in study.table("data").items():
        keys = {word: table[word] for word in _READING_KEYS if table.get(word) is not None}
        columns = {word: table[word] for word in ARGUMENTS[1:] if isinstance(table.get(word), str)}
        described[str(key)] = {
            "keys": as_json(keys | columns),
            "from_file": "file" in table,
            "whole_days": split_key(key, Place())[0] in whole_days,
        }
    return described


def series_like(
    key: str,
    described: Mapping[str, Any],
    system: System,
    name: str,
    times: Floats,
    values: Floats,
    is_gap: Any,
) -> ObservedSeries:
    """One element of a series that `describe_data` has described, at other times.

    An argument that had a number for each row is NaN. `is_gap` marks the times that predict nothing.
    """
    table = _SeriesTable(Document.of({"data": {key: described}}), key, system, Path(), math.inf)
    shape, distribution = table._shape(), described["distribution"]
    listed = [word for word in FAMILIES[distribution].arguments if word not in described]
    columns = {column_symbol(word): (math.nan,) * len(times) for word in listed}
    arguments = table._arguments(shape, distribution, listed) | {word: column_symbol(word) for word in listed}
    if columns.keys() & set(walk([arguments["mean"]])):
        raise InputError("Its mean uses the number of trials, which only the data give.")
    if shares := read_delay(table.study, ("data", key, "delay"), system, shape):
        arguments["mean"] = delayed(arguments["mean"], shares)
    if name not in (names := list(shape.names())):
        raise InputError(f"The model has no stratum for {name}.")
    at = dict(zip(shape.indices, shape.unravel(names.index(name)), strict=True))
    fixed = {word: at_positions(graph, at) for word, graph in arguments.items()}
    series = observed_series(name, times.tolist(), values.tolist(), distribution, fixed, columns)
    return dataclasses.replace(series, rowless=tuple(np.flatnonzero(is_gap).tolist()))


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

    def read(self, room: int, *, top_only: bool = False) -> Iterator[ObservedSeries]:
        if not isinstance(self.study.get("data", self.key), Mapping):
            fix = "Give each series a table of its own, such as [data.cases]."
            raise InputError(f"'{self.key}' stands in [data] itself.", fix, self.place())
        self.study.check_keys(_KEYS, "data", self.key)
        shape, distribution = self._shape(), self._distribution()
        check_limit(shape.size, room, "more series", "Sum over some of the indices.", self.place())
        keys = TimeKeys(self.study, ("data", self.key), Document.of(self.system.document))
        if not top_only:
            refuse_from_the_top(
                self.study, keys.keys, self.base, lambda: list(self.read(room, top_only=True))
            )
        table = time_series.read_series(
            self.study, keys.keys, keys.model, self.base, shape.name, gaps=True, top_only=top_only
        )
        listed = {key: columns for key in ARGUMENTS[1:] if (columns := self._listed(key, shape, table, keys))}
        arguments = self._arguments(shape, distribution, listed)
        timing = Timing(keys, table, self._measure(arguments["mean"]), self.t_end)
        taken = [columns[0].heading for columns in listed.values()]
        elements = elements_of(shape, table, keys, taken, counts=FAMILIES[distribution].counts)
        found = [
            (one, seen) for one in elements if len((seen := timing.observations(one.rows, one.column)).times)
        ]
        if all(np.isnan(seen.values).all() for _, seen in found):
            is_windowed = self.get("from") is not None or self.get("to") is not None
            span = f"Its times run from {table.shown(table.times.min())} to {table.shown(table.times.max())}."
            fix = f"Check `from` and `to`. {span}" if is_windowed else "Give some values, or remove it."
            raise InputError("This series has no observation.", fix, self.place())
        if shares := read_delay(self.study, ("data", self.key, "delay"), self.system, shape):
            self._check_delayable(timing.measure, arguments["mean"])
            arguments["mean"] = delayed(arguments["mean"], shares)
            found = [(one, evenly_divided(seen, len(shares) - 1, self.place("delay"))) for one, seen in found]
        count = sum(len(seen.values) for _, seen in found)
        check_limit(
            count, room, "more series, with each replicate counted", "Average some of them.", self.place()
        )
        for element, seen in found:
            at = dict(zip(shape.indices, shape.unravel(element.flat), strict=True))
            fixed = {key: at_positions(graph, at) for key, graph in arguments.items()}
            for replicate, (rows, values) in enumerate(zip(seen.rows, seen.values, strict=True), 1):
                name = shape.name_at(shape.unravel(element.flat))
                others = {key: _at_rows(columns[element.flat], rows) for key, columns in listed.items()}
                self._check_values(name, distribution, values, rows, element.column)
                for key, numbers in others.items():
                    _check_listed(name, key, numbers, values, rows, listed[key][element.flat])
                per_row = {column_symbol(key): tuple(numbers.tolist()) for key, numbers in others.items()}
                name += f"#{replicate}" * (replicate > 1)
                series = observed_series(
                    name,
                    seen.times.tolist(),
                    values.tolist(),
                    distribution,
                    fixed,
                    per_row,
                    self.get("scenario") or "",
                )
                rowless = tuple(np.flatnonzero(rows < 0).tolist())
                yield dataclasses.replace(series, rowless=rowless, whole_days=timing.names_whole_days)
        self._report_reading(table, found, timing.measure, listed)

    def _check_delayable(self, measure: Measure, mean: Expr) -> None:
        if measure != "incidence":
            cause = "A delay moves counts between intervals, but this series' mean is not an incidence."
            fix = "Write the mean as incidence(...), or delay it with a compartment in the model."
            raise InputError(cause, fix, self.place("delay"))
        if column_symbol("trials") in walk([mean]):
            cause = "A delay reaches back to intervals whose trials are not known, and the mean uses them."
            raise InputError(cause, "Delay it with a compartment in the model.", self.place("delay"))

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
        needed = ("mean", *FAMILIES[name].arguments)
        for key in ARGUMENTS:
            if key in needed and self.get(key) is None:
                squares = " Or fit by least squares, with 'sweep fit --best'." * (
                    (name, key) == ("normal", "sd")
                )
                fix = f"Give a number or an expression.{squares}"
                raise InputError(f"A {name} series needs '{key}'.", fix, self.place())
            if key not in needed and self.get(key) is not None:
                takers = " or ".join(other for other, family in FAMILIES.items() if key in family.arguments)
                raise InputError(
                    f"A {name} series takes no '{key}'.", f"It is for {takers}.", self.place(key)
                )
        return name

    def _listed(self, key: str, shape: Shape, table: TimeSeries, keys: TimeKeys) -> list[Column]:
        """Each element's column of an argument such as `sd`, if that is a list or a column of the file."""
        given = self.get(key)
        if isinstance(given, str):
            scope = scope_of(self.system.indexed)
            is_known = (
                scope.declared(given) or given in (*scope.constants, *scope.indices, "t") or is_number(given)
            )
            # A column of trials has always won over a name in the model. Other columns give way to one.
            if not table.file or (is_known and key != "trials"):
                return []
            if columns_headed(table.file.headings, given):
                return [table.file.headed(given)] * shape.size
            if given.isidentifier() and not is_known:
                cause = f"'{given}' is neither a column of the file nor a name in the model."
                fix = f"{suggest(given, table.file.headings)} To fit it, give it a range under [vary]."
                raise InputError(cause, fix, self.place(key))
        if isinstance(given, str | Mapping) or not np.iterable(given):
            return []
        if table.file or len(list(given)) != len(table.times):
            fix = "List one for each of `times`, or name a column of the file."
            raise InputError(f"This list of {key} does not match the observations.", fix, self.place(key))
        if np.asarray(given, object).ndim > 1:
            return list(listed_columns(shape, keys, key))
        return list(listed_columns(Shape(key), keys, key)) * shape.size

    def _arguments(self, shape: Shape, distribution: str, listed: Collection[str]) -> dict[str, Expr]:
        """The graph of the mean, and then of the distribution's other argument."""

        def parsed(key: str, system: System) -> Expr:
            graph = parse_indexed(self.get(key), system, self.place(key), shape.indices, integrals=True)
            if graph.op == "const" and not _is_possible(key, graph.value, distribution):
                fix = f"Give a positive {'whole ' * (key == 'trials')}number."
                raise InputError(
                    f"A {distribution} series cannot have {key} = {graph.value:g}.", fix, self.place(key)
                )
            return graph

        system, keys = self.system, [key for key in ARGUMENTS[1:] if self.get(key) is not None]
        others = {key: column_symbol(key) if key in listed else parsed(key, system) for key in keys}
        if "trials" not in others or scope_of(system.indexed).declared("trials"):
            return {"mean": parsed("mean", system), **others}
        mean = parsed("mean", with_parameters(system, ["trials"]))
        return {"mean": substitute([mean], {symbol("trials"): others["trials"]})[0], **others}

    def _measure(self, mean: Expr) -> Measure:
        operations = operations_in(mean, self.system.indexed)
        return "incidence" if "incidence" in operations else "total" if "total" in operations else "level"

    def _check_values(
        self, name: str, distribution: str, values: Floats, rows: Indices, column: Column
    ) -> None:
        """Refuses the first observation that its distribution cannot give."""
        faults = []
        if FAMILIES[distribution].counts:
            fractional = "Correct it. For rates or averages, use the distribution normal or lognormal."
            faults += [
                (
                    values < 0,
                    "a count cannot be negative",
                    f"{_MEND} skip_negative = true passes over them all.",
                ),
                (values % 1 > 0, "a count must be whole", fractional),
                (values > _LARGEST_COUNT, "a count must be under 2^53", "Use the distribution lognormal."),
            ]
        if distribution == "lognormal":
            faults.append((values <= 0, "a lognormal observation is above 0", _MEND))
        verb = "changes by" if self.get("cumulative") else "is"
        for is_wrong, why, fix in faults:
            for at in np.flatnonzero(is_wrong):
                cause = f"'{name}' {verb} {values[at]:.12g} here, but {why}."
                raise InputError(cause, fix, column.place(int(rows[at])))

    def _report_reading(
        self,
        table: TimeSeries,
        found: Sequence[tuple[Element, Observations]],
        measure: Measure,
        listed: Mapping[str, Sequence[Column]],
    ) -> None:
        if not table.file:
            return
        starts = np.concatenate(
            [np.tile(np.append(0, seen.times[:-1]), len(seen.values)) for _, seen in found]
        )
        ends = np.concatenate([np.tile(seen.times, len(seen.values)) for _, seen in found])
        values = np.concatenate([seen.values.ravel() for _, seen in found])
        known = np.flatnonzero(~np.isnan(values))

        def observation(at: int) -> str:
            times = (starts[at], ends[at]) if measure == "incidence" else (ends[at],)
            dates = f"{'from' if len(times) > 1 else 'at'} {' to '.join(map(table.shown, times))}"
            in_model = f" (t = {' to '.join(f'{time:.10g}' for time in times)})" if table.calendar else ""
            return f"{values[at]:.10g} {dates}{in_model}"

        lines = table.file.described(list(dict.fromkeys(element.column.heading for element, _ in found)))
        lines[0] += ", as running totals" * bool(self.get("cumulative"))
        lines[0] += "".join(f"; {key} in {columns[0].heading!r}" for key, columns in listed.items())
        lines += [
            f"first: {observation(known[ends[known].argmin()])}",
            f"last: {observation(known[ends[known].argmax()])}",
        ]
        among = f" in {len(found)} series" * (len(found) > 1)
        lines.append(f"{len(known):,} observations{among}, total {values[known].sum():.10g}")
        report_reading(self.place(), table.file.cells.source.file, lines)


def _at_rows(column: Column, rows: Indices) -> Floats:
    """A column's numbers, with NaN where there is no row."""
    numbers = np.full(len(rows), np.nan)
    numbers[rows >= 0] = column.numbers(rows[rows >= 0])
    return numbers


def _is_possible(key: str, value: float, distribution: str) -> bool:
    if not math.isfinite(value):
        return False
    if key == "mean":
        return value >= 0 or distribution == "normal"
    return value > 0 and (key != "trials" or value.is_integer())


def _check_listed(
    name: str, key: str, numbers: Floats, values: Floats, rows: Indices, column: Column
) -> None:
    """Refuses the first observation whose own `trials`, `sd` or `size` is missing or impossible."""
    faults = [(~(numbers > 0), f"its {key} is not a positive number")]
    if key == "trials":
        faults = [
            (~(numbers % 1 == 0), "its trials are not a whole number"),
            (values > numbers, "its trials are fewer"),
        ]
    for is_wrong, why in faults:
        for at in np.flatnonzero(is_wrong & ~np.isnan(values)):
            raise InputError(
                f"'{name}' is {values[at]:.12g} here, but {why}.", _MEND, column.place(int(rows[at]))
            )
