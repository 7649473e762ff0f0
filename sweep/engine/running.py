"""Runs a plan on a pool, into a store or into memory. Chunks are handed out in tasks of a good length."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.engine.estimate import check_fits, check_fits_in_memory
from sweep.engine.plan import Part, Plan, chunks_of
from sweep.engine.pool import Pool
from sweep.engine.progress import progress_counter
from sweep.engine.task import ChunkReport, Job, check_sees_store
from sweep.engine.threads import ThreadPool
from sweep.errors import InputError, Place
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.interface import StorageError
from sweep.store.format.root import find_root, plain
from sweep.store.format.tally import summary
from sweep.store.reading.opening import open_dataset, with_shared_draws
from sweep.store.writing import lifecycle
from sweep.store.writing.done_markers import Manifest
from sweep.store.writing.same_study import sweep_attrs
from sweep.version import __version__

_SMALL_BYTES = 2**28  # such a result is lazy without dask's arrays, whose import outlasts a small run
_ROUNDS = 3  # of computing what is missing, in case another process withdrew a chunk meanwhile

_TASK_SECONDS = 1.0  # long enough that a scheduler's milliseconds do not count
_TASKS_A_THREAD = 4  # that are always left, so that all threads end together


def run(
    plan: Plan,
    store: StorePath | None,
    pool: Pool,
    *,
    overwrite: bool = False,
    part: Part | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The result of a plan. After one part of several, it may be unfinished."""
    if store is None:
        if part is not None:
            raise InputError("A part needs a store to write to.", "Name one that all parts share.")
        return _run_in_memory(plan, pool, progress)
    fill(plan, store, pool, overwrite=overwrite, part=part, progress=progress)
    is_small = plan.layout.points * plan.schema.point_bytes <= _SMALL_BYTES
    return open_dataset(store, part is not None, chunks=None if is_small else {})


def fill(
    plan: Plan,
    store: StorePath,
    pool: Pool,
    *,
    overwrite: bool = False,
    part: Part | None = None,
    progress: bool | None = None,
) -> dict[str, float]:
    """Computes what the store lacks. Returns the tasks' total seconds to compile, compute and write."""
    if part is not None and overwrite:
        fix = "Remove the old store once, before the parts start."
        raise InputError("Parts cannot overwrite: each would wipe out the work of the others.", fix)
    files = files_at(store)
    check_fits(plan, files, pool, overwrite=overwrite, part=part)
    seconds: dict[str, float] = collections.defaultdict(float)
    if not overwrite and (root := find_root(files)) and root.complete and root.release != __version__:
        lifecycle.check_intact(files, root)
        return seconds
    root = lifecycle.start(files, plan.schema, plan.layout, plan.result_attrs, overwrite=overwrite)
    manifest = Manifest.of(files, root)
    mine = chunks_of(manifest.layout, part, plan.sharing)
    for _ in range(_ROUNDS):
        if missing := lifecycle.missing_chunks(manifest, mine):
            job = Job(plan.following(root.attrs), manifest.layout, manifest)
            for _, report in compute_chunks(job, pool, missing, mine, progress):
                for phase, spent in report.seconds.items():
                    seconds[phase] += spent
        if lifecycle.finish(manifest) or part is not None and manifest.marked().issuperset(mine):
            return seconds
    raise StorageError(
        "Chunks that the workers wrote are not in the store.",
        "Check that all machines share this folder, then run the same command again.",
        Place(files.location),
    )


def _run_in_memory(plan: Plan, pool: Pool, progress: bool | None) -> xr.Dataset:
    check_fits_in_memory(plan, pool)
    schema, layout, chunks = plan.schema, plan.layout, range(plan.layout.chunks)
    job, tallies = Job(plan, layout, None), {}
    arrays = job.allocate(layout.points)
    job.result = arrays if isinstance(pool, ThreadPool) else None
    for chunk, report in compute_chunks(job, pool, chunks, chunks, progress):
        tallies[chunk] = report.tally
        for name, values in (report.values or {}).items():
            arrays[name][..., slice(*layout.span(chunk))] = values
    variables = {name: _variable(one.dims, one.values, one.attrs) for name, one in schema.labels.items()}
    for column in schema.columns:
        values = np.moveaxis(arrays[column.name], -1, 0).reshape(layout.shape + column.shape)
        variables[column.name] = _variable((*schema.dims, *column.dims), values, column.attrs)
    attrs = sweep_attrs(schema, layout, plan.result_attrs)
    attrs |= {"complete": 1, "summary": summary(layout, tallies.values())}
    return with_shared_draws(xr.Dataset(variables, attrs=attrs).set_coords(schema.sample_coordinates))


def _variable(dims: Sequence[str], values: NDArray[Any], attrs: Mapping[str, Any]) -> xr.Variable:
    """An array that xarray takes as it is. To inspect one, it imports dask's arrays and much of SciPy."""
    return xr.Variable(dims, values, plain(attrs), fastpath=values.dtype.kind not in "Mm")


def compute_chunks(
    job: Job, pool: Pool, missing: Sequence[int], chunks: Sequence[int], progress: bool | None
) -> Iterator[tuple[int, ChunkReport]]:
    """Each of `missing`, which is what is left of `chunks`, with its report."""
    pool.check(check_sees_store, job.manifest)
    is_embedded, batches = isinstance(pool, ThreadPool), job.batches(missing)
    if is_embedded:
        job.compile()  # here Ctrl-C can reach it, and the bar's rate leaves it out
        job.threads_a_chunk = max(pool.threads // len(batches), 1)
    pace = math.inf  # seconds for a batch

    def groups() -> Iterator[Sequence[Sequence[int]]]:
        at = 0
        while at < len(batches):
            share, threads = len(batches) - at, max(pool.threads, 1)
            if threads > 1 or not is_embedded:
                share //= _TASKS_A_THREAD * threads
            size = max(min(job.most_joined if is_embedded else int(_TASK_SECONDS / pace), share), 1)
            yield batches[at : at + size]
            at += size

    total, left = (
        sum(stop - start for start, stop in map(job.layout.span, some)) for some in (chunks, missing)
    )
    with progress_counter(total, total - left, progress) as advance:
        job.on_tile = advance if is_embedded else None
        for group, results in pool.map(Job.run_batches, groups(), job):
            if job.manifest and not is_embedded:
                pace = max(result.seconds["compute"] + result.seconds["write"] for result in results)
                pace *= job.plan.sharing
            if not is_embedded:
                advance(sum(result.tally["computed"] for result in results))
            yield from zip(itertools.chain(*group), results, strict=True)
