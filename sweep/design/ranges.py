"""Reads the entries of [vary]: which names vary, and a grid's axis or a range for each."""

from __future__ import annotations

import dataclasses
import math
import re
import reprlib
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sweep.design.grid import Axis
from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.text.document import Document
from sweep.text.limits import MAX_TABLE_ROWS, check_limit
from sweep.text.names import canonical, suggest_name
from sweep.text.numbers import number, whole_number
from sweep.text.selections import element_names
from sweep.text.shapes import Shape
from sweep_kernels import Floats

Shapes: TypeAlias = Mapping[str, Shape] | None  # of the model's arrays

EVERY_PARAMETER = "*"
IN_MODEL = "a parameter or a state of the model"
RANGE_KEYS = ("from", "to", "plus_minus", "scale", "points")
_MOST_LISTED = 12


@dataclass(frozen=True)
class VaryEntry:
    """What a study says about one varied name."""

    study: Document
    key: str  # as written, or "*"
    name: str
    nominal: float
    table: str = "vary"  # or "cross"
    worked_out: Mapping[str, float] = dataclasses.field(default_factory=dict)  # its expressions of indices

    @property
    def value(self) -> Any:
        return self.study.data[self.table][self.key]

    def place(self, *keys: str | int) -> Place:
        return self.study.place(self.table, self.key, *keys)

    def error(self, cause: str, fix: str, *keys: str | int) -> InputError:
        return InputError(cause, fix, self.place(*keys))

    def check_keys(self, allowed: Iterable[str]) -> None:
        self.study.check_keys([*allowed, *["except"] * (self.key == EVERY_PARAMETER)], self.table, self.key)

    def number(self, key: str) -> float:
        if key not in self.value:
            raise self.error(f"The range of '{self.name}' has no '{key}'.", f"Add {key} = ... to it.")
        return number(self.worked_out.get(key, self.value[key]), self.place(key))


def known_name(word: object, known: Collection[str], what: str, place: Place, shapes: Shapes = None) -> str:
    """The one name that a word spells."""
    name, *others = known_names(word, known, what, place, shapes)
    if others:
        raise InputError(
            f"'{word}' is several elements, where one is needed.", f'Write "{name}", say.', place
        )
    return name


def known_names(
    word: object, known: Collection[str], what: str, place: Place, shapes: Shapes = None
) -> list[str]:
    """The names that a word stands for: itself, or those elements of an array that are known."""
    text = canonical(str(word))
    names = (
        [text] if text in known else [one for one in element_names(text, shapes or {}, place) if one in known]
    )
    if not names:
        raise InputError(f"'{text[:100]}' is not {what}.", suggest_name(text, known), place)
    return names


def read_entries(
    study: Document, nominal: Mapping[str, float], parameters: Sequence[str], shapes: Shapes = None
) -> list[VaryEntry]:
    """The entries of [vary] in the model's order, whatever the order of the keys."""
    entries = named_entries(study, nominal, "vary", shapes)
    if EVERY_PARAMETER in study.table("vary"):
        others = _covered(study, nominal, [name for name in parameters if name not in entries], shapes)
        entries |= {name: VaryEntry(study, EVERY_PARAMETER, name, nominal[name]) for name in others}
    return [entries[name] for name in nominal if name in entries]


def named_entries(
    study: Document, nominal: Mapping[str, float], table: str, shapes: Shapes = None
) -> dict[str, VaryEntry]:
    """The entries of [vary] or [cross], other than "*". One for an element overrides one for its array."""
    keys = [key for key in study.table(table) if key != EVERY_PARAMETER or table != "vary"]
    meant = {key: _names_under(study, nominal, table, key, shapes) for key in keys}
    entries: dict[str, VaryEntry] = {}
    for key in sorted(keys, key=lambda key: -len(meant[key])):
        names = meant[key]
        for other in {entries[name].key for name in names if name in entries}:
            if not set(names) < set(meant[other]):
                name = next(name for name in names if name in meant[other])
                cause = f"'{name}' is varied twice, as '{other}' and as '{key}'."
                raise InputError(cause, "Keep one.", study.place(table, key))
        written = study.get(table, key)
        if len(names) > 1 and isinstance(written, Mapping) and "plus_minus" in written:
            names = _without_zeros(key, names, nominal) or names
        entries |= {name: VaryEntry(study, key, name, nominal[name], table) for name in names}
    return entries


