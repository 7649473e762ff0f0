"""Carries out a prepared study: the points, and then the global indices."""

from __future__ import annotations

import os
import warnings

import xarray as xr

from sweep.engine.pool import Pool
from sweep.engine.running import run
from sweep.errors import SweepWarning
from sweep.result.metadata import metadata
from sweep.sensitivity.analysis import add_indices
from sweep.store.reading.opening import open_store
from sweep.study.planning import PreparedStudy
from sweep.study.summary import doubts


def execute(
    job: PreparedStudy,
    store: str | os.PathLike[str] | None,
    pool: Pool,
    *,
    overwrite: bool = False,
    part: tuple[int, int] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The result of running the study. Of several parts, the last to end adds the indices."""
    dataset = run(job.plan, store, pool, overwrite=overwrite, part=part, progress=progress)
    if job.request is None or not metadata(dataset).complete:
        return dataset
    if store is None:
        return dataset.assign(add_indices(dataset, job.plan.design, job.request, pool).data_vars)
    add_indices(store, job.plan.design, job.request, pool)
    return open_store(store)


def warn_of_doubts(dataset: xr.Dataset) -> None:
    """Raises a warning for each note and doubt, since Python prints no summary."""
    for message in (*metadata(dataset).notes, *doubts(dataset)):
        warnings.warn(message, SweepWarning, stacklevel=3)
