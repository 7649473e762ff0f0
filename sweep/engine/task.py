"""What a worker does with a chunk: points, then kernels, then its own files, then the marker.

A chunk is computed in tiles: the points that the stages see at once. Tiles bound the stages' scratch memory
and the wait after Ctrl-C. A point's values do not depend on its neighbours, so tiles may follow the clock.
One tile covers several small chunks, since lanes stand idle at the end of each call of a kernel.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.engine.plan import Plan
from sweep.engine.threads import ThreadPool, stop_if_asked
from sweep.errors import SweepError
from sweep.records.sharing import sharing
from sweep.store.format.layout import Layout
from sweep.store.format.tally import Tally, tally
from sweep.store.writing.done_markers import Manifest

Values: TypeAlias = dict[str, NDArray[Any]]  # by array; points run along the last dimension

WORTH_SHARING = 0.1  # seconds of work left in a chunk
_CACHED_STORE_BYTES, _LEAVING_BYTES = 2**29, 2**25

FIRST_TILE = 16  # it shows what a point costs
TILE_BYTES = 2**23
_LARGEST = 2**15
_SMALLEST_BYTES, _SMALLEST = 2**18, 2**10  # a small model's tile still fills vectors with points to rescue
_TILE_SECONDS, _GROWTH = 1.0, 64


@dataclass(frozen=True)
class ChunkReport:
    tally: Tally
    seconds: Mapping[str, float]  # compile, compute and write
    values: Values | None  # when they have not been put into a store or into `Job.result`


class Job:
    """All that the tasks of one run share. It is pickled once for each worker."""

    def __init__(self, plan: Plan, layout: Layout, manifest: Manifest | None) -> None:
        self.plan, self.layout, self.manifest = plan, layout, manifest
        self._columns = plan.schema.columns
        self.threads_a_chunk = 1  # more where a machine has fewer chunks than threads
        self.on_tile: Callable[[int], None] | None = None  # told the points of each tile, in its thread
        self.result: Values | None = None  # arrays over all points, for this process's threads to fill
        self._tile = TileSize(plan.working_bytes, plan.least_points)
        self._compiled = False
        self._compiling = threading.Lock()
        self._this_thread = threading.local()
        self._leaving: queue.SimpleQueue[int] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[Any, ...]:
        plan = self.plan
        bare = Plan(
            plan.design, plan.stages, plan.inputs, plan.input_names, states=plan.states, sharing=plan.sharing
        )
        return Job, (bare, self.layout, self.manifest)

    def compile(self) -> None:
        with self._compiling:
            if not self._compiled:
                self.plan.evaluator.compile()
                self._compiled = True

    def batches(self, chunks: Sequence[int]) -> list[list[int]]:
        """The chunks in sets that are run together: those of the same draws, if they share a history."""
        each, batches = self.layout.chunks // self.plan.sharing, collections.defaultdict(list)
        for chunk in chunks:
            batches[chunk % each].append(chunk)
        return list(batches.values())

    @property
    def most_joined(self) -> int:
        """The most neighbouring chunks that are worth computing in one tile."""
        return max(_SMALLEST // self.layout.chunk_points, 1)

    def run(self, chunk: int) -> ChunkReport:
        return self.run_batches([[chunk]])[0]

    def run_batches(self, batches: Sequence[Sequence[int]]) -> list[ChunkReport]:
        """Computes and writes some of the `batches`, and reports on each chunk in their order."""
        reports, left = [], collections.deque(batches)
        while left:
            joined = [left.popleft()]
            most = min(self._tile.points // self.layout.chunk_points, self.most_joined)
            while left and len(joined) < most and self._can_join(joined[-1], left[0]):
                joined.append(left.popleft())
            reports += self._run_joined(joined)
        return reports

    def _can_join(self, batch: Sequence[int], following: Sequence[int]) -> bool:
        """Whether the chunks of two batches are neighbours, and none needs padding."""
        counts = {len(range(*self.layout.span(one[0]))) for one in (batch, following)}
        return [chunk + 1 for chunk in batch] == list(following) and counts == {self.layout.chunk_points}

    def _run_joined(self, batches: Sequence[Sequence[int]]) -> list[ChunkReport]:
        """Runs neighbouring batches as one. Their chunks are charged equal shares of the time."""
        began = time.perf_counter()
        self.compile()
        compiled = time.perf_counter()
        ends = zip(batches[0], batches[-1], strict=True)
        spans = [range(self.layout.span(first)[0], self.layout.span(last)[1]) for first, last in ends]
        whole, size = self._compute(spans), self.layout.chunk_points
        values = [
            {name: array[..., place * size : (place + 1) * size] for name, array in own.items()}
            for place in range(len(batches))
            for own in whole
        ]
        counted = [tally(self._columns, own, len(spans[0]) // len(batches)) for own in values]
        computed = time.perf_counter()
        stop_if_asked()
        for chunk, own, count in zip(itertools.chain(*batches), values, counted, strict=True):
            if self.manifest:
                self.manifest.write_chunk(chunk, own, count)
                self._spare_file_cache(self.manifest, chunk)
        spent = {
            "compile": compiled - began,
            "compute": computed - compiled,
            "write": time.perf_counter() - computed,
        }
        seconds = {phase: total / len(values) for phase, total in spent.items()}
        return [
            ChunkReport(count, seconds, None if self.manifest or self.result else own)
            for own, count in zip(values, counted, strict=True)
        ]

    def _spare_file_cache(self, manifest: Manifest, chunk: int) -> None:
        """Keeps a large store to a little of the system's file cache: fresh pages cost more than a write.

        The first advice sends a chunk to disk, and the second, a few chunks later, frees its pages.
        """
        point_bytes = self.plan.schema.point_bytes
        if self.layout.points * point_bytes > _CACHED_STORE_BYTES:
            manifest.uncache(chunk)
            self._leaving.put(chunk)
            if self._leaving.qsize() > max(_LEAVING_BYTES / (self.layout.chunk_points * point_bytes), 2):
                with contextlib.suppress(queue.Empty):
                    manifest.uncache(self._leaving.get_nowait())

    def _compute(self, spans: Sequence[range]) -> list[Values]:
        """The values over spans of one length. Each tile is computed in all of them before the next."""
        values = [self._blank(span, number) for number, span in enumerate(spans)]
        left = PointsLeft(0, len(spans[0]))

        def next_tile(threads: int) -> None:
            stop_if_asked()
            if tile := left.take(self._tile.points, threads):
                began = time.perf_counter()
                with sharing() if len(spans) > 1 else contextlib.nullcontext():
                    for span, own in zip(spans, values, strict=True):
                        into = {name: one[..., tile.start :] for name, one in own.items()}
                        self._compute_tile(span[tile.start : tile.stop], into)
                self._tile.adapt(len(tile), time.perf_counter() - began)

        def remaining_tiles(threads: int, _: int) -> None:
            while left.count:
                next_tile(threads)

        while left.count:
            if self.threads_a_chunk > 1 and left.count * self._tile.seconds_a_point > WORTH_SHARING:
                with contextlib.closing(ThreadPool(self.threads_a_chunk)) as helpers:
                    list(helpers.map(remaining_tiles, range(helpers.threads), helpers.threads))
            else:
                next_tile(1)
        return values

    def _compute_tile(self, tile: range, into: Values) -> None:
        count = len(tile)
        points = self.plan.design.points(tile.start, tile.stop)
        results = self.plan.evaluator.at(points, tile)
        for column in self._columns:
            source = (points if column.is_input else results)[column.source]
            into[column.name][..., :count] = np.moveaxis(source, 0, -1) if column.dims else source
        if self.on_tile:
            self.on_tile(count)

    def _blank(self, span: range, number: int) -> Values:
        """The arrays for one span of a batch. A thread reuses its own: fresh pages cost more than a copy."""
        if self.result:
            return {name: array[..., span.start : span.stop] for name, array in self.result.items()}
        count = len(span)
        if not self.manifest or count > self.layout.chunk_points:
            return self.allocate(count)
        kept: dict[int, Values] = vars(self._this_thread).setdefault("values", {})
        if number not in kept:
            kept[number] = self.allocate(self.layout.chunk_points)
        for column in self._columns:
            kept[number][column.name][..., count:] = column.fill  # zarr pads a chunk at the edge
        return kept[number]

    def allocate(self, count: int) -> Values:
        return {column.name: np.empty((*column.shape, count), column.dtype) for column in self._columns}


def check_sees_store(manifest: Manifest | None) -> None:
    if manifest and not manifest.is_present():
        raise SweepError(f"cannot see the store {manifest.files.location}")


def largest_tile(working_bytes: int) -> int:
    """The most points in a tile, if each takes this much memory."""
    return max(min(_LARGEST, TILE_BYTES // working_bytes), FIRST_TILE)


class TileSize:
    """The size that takes about a second, judged from the last tile."""

    def __init__(self, working_bytes: int, least: int = 0) -> None:
        self._largest = largest_tile(working_bytes)
        self._smallest = max(
            min(_SMALLEST, _power_of_two(_SMALLEST_BYTES / working_bytes)), FIRST_TILE, least
        )
        self.points = min(max(FIRST_TILE, least), self._largest)
        self.seconds_a_point = math.inf if least else 0.0  # such a stage is worth sharing from the start

    def adapt(self, count: int, seconds: float) -> None:
        self.seconds_a_point = max(seconds, 1e-6) / count
        affordable = _power_of_two(_TILE_SECONDS / self.seconds_a_point)
        self.points = min(max(min(affordable, _GROWTH * self.points), self._smallest), self._largest)


class PointsLeft:
    """The points of a chunk that no thread has taken yet."""

    def __init__(self, start: int, stop: int) -> None:
        self._at, self._stop, self._lock = start, stop, threading.Lock()

    @property
    def count(self) -> int:
        return self._stop - self._at

    def take(self, most: int, threads: int) -> range:
        """The next tile, which is no more than one thread's share of what is left."""
        with self._lock:
            share = math.ceil(self.count / (threads * FIRST_TILE)) * FIRST_TILE
            start, self._at = self._at, min(self._at + min(most, share), self._stop)
            return range(start, self._at)


def _power_of_two(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))
