"""Where each element of a series has its values: in a list, in a column of its own, or in a long table."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.labels import each_position, label_columns, spellings
from sweep.model.time_columns import TimeKeys
from sweep.model.time_series import Column, FileColumns, TimeSeries, listed_column
from sweep.text.shapes import Shape
from sweep.text.tables.reporting import listed, report_guess
from sweep_kernels import Indices
from sweep_kernels.symbolic import name_of


class Element(NamedTuple):
    flat: int  # its position in the series' shape
    rows: Indices
    column: Column


def elements_of(
    shape: Shape,
    series: TimeSeries,
    keys: TimeKeys,
    taken: Collection[str],
    *,
    counts: bool,
    gaps: bool = True,
) -> list[Element]:
    """Each element that the table has rows for. The columns that are `taken` hold something else.

    That the values are `counts` may settle how their numbers are written. With `gaps`, a list may lack some.
    """
    rows, file = np.arange(len(series.times)), series.file
    if file is None:
        return [
            Element(flat, rows, column)
            for flat, column in enumerate(listed_columns(shape, keys, "values", gaps=gaps))
        ]
    if not shape.dimensions:
        return [Element(0, rows, file.column(file.of_values(shape.name, taken), counts=counts))]
    wide = _wide_columns(shape, file)
    is_said_to_be_long = any(
        keys.document.get(*keys.keys, key) is not None for key in ("column", "label_columns")
    )
    if not is_said_to_be_long and all(len(found) == 1 for found in wide.values()):
        return [
            Element(flat, rows, file.column(found[0], counts=counts))
            for flat, found in enumerate(wide.values())
        ]
    if is_said_to_be_long or not any(wide.values()):
        return _long(shape, file, taken, counts)
    label, found = next((label, found) for label, found in wide.items() if len(found) != 1)
    cause = f"The file has {'more than one' if found else 'no'} column '{label}'."
    fix = f"Give each label one, which may be empty. It has {listed(file.headings)}."
    raise InputError(cause, fix, keys.document.place(*keys.keys, "file"))


def listed_columns(shape: Shape, keys: TimeKeys, key: str, *, gaps: bool = True) -> Iterator[Column]:
    """The column of each element in a list that has a row for each time."""
    place = functools.partial(keys.document.place, *keys.keys, key)
    if not shape.dimensions:
        yield listed_column(keys.document.items(*keys.keys, key), place, gaps=gaps)
        return
    given = np.asarray(keys.document.get(*keys.keys, key), object)
    if given.shape[1:] != shape.sizes:
        cause = f"'{shape.key}' needs {' x '.join(map(str, shape.sizes))} values for each time."
        raise InputError(cause, "Give a list of rows, or a file.", place())
    for cells in given.reshape(len(given), -1).T:
        yield listed_column(cells, place, gaps=gaps)


def _wide_columns(shape: Shape, file: FileColumns) -> dict[str, list[int]]:
    """The columns that each element heads: by its labels, its name, or a label as R respells it."""
    respelt = spellings(shape.dimensions[0]) if len(shape.dimensions) == 1 else {}
    labels = [name[len(shape.name) + 1 : -1] for name in shape.names()]
    known = respelt | {
        text: flat for flat, one in enumerate(labels) for text in (one, f"{shape.name}[{one}]")
    }
    whole: list[list[int]] = [[] for _ in labels]
    in_part: list[list[int]] = [[] for _ in labels]  # a row that was turned is headed by all its first cells
    for at in file.others:
        heading = file.cells.headings[at]
        if heading in known:
            whole[known[heading]].append(at)
        for flat in {
            known[part] for part in (*heading.split(", "), heading.replace(", ", ",")) if part in known
        }:
            in_part[flat].append(at)
    return {label: whole[flat] or in_part[flat] for flat, label in enumerate(labels)}


def _long(shape: Shape, file: FileColumns, taken: Collection[str], counts: bool) -> list[Element]:
    """A row for each time and element, with a column of labels for each index."""
    cells, document, keys = file.cells, file.keys.document, file.keys.keys
    not_labels = {heading.casefold() for heading in (*taken, document.text(*keys, "column") or shape.name)}
    free = [at for at in file.others if cells.headings[at].casefold() not in not_labels]
    indices = [name_of(index) for index in shape.indices]
    found = label_columns(
        document,
        keys,
        cells,
        free,
        shape.dimensions,
        indices,
        lambda at: at != free[-1] or len(free) < len(file.others),
    )
    if not found:
        cause = f"The file has no column '{shape.dimensions[0].labels[0]}', nor one that holds such labels."
        fix = f"Head a column with each label, or add label_columns. It has {listed(file.headings)}."
        raise InputError(cause, fix, document.place(*keys, "file"))
    positions = [
        each_position(
            cells.columns[at].tolist(), dimension, functools.partial(cells.place, at), cells.headings[at]
        )
        for at, dimension in zip(found, shape.dimensions, strict=True)
    ]
    column = file.column(
        file.of_values(shape.name, [*taken, *(cells.headings[at] for at in found)]), counts=counts
    )
    flat = np.ravel_multi_index(positions, shape.sizes)
    groups = np.split(
        np.argsort(flat, kind="stable"), np.cumsum(np.bincount(flat, minlength=shape.size))[:-1]
    )
    if absent := [name for name, rows in zip(shape.names(), groups, strict=True) if not len(rows)]:
        guess = f"the file has no row for {listed(absent)}, which is taken as not observed."
        report_guess(Place(cells.source.file), guess, "If that is right, give each a row with no value.")
    return [Element(at, rows, column) for at, rows in enumerate(groups) if len(rows)]
