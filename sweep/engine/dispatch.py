"""Hands chunks to a pool in tasks of a good length, and shows how far they have come."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from sweep.engine.pool import Pool
from sweep.engine.progress import progress_counter
from sweep.engine.task import ChunkReport, Job, check_sees_store
from sweep.engine.threads import ThreadPool

_TASK_SECONDS = 1.0  # long enough that a scheduler's milliseconds do not count
_TASKS_A_THREAD = 4  # that are always left, so that all threads end together


def compute_chunks(
    job: Job, pool: Pool, missing: Sequence[int], chunks: Sequence[int], progress: bool | None
) -> Iterator[tuple[int, ChunkReport]]:
    """Each of `missing`, which is what is left of `chunks`, with its report."""
    pool.check(check_sees_store, job.manifest)
    is_embedded = isinstance(pool, ThreadPool)
    if is_embedded:
        job.compile()  # here Ctrl-C can reach it, and the bar's rate leaves it out
        job.threads_a_chunk = max(pool.threads // len(missing), 1)
    pace = math.inf  # seconds for a chunk

    def groups() -> Iterator[Sequence[int]]:
        at = 0
        while at < len(missing):
            share = (len(missing) - at) // (_TASKS_A_THREAD * max(pool.threads, 1))
            size = max(min(int(_TASK_SECONDS / pace), share), 1)
            yield missing[at : at + size]
            at += size

    total, left = (
        sum(stop - start for start, stop in map(job.layout.span, some)) for some in (chunks, missing)
    )
    with progress_counter(total, total - left, progress) as advance:
        job.on_tile = advance if is_embedded else None
        for group, results in pool.map(_run_group, groups(), job):
            if job.manifest and not is_embedded:
                pace = max(result.seconds["compute"] + result.seconds["write"] for result in results)
            if not is_embedded:
                advance(sum(result.tally["computed"] for result in results))
            yield from zip(group, results, strict=True)


def _run_group(job: Job, chunks: Sequence[int]) -> list[ChunkReport]:
    return [job.run(chunk) for chunk in chunks]
