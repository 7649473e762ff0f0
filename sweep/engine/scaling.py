"""Measures how a pool scales, and where its time goes."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sweep.engine.plan import Plan
from sweep.engine.pool import Pool
from sweep.engine.running import fill
from sweep.store.backends.files import StorePath
from sweep.store.writing.overwriting import remove_store

_CHUNK = 2**16
_CHUNKS_A_THREAD = 4  # at the least
_WARM_UP_CHUNK = 2**10
_EMPTY_TASKS = 500


@dataclass(frozen=True)
class Trial:
    """Times are in seconds. The last four are means over the threads, and add up to `seconds`."""

    scaling: str  # start-up, strong or weak
    workers: int
    threads: int
    points: int
    chunks: int
    seconds: float
    efficiency: float | None  # the rate of a thread, as a share of that in the first trial of this scaling
    compile: float
    compute: float
    write: float
    scheduling: float  # all else: dask, idle threads, and creating and finishing the store


def trials(
    make_plan: Callable[[int, int], Plan], store: StorePath, pool: Pool, counts: Sequence[int], points: int
) -> Iterator[Trial]:
    """`make_plan(points, chunk)` gives the workload. Weak scaling reaches `points` on the most workers."""
    with pool.narrowed(max(counts)) as widest:
        threads = widest.threads
    chunk = max(min(_CHUNK, points // (_CHUNKS_A_THREAD * threads)), 1)
    warm_up = make_plan(_CHUNKS_A_THREAD * threads * _WARM_UP_CHUNK, _WARM_UP_CHUNK)
    yield _trial("start-up", warm_up, store, pool, max(counts), None)
    for scaling in ("strong", "weak"):
        first = None
        for count in counts:
            size = points if scaling == "strong" else max(points * count // max(counts), 1)
            trial = _trial(scaling, make_plan(size, chunk), store, pool, count, first)
            first = first or trial
            yield trial


def seconds_a_task(pool: Pool) -> float:
    """What the scheduler and this process need for a task that does nothing. It caps the rate of chunks."""
    began = time.perf_counter()
    count = sum(1 for _ in pool.map(_nothing, range(_EMPTY_TASKS)))
    return (time.perf_counter() - began) / count


def _nothing(shared: Any, item: int) -> None:
    pass


def _trial(
    scaling: str, plan: Plan, store: StorePath, pool: Pool, workers: int, first: Trial | None
) -> Trial:
    with pool.narrowed(workers) as some, contextlib.ExitStack() as stack:
        stack.callback(remove_store, store)
        threads, began = some.threads, time.perf_counter()
        spent = fill(plan, store, some, progress=False)
        seconds = time.perf_counter() - began
    shares = {phase: spent[phase] / threads for phase in ("compile", "compute", "write")}
    shares["scheduling"] = seconds - sum(shares.values())
    points, chunks = plan.layout.points, plan.layout.chunks
    rate = points / seconds / threads
    efficiency = rate / (first.points / first.seconds / first.threads) if first else None
    return Trial(scaling, workers, threads, points, chunks, seconds, efficiency, **shares)
