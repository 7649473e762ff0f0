"""Reads a sweep's values by point number, whatever the shape of its design."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.store.backends.files import StorePath, files_at
from sweep.store.format import codec
from sweep.store.format.layout import Layout, chunk_key
from sweep.store.format.root import read_root
from sweep.store.reading.checking import CheckedFiles

if TYPE_CHECKING:
    import xarray as xr

_POINTS_IN_MEMORY = 2**16  # in a chunk of a dataset that names none


class Reader:
    """The values of a finished store or a dataset. It is picklable, and for a store it is small."""

    def __init__(self, source: StorePath | xr.Dataset) -> None:
        self._source = _Stored(source) if isinstance(source, str | os.PathLike) else _Held(source)
        self.size = self._source.layout.points

    def chunks(self) -> list[tuple[int, int]]:
        """The ranges of points that are cheapest to read."""
        layout = self._source.layout
        return [layout.span(chunk) for chunk in range(layout.chunks)]

    def read(self, variable: str, start: int, stop: int) -> NDArray[Any]:
        """Values with shape (stop - start, *further dimensions), which must not be written to."""
        if not 0 <= start < stop <= self.size:
            raise IndexError(f"points {start} to {stop} of {self.size}")
        if variable not in self._source.names:
            raise InputError(f"The result has no '{variable}'.", suggest(variable, self._source.names))
        layout = self._source.layout
        pieces = []
        for chunk in range(layout.chunk_of(start), layout.chunk_of(stop - 1) + 1):
            first, last = layout.span(chunk)
            pieces.append(
                self._source.chunk(variable, chunk)[max(start - first, 0) : min(stop, last) - first]
            )
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class _Stored:
    def __init__(self, store: StorePath) -> None:
        files = files_at(store)
        self._root = root = read_root(files)
        if not (root.is_sweep and root.complete):
            cause = "This store holds no finished sweep."
            raise InputError(cause, "Run the study to its end first.", Place(files.location))
        self._files = CheckedFiles(files, root)
        self.layout = root.layout
        self._dims = root.arrays["status"].get("dimension_names") or []
        self.names = list(dict.fromkeys(root.attrs["chunked"] + root.attrs["varied"]))

    def chunk(self, name: str, chunk: int) -> NDArray[Any]:
        if name in self._dims:
            return self._axis_values(name, chunk)
        extra = self._root.arrays[name]["shape"][len(self._dims) :]
        values = self._decoded(name, self.layout.position(chunk) + (0,) * len(extra))
        return np.moveaxis(values.reshape(*extra, -1), -1, 0)

    def _axis_values(self, name: str, chunk: int) -> NDArray[Any]:
        along = self._dims.index(name)
        (step,) = self._root.arrays[name]["chunk_grid"]["configuration"]["chunk_shape"]
        box = self.layout.box(chunk)
        first, last = box[along].start // step, (box[along].stop - 1) // step
        axis = np.concatenate([self._decoded(name, (piece,)) for piece in range(first, last + 1)])
        values = axis[box[along].start - first * step : box[along].stop - first * step]
        lengths = [part.stop - part.start for part in box]
        return np.tile(np.repeat(values, math.prod(lengths[along + 1 :])), math.prod(lengths[:along]))

    def _decoded(self, name: str, position: tuple[int, ...]) -> NDArray[Any]:
        data = self._files.read(chunk_key(name, position))
        assert data is not None
        return codec.decode(data, self._root.arrays[name]["data_type"])


class _Held:
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset
        self._dims, shape = dataset["status"].dims, dataset["status"].shape
        # A selection from a result keeps its attributes, and need not fit its chunks.
        self.layout = Layout.of(shape, math.prod(dataset.attrs.get("chunk_shape", [_POINTS_IN_MEMORY])))
        self.names = [str(name) for name in dataset.variables]

    def chunk(self, name: str, chunk: int) -> NDArray[Any]:
        box = dict(zip(self._dims, self.layout.box(chunk), strict=True))
        variable = self._dataset.variables[name].isel(box, missing_dims="ignore")
        extra = {dim: size for dim, size in variable.sizes.items() if dim not in box}
        sizes = {dim: part.stop - part.start for dim, part in box.items()}
        return variable.set_dims(sizes | extra).values.reshape(-1, *extra.values())
