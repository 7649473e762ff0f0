"""Finds a study's mistakes when it is made, as far as that needs no pilot and no kernel."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from sweep.design.design import Design
from sweep.design.reading import listed_scenarios, read_ranges
from sweep.errors import InputError, SweepWarning
from sweep.fitting.settings import check_fittable, read_fit
from sweep.model.settings import configure
from sweep.records.record import Setup
from sweep.records.registry import quantities
from sweep.result.outputs import Contents, split_output
from sweep.study.least_squares import with_shared_sd
from sweep.study.planning import Planner, nominal_values, priors_of, setup_of
from sweep.study.recording import choose_records, read_record
from sweep.study.solver import ends_with_data, read_chunk, read_solver
from sweep.study.source import Source

_FOR_RUNS = ("record", "design", "sensitivity", "threshold", "cross", "data", "stochastic")


def check_study(planner: Planner) -> None:
    """Raises the first mistake. A study that is only to be followed along branches need not be fit to run."""
    squared, shared_sd = with_shared_sd(planner.source)
    if shared_sd:  # only a best fit can take this study
        planner = Planner(squared)
    source, study = planner.source, planner.source.document
    read_record(study)
    read_chunk(study)
    read_fit(study)
    with warnings.catch_warnings(action="ignore", category=SweepWarning):  # the run gives them
        scenarios = [source.in_listed_scenario(name) for name in listed_scenarios(study)] or [source]
        for one in () if ends_with_data(study) else scenarios:
            read_solver(study, configure(one.system, one.document))
        if "fit" in study.data:
            check_fittable(study)
        design = any_design(planner)
        try:
            for one in scenarios:
                _check_run(one, design)
        except InputError:
            if any(key in study.data for key in _FOR_RUNS) or not _can_branch(source):
                raise


def any_design(planner: Planner) -> Design:
    """The study's design; or else a sample of its ranges, which a fit or a branch takes without `points`."""
    study = planner.source.document
    try:
        return planner.design()
    except InputError:
        entries = study.table("vary").values()
        lacks_points = any(isinstance(entry, Mapping) and "points" not in entry for entry in entries)
        if not lacks_points or "design" in study.data or "cross" in study.data:
            raise
    return priors_of(planner.source)


def _check_run(source: Source, design: Design) -> None:
    setup = setup_of(source, design)
    choose_records(setup)
    contents, place = _declared_contents(setup), setup.study.place("sensitivity", "of")
    for text in setup.study.items("sensitivity", "of"):
        if split_output(text)[0] in contents.quantities:
            contents.output(text, place)


def _declared_contents(setup: Setup) -> Contents:
    """The quantities whose labels are known before any stage is built."""
    system = setup.system
    coords = {
        "state": list(setup.keep or (*system.states, *system.observed)),
        "time": list(setup.solver.times if setup.solver else ()),
    }
    known = {name: one for name, one in quantities().items() if one.dims and set(one.dims) <= set(coords)}
    return Contents(known, coords)


def _can_branch(source: Source) -> bool:
    try:
        ranges = read_ranges(source.document, *nominal_values(source))
    except InputError:
        return False
    return 1 <= len(ranges) <= 2