def _names_under(
    study: Document, nominal: Mapping[str, float], table: str, key: str, shapes: Shapes
) -> list[str]:
    name, place = canonical(str(key)), study.place(table, key)
    if shapes and name in shapes:
        fix = (
            f'Write "{shapes[name].key}" to vary each element by itself. To vary them together, multiply '
            "the array by a new parameter in the model, and vary that."
        )
        raise InputError(f"'{name}' is an array.", fix, place)
    if name not in nominal and (stray := study.misplaced(table, key)):
        raise stray
    return known_names(key, nominal, IN_MODEL, place, shapes)


def _covered(
    study: Document, nominal: Mapping[str, float], parameters: list[str], shapes: Shapes
) -> list[str]:
    keys = ("vary", EVERY_PARAMETER)
    if "plus_minus" not in study.table(*keys):
        cause = '"*" varies every parameter around its own value.'
        raise InputError(cause, 'Write "*" = { plus_minus = "20%" }.', study.place(*keys))
    place, words = study.place(*keys, "except"), study.items(*keys, "except")
    left_out = {name for word in words for name in known_names(word, nominal, IN_MODEL, place, shapes)}
    for key in study.table("set"):
        left_out.update(element_names(canonical(str(key)), shapes or {}, study.place("set", key)))
    # A parameter that is solved for has no value of its own.
    names = [name for name in parameters if name not in left_out and not math.isnan(nominal[name])]
    return _without_zeros(EVERY_PARAMETER, names, nominal)


def _without_zeros(key: str, names: Sequence[str], nominal: Mapping[str, float]) -> list[str]:
    if zeros := [name for name in names if nominal[name] == 0]:
        listed = ", ".join(zeros[:_MOST_LISTED]) + f" and {len(zeros) - _MOST_LISTED:,} more" * (
            len(zeros) > _MOST_LISTED
        )
        fix = "Give each its own range" + ", or list it under 'except'" * (key == EVERY_PARAMETER)
        warnings.warn(
            f'"{key}" does not vary {listed}: a percentage of 0 is 0. {fix}.', SweepWarning, stacklevel=2
        )
    return [name for name in names if nominal[name] != 0]


def read_bounds(entry: VaryEntry, is_log: bool = False) -> tuple[float, float]:
    name = entry.name
    low, high = _around(entry) if "plus_minus" in entry.value else (entry.number("from"), entry.number("to"))
    if low > high:
        cause = f"The bounds of '{name}' are reversed: from {low:g} to {high:g}."
        raise entry.error(cause, f"Write from = {high:g}, to = {low:g}.")
    if low == high:
        cause = f"The range of '{name}' is empty: both ends are {low:g}."
        raise entry.error(cause, "Widen it, or fix the value under [set].")
    if not math.isfinite(high - low):
        raise entry.error(f"The range of '{name}' is too wide for arithmetic.", "Keep its width below 1e308.")
    if is_log and low <= 0:
        cause = f"'{name}' is on a log scale, which cannot start from {low:g}."
        raise entry.error(cause, "Start from a small positive number, or use a linear scale.")
    return low, high


