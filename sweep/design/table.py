"""The design whose points are the rows of a table.

Of a CSV file that Stan wrote, the warm-up and a variational fit's mean are left out, as they are not draws.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sweep.design.grid import digest
from sweep.design.ranges import IN_MODEL, Shapes, known_name
from sweep.errors import InputError, Place
from sweep.text.decoding import decode
from sweep.text.document import Document
from sweep.text.tables.cells import Cells, check_size
from sweep.text.tables.files import TableFile, settled_mark
from sweep.text.tables.headings import Vocabulary, tidy
from sweep.text.tables.reporting import listed, report_reading
from sweep.text.tables.row_filter import RowFilter
from sweep.text.tables.rows import refuse_summary
from sweep.text.tables.values import carried_values, numbers, reading
from sweep_kernels import Floats

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # the last two are what pandas and R make of the first

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_END_OF_WARM_UP = re.compile(r"#\s*Adaptation terminated")


@dataclass(frozen=True, eq=False)
class TableDesign:
    """A table's rows as points. It holds them all, so it goes to a worker once and never with a task."""

    columns: Mapping[str, Floats]
    carried: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    extreme_cells: Mapping[str, tuple[Place, Place]] = field(default_factory=dict)  # least, then greatest
    notes: tuple[str, ...] = ()

    kind: ClassVar[str] = "table"
    axes: ClassVar[None] = None
    alignment: ClassVar[int] = 1
    log_scaled: ClassVar[frozenset[str]] = frozenset()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[self.names[0]].shape

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        return {name: values[start:stop].copy() for name, values in self.columns.items()}

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        return {name: values[indices] for name, values in self.columns.items()}

    def extent(self, name: str) -> tuple[float, float]:
        return float(self.columns[name].min()), float(self.columns[name].max())

    def describe(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "names": list(self.names),
            "rows": self.shape[0],
            "columns": {name: digest(values) for name, values in self.columns.items()},
            "carried": {name: _carried_digest(values) for name, values in self.carried.items()},
        }


def _carried_digest(values: NDArray[Any]) -> str:
    if values.dtype.kind == "f":
        return digest(values)
    return hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()[:32]


def read_table(
    study: Document, names: Sequence[str], base: Path | None, shapes: Shapes = None
) -> TableDesign:
    """The design of a study's `file`, or of a list of files one after another."""
    if study.table("vary"):
        fix = (
            "Remove [vary], and add a column to the table for each name that varies. If the table is a fit, "
            "vary the name in the fit's own study. To try a few values at every row, use [cross]."
        )
        raise InputError("A table's columns are the varied names.", fix, study.place("vary"))
    source, place = study.get("design", "file"), study.place("design", "file")
    if source is None or (isinstance(source, list | tuple) and not source):
        raise InputError("A table design needs its table.", 'Add file = "points.csv".', place)
    vocabulary = _vocabulary(study, names, shapes)
    if not (isinstance(source, list | tuple) and all(isinstance(one, str | os.PathLike) for one in source)):
        return _one_table(study, source, vocabulary, base)
    paths = [_path(one, base) for one in source]
    for count, path in enumerate(paths):
        if path in paths[:count]:
            raise InputError(f"'{source[count]}' is listed twice.", "Keep one.", place)
    return _joined([_one_table(study, path, vocabulary, None) for path in paths], paths)


