"""What a worker does with a chunk: points, then kernels, then its own files, then the marker."""

from __future__ import annotations

import contextlib
import math
import queue
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.engine.memory import keep_freed_memory
from sweep.engine.plan import Plan, inputs_at
from sweep.engine.threads import stop_if_asked
from sweep.errors import SweepError
from sweep.records.stage import STATUS, Status
from sweep.store.format.layout import Layout
from sweep.store.format.tally import Tally, tally
from sweep.store.writing.done_markers import Manifest

Values: TypeAlias = dict[str, NDArray[Any]]  # by array; points run along the last dimension

# Stages see a chunk tile by tile, which bounds their scratch memory and the wait after Ctrl-C.
# A point's values do not depend on its neighbours, so a tile's size may follow the clock.
_SMALLEST_TILE, _LARGEST_TILE = 2**10, 2**15  # the smallest still fills vectors with the points to rescue
TILE_BYTES = 2**23
_TILE_SECONDS = 1.0
_CACHED_STORE_BYTES, _LEAVING_BYTES = 2**29, 2**25


@dataclass(frozen=True)
class ChunkReport:
    tally: Tally
    seconds: Mapping[str, float]  # compile, compute and write
    values: Values | None  # when there is no store


class Job:
    """All that the tasks of one run share. It is pickled once for each worker."""

    def __init__(self, plan: Plan, layout: Layout, manifest: Manifest | None) -> None:
        self.plan, self.layout, self.manifest = plan, layout, manifest
        self._columns = plan.schema.columns
        self._largest_tile = max(min(_LARGEST_TILE, TILE_BYTES // plan.schema.point_bytes), 64)
        self._tile = min(_SMALLEST_TILE, self._largest_tile)
        self._compiled = False
        self._compiling = threading.Lock()
        self._this_thread = threading.local()
        self._leaving: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[Any, ...]:
        plan = self.plan
        bare = Plan(plan.design, plan.stages, plan.inputs, plan.input_names)
        return Job, (bare, self.layout, self.manifest)

    def compile(self) -> None:
        with self._compiling:
            if not self._compiled:
                keep_freed_memory()
                for stage in self.plan.stages:
                    stage.compile()
                self._compiled = True

    def run(self, chunk: int) -> ChunkReport:
        began = time.perf_counter()
        self.compile()
        compiled = time.perf_counter()
        start, stop = self.layout.span(chunk)
        values = self._compute(start, stop)
        counted = tally(self._columns, values, stop - start)
        computed = time.perf_counter()
        stop_if_asked()
        if self.manifest:
            self.manifest.record(chunk, values, counted)
            self._spare_file_cache(self.manifest, chunk)
        seconds = {"compile": compiled - began, "compute": computed - compiled}
        return ChunkReport(
            counted, seconds | {"write": time.perf_counter() - computed}, None if self.manifest else values
        )

    def _spare_file_cache(self, manifest: Manifest, chunk: int) -> None:
        """A large store reuses a little of the system's file cache, since fresh pages cost more than a write.

        The first advice sends a chunk to disk, and the second, a few chunks later, frees its pages.
        """
        point_bytes = self.plan.schema.point_bytes
        if self.layout.points * point_bytes > _CACHED_STORE_BYTES:
            manifest.uncache(chunk)
            self._leaving.put(chunk)
            if self._leaving.qsize() > max(_LEAVING_BYTES / (self.layout.chunk_points * point_bytes), 2):
                with contextlib.suppress(queue.Empty):
                    manifest.uncache(self._leaving.get_nowait())

    def _compute(self, start: int, stop: int) -> Values:
        values = self._blank(stop - start)
        at = start
        while at < stop:
            stop_if_asked()
            count = min(self._tile, stop - at)
            began = time.perf_counter()
            self._compute_tile(at, count, {name: whole[..., at - start :] for name, whole in values.items()})
            affordable = count * _TILE_SECONDS / max(time.perf_counter() - began, 1e-6)
            self._tile = min(max(2 ** int(math.log2(max(affordable, 1))), _SMALLEST_TILE), self._largest_tile)
            at += count
        return values

    def _compute_tile(self, start: int, count: int, into: Values) -> None:
        plan = self.plan
        points = plan.design.points(start, start + count)
        inputs = inputs_at(points, plan.inputs, plan.input_names)
        results: Values = {STATUS.name: np.full(count, Status.OK, np.int8)}
        for stage in plan.stages:
            results |= stage.compute(inputs, count)
        for column in self._columns:
            source = (points if column.is_input else results)[column.source]
            into[column.name][..., :count] = np.moveaxis(source, 0, -1) if column.dims else source

    def _blank(self, count: int) -> Values:
        """A thread keeps its arrays from chunk to chunk, since fresh pages cost more than the copy."""
        if not self.manifest:
            return self._allocate(count)
        if not hasattr(self._this_thread, "values"):
            self._this_thread.values = self._allocate(self.layout.chunk_points)
        for column in self._columns:
            self._this_thread.values[column.name][..., count:] = column.fill  # zarr pads a chunk at the edge
        return self._this_thread.values

    def _allocate(self, count: int) -> Values:
        return {column.name: np.empty((*column.shape, count), column.dtype) for column in self._columns}


def check_sees_store(manifest: Manifest | None) -> None:
    if manifest and not manifest.is_present():
        raise SweepError(f"cannot see the store {manifest.files.location}")
