"""A selection as rows and columns, in CSV or Parquet."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, suggest
from sweep.exporting.selection import Block, Selection
from sweep.result.conditions import is_text, meanings_of
from sweep.result.outputs import label_text
from sweep.store.format.layout import Layout
from sweep.store.format.root import plain

_BATCH_CELLS = 2**22
# What starts a formula: at the start of a cell, or where a spreadsheet with other separators would cut one.
_FORMULA = r"(^|[;\t\r\n])([\s\p{Z}\x22]*[=+\-@＝＋－＠])"


def write_table(selection: Selection, rows: Sequence[str], path: Path, kind: str) -> None:
    table = _Table(selection, rows)
    batches = itertools.chain.from_iterable(map(table.batches, selection.blocks()))
    if kind == "parquet":
        schema = table.schema.with_metadata({"episweep": json.dumps(plain(selection.attrs))})
        coded = [field.name for field in schema if pa.types.is_dictionary(field.type)]
        with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=coded) as writer:
            for arrays in batches:
                writer.write_batch(pa.record_batch(arrays, schema=schema))
        return
    names = _as_text(pa.array(table.schema.names)).to_pylist()
    types = [pa.string() if pa.types.is_dictionary(one) else one for one in table.schema.types]
    schema = pa.schema(list(zip(names, types, strict=True)))
    options = pyarrow.csv.WriteOptions(delimiter="\t" if kind == "tsv" else ",")
    with pyarrow.csv.CSVWriter(str(path), schema, write_options=options) as writer:
        for arrays in batches:
            writer.write_batch(pa.record_batch([_as_text(array) for array in arrays], schema=schema))


def write_arrays(columns: Mapping[str, Any], path: Path, kind: str) -> None:
    """Writes columns that are all in memory."""
    table = pa.table({name: pa.array(values) for name, values in columns.items()})
    if kind == "parquet":
        pyarrow.parquet.write_table(table, path)
        return
    safe = pa.table(list(map(_as_text, table.columns)), _as_text(pa.array(table.column_names)).to_pylist())
    pyarrow.csv.write_csv(safe, str(path), pyarrow.csv.WriteOptions(delimiter="\t" if kind == "tsv" else ","))


class _Table:
    def __init__(self, selection: Selection, rows: Sequence[str]) -> None:
        self._selection = selection
        further = [dim for dim in selection.sizes if dim not in selection.dims]
        for dim in rows:
            for flat in (flat for flat, columns in selection.strata.items() if dim in columns):
                fix = f"Put '{flat}' in the rows: each of the model's dimensions then has a column."
                raise InputError(f"'{dim}' is a dimension of the model's arrays.", fix)
            if dim not in selection.sizes:
                raise InputError(f"The exported variables have no dimension '{dim}'.", suggest(dim, further))
        self._dims = (*selection.dims, *(dim for dim in dict.fromkeys(["time", *rows]) if dim in further))
        self._labels: dict[str, xr.Variable] = {}  # of the rows within a point
        for dim in self._dims[len(selection.dims) :]:
            self._labels[dim] = xr.Variable(dim, selection.labels(dim))
            for name, labels in selection.strata.get(dim, {}).items():
                heading = f"{dim}.{name}" if name in self._labels else name
                self._labels[heading] = xr.Variable(dim, labels[selection.kept.get(dim, slice(None))])
        values = (name for name in selection.variables if name not in selection.sizes)
        self._names = [*selection.dims, *self._labels, *values]
        self.schema = pa.schema([field for name in self._names for field in self._fields(name)])

    def batches(self, block: Block) -> Iterator[list[pa.Array]]:
        """A block's columns, a few rows at a time, since a point's values are repeated down its times."""
        variables = self._labels | block.variables
        shape = tuple(variables[dim].size for dim in self._dims)
        layout = Layout.of(shape, _BATCH_CELLS // len(self.schema))
        for piece in range(layout.chunks):
            box = dict(zip(self._dims, layout.box(piece), strict=True))
            keep = slice(None) if block.mask is None else self._spread(block.mask, box)[0]
            yield [
                array
                for name in self._names
                for values in self._spread(variables[name], box)
                for array in _arrays(variables[name], values[keep])
            ]

    def _spread(self, variable: xr.Variable, box: dict[str, slice]) -> NDArray[Any]:
        """A variable's values in this box, with shape (columns, rows)."""
        across = {dim: size for dim, size in variable.sizes.items() if dim not in box}
        down = {dim: part.stop - part.start for dim, part in box.items()}
        values = variable.isel(box, missing_dims="ignore").set_dims(across | down).values
        return values.reshape(math.prod(across.values()), math.prod(down.values()))

    def _fields(self, name: str) -> Iterator[tuple[str, pa.DataType]]:
        variable = {**self._labels, **self._selection.variables}.get(name, xr.Variable(name, np.arange(0)))
        across = [self._selection.labels(str(dim)) for dim in variable.dims if dim not in self._dims]
        arrays = _arrays(variable, np.empty(0, variable.dtype))
        parts = [()] if len(arrays) == 1 else [("real",), ("imag",)]
        for labels in itertools.product(*across):
            for part, array in zip(parts, arrays, strict=True):
                yield ".".join([name, *map(label_text, labels), *part]), array.type


def _arrays(variable: xr.Variable, values: NDArray[Any]) -> list[pa.Array]:
    if meanings := meanings_of(variable):
        return [pa.DictionaryArray.from_arrays(values.astype(np.int8), meanings)]
    if is_text(variable):
        return [pa.array(values.astype(object), pa.string(), from_pandas=True)]
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return [pa.array(np.ascontiguousarray(part), from_pandas=True) for part in parts]  # NaN is an empty cell


def _as_text(array: pa.Array) -> pa.Array:
    """The array with an apostrophe before any text that a spreadsheet would run as a formula."""
    if pa.types.is_dictionary(array.type):
        return _as_text(array.dictionary).take(array.indices)
    return pc.replace_substring_regex(array, _FORMULA, r"\1'\2") if pa.types.is_string(array.type) else array
