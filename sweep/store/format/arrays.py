"""The files of arrays, which zarr lays out in memory so that they can be checked and written one by one."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.store.format import codec
from sweep.store.format.checksums import METADATA
from sweep.store.format.layout import Layout
from sweep.store.format.root import plain, to_json
from sweep.store.format.schema import Column, Schema, StaticArray, as_labels, escaped_units

if TYPE_CHECKING:
    import xarray as xr
    import zarr

_STATIC_CHUNK = 2**20  # values in one file of a static array


def skeleton_files(schema: Schema, layout: Layout) -> dict[str, bytes]:
    """All that a sweep's store holds before any point is computed, but for its root."""
    memory: dict[str, Any] = {}
    for column in schema.columns:
        _declare_column(memory, column, schema, layout)
    return _as_files(memory) | static_files(schema.labels)


def static_files(arrays: Mapping[str, StaticArray]) -> dict[str, bytes]:
    memory: dict[str, Any] = {}
    for name, static in arrays.items():
        values = static.values
        is_text = values.dtype == object
        chunks = Layout.of(values.shape, _STATIC_CHUNK).chunk_shape
        fill = {"f": math.nan, "c": complex(math.nan, math.nan)}.get(values.dtype.kind)
        options = {"dtype": str if is_text else values.dtype, "fill_value": fill}
        array = _declare(
            memory, name, static.dims, static.attrs, shape=values.shape, chunks=chunks, **options
        )
        if values.size:
            array[...] = values.astype(np.dtypes.StringDType()) if is_text else values
    return _as_files(memory)


def static_arrays_of(dataset: xr.Dataset) -> dict[str, StaticArray]:
    arrays = {}
    for name, variable in dataset.variables.items():
        attrs = escaped_units(variable.attrs)
        others = [str(other) for other in dataset[name].coords if other not in dataset.dims]
        if others and name in dataset.data_vars:
            attrs["coordinates"] = " ".join(others)
        arrays[str(name)] = StaticArray(tuple(map(str, variable.dims)), as_labels(variable.values), attrs)
    return arrays


def metadata_in(contents: Mapping[str, bytes]) -> dict[str, Any]:
    """Each array's metadata, by name."""
    ending = f"/{METADATA}"
    return {key.removesuffix(ending): json.loads(contents[key]) for key in contents if key.endswith(ending)}


def _declare_column(memory: dict[str, Any], column: Column, schema: Schema, layout: Layout) -> None:
    from zarr.codecs import BytesCodec, TransposeCodec

    attrs = dict(column.attrs)
    if schema.sample_coordinates and not column.is_input:
        attrs["coordinates"] = " ".join(schema.sample_coordinates)
    points, rank = len(schema.dims), len(schema.dims) + len(column.dims)
    # Points run fastest in a file, as they do in a kernel's output.
    transposed = [TransposeCodec(order=(*range(points, rank), *range(points)))] if 0 < points < rank else []
    _declare(
        memory,
        column.name,
        (*schema.dims, *column.dims),
        attrs,
        shape=layout.shape + column.shape,
        chunks=layout.chunk_shape + tuple(max(length, 1) for length in column.shape),
        dtype=column.dtype,
        fill_value=column.fill,
        filters=transposed,
        serializer=BytesCodec(endian="little"),
    )


def _declare(
    memory: dict[str, Any], name: str, dims: Iterable[str], attrs: Mapping[str, Any], **options: Any
) -> zarr.Array[Any]:
    import zarr  # a run in memory need not load it
    from zarr.codecs import BloscCodec, Crc32cCodec
    from zarr.storage import MemoryStore

    size = 1 if options["dtype"] is str else np.dtype(options["dtype"]).itemsize
    blosc = BloscCodec(cname=codec.COMPRESSOR, clevel=codec.LEVEL, shuffle="shuffle", typesize=size)
    return zarr.create_array(
        MemoryStore(memory),
        name=name,
        dimension_names=tuple(dims),
        attributes=plain(attrs),
        compressors=[blosc, Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # one folder an array, not one a chunk
        zarr_format=3,
        config={"write_empty_chunks": True},  # so that a missing file always means damage
        **options,
    )


def _as_files(memory: Mapping[str, Any]) -> dict[str, bytes]:
    contents = {key: buffer.to_bytes() for key, buffer in memory.items() if key != METADATA}
    return contents | {f"{name}/{METADATA}": to_json(one) for name, one in metadata_in(contents).items()}