def _one_table(study: Document, source: Any, vocabulary: Vocabulary, base: Path | None) -> TableDesign:
    cells, notes = _cells(study, source, vocabulary, base)
    cells = dataclasses.replace(cells, headings=[_named(*pair) for pair in enumerate(cells.headings)])
    if where := RowFilter.read(study, ("design",)):
        cells = _without_constants(where.of_cells(cells), vocabulary)
    if not where:
        refuse_summary(cells, "a point")
    assignment = vocabulary.assign(cells.headings, cells.source)
    if not len(cells.columns[0]):
        raise InputError("This table has no rows under its headings.", "Add one row a point.", cells.source)
    mark = settled_mark(study, ("design",), cells, assignment.varied.values())
    columns, extreme_cells = {}, {}
    for name, column in assignment.varied.items():
        values = columns[name] = numbers(cells, column, mark or ".")
        extreme_cells[name] = (
            cells.place(column, int(values.argmin())),
            cells.place(column, int(values.argmax())),
        )
    carried = {name: carried_values(cells, column, mark) for name, column in assignment.carried.items()}
    lines = [
        f"columns: {listed(list(columns))} varied" + f"; {listed(list(carried))} carried" * bool(carried)
    ]
    lines += [f"rows: where {where}"] if where else []
    count = f"{len(cells.columns[0]):,} points"
    named = cells.source.file if isinstance(source, str | os.PathLike) else None
    report_reading(study.place("design"), named, [*lines, *notes, count])
    return TableDesign(columns, carried, extreme_cells, notes)


def _without_constants(cells: Cells, vocabulary: Vocabulary) -> Cells:
    """The rows that `where` chose, less the columns that hold one value in them and that nothing names."""
    kept = [
        (heading, column)
        for heading, column in zip(cells.headings, cells.columns, strict=True)
        if heading in vocabulary.carry
        or vocabulary.recognises(heading)
        or len(column) < 2
        or (column != column[0]).any()
    ]
    return (
        dataclasses.replace(cells, headings=[one for one, _ in kept], columns=[one for _, one in kept])
        if kept
        else cells
    )


def _joined(tables: Sequence[TableDesign], paths: Sequence[Path]) -> TableDesign:
    """The rows of every table, with a column `chain` that numbers the files from 1."""
    first = tables[0]
    for table, path in zip(tables, paths, strict=True):
        if odd := {*table.columns} ^ {*first.columns}:
            cause = f"Only one of this file and {paths[0].name} has the column '{min(odd)}'."
            raise InputError(cause, "Give every file the same columns.", Place(str(path)))
    others = dict.fromkeys(name for table in tables for name in table.carried)
    shared = [name for name in others if all(name in table.carried for table in tables)]
    lacking = ", ".join(name for name in others if name not in shared)
    notes = [f"Not carried, as some files lack them: {lacking}."] if lacking else []
    rows = [table.shape[0] for table in tables]
    check_size(sum(rows), len(first.columns) + len(first.carried), Place(str(paths[-1])))
    carried = {name: _end_to_end([table.carried[name] for table in tables]) for name in shared}
    heading = "chain"
    while heading in carried or heading in first.columns:
        heading += "_file"
    extreme_cells = {
        name: (
            min(tables, key=lambda table: table.extent(name)[0]).extreme_cells[name][0],
            max(tables, key=lambda table: table.extent(name)[1]).extreme_cells[name][1],
        )
        for name in first.names
    }
    return TableDesign(
        {name: np.concatenate([table.columns[name] for table in tables]) for name in first.names},
        {heading: np.repeat(np.arange(1.0, len(rows) + 1), rows)} | carried,
        extreme_cells,
        (*(note for table in tables for note in table.notes), *notes),
    )


