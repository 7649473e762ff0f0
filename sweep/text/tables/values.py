"""The numbers in a table's cells, in either decimal convention. What is ambiguous is refused."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.text.names import INVISIBLE
from sweep.text.tables.cells import Cells
from sweep.text.tables.reporting import report_guess
from sweep.text.tokens import ISO_DATE, MINUS_SIGNS

MARKS = {".": "point", ",": "comma"}
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NULL", "null")
_PLAIN = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE) | {"’": "'"})
_NUMERALS = {
    mark: re.compile(
        rf"""(?P<whole> [-+]? (?:
            [1-9][0-9]{{0,2}} (?P<gap>[ '{other}]) [0-9]{{3}} (?:(?P=gap)[0-9]{{3}})*  # in thousands
            | [0-9]* ))
        (?: [{mark}] (?P<fraction>[0-9]*) )?
        (?: [eEdD] (?P<power>[-+]?[0-9]{{1,4}}) )?
        [ ]? (?P<percent>%)?""",
        re.VERBOSE,
    )
    for mark, other in (".,", ",.")
}


def reading(cell: object, mark: str) -> float | None:
    """The finite number in a cell, if `mark` is the decimal sign."""
    if isinstance(cell, str):
        spaced = " ".join(cell[:400].translate(_PLAIN).split())
        # Superscripts and ½ would fall to plain digits, and so change their meaning.
        text = (
            spaced
            if any(unicodedata.category(c) == "No" for c in spaced)
            else unicodedata.normalize("NFKC", spaced)
        )
        value = _quotient(text.removeprefix("=").strip("'\""), mark) if len(cell) <= 400 else None
    else:
        value = _plain(cell)
    return value if value is not None and math.isfinite(value) else None


def is_number(cell: object) -> bool:
    return any(reading(cell, mark) is not None for mark in MARKS)


def is_text(cell: object) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_missing(cell) and not is_number(cell)


def _plain(cell: object) -> float | None:
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        with contextlib.suppress(OverflowError):
            return float(cell)
    return None


def _quotient(text: str, mark: str) -> float | None:
    above, slash, below = text.partition("/")
    numerator, denominator = _numeral(above.strip(), mark), _numeral(below.strip(), mark) if slash else 1
    return numerator / denominator if numerator is not None and denominator else None


def _numeral(text: str, mark: str) -> float | None:
    found = _NUMERALS[mark].fullmatch(text)
    if not found or not (found["whole"].lstrip("+-") or found["fraction"]):
        return None
    whole = found["whole"].replace(found["gap"] or "_", "")
    power = int(found["power"] or 0) - 2 * bool(found["percent"])
    return float(f"{whole}.{found['fraction'] or ''}e{power}")


def decimal_mark(cells: Cells, positions: Iterable[int]) -> str | None:
    """The decimal sign of the first cell in these columns that can be read in only one way."""
    ambiguous = None
    for column in (position for position in positions if cells.columns[position].dtype.kind in "TO"):
        for row, cell in enumerate(cells.columns[column]):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark in MARKS if reading(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                # Semicolons come with decimal commas, where 1.234 is a thousand and more.
                if marks and ("," in cell or cells.separator == ";"):
                    ambiguous = ambiguous or (cell, cells.place(column, row))
    if ambiguous:
        cell, place = ambiguous
        cause = f"{cell.strip()!r} may be {reading(cell, '.'):g} or {reading(cell, ','):g}."
        raise InputError(cause, 'Add decimal = "." or decimal = "," beside `file`.', place)
    return None


def mark_of_counts(column: NDArray[Any]) -> str | None:
    """The one decimal sign, if any, with which a column's numbers are all whole: 1,404 is then no 1.404."""
    cells = [cell for cell in set(column.tolist()) if is_number(cell)]
    whole = [
        mark
        for mark in MARKS
        if all((value := reading(cell, mark)) is not None and value % 1 == 0 for cell in cells)
    ]
    return whole[0] if len(whole) == 1 else None


def numbers(
    cells: Cells, column: int, mark: str, *, gaps: bool = False, rows: NDArray[np.intp] | None = None
) -> NDArray[np.float64]:
    """The finite numbers in a column's `rows`. With `gaps`, a cell that is empty or missing is NaN."""
    rows = np.arange(len(cells.columns[column])) if rows is None else rows
    given = cells.columns[column][rows]
    values = _at_once(
        np.where(given == "", "nan", given) if gaps and given.dtype.kind == "T" else given, mark
    )
    if values is None:
        values = np.full(len(given), np.nan)
    in_percent = np.zeros(len(given), bool)
    for at in np.flatnonzero(~np.isfinite(values)):
        cell = given[at]
        if (value := math.nan if gaps and is_missing(cell) else reading(cell, mark)) is None:
            raise _not_a_number(cells, column, int(rows[at]), mark)
        values[at], in_percent[at] = value, isinstance(cell, str) and "%" in cell
    if in_percent.any() and (is_plain := ~in_percent & (np.abs(values) > 0)).any():
        at, example = np.argmax(is_plain), given[np.argmax(in_percent)].strip()
        guess = f"{values[at]:g} is not read as a percentage, though {example!r} in the same column is."
        report_guess(cells.place(column, int(rows[at])), guess, "Write them all with a %, or all without.")
    return values


def _at_once(given: NDArray[Any], mark: str) -> NDArray[np.float64] | None:
    """The quick way, for columns of plain numbers."""
    if given.dtype.kind in "fiu":
        return given.astype(np.float64)
    if given.dtype.kind != "T" or any(
        (np.strings.find(given, sign) >= 0).any() for sign in {"_", *MARKS} - {mark}
    ):
        return None
    try:
        return (given if mark == "." else np.strings.replace(given, mark, ".")).astype(np.float64)
    except ValueError:
        return None


def is_missing(cell: Any) -> bool:
    return cell.strip() in _MISSING if isinstance(cell, str) else cell is None or bool(cell != cell)


def _not_a_number(cells: Cells, column: int, row: int, mark: str) -> InputError:
    cell, place = cells.columns[column][row], cells.place(column, row)
    shown = reprlib.repr(cell.strip() if isinstance(cell, str) else str(cell))
    if is_missing(cell):
        return InputError("This cell is empty or marked as missing.", "Fill it in, or remove the row.", place)
    if any(reading(cell, other) is not None for other in MARKS):
        cause = f"{shown} is not written with a decimal {MARKS[mark]}, as this table is."
        return InputError(cause, "Use one decimal sign throughout.", place)
    fix = "Below its heading a column holds finite numbers alone: put '#' before a row of units or notes."
    if isinstance(cell, datetime.date) or ISO_DATE.match(str(cell).strip()):
        fix = "Give a date as the time since the model's start_date, in its unit."
    return InputError(f"{shown} is not a number.", fix, place)


def carried_values(cells: Cells, column: int, mark: str | None) -> NDArray[Any]:
    """A column that is only carried along: numbers where nothing is lost by that, and otherwise text."""
    given = cells.columns[column]
    with contextlib.suppress(InputError):
        mark = mark or decimal_mark(cells, [column]) or "."
        values = _at_once(given, mark)
        if values is None:
            values = _with_gaps(given, mark)
        if values is not None and not _is_code(given, values):
            return values
    return np.array(["" if cell is None else str(cell).strip() for cell in given], object)


def _with_gaps(given: NDArray[Any], mark: str) -> NDArray[np.float64] | None:
    values = np.full(len(given), np.nan)
    for row, cell in enumerate(given):
        if not is_missing(cell):
            if (isinstance(cell, str) and "/" in cell) or (value := reading(cell, mark)) is None:
                return None  # 3/2024 is likelier a date than a fraction
            values[row] = value
    return values


def _is_code(given: NDArray[Any], values: NDArray[np.float64]) -> bool:
    """Whether these are labels made of digits: 007, or too long for a float."""
    if given.dtype.kind == "f":
        return False
    padded = any(isinstance(cell, str) and re.match(r"\s*0[0-9]", cell) for cell in given)
    return padded or any(str(cell).strip().lstrip("-").isdigit() for cell in given[abs(values) >= 2**53])
