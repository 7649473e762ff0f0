"""Runs a plan on a pool, into a store or into memory."""

from __future__ import annotations

import collections

import numpy as np
import xarray as xr

from sweep.engine.dispatch import compute_chunks
from sweep.engine.estimate import check_fits, check_fits_in_memory
from sweep.engine.parts import Part, chunks_of
from sweep.engine.plan import Plan
from sweep.engine.pool import Pool
from sweep.engine.task import Job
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
    mine = chunks_of(manifest.layout, part)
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
    arrays = {one.name: np.empty((*one.shape, layout.points), one.dtype) for one in schema.columns}
    tallies = {}
    for chunk, report in compute_chunks(Job(plan, layout, None), pool, chunks, chunks, progress):
        tallies[chunk] = report.tally
        for name, values in (report.values or {}).items():
            arrays[name][..., slice(*layout.span(chunk))] = values
    variables = {name: (one.dims, one.values, plain(one.attrs)) for name, one in schema.labels.items()}
    for column in schema.columns:
        values = np.moveaxis(arrays[column.name], -1, 0).reshape(layout.shape + column.shape)
        variables[column.name] = ((*schema.dims, *column.dims), values, plain(column.attrs))
    attrs = sweep_attrs(schema, layout, plan.result_attrs)
    attrs |= {"complete": 1, "summary": summary(layout, tallies.values())}
    return with_shared_draws(xr.Dataset(variables, attrs=attrs).set_coords(schema.sample_coordinates))
