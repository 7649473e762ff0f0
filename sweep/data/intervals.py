"""When each value of a series was observed: the interval that a count covers, and the rows that are used.

The integration measures an incidence from one time of a series to the next. So a count whose interval does
not begin where the one before it ended gets an extra time, with no observation, at its beginning.
"""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sweep.data.observations import LONGER, time_before_long_first
from sweep.errors import InputError, Place
from sweep.model.dates import is_date, time_of
from sweep.model.time_columns import TimeKeys
from sweep.model.time_series import Column, TimeSeries
from sweep.model.time_units import DAYS_IN, period_in, says_end, says_start, unit_named
from sweep.text.numbers import number
from sweep.text.periods import months_later
from sweep.text.tables.cells import cell_text
from sweep.text.tables.reporting import report_guess
from sweep_kernels import Flags, Floats, Indices

KEYS = ("from", "to", "dated", "interval", "cumulative", "replicates", "skip_negative")
Measure = Literal["incidence", "total", "level"]  # what a series' mean is: over an interval, since 0, or now

_IRREGULAR = "irregular"
_CLOSE = 1e-9  # times that differ by this share of the series' span are one time, reached in two ways
_WITH_UNIT = re.compile(r"([\d.]*) ?([a-z]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Observations:
    """One element's observations. `rows` and `values` have a row for each replicate, and a column a time."""

    times: Floats  # rising, and within the run
    rows: Indices  # in the table; -1 where there is none
    values: Floats  # NaN where nothing was observed


@dataclass
class Timing:
    """The keys of a `[data]` table that place its rows in time."""

    keys: TimeKeys
    series: TimeSeries
    measure: Measure
    t_end: float
    _reported: set[str] = field(default_factory=set)  # so that an indexed series reports each guess once

    def get(self, key: str) -> Any:
        return self.keys.document.get(*self.keys.keys, key)

    def flag(self, key: str) -> bool:
        return self.keys.document.flag(*self.keys.keys, key)

    def place(self, key: str) -> Place:
        return self.keys.document.place(*self.keys.keys, key)

    def observations(self, rows: Indices, column: Column) -> Observations:
        """The observations in these rows of the table."""
        self._check_keys()
        slots = self._by_time(rows, column)
        labels = self.series.times[slots[0]]
        starts, ends = self._intervals(labels, self.series.ends[slots[0]], slots[0])
        since, until = self._window(labels, self.series.ends[slots[0]])
        is_read = (slots >= 0) & (until if self.flag("cumulative") else since & until)
        values = np.full(slots.shape, np.nan)
        values[is_read] = column.numbers(slots[is_read])
        if self.flag("cumulative"):
            starts, values, is_difference = self._differences(ends, values, since, slots[0], column)
            since &= is_difference
        if self.flag("skip_negative"):
            values[values < 0] = np.nan
        is_seen = ~np.isnan(values).all(axis=0) & since & until
        kept = since & until & self._inside_the_run(starts, ends, is_seen, slots[0])
        if self.measure == "incidence" and not self.flag("cumulative"):
            self._report_doubtful_intervals(starts, ends, is_seen & kept, slots[0])
            self._report_running_total(column, values[0, is_seen])
        return self._with_beginnings(starts[kept], ends[kept], slots[:, kept], values[:, kept])

    def _report(self, key: str, place: Place, guess: str, fix: str) -> None:
        if key not in self._reported:
            self._reported.add(key)
            report_guess(place, guess, fix)

    def _check_keys(self) -> None:
        if self.flag("cumulative") and self.measure != "incidence":
            cause = "The differences of running totals are an incidence, but this series' mean is not."
            fix = "Write the mean as incidence(...). To fit the totals themselves, remove `cumulative`."
            raise InputError(cause, fix, self.place("cumulative"))
        if self.flag("cumulative") and self.flag("replicates"):
            fix = "Give each replicate a series of its own, and choose its rows with `where`."
            raise InputError(
                "It is not known which running total follows which.", fix, self.place("replicates")
            )
        is_plain = np.isnan(self.series.ends).all()
        for key, is_given in (
            ("interval", self.get("interval") is not None),
            ("dated", is_plain and self._dated == "start"),
        ):
            if is_given and self.measure == "level":
                cause = (
                    f"`{key}` is for counts over an interval, but this series' mean is a value at one time."
                )
                raise InputError(cause, "Remove it, or write the mean as incidence(...).", self.place(key))

    @property
    def _dated(self) -> str:
        return self.keys.document.choice((*self.keys.keys, "dated"), ("start", "end"))

    def _by_time(self, rows: Indices, column: Column) -> Indices:
        """The rows, with a column for each distinct time and a row for each replicate."""
        advice = (
            "" if self.flag("cumulative") else "If they are repeated measurements, add replicates = true."
        )
        order = self.series.in_order(rows, column, repeats=self.flag("replicates"), advice=advice)
        _, firsts, inverse = np.unique(self.series.times[order], return_index=True, return_inverse=True)
        replicate = np.arange(len(order)) - firsts[inverse]
        slots = np.full((replicate.max() + 1, len(firsts)), -1)
        slots[replicate, inverse] = order
        return slots

    def _intervals(self, labels: Floats, period_ends: Floats, rows: Indices) -> tuple[Floats, Floats]:
        """The beginning and the end of what each row measures. A value at one time has no length."""
        is_period = ~np.isnan(period_ends)
        if self.measure == "level":
            if is_period.any() and not self._dated:
                guess = "each value is compared with the model at the beginning of its period."
                self._report("dated", self.keys.place, guess, 'Add dated = "start" or "end".')
            moments = np.where(is_period & (self._dated == "end"), period_ends, labels)
            return moments, moments
        if is_period.all():
            starts, ends = labels, period_ends
            if self._has_interval and not np.allclose(self._shifted(labels, 1), ends, rtol=_CLOSE):
                cause = "These times name periods, which are not as long as `interval`."
                raise InputError(cause, "Remove it.", self.place("interval"))
        elif is_period.any():
            place = self.series.place(int(rows[np.argmax(is_period != is_period[0])]))
            raise InputError("These times are a mix of periods and dates.", "Write them all alike.", place)
        elif self._begins_intervals:
            starts, ends = (
                labels,
                self._shifted(labels, 1) if self._has_interval else self._next_times(labels),
            )
        else:
            previous = np.concatenate([[min(labels[0], 0)], labels[:-1]])
            starts, ends = self._shifted(labels, -1) if self._has_interval else previous, labels
        if self.measure == "total":
            return ends, ends
        for at in () if self.flag("cumulative") else np.flatnonzero(starts[1:] < ends[:-1] - self._margin):
            cause = "The interval of this count overlaps the one before it, so they are not independent."
            fix = "Check `interval`. Of a rolling sum, keep only the rows that do not overlap."
            raise InputError(cause, fix, self.series.place(int(rows[at + 1])))
        return starts, ends

    @property
    def names_whole_days(self) -> bool:
        """Whether each count is of a period or begins at a date, so that it ends as its last day does."""
        is_dated = self.measure == "incidence" and self.series.calendar is not None
        return is_dated and (self._begins_intervals or not np.isnan(self.series.ends).all())

    @property
    def _begins_intervals(self) -> bool:
        heading = self.series.time_heading
        return self._dated == "start" if self._dated else says_start(heading) and not says_end(heading)

    @property
    def _has_interval(self) -> bool:
        return self.get("interval") is not None and cell_text(self.get("interval")) != _IRREGULAR

    @functools.cached_property
    def _margin(self) -> float:
        return _CLOSE * float(np.abs(self.series.times).max())

    def _shifted(self, times: Floats, sign: int) -> Floats:
        """The times one `interval` later or earlier. Between dates, months are those of the calendar."""
        length, count, unit = self._duration("interval")
        if length <= 0:
            raise InputError(
                "An interval must be positive.", "Write interval = 7, say.", self.place("interval")
            )
        if unit in ("month", "year") and count.is_integer() and self.series.calendar:
            return self._months_later(times, sign * int(count) * (12 if unit == "year" else 1))
        return times + sign * length

    def _months_later(self, times: Floats, months: int) -> Floats:
        calendar = self.series.calendar
        assert calendar
        try:
            return np.array([calendar.time(months_later(calendar.date(time), months)) for time in times])
        except (ValueError, OverflowError):
            raise InputError("This interval is far too long.", "Check it.", self.place("interval")) from None

    def _next_times(self, labels: Floats) -> Floats:
        """Where intervals that begin at these times end. The last is as long as most are."""
        if len(labels) < 2:
            cause = "This count begins at its time, and nothing says when it ends."
            raise InputError(cause, "Add interval = 7, or the length that you mean.", self.keys.place)
        step = _usual(np.diff(labels))
        last = labels[-1:] + step
        if calendar := self.series.calendar:
            months = round(step * calendar.unit.total_seconds() / 86400 / DAYS_IN["month"])
            if months and np.isin(self._months_later(labels[:-1], months), labels).any():
                is_monthly = len({calendar.date(time).day for time in labels}) == 1
                last = self._months_later(labels[-1:], months) if is_monthly else last
        return np.concatenate([labels[1:], last])

    def _duration(self, key: str) -> tuple[float, float, str | None]:
        """A number in the model's unit, or text such as "2 weeks": its model time, its count and its unit."""
        given, own = self.get(key), unit_named(self.keys.model.text("time_unit") or "none")
        match = _WITH_UNIT.fullmatch(given.strip()) if isinstance(given, str) else None
        if match and (unit := unit_named(match[2])):
            if not own:
                raise InputError(
                    "The model has no known time_unit.", "Write a plain number.", self.place(key)
                )
            count = number(match[1] or 1, self.place(key))
            return count * DAYS_IN[unit] / DAYS_IN[own], count, unit
        length = number(given, self.place(key))
        if self.series.scale != 1:
            guess = (
                f"{length:g} is read in {own}s, the model's unit, though the table's times are in another."
            )
            self._report(key, self.place(key), guess, f'Write it with its unit, as "{length:g} {own}s".')
        return length, length, None

    def _window(self, labels: Floats, period_ends: Floats) -> tuple[Flags, Flags]:
        """The rows from `from` on, and those up to `to`. A period must lie wholly within both."""
        since, until = np.ones(len(labels), bool), np.ones(len(labels), bool)
        if self.get("from") is not None:
            since = labels >= self._bound("from")[0] - self._margin
        if self.get("to") is not None:
            moment, after = self._bound("to")
            is_plain = np.isnan(period_ends)
            until = np.where(is_plain, labels <= moment + self._margin, period_ends <= after + self._margin)
            until |= is_plain & (labels < after - self._margin)
        return since, until

    def _bound(self, key: str) -> tuple[float, float]:
        """The time that `from` or `to` names, and the end of that day or period."""
        given, place, heading = self.get(key), self.place(key), self.series.time_heading
        if is_date(given):
            moment = time_of(given, self.keys.model, place)
            day = 1 / DAYS_IN[unit_named(self.keys.model.text("time_unit")) or "day"]
            return moment, moment + day * (":" not in cell_text(given))
        heading = heading if self.series.calendar else ""
        if self.keys.is_dated([cell_text(given)], heading, named=True):
            dated = self.keys.dated([cell_text(given)], heading, lambda _: place)
            return float(dated.times[0]), float(np.fmax(dated.times, dated.ends)[0])
        moment = self._duration(key)[0]
        return moment, moment

    def _differences(
        self, ends: Floats, totals: Floats, since: Flags, rows: Indices, column: Column
    ) -> tuple[Floats, Floats, Flags]:
        """Each running total's rise since the last known one: when it began, its size, and which have one."""
        known = np.flatnonzero(~np.isnan(totals[0]))
        starts, rises, is_difference = ends.copy(), np.full(totals.shape, np.nan), np.zeros(len(ends), bool)
        starts[known[1:]], rises[0, known[1:]] = ends[known[:-1]], np.diff(totals[0, known])
        is_difference[known[1:]] = True
        if len(known) and since[first := known[0]] and ends[first] > 0 and totals[0, first] != 0:
            guess = f"the first total, {totals[0, first]:.10g}, is not fitted: only later rises are."
            fix = "To fit it, add a row with 0 where counting began. If not, set `from` after it."
            self._report("cumulative", column.place(int(rows[first])), guess, fix)
        return starts, rises, is_difference

    def _inside_the_run(self, starts: Floats, ends: Floats, is_seen: Flags, rows: Indices) -> Flags:
        """The rows that the run covers. An observation outside it is refused, with a window that would do."""
        is_early, is_late = starts < -self._margin, ends > self.t_end + self._margin
        inside, series = ~is_early & ~is_late, self.series
        if self.get("from") is not None and (cut := is_seen & is_early & (ends >= -self._margin)).any():
            guess = "this count is left out, since its interval begins before the run does."
            self._report("from", series.place(int(rows[np.argmax(cut)])), guess, "Set `from` after it.")
            is_early &= ~cut
        if not (outside := is_seen & (is_early | is_late)).any():
            return inside
        early, late, at = (is_seen & is_early).any(), (is_seen & is_late).any(), int(np.argmax(outside))
        fixes = [f"Raise t_end to {ends[is_seen].max():g}, or leave out the later rows."] if late else []
        fixes += [f"Runs start at {series.shown(0) if series.calendar else 'time 0'}."] if early else []
        if len(usable := rows[inside & ((ends > 0) | (self.measure != "incidence"))]):
            first, last, end = series.times[usable[0]], series.times[usable[-1]], series.ends[usable[-1]]
            if series.calendar and not math.isnan(end):
                last = end - 86400 / series.calendar.unit.total_seconds()
            window = [f"from = {series.shown(first)}"] * bool(early) + [f"to = {series.shown(last)}"] * bool(
                late
            )
            fixes.append(f"To use only the rows inside the run, add {' and '.join(window)}.")
        what = f"The time {ends[at]:g} is"
        if starts[at] < ends[at] and (ends[at] != series.times[rows[at]] or starts[at] < 0 <= ends[at]):
            what = f"The interval from {series.shown(starts[at])} to {series.shown(ends[at])} reaches"
        raise InputError(f"{what} outside the run.", " ".join(fixes), series.place(int(rows[at])))

    def _report_doubtful_intervals(self, starts: Floats, ends: Floats, is_seen: Flags, rows: Indices) -> None:
        """Reports what was guessed about counts whose intervals only their neighbours' times give."""
        series, heading = self.series, self.series.time_heading
        if not np.isnan(series.ends[rows]).all():
            return
        if series.calendar and not (self._dated or says_start(heading) or says_end(heading)):
            are_firsts = len(ends) > 2 and all(series.calendar.date(time).day == 1 for time in ends)
            if are_firsts or (
                "day" not in heading.lower() and period_in(heading) in ("week", "month", "quarter")
            ):
                guess = "each date is read as the end of its count's interval."
                self._report(
                    "dated", self.keys.place, guess, 'Add dated = "end", or "start" if it begins it.'
                )
        if self.get("interval") is not None or len(ends) < 2:
            return
        lengths, first = ends - starts, int(not self._begins_intervals)
        usual = _usual(np.diff(series.times[rows]))
        advice = f"If each count covers {usual:g}, add interval = {usual:g}."
        if first and is_seen[0] and (before := time_before_long_first(ends)) is not None:
            guess = f"the first value is read as the incidence from time 0 to {ends[0]:g}, "
            guess += "far longer than the others."
            fix = f"If it is not, add a row with no value at {before:g}. {advice}"
            self._report("first", self.keys.place, guess, fix)
        if first and is_seen[0] and ends[0] == 0:
            guess = "a count that ends at time 0 is compared with an incidence of 0."
            self._report(
                "first", series.place(int(rows[0])), guess, 'Set `from` after it, or add dated = "start".'
            )
        for at in first + np.flatnonzero((is_seen & (lengths > LONGER * usual))[first:])[:1]:
            guess = (
                f"this count is read as the whole incidence from {series.shown(starts[at])} to "
                f"{series.shown(ends[at])}, since there is no row between."
            )
            fix = f'{advice} If the count covers it all, add interval = "{_IRREGULAR}".'
            self._report("interval", series.place(int(rows[at])), guess, fix)

    def _report_running_total(self, column: Column, values: Floats) -> None:
        heading = column.heading.lower()
        never_falls = len(values) > 2 and (np.diff(values) >= 0).all() and values[-1] > values[0]
        is_said = re.search(r"(?<![a-z])cum|cumul|kumul|running|to.?date", heading)
        if self.get("cumulative") is None and (is_said or (never_falls and "total" in heading)):
            guess = f"{column.heading!r} is fitted as new counts, though its heading suggests running totals."
            self._report(
                "cumulative", self.keys.place, guess, "Add cumulative = true, or cumulative = false."
            )

    def _with_beginnings(self, starts: Floats, ends: Floats, rows: Indices, values: Floats) -> Observations:
        """The observations, with a time at each beginning that is not the end of the interval before."""
        previous = np.concatenate([[0], ends[:-1]])
        apart = np.flatnonzero((starts > previous + self._margin) & (self.measure == "incidence"))
        # A time in another unit may pass an end of the run by a rounding error.
        ends = np.where(
            np.isclose(ends, self.t_end, rtol=1e-14, atol=0), self.t_end, ends.clip(0, self.t_end)
        )
        return Observations(
            np.insert(ends, apart, starts[apart]),
            np.insert(rows, apart, -1, 1),
            np.insert(values, apart, np.nan, 1),
        )


def _usual(steps: Floats) -> float:
    """The lower median."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])