def _end_to_end(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """A carried column of several files: text, if it is text in any of them."""
    if all(part.dtype.kind == "f" for part in parts):
        return np.concatenate(parts)
    cells = [cell for part in parts for cell in part.tolist()]
    return np.array([cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells], object)


def _named(position: int, heading: str) -> str:
    if _UNNAMED.fullmatch(heading):
        return f"column_{position + 1}" if position else "index"
    return heading


def _vocabulary(study: Document, names: Sequence[str], shapes: Shapes) -> Vocabulary:
    rename = {
        tidy(heading): known_name(name, names, IN_MODEL, study.place("design", "rename", heading), shapes)
        for heading, name in study.table("design", "rename").items()
    }
    return Vocabulary(names, rename, [tidy(heading) for heading in study.items("design", "carry")], shapes)


def _path(source: str | os.PathLike[str], base: Path | None) -> Path:
    return Path(base or "", os.path.expanduser(source))


def _cells(
    study: Document, source: Any, vocabulary: Vocabulary, base: Path | None
) -> tuple[Cells, tuple[str, ...]]:
    """The rows that are points, and a note on any that are not."""
    place = study.place("design", "file")
    if isinstance(source, str | os.PathLike):
        path = _path(source, base)
        return _only_draws(TableFile(path, place, study.text("design", "sheet")).cells(vocabulary), path)
    from sweep.text.tables.frames import read_object

    return read_object(source, vocabulary, place), ()


@dataclass
class _Chain:
    """The lines of one chain. Several may be joined end to end in a file."""

    header: int
    settings: dict[str, str] = field(default_factory=dict)
    adapted: int | None = None  # the line of the comment that ends its warm-up

    @property
    def saved_warm_up(self) -> int:
        """The rows that its settings promise, for a chain that ran without adaptation."""
        iterations = self.settings.get("num_warmup", self.settings.get("warmup", ""))
        thin = self.settings.get("thin", "1")
        is_saved = self.settings.get("save_warmup") in ("1", "true")
        if not (is_saved and iterations.isdecimal() and thin.isdecimal()):
            return 0
        has_none = "fixed_param" in (self.settings.get("algorithm"), self.settings.get("sampler_t"))
        return 0 if has_none else math.ceil(int(iterations[:15]) / max(int(thin[:15]), 1))


def _only_draws(cells: Cells, path: Path) -> tuple[Cells, tuple[str, ...]]:
    """The table's draws, and a note on each kind of row that was left out."""
    if "lp__" not in cells.headings or cells.lines is None:
        return cells, ()
    lines = np.asarray(cells.lines)
    is_warm_up, is_mean = np.zeros(len(lines), bool), _variational_means(cells)
    for chain in _chains(decode(path.read_bytes(), Place(str(path)))) if cells.separator else ():
        first = int(np.searchsorted(lines, chain.header))
        last = first + chain.saved_warm_up if chain.adapted is None else np.searchsorted(lines, chain.adapted)
        is_warm_up[first:last] = True
        is_mean[first : first + 1] |= chain.settings.get("method") == "variational"
    if (kept := ~(is_warm_up | is_mean)).all():
        return cells, ()
    if not kept.any():
        cause = "This chain has only warm-up rows or a mean, which are not draws from the posterior."
        raise InputError(cause, "Let Stan finish sampling, or leave the file out.", Place(str(path)))
    count = int(is_warm_up.sum())
    notes = [f"Left out of {path.name}: {count:,} row{'s' * (count > 1)} of Stan's warm-up."] if count else []
    if is_mean.any():
        notes.append(f"Left out of {path.name}: the first row, which is the mean of Stan's approximation.")
    return cells.of_rows(kept), tuple(notes)


def _variational_means(cells: Cells) -> NDArray[np.bool_]:
    """The rows in which Stan has put 0 for both log densities: all that shows without its comments."""
    if not {"log_p__", "log_g__"} <= set(cells.headings):
        return np.zeros(len(cells.columns[0]), bool)
    columns = (cells.columns[cells.headings.index(heading)] for heading in ("log_p__", "log_g__"))
    return np.array([reading(p, ".") == reading(g, ".") == 0 for p, g in zip(*columns, strict=True)], bool)


def _chains(text: str) -> Iterator[_Chain]:
    chain: _Chain | None = None
    settings: dict[str, str] = {}
    for number, row in enumerate(text.split("\n"), 1):
        line = row.lstrip(' "')
        if setting := _SETTING.match(line):
            settings[setting[1]] = setting[2].lower()
        elif chain and _END_OF_WARM_UP.match(line):
            chain.adapted = number
        elif "lp__" in line and not line.startswith("#"):
            yield from [chain] if chain else ()
            chain, settings = _Chain(number, settings), {}
    yield from [chain] if chain else ()
