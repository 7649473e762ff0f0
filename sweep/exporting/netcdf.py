"""A selection as a NetCDF-4 file. A grid stays a grid, unless points are picked out by their values.

After one failed write HDF5 cannot close its file, and then crashes the process as it exits. So it writes
to an `OverflowFile`, which never fails under it.
"""

from __future__ import annotations

import io
import json
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.exporting.selection import Block, Selection
from sweep.result.conditions import is_text, meanings_of
from sweep.store.format.layout import Layout
from sweep.store.format.root import plain
from sweep.store.format.schema import SAMPLE
from sweep_kernels import shielded

_CHUNK_BYTES = 2**19


def write_netcdf(selection: Selection, path: Path) -> None:
    stop = threading.Event()
    shielded(lambda: _write(selection, path, stop), on_interrupt=stop.set, finish_first=True)


def _write(selection: Selection, path: Path, stop: threading.Event) -> None:
    with OverflowFile(path) as disk:
        with h5netcdf.File(disk, "w") as file:
            writer = _Picked(file, selection) if selection.conditions else _Writer(file, selection)
            for name, variable in selection.variables.items():
                if not selection.dims or not set(variable.dims) & set(selection.dims):
                    writer.write_whole(name, variable)
            for block in selection.blocks() if writer.streamed else ():
                disk.check()
                if stop.is_set():
                    return
                writer.write_block(block)
        disk.check()


class _Writer:
    def __init__(self, file: h5netcdf.File, selection: Selection) -> None:
        self._file, self._selection = file, selection
        variables = dict(selection.variables)
        for dim in selection.dims:
            if dim not in variables and (dim in selection.kept or selection.conditions):
                variables[dim] = xr.Variable(dim, np.arange(0))  # the points' numbers in the store
        self.streamed = [name for name, one in variables.items() if set(one.dims) & set(selection.dims)]
        self._dims = {name: self._file_dims(variable) for name, variable in variables.items()}
        self._sizes = self._file_sizes()
        file.dimensions = self._sizes
        for name, variable in variables.items():
            self._declare(name, variable)
        coords = [name for name in variables if name in selection.coords and name not in self._sizes]
        # The summary describes the store, which may hold more than this file.
        attrs = {key: value for key, value in selection.attrs.items() if key != "summary"}
        file.attrs.update(_attributes(attrs | ({"coordinates": " ".join(coords)} if coords else {})))

    def write_whole(self, name: str, variable: xr.Variable) -> None:
        self._put(name, variable.compute().isel(self._selection.kept, missing_dims="ignore"), {})

    def write_block(self, block: Block) -> None:
        for name in self.streamed:
            self._put(name, block.variables[name], block.region)

    def _file_dims(self, variable: xr.Variable) -> tuple[str, ...]:
        return tuple(map(str, variable.dims))

    def _file_sizes(self) -> dict[str, Any]:
        return self._selection.sizes

    def _declare(self, name: str, variable: xr.Variable) -> None:
        for part, values in _parts(name, variable, np.empty(0, variable.dtype)).items():
            dims, options = self._dims[name], dict[str, Any]()
            attrs = {key: value for key, value in variable.attrs.items() if not key.startswith("flag_")}
            if values.dtype.kind == "S":  # class names, which as strings would take 40 bytes a point
                self._sizes[f"{name}_letter"] = self._file.dimensions[f"{name}_letter"] = values.shape[-1]
                dims, options = (*dims, f"{name}_letter"), {"compression": "gzip", "compression_opts": 1}
                attrs["_Encoding"] = "utf-8"
            if variable.dtype == bool:
                attrs["dtype"] = "bool"
            shape = tuple(2**40 if self._sizes[dim] is None else self._sizes[dim] for dim in dims)
            if all(shape) and (options or 2**40 in shape):
                options["chunks"] = Layout.of(shape, _CHUNK_BYTES // values.itemsize).chunk_shape
            dtype = h5py.string_dtype() if values.dtype == object else values.dtype
            self._file.create_variable(part, dims, dtype, **options).attrs.update(_attributes(attrs))

    def _put(self, name: str, variable: xr.Variable, region: Mapping[str, slice]) -> None:
        where = (*(region.get(dim, slice(None)) for dim in self._dims[name]), ...)
        for part, values in _parts(name, variable, variable.values).items():
            if values.size:
                self._file[part][where] = values


class _Picked(_Writer):
    """The points that meet the conditions, along one dimension that grows."""

    def __init__(self, file: h5netcdf.File, selection: Selection) -> None:
        if not selection.dims:
            raise InputError(
                "The result is a single point, so there are none to pick.", "Leave out --select."
            )
        self._along = selection.dims[0] if len(selection.dims) == 1 else SAMPLE
        self._count = 0
        super().__init__(file, selection)

    def write_block(self, block: Block) -> None:
        assert block.mask is not None
        down = {dim: part.stop - part.start for dim, part in block.region.items()}
        keep = block.mask.set_dims(down).values
        added = slice(self._count, self._count + int(np.count_nonzero(keep)))
        self._count = added.stop
        self._file.resize_dimension(self._along, self._count)
        for name in self.streamed:
            variable = block.variables[name]
            further = {dim: size for dim, size in variable.sizes.items() if dim not in down}
            picked = xr.Variable(
                self._dims[name], variable.set_dims(down | further).values[keep], variable.attrs
            )
            self._put(name, picked, {self._along: added})

    def _file_dims(self, variable: xr.Variable) -> tuple[str, ...]:
        further = tuple(str(dim) for dim in variable.dims if dim not in self._selection.dims)
        return further if len(further) == variable.ndim else (self._along, *further)

    def _file_sizes(self) -> dict[str, Any]:
        further = {
            dim: size for dim, size in self._selection.sizes.items() if dim not in self._selection.dims
        }
        return {self._along: None, **further}


def _parts(name: str, variable: xr.Variable, values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """The values in types that NetCDF has, by the name of each part."""
    if meanings := meanings_of(variable):
        letters = np.array([word.encode() for word in meanings])
        return {name: letters.view("S1").reshape(len(meanings), -1)[values]}
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {
        name: values.astype(
            object if is_text(variable) else np.int8 if values.dtype == bool else values.dtype
        )
    }


def _attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, with nested ones as JSON text since NetCDF's are flat."""
    flat = {key: value for key, value in plain(attrs).items() if value is not None}
    return {
        key: value if type(value) in (str, int, float) else json.dumps(value) for key, value in flat.items()
    }


class OverflowFile(io.FileIO):
    """Keeps in memory whatever the disk refuses, until `check` raises the disk's error."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._overflow: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        whole, start = memoryview(data).cast("B"), self.tell()
        left = whole
        try:
            while left and not self._error:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = error
        if self._error:
            self._overflow.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        into, start = memoryview(buffer).cast("B"), self.tell()
        count = 0
        try:
            count = super().readinto(into) or 0
        except OSError as error:
            self._error = self._error or error
        into[count:] = bytes(len(into) - count)
        for at, data in self._overflow:
            low, high = max(at, start), min(at + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = data[low - at : high - at]
        self.seek(start + len(into))
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