def _around(entry: VaryEntry) -> tuple[float, float]:
    if "from" in entry.value or "to" in entry.value:
        raise entry.error(f"'{entry.name}' has both plus_minus and bounds.", "Keep one of the two.")
    written = entry.value["plus_minus"]
    percent = re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*%\s*", written) if isinstance(written, str) else None
    if not percent:
        cause = f"plus_minus takes a percentage, not {reprlib.repr(written)}."
        raise entry.error(cause, 'Write it with its sign and in quotes, as in "20%".', "plus_minus")
    if entry.nominal == 0 or not math.isfinite(entry.nominal):
        cause = f"'{entry.name}' is {entry.nominal:g}, so a percentage of it gives no range."
        raise entry.error(cause, "Give it from = ... and to = ... instead.")
    margin = abs(entry.nominal) * float(percent[1]) / 100
    return entry.nominal - margin, entry.nominal + margin


def read_range(entry: VaryEntry) -> tuple[float, float, bool]:
    """Its two ends, and whether it is on a log scale."""
    is_log = read_scale(entry)
    return *read_bounds(entry, is_log), is_log


def read_scale(entry: VaryEntry) -> bool:
    """Whether its range is on a log scale."""
    scale = entry.study.text(entry.table, entry.key, "scale") or "linear"
    if scale not in ("linear", "log"):
        raise entry.error(f"Unknown scale {scale!r}.", suggest(scale, ("linear", "log")), "scale")
    return scale == "log"


def read_axis(entry: VaryEntry) -> Axis:
    if not isinstance(entry.value, Mapping):
        return Axis.listing(_listed(entry))
    if "distribution" in entry.value:
        cause = f"A grid cannot draw '{entry.name}' from a distribution."
        fix = 'Add [design] with kind = "lhs" and n = 1000, say, or give a range.'
        raise entry.error(
            cause, fix if entry.table == "vary" else "Move it under [vary], or list its values."
        )
    entry.check_keys(RANGE_KEYS)
    low, high, is_log = read_range(entry)
    if "points" not in entry.value:
        fix = 'Add points = 50, say, or sample the range: [design] with kind = "lhs" and n = 1000.'
        cause = f"A grid needs the number of points for '{entry.name}'."
        raise entry.error(cause, fix if entry.table == "vary" else "Add points = 5, say.")
    points = whole_number(entry.value["points"], entry.place("points"))
    if points < 2:
        cause = (
            f"The range of '{entry.name}' includes both ends, so it needs at least 2 points, not {points}."
        )
        raise entry.error(cause, f"For one value, write {entry.name} = [{low:g}].", "points")
    _check_length(entry, points)
    axis = Axis.spanning(low, high, points, is_log)
    if (np.diff(axis.values) <= 0).any():
        cause = f"The range of '{entry.name}' is too narrow for {points} different numbers."
        raise entry.error(cause, "Widen it, or ask for fewer points.")
    return axis


def _check_length(entry: VaryEntry, points: int) -> None:
    fix = 'Use fewer, or a sampled design such as kind = "sobol".'
    check_limit(points, MAX_TABLE_ROWS, f"values along the axis '{entry.name}'", fix, entry.place())


def _listed(entry: VaryEntry) -> Floats:
    given = entry.value
    if not (isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1):
        cause = f"'{entry.name}' needs a flat list of values or a range, not {reprlib.repr(given)}."
        fix = "Write [0.1, 0.2] or { from = 0.1, to = 0.2, points = 11 }. One fixed value goes under [set]."
        raise entry.error(cause, fix)
    if not len(given):
        raise entry.error(f"The list for '{entry.name}' is empty.", "Give at least one value.")
    _check_length(entry, len(given))
    values = _numbers(entry, given)
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < len(values):
        cause = f"The list for '{entry.name}' holds {distinct[counts.argmax()]:g} more than once."
        raise entry.error(cause, "Give each value once, with '.' as the decimal point.")
    return values


def _numbers(entry: VaryEntry, given: Any) -> Floats:
    if not isinstance(given, list | tuple):
        given = np.asarray(given)
        if given.dtype.kind in "fiu" and np.isfinite(given).all():
            return given.astype(np.float64)
    place = entry.place()
    return np.array(
        [
            number(value, dataclasses.replace(place, key=f"{place.key}[{index + 1}]"))
            for index, value in enumerate(given)
        ]
    )
