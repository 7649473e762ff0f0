"""What a run will need, and the refusal of one that cannot fit."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import psutil

from sweep.engine.allowance import available_memory
from sweep.engine.plan import Part, Plan, chunks_of, pilot
from sweep.engine.pool import Pool
from sweep.engine.task import FIRST_TILE, TILE_BYTES, WORTH_SHARING, Job, largest_tile
from sweep.engine.threads import ThreadPool
from sweep.errors import InputError, Place
from sweep.records.evaluator import run_stages
from sweep.records.stage import Points
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.interface import Files
from sweep.store.format import codec
from sweep.store.format.layout import Layout
from sweep.store.writing.done_markers import Manifest
from sweep.store.writing.overwriting import occupant
from sweep.store.writing.same_study import check_same
from sweep_kernels import announced

MOST_CHUNKS = 2**20
_FILE_BYTES = 4096  # the least that a file takes on most disks
_TRIAL_CHUNKS, _TRIAL_STRETCH, _TRIAL_POINTS, _TRIAL_SECONDS = 8, 2**11, 2**14, 1.0
_WRITE_RATE, _FILE_SECONDS = 1e9, 1e-4  # assumed, since a dry run writes nothing; bytes a second
_RECORD_LESS = "Record less, use fewer points"


@dataclass(frozen=True)
class RunEstimate:
    points: int
    chunks: int
    chunk_points: int
    chunks_left: int
    files: int
    disk: int  # bytes that the whole store takes at most
    process_memory: int  # bytes that one process holds before its tasks start
    task_memory: int  # and that its tasks add at most
    threads: int
    seconds: float  # for the chunks that are left

    def __str__(self) -> str:
        left = "" if self.chunks_left == self.chunks else f"; {self.chunks_left:,} to compute"
        rows = {
            "points": f"{self.points:,}",
            "chunks": f"{self.chunks:,} of up to {self.chunk_points:,} points{left}",
            "disk": f"up to {in_bytes(self.disk)} in {self.files:,} files",
            "memory": f"about {in_bytes(self.process_memory + self.task_memory)} for each process",
            "time": f"{_duration(self.seconds)} on {self.threads:,} thread{'s' * (self.threads > 1)}",
        }
        return "\n".join(f"{label:<11}{text}" for label, text in rows.items())


def estimate(
    plan: Plan,
    store: StorePath | None,
    pool: Pool,
    *,
    overwrite: bool = False,
    part: Part | None = None,
    machines: int = 1,
) -> RunEstimate:
    """What a run needs on this many machines that each have such a pool. It times a sample here."""
    files = None if store is None else files_at(store)
    layout, left = check_fits(plan, files, pool, overwrite=overwrite, part=part)
    threads = max(min(machines * pool.threads, left), 1)
    per_chunk = layout.points / layout.chunks * _seconds_a_point(plan)
    rounds, sharing = math.ceil(left / threads), 1
    if left and machines == 1 and isinstance(pool, ThreadPool) and per_chunk > WORTH_SHARING:
        sharing = max(min(pool.threads // left, layout.chunk_points // FIRST_TILE), 1)
    per_chunk /= sharing
    per_chunk += _chunk_disk(plan, layout) / _WRITE_RATE + _chunk_files(plan) * _FILE_SECONDS
    labels = sum(one.values.nbytes for one in plan.schema.labels.values())
    fixed_files = 4 + len(plan.schema.columns) + 2 * len(plan.schema.labels)
    return RunEstimate(
        points=layout.points,
        chunks=layout.chunks,
        chunk_points=layout.chunk_points,
        chunks_left=left,
        files=layout.chunks * _chunk_files(plan) + fixed_files,
        disk=layout.chunks * _chunk_disk(plan, layout) + labels + 4 * fixed_files * _FILE_BYTES,
        process_memory=psutil.Process().memory_info().rss,
        task_memory=min(pool.memory()[1], threads) * _task_memory(plan, layout),
        threads=threads * sharing,
        seconds=rounds * per_chunk,
    )


def check_fits(
    plan: Plan, files: Files | None, pool: Pool, *, overwrite: bool = False, part: Part | None = None
) -> tuple[Layout, int]:
    """Refuses a run that cannot fit. Returns its layout and the number of chunks that it has to compute."""
    root = occupant(files) if files else None
    layout, done, freed = plan.layout, set(), 0
    if files and root and not root.attrs.get("emptying"):
        if overwrite:
            freed = sum(sum(files.sizes(name).values()) for name in root.arrays)
        else:
            check_same(files, root, plan.schema, plan.result_attrs, plan.stated)
            layout, done = root.layout, Manifest.of(files, root).marked()
    _check_chunks(plan, layout)
    left = sum(chunk not in done for chunk in chunks_of(layout, part, plan.sharing))
    if left:
        _check_memory(plan, layout, pool, left)
    if files and left and (free := files.free_bytes()) is not None:
        _check_disk(plan, layout, layout.chunks - len(done), free + freed, files.location)
    return layout, left


def check_fits_in_memory(plan: Plan, pool: Pool) -> None:
    result = plan.layout.points * plan.schema.point_bytes
    if result > (free := available_memory()):
        cause = f"The result takes {in_bytes(result)}, and {in_bytes(free)} of memory is free."
        raise InputError(cause, f"{_RECORD_LESS}, or name a store to write to.")
    check_fits(plan, None, pool)


def in_bytes(size: float) -> str:
    power = min(int(math.log10(max(size, 1) * 1.001)) // 3, 6)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[power]}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"about {seconds / length:,.1f} {unit}"
    return f"about {seconds:.0f} seconds" if seconds >= 1.5 else "a second or less"


def _check_chunks(plan: Plan, layout: Layout) -> None:
    widest = max(column.point_bytes for column in plan.schema.columns)
    if widest * layout.chunk_points > codec.LARGEST_CHUNK:
        cause = f"A chunk of {layout.chunk_points:,} points would make a file of over 2 GB."
        raise InputError(cause, f"Set [run] chunk to {codec.LARGEST_CHUNK // widest:,} or less.")
    if layout.chunks > MOST_CHUNKS:
        cause = f"The study has {layout.chunks:,} chunks, and the limit is {MOST_CHUNKS:,}."
        raise InputError(cause, f"{_RECORD_LESS}, or raise [run] chunk from {layout.chunk_points:,}.")


def _check_memory(plan: Plan, layout: Layout, pool: Pool, left: int) -> None:
    limit, threads = pool.memory()
    if (need := min(threads, left) * _task_memory(plan, layout)) > limit:
        cause = f"A worker's chunks take {in_bytes(need)} of memory, and it has {in_bytes(limit)}."
        raise InputError(cause, f"Use fewer workers, or lower [run] chunk from {layout.chunk_points:,}.")


def _check_disk(plan: Plan, layout: Layout, chunks: int, free: int, location: str) -> None:
    need: float = chunks * _chunk_disk(plan, layout)
    if need > free:  # only then is it worth learning how well the values compress
        need *= _compressed_share(plan)
    if need > free:
        cause = f"The store needs about {in_bytes(need)} more, and the disk has {in_bytes(free)} free."
        raise InputError(cause, f"{_RECORD_LESS}, free some space, or write elsewhere.", Place(location))


def _chunk_files(plan: Plan) -> int:
    return len(plan.schema.columns) + 1


def _chunk_disk(plan: Plan, layout: Layout) -> int:
    return layout.chunk_points * plan.schema.point_bytes + _chunk_files(plan) * _FILE_BYTES


def _task_memory(plan: Plan, layout: Layout) -> int:
    """The bytes of a chunk's arrays, of one of them compressed, and of the stages' scratch for a tile."""
    widest = max(column.point_bytes for column in plan.schema.columns)
    tile = min(largest_tile(plan.working_bytes), layout.chunk_points) * plan.working_bytes
    return layout.chunk_points * (plan.schema.point_bytes + widest) + 4 * max(tile, TILE_BYTES)


def _compressed_share(plan: Plan) -> float:
    """The share of their size that values keep in a file, from a few stretches of neighbouring points."""
    layout = Layout.of(plan.design.shape, min(_TRIAL_STRETCH, largest_tile(8 * plan.working_bytes)))
    job, raw, stored = Job(plan, layout, None), 0, 0
    for chunk in {(2 * n + 1) * layout.chunks // (2 * _TRIAL_CHUNKS) for n in range(_TRIAL_CHUNKS)}:
        for values in (job.run(chunk).values or {}).values():
            raw, stored = raw + values.nbytes, stored + sum(map(len, codec.encode(values)))
    return stored / raw


@announced("Timing a sample of the points")
def _seconds_a_point(plan: Plan) -> float:
    """The time of a point, from ever larger scatters, until the cost of a call no longer shows."""
    points = plan.layout.points
    most, count = min(_TRIAL_POINTS, points, largest_tile(plan.working_bytes)), FIRST_TILE
    count = max(count, min(plan.least_points, plan.layout.chunk_points))
    plan.evaluator.compile()
    while True:
        sample = pilot(plan.design, plan.inputs, plan.input_names, min(count, most))
        spent = _seconds_for(plan, sample)
        if count >= most or 4 * spent > _TRIAL_SECONDS:
            # The first try may have generated a kernel that only some points need.
            spent = min(spent, _seconds_for(plan, sample))
            if count >= most or 4 * spent > _TRIAL_SECONDS:
                return spent / sample.count
        count *= 8 if 32 * spent < _TRIAL_SECONDS else 2


def _seconds_for(plan: Plan, sample: Points) -> float:
    began = time.thread_time()
    plan.design.points(0, sample.count)
    run_stages(plan.stages, sample)
    return time.thread_time() - began
