"""From a finished sweep to its global indices, with no new integration."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.design.crossed import in_cells
from sweep.design.design import Design
from sweep.design.grid import Axis, Grid
from sweep.design.grouped import Morris, Saltelli
from sweep.design.reading import described_design
from sweep.design.table import TableDesign
from sweep.engine.pool import Pool, allowed_cores, open_pool
from sweep.errors import InputError, Place, SweepWarning
from sweep.result.cells import cell_dims, cell_names, draw_dims, factor_names
from sweep.result.derived import is_derived, with_derived
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents
from sweep.result.replicates import replicate_dim
from sweep.result.selecting import Result, Select, narrowed, opened_sweep
from sweep.result.values import SELECTED
from sweep.sensitivity.morris import morris_indices
from sweep.sensitivity.prcc import prcc_indices
from sweep.sensitivity.request import TABLE, Request, request_for
from sweep.sensitivity.result import as_dataset, over_cells
from sweep.sensitivity.runs import Runs, output_of
from sweep.sensitivity.sobol import sobol_indices
from sweep.store.backends.files import StorePath
from sweep.store.reading.opening import is_copy
from sweep.store.reading.points import Reader
from sweep.store.writing.datasets import add_variables
from sweep.text.document import Document


def analyse(
    result: Result,
    of: str | Sequence[str] | xr.DataArray | np.ndarray | None = None,
    *,
    method: str | None = None,
    confidence: float | None = None,
    precision: float | None = None,
    drop_flagged: bool | None = None,
    select: Select = None,
    save: bool = True,
    workers: int | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Global indices of the outputs `of`, such as "R0" or "final.I", from a finished store or a dataset.

    Each scenario and crossed value has its own indices. An option of the study's `[sensitivity]` that is left
    out stays as it last was.

    Args:
        result: A finished store, or a dataset, which is never changed.
        of: One output or several, or an array that was worked out from the result.
        method: "sobol", "prcc" or "morris". The default fits the design.
        confidence: The level of the bounds.
        precision: The half-width of the bounds at which an index has converged.
        drop_flagged: Whether to leave out the sample groups that hold a flagged run.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        save: Whether a store keeps the indices beside its earlier ones. Those of a selection or an array are
            never kept.
        workers: The number of threads on this machine. By default, one for each core.
        client: A dask client, a dask cluster or a scheduler's address, to compute there instead.
    """
    dataset = opened_sweep(result)
    options = _last_options(dataset)
    is_stored = not (isinstance(result, xr.Dataset) or select or is_derived(of) or is_copy(result))
    if is_derived(of):
        dataset, of = with_derived(dataset, of, select)
    else:
        dataset = narrowed(dataset, select)
    design = restore_design(dataset, is_as_written=is_stored)
    given = {"of": of, "method": method, "confidence": confidence, "precision": precision}
    options |= {key: one for key, one in {**given, "drop_flagged": drop_flagged}.items() if one is not None}
    request = request_for(Document.of({TABLE: options}), design, Contents.of(dataset))
    is_stored &= {one.columns[0].variable for one in request.outputs} <= set(metadata(dataset).chunked)
    with open_pool(workers, client) as pool:
        if isinstance(result, xr.Dataset) or not is_stored:
            return _warned(_computed(None, dataset, design, request, pool))
        return _warned((_stored if save else _computed)(result, dataset, design, request, pool))


def add_indices(result: Result, design: Design, request: Request, pool: Pool) -> xr.Dataset:
    """The indices that a study asks for. A store keeps them, and any that it has are left as they are."""
    draws = in_cells(design).draws
    if not isinstance(result, xr.Dataset):
        dataset = opened_sweep(result)
        if {output.label for output in request.outputs} <= set(_last_options(dataset).get("of", ())):
            return _warned(dataset)
        return _warned(_stored(result, dataset, draws, request, pool))
    # The runs are in this process, and sending them to a cluster would cost more than the sums.
    with open_pool(max(min(pool.threads, allowed_cores()), 1)) as local:
        return _warned(_computed(None, result, draws, request, local))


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
    contents = Contents.of(dataset)
    earlier = [output_of(contents, label, Place()) for label in _last_options(dataset).get("of", ())]
    outputs = {output.label: output for output in (*earlier, *request.outputs)}
    indices = _computed(
        store, dataset, design, dataclasses.replace(request, outputs=tuple(outputs.values())), pool
    )
    add_variables(store, indices)
    if "time" in indices.dims and all(output.times is None for output in request.outputs):
        indices = indices.isel(time=0, drop=True)
    return indices.sel(output=[output.label for output in request.outputs])


