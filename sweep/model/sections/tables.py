"""[tables]: rates known at some times or dates: numbers or expressions in the model, or a file beside it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.model import time_series
from sweep.model.declarations import Declaration
from sweep.model.indexed import IndexedSystem
from sweep.model.parsing import at_positions, index_over, read_expression, require_constant, scope_of
from sweep.model.rate_table import INTERPOLATIONS, RateTable
from sweep.model.series_elements import Element, elements_of
from sweep.model.time_columns import TimeKeys
from sweep.model.time_series import TimeSeries
from sweep.text.document import Document
from sweep.text.limits import MAX_FORMULAS, MAX_KNOTS, check_limit
from sweep.text.locating import Keys
from sweep.text.shapes import Shape
from sweep.text.tables.files import refuse_from_the_top
from sweep.text.tables.reporting import report_reading
from sweep_kernels import Floats
from sweep_kernels.symbolic import Expr, length_of, name_of

KEYS = ("interpolation", "label_columns", *time_series.KEYS)
_MOST_WRITTEN_OUT = 400  # values of an array of rates; above this, a model is integrated with loops


def read_table(
    declaration: Declaration, model: IndexedSystem, base: Path, *, top_only: bool = False
) -> tuple[RateTable, dict[str, Any]]:
    """The table, and how to write it in a model that needs no other file.

    `model` has the shapes, parameters and states, which the table's values may use.
    """
    shape, (first, *others) = declaration.shape, declaration.entries
    document, keys = first.document, first.keys
    if others:
        fix = f'Keep the one key "{shape.key}", and choose among its elements in a definition.'
        raise InputError(f"The table '{shape.name}' is given more than once.", fix, others[0].place)
    written = dict(document.table(*keys))
    interpolation = document.choice((*keys, "interpolation"), INTERPOLATIONS) or "linear"
    if not top_only:
        read_top = functools.partial(read_table, declaration, model, base, top_only=True)
        refuse_from_the_top(document, keys, base, read_top)
    series = time_series.read_series(
        document, keys, document, base, shape.name, formula=True, top_only=top_only
    )
    formulas, along = _formulas(document, keys, shape, model, len(series.times))
    if formulas:
        place_of = functools.partial(document.place, *keys, "values")
        rows = series.in_order(np.arange(len(series.times)), time_series.listed_column((), place_of))
        is_large = shape.indices and shape.size * len(rows) > _MOST_WRITTEN_OUT and rows[0] == 0
        if along is None:
            formulas = [formulas[row] for row in rows]
        elif not is_large:
            formulas, along = [at_positions(formulas[0], {along: row}) for row in rows.tolist()], None
        knots = tuple(series.times[rows].tolist())
        return RateTable(knots, tuple(formulas), interpolation, shape.indices, along), written
    elements = elements_of(shape, series, TimeKeys(document, keys, document), (), counts=False, gaps=False)
    times, numbers = _numbers(shape, series, elements, document, keys)
    by_time = map(tuple, numbers.tolist()) if shape.indices else numbers[:, 0].tolist()
    table = RateTable(tuple(times.tolist()), tuple(by_time), interpolation, shape.indices)
    if not series.file:
        return table, written
    lines = [
        *series.file.described(list(dict.fromkeys(one.column.heading for one in elements))),
        f"first: {numbers[0, 0]:.10g} at {series.shown(times[0])}",
        f"last: {numbers[-1, -1]:.10g} at {series.shown(times[-1])}",
        f"{numbers.size:,} values, from {numbers.min():.10g} to {numbers.max():.10g}",
    ]
    report_reading(first.place, series.file.cells.source.file, lines)
    spent = (*time_series.FILE_KEYS, "label_columns", "time_unit", "weeks")
    kept = {key: value for key, value in written.items() if key not in spent}
    return table, kept | {"times": table.times, "values": numbers.reshape(-1, *shape.sizes).tolist()}


def _numbers(
    shape: Shape, series: TimeSeries, elements: Sequence[Element], document: Document, keys: Keys
) -> tuple[Floats, Floats]:
    """The rising times, and the values with a row for each time and a column for each element."""
    place = document.place(*keys)
    ordered = {one.flat: (series.in_order(one.rows, one.column), one.column) for one in elements}
    times = series.times[ordered[elements[0].flat][0]]
    check_limit(len(times) * shape.size, MAX_KNOTS, "rows in this table", "Thin it out.", place)
    for flat in range(shape.size):
        if flat not in ordered or not np.array_equal(series.times[ordered[flat][0]], times):
            cause = f"{shape.name_at(shape.unravel(flat))} does not have the same times as the others."
            raise InputError(cause, "Give every element a value at each time.", place)
    return times, np.column_stack([column.numbers(rows) for rows, column in ordered.values()])


def _formulas(
    document: Document, keys: Keys, shape: Shape, model: IndexedSystem, count: int
) -> tuple[list[Expr], Expr | None]:
    """The expression at each time, or else one and its index that runs over the times. None for numbers."""
    given, place = document.get(*keys, "values"), document.place(*keys, "values")
    scope, along = scope_of(model), None
    if isinstance(given, str):
        formula, along = index_over(given, scope, shape.indices, "the times", place)
        if along is None and count > 1:
            fix = 'Name an array, as in values = "b" or "exp(b[k])", or list an expression for each time.'
            raise InputError(
                "These values have no index, and exactly one must run over the times.", fix, place
            )
        if along is not None and length_of(along) != count:
            cause = f"This table has {count} times, but {name_of(along)} has {length_of(along)} values."
            raise InputError(cause, "Make them equal.", place)
        formulas = [formula]
    elif isinstance(given, list | tuple) and not any(np.ndim(np.asarray(x, object)) for x in given[:1]):
        if not (shape.indices or any(isinstance(cell, str) for cell in given)):
            return [], None
        inside = scope.binding(shape.indices)
        formulas = [
            read_expression(cell, inside, document.place(*keys, "values", row))
            for row, cell in enumerate(given)
        ]
        if not shape.indices and all(formula.op == "const" for formula in formulas):
            return [], None
    else:
        return [], None
    check_limit(count, MAX_FORMULAS, "expressions in this table", "Use fewer knots.", place)
    advice = "Multiply the table by it in a definition."
    return [require_constant(formula, model, "A table's value", place, advice) for formula in formulas], along
