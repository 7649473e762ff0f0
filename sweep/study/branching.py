"""A study's ranges, followed by continuation. Its points, record and solver play no part."""

from __future__ import annotations

import os

import xarray as xr

from sweep.design.reading import read_ranges
from sweep.errors import InputError
from sweep.model.settings import check_range, configure
from sweep.store.writing.datasets import write_dataset
from sweep.store.writing.overwriting import check_free
from sweep.study.description import describe_study, model_facts
from sweep.study.planning import nominal_values
from sweep.study.source import Source


def branch(source: Source, store: str | os.PathLike[str] | None, overwrite: bool, cycles: bool) -> xr.Dataset:
    """The dataset of branches or curves, also written to `store` if there is one.

    After Ctrl-C, what was done is written, and the KeyboardInterrupt has it as `dataset`.
    """
    from sweep.bifurcation.interruption import Interrupted
    from sweep.bifurcation.tracing import trace  # a sweep need not wait for its libraries

    study = source.document
    ranges = read_ranges(study, *nominal_values(source))
    if not 1 <= len(ranges) <= 2:
        raise InputError(
            f"Continuation needs one range or two, and this study has {len(ranges) or 'none'}.",
            "Under [vary], give one or two such as beta = { from = 0.1, to = 1 }; fix the rest under [set].",
            study.place("vary"),
        )
    if cycles and len(ranges) > 1:
        raise InputError(
            "Cycles are followed along one range, and this study has two.",
            'Fix one under [set]. For a map over both, run the study with record = ["attractor"].',
            study.place("vary"),
        )
    system = configure(source.system, study, tuple(ranges))
    for name, (low, high, _) in ranges.items():
        check_range(system, name, low, high, study.place("vary", name))
    if store is not None:
        check_free(store, overwrite=overwrite)

    def kept(dataset: xr.Dataset) -> xr.Dataset:
        dataset = dataset.assign_attrs(
            model=dict(system.document),
            study=describe_study(study, system),
            labels=model_facts(system, tuple(ranges)),
        )
        if store is not None:
            write_dataset(dataset, store, overwrite=overwrite)
        return dataset

    try:
        return kept(trace(system, ranges, cycles=cycles))
    except Interrupted as stop:
        stop.dataset = kept(stop.dataset)
        raise