def _computed(
    store: StorePath | None, dataset: xr.Dataset, design: Design, request: Request, pool: Pool
) -> xr.Dataset:
    """The indices of every cell. The runs are read straight from the store, if `dataset` is all of one."""
    cells = {dim: dataset[dim].variable for dim in cell_dims(dataset)}
    ordered = dataset.assign(status=dataset["status"].transpose(*cells, *draw_dims(dataset)))
    arrays = frozenset(map(str, dataset.variables))
    runs = Runs(
        Reader(ordered if store is None else store),
        arrays,
        factor_names(dataset),
        math.prod(design.shape),
        dataset.sizes.get(replicate_dim(dataset) or "", 0),
    )
    count = math.prod(map(len, cells.values()))
    indices = over_cells(
        [_of_cell(runs.of_cell(cell), design, request, pool) for cell in range(count)], cells
    )
    cut = [
        name for name in (*cell_names(dataset), "time") if name in dataset.coords and not dataset[name].ndim
    ]
    return indices.assign_coords({name: dataset.variables[name].compute() for name in cut})


def _of_cell(runs: Runs, design: Design, request: Request, pool: Pool) -> xr.Dataset:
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
    counts = indices["indices_flagged"].values.reshape(-1, indices.sizes["output"]).sum(axis=0)
    if counts.any():
        labels = ", ".join(indices["output"].values[counts > 0])
        fate = "leave out their sample groups" if indices["indices_dropped"].any() else "are NaN"
        count, where = int(counts.max()), " in those cells" * (indices["indices_flagged"].ndim > 1)
        message = f"{count:,} flagged run{'s' * (count > 1)}: the indices of {labels} {fate}{where}."
        warnings.warn(f"{message} See indices_note.", SweepWarning, stacklevel=3)
    return indices


def restore_design(dataset: xr.Dataset, *, is_as_written: bool) -> Design:
    """The design of the draws in each cell.

    A dataset in a user's hands may be a selection. It is then a table, unless its groups must be whole.
    """
    about = metadata(dataset)
    if not about.design:
        raise InputError(
            "This is not the result of a sweep.", "Give a store that `sweep run` wrote, or its dataset."
        )
    kind, names = about.design["kind"], about.design["names"]
    arrays = dict(zip(names, about.varied[len(about.varied) - len(names) :], strict=True))
    if missing := [array for array in arrays.values() if array not in dataset.variables]:
        raise InputError(f"This selection has lost {', '.join(missing)}.", "Keep every varied name in it.")
    cell = dataset.isel(dict.fromkeys(cell_dims(dataset), 0))
    if dim := replicate_dim(cell):  # a selection of runs then decides what each point's mean is of
        cell = cell.drop_vars(SELECTED, errors="ignore").isel({dim: 0}, drop=True)
    if kind not in ("grid", "table"):
        design = described_design(about.design)
        if is_as_written or (SELECTED not in cell.coords and _has_points(cell, design, arrays)):
            return design
        if design.alignment > 1:
            cause = f"These runs are not the whole {kind} design in its first order."
            raise InputError(cause, "Use the result as it was written, with no selection along 'sample'.")
    arrays = {name: array for name, array in arrays.items() if cell[array].ndim}
    if kind == "grid" and cell["status"].dims == tuple(arrays.values()):
        return Grid({name: Axis.listing(cell[array].values) for name, array in arrays.items()})
    if not arrays:
        raise InputError("Global indices need many points, and one is selected.", "Select less.")
    reader = Reader(cell)
    return TableDesign({name: reader.read(array, 0, reader.size) for name, array in arrays.items()})


def _has_points(dataset: xr.Dataset, design: Design, arrays: Mapping[str, str]) -> bool:
    if dataset["status"].shape != design.shape:
        return False
    reader = Reader(dataset)
    # Another CPU may round an exponential otherwise, and a point that was not computed is NaN.
    return not any(
        (np.abs(reader.read(arrays[name], start, stop) - values) > 1e-12 * np.abs(values).max()).any()
        for start, stop in reader.chunks()
        for name, values in design.points(start, stop).items()
    )
