"""From a finished sweep to its global indices, with no new integration."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.design.design import Design
from sweep.design.grouped import Morris, Saltelli
from sweep.engine.pool import Pool, allowed_cores, open_pool
from sweep.errors import Place, SweepWarning
from sweep.sensitivity.morris import morris_indices
from sweep.sensitivity.outputs import Recorded
from sweep.sensitivity.prcc import prcc_indices
from sweep.sensitivity.request import TABLE, Request, request_for
from sweep.sensitivity.restoring import restore_design
from sweep.sensitivity.result import as_dataset
from sweep.sensitivity.runs import Runs
from sweep.sensitivity.sobol import sobol_indices
from sweep.store.backends.files import StorePath
from sweep.store.reading.opening import as_recorded, open_store
from sweep.store.reading.points import Reader
from sweep.store.writing.adding import add_variables
from sweep.text.document import Document


def analyse(
    result: StorePath | xr.Dataset,
    of: str | Sequence[str] | None = None,
    *,
    method: str | None = None,
    confidence: float | None = None,
    precision: float | None = None,
    drop_flagged: bool | None = None,
    save: bool = True,
    workers: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Global indices of the outputs `of`, such as "R0" or "final.I", from a finished store or a dataset.

    The options are those of a study's [sensitivity]; any that is left out stays as it last was. A store
    keeps the indices beside its earlier ones unless `save` is false. A dataset is never changed.
    """
    result = as_recorded(result) if isinstance(result, xr.Dataset) else result
    dataset = result if isinstance(result, xr.Dataset) else open_store(result)
    design = restore_design(dataset, is_as_written=dataset is not result)
    given = {
        "of": of,
        "method": method,
        "confidence": confidence,
        "precision": precision,
        "drop_flagged": drop_flagged,
    }
    options = _last_options(dataset) | {key: value for key, value in given.items() if value is not None}
    request = request_for(Document.of({TABLE: options}), design, Recorded.within(dataset))
    with open_pool(workers, client) as pool:
        if save and not isinstance(result, xr.Dataset):
            return _warned(_stored(result, dataset, design, request, pool))
        return _warned(_computed(result, dataset, design, request, pool))


def add_indices(result: StorePath | xr.Dataset, design: Design, request: Request, pool: Pool) -> xr.Dataset:
    """The indices that a study asks for. A store keeps them, and any that it has are left as they are."""
    if not isinstance(result, xr.Dataset):
        dataset = open_store(result)
        if {output.label for output in request.outputs} <= set(_last_options(dataset).get("of", ())):
            return _warned(dataset)
        return _warned(_stored(result, dataset, design, request, pool))
    # The runs are in this process, and sending them to a cluster would cost more than the sums.
    with open_pool(max(min(pool.threads, allowed_cores()), 1)) as local:
        return _warned(_computed(result, result, design, request, local))


def _last_options(dataset: xr.Dataset) -> dict[str, Any]:
    if "indices_note" not in dataset:
        return {}
    attrs = dataset["indices_note"].attrs
    options = {key: attrs[key] for key in ("method", "confidence", "precision")}
    return options | {"of": np.ravel(dataset["output"]).tolist(), "drop_flagged": bool(attrs["drop_flagged"])}


def _stored(
    store: StorePath, dataset: xr.Dataset, design: Design, request: Request, pool: Pool
) -> xr.Dataset:
    """Works out the store's earlier outputs again, so that none is lost and all have the same options."""
    recorded = Recorded.within(dataset)
    earlier = [recorded.output(label, Place()) for label in _last_options(dataset).get("of", ())]
    outputs = {output.label: output for output in (*earlier, *request.outputs)}
    indices = _computed(
        store, dataset, design, dataclasses.replace(request, outputs=tuple(outputs.values())), pool
    )
    add_variables(store, indices)
    if "time" in indices.dims and all(output.times is None for output in request.outputs):
        indices = indices.isel(time=0, drop=True)
    return indices.sel(output=[output.label for output in request.outputs])


def _computed(
    source: StorePath | xr.Dataset, dataset: xr.Dataset, design: Design, request: Request, pool: Pool
) -> xr.Dataset:
    runs = Runs(Reader(source), "error" in dataset.data_vars)
    columns = [column for output in request.outputs for column in output.columns]
    with np.errstate(all="ignore"):  # what cannot be estimated is NaN, and gets a note
        if isinstance(design, Saltelli):
            findings = sobol_indices(runs, columns, design, request, pool)
        elif isinstance(design, Morris):
            findings = morris_indices(runs, columns, design, request, pool)
        else:
            findings = prcc_indices(runs, columns, design, request, pool)
    return as_dataset(findings, request, design)


def _warned(indices: xr.Dataset) -> xr.Dataset:
    affected = indices["indices_flagged"].values > 0
    if affected.any():
        labels = ", ".join(indices["output"].values[affected])
        fate = "leave out their sample groups" if indices["indices_dropped"].any() else "are NaN"
        count = int(indices["indices_flagged"].max())
        message = (
            f"{count:,} flagged run{'s' * (count > 1)}: the indices of {labels} {fate}. See indices_note."
        )
        warnings.warn(message, SweepWarning, stacklevel=3)
    return indices
