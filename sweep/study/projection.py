"""A study that takes a fit as its table: its draws, its series carried on to `t_end` and what has changed."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.data.observations import ObservedSeries
from sweep.data.parameters import ARGUMENTS, with_parameters
from sweep.data.reading import series_like
from sweep.errors import InputError, Place, SweepWarning
from sweep.model.parsing import operations_in
from sweep.model.settings import configure, current_values
from sweep.model.system import System
from sweep.records.record import Projection, Setup
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.selections import element_names, split_key
from sweep_kernels import Floats

if TYPE_CHECKING:
    import xarray as xr

READING = "data_reading"  # the attribute of a result that says how its series were read
_MODEL_OF_SERIES = (*ARGUMENTS, "distribution", "delay")
# What a model may change with no effect on the fitted run. Values are compared by themselves.
_HARMLESS = ("name", "about", "source", "scenarios", "outcomes", "observe")
_MOST_TIMES, _MOST_CHANGES = 100_000, 4
_CLOSE = 1e-9  # times that differ by this share are one time
_LAST_INTERVALS = 9  # of a series, whose median is the interval of its forecast


def named_fit(study: Document, base: Path) -> xr.Dataset | None:
    """The fit that `[design] file` names, or that Python gave as the table. Another result is refused."""
    named = study.get("design", "file")
    if "xarray" in sys.modules and isinstance(named, sys.modules["xarray"].Dataset):
        return named if named.attrs.get("kind") in ("fit", "best_fit") else None
    if not isinstance(named, str | os.PathLike):
        return None
    location = named if str(named).startswith("s3:/") else Path(base, os.path.expanduser(named))
    if location is not named and not os.path.isdir(location):
        return None
    from sweep.result.fits import fit_report
    from sweep.store.reading.opening import open_dataset

    dataset = open_dataset(location, False, None)
    try:
        fit_report(dataset)
    except InputError as error:
        fix = "Name the store of a fit. Or write its points to a table with 'sweep export'."
        raise InputError(error.cause, fix, study.place("design", "file")) from None
    return dataset


def with_draws(study: Document, system: System, fit: xr.Dataset) -> Document:
    """The study with columns of numbers in place of the fit under `[design] file`."""
    from sweep.result.fits import fit_report, fitted_draws

    report = fit_report(fit)
    for doubt in report.doubts:
        warnings.warn(f"The fit that gives these points is in doubt. {doubt}", SweepWarning, stacklevel=2)
    # What only the data used is no part of the design, unless this study has it too.
    idle = set(report.observation_parameters) - set(system.indexed.values)
    idle |= set(_replaced(study, system, fit))
    columns = {name: values for name, values in fitted_draws(fit).items() if name not in idle}
    if not columns:
        cause = "None of the names that this fit drew is left to vary in the model."
        fix = "Take a fitted name out of [set], or run the study without the fit."
        raise InputError(cause, fix, study.place("design", "file"))
    return study.holding({**study.data, "design": {**study.table("design"), "file": columns}})


def _replaced(study: Document, system: System, fit: xr.Dataset) -> list[str]:
    """The fitted names that `[set]` gives a value, in place of their draws."""
    from sweep.result.fits import fitted_draws

    shapes, place = system.indexed.shapes, study.place("set")
    given = {name for key in study.table("set") for name in element_names(canonical(str(key)), shapes, place)}
    return [name for name in fitted_draws(fit) if name in given]


def with_observation_model(study: Document, base: Path, system: System) -> tuple[Document, tuple[str, ...]]:
    """The study with the fit's mean, distribution and way of reading for each series that gives no mean.

    Also gives the parameters of the observations that this adds to the model.
    """
    tables = study.table("data")
    bare = [key for key, table in tables.items() if isinstance(table, Mapping) and "mean" not in table]
    if not bare or (fit := named_fit(study, base)) is None:
        return study, ()
    from sweep.result.fits import fit_report, fitted_draws
    from sweep.result.metadata import metadata

    fitted, added = metadata(fit).study.get("data", {}), fit_report(fit).observation_parameters
    added = [name for name in added if name not in system.indexed.values]
    inherited = {}
    for key in bare:
        inherited[key] = {word: x for word, x in fitted.get(key, {}).items() if word in _MODEL_OF_SERIES}
        reading = fit.attrs.get(READING, {}).get(key)
        if reading and reading["from_file"] == ("file" in tables[key]):
            inherited[key] |= reading["keys"]
        inherited[key] |= tables[key]
    fixed = {name: metadata(fit).facts.values[name] for name in added if name not in fitted_draws(fit)}
    changed = {"data": {**tables, **inherited}} | ({"set": {**fixed, **study.table("set")}} if fixed else {})
    return study.holding({**study.data, **changed}), tuple(added)


def projected(setup: Setup, fit: xr.Dataset) -> tuple[Setup, list[dict[str, Any]], list[str]]:
    """The setup with its `projection`, the series as the result's attribute `forecast`, and notes."""
    from sweep.result import fits
    from sweep.result.blocks import array_name
    from sweep.result.metadata import metadata

    keys = [
        array_name(fit, key) for key in (fits.DATA_SERIES, fits.DATA_TIME, fits.DATA_VALUE, fits.DATA_MEAN)
    ]
    if setup.solver is None or not all(key in fit for key in keys):
        return setup, [], []
    if setup.stochastic:
        return setup, [], ["The series of the fit are not projected: their means are those of the equations."]
    names, times, values, means = (fit[key].values for key in keys)
    draws, known = fits.fitted_draws(fit), metadata(fit).facts.values
    added = [x for x in fits.fit_report(fit).observation_parameters if x not in setup.system.indexed.values]
    system = with_parameters(setup.system, added).with_values({name: known[name] for name in added})
    tables = {split_key(key, Place())[0]: (key, one) for key, one in metadata(fit).study["data"].items()}
    series, described, notes = [], [], []
    # Replicates share their mean with the first of them.
    for name in dict.fromkeys(str(name) for name in names if "#" not in name):
        key, table = tables[re.split(r"\[", name)[0]]
        own, later = names == name, next((one for one in setup.data if one.name == name), None)
        if later is not None:
            _check_follows_on(later, times[own][-1], setup.system, setup.study.place("data", key))
        rows = _rows(times[own], values[own], np.isnan(means[own, 0]), later, setup.solver.t_end)
        if not len(rows[0]):
            continue
        try:
            if "scenario" in table:
                raise InputError("It belongs to a scenario of its own.")
            one = series_like(key, table, system, name, *rows)
        except InputError as error:
            notes.append(f"The series '{key}' of the fit is not projected. {error.cause}")
            continue
        series.append(one)
        described.append(
            {
                "name": name,
                "times": list(one.times),
                "values": [None if math.isnan(value) else value for value in one.values],
                "fitted_until": float(times[own][-1]),
                "has_noise": not one.columns,
                "whole_days": fit.attrs.get(READING, {}).get(key, {}).get("whole_days", False),
            }
        )
    projection = Projection(system, tuple(series), {name: draws[name] for name in added if name in draws})
    return dataclasses.replace(setup, projection=projection if series else None), described, notes


def _check_follows_on(later: ObservedSeries, fitted_until: float, system: System, place: Place) -> None:
    """Refuses a count that lies partly before the end of the fit, since it would meet a part of its mean."""
    if "incidence" not in operations_in(later.arguments["mean"], system.indexed):
        return
    for (start, end), count in zip(itertools.pairwise(later.times), later.values[1:], strict=True):
        if (
            start < fitted_until * (1 - _CLOSE)
            and end > fitted_until * (1 + _CLOSE)
            and not math.isnan(count)
        ):
            cause = (
                f"The count from time {start:g} to {end:g} overlaps the last one that was fitted, which ends "
                f"at {fitted_until:g}."
            )
            raise InputError(
                cause, "Read it as the fit did: compare `weeks`, `dated` and `start_date`.", place
            )


def _rows(
    times: Floats, values: Floats, is_gap: np.ndarray, later: ObservedSeries | None, t_end: float
) -> tuple[Floats, Floats, np.ndarray]:
    """The times and values that were fitted, held back and yet to come, and which of them end a gap."""
    interval = (
        float(np.median(np.diff(times, prepend=0)[1:][-_LAST_INTERVALS:])) if len(times) > 1 else times[0]
    )
    if later is not None:
        is_new = np.array(later.times) > times[-1] * (1 + _CLOSE)
        own_gaps = np.isin(np.arange(len(is_new)), later.rowless)
        parts = zip((times, values, is_gap), (later.times, later.values, own_gaps), strict=True)
        times, values, is_gap = (np.append(old, np.array(new)[is_new]) for old, new in parts)
    count = min(int((t_end - times[-1]) / interval + 1e-9), _MOST_TIMES) if interval > 0 else 0
    ahead = np.minimum(times[-1] + interval * np.arange(1, count + 1), t_end)
    times, values = np.append(times, ahead), np.append(values, np.full(len(ahead), np.nan))
    is_inside = times <= t_end
    return times[is_inside], values[is_inside], np.append(is_gap, np.zeros(len(ahead), bool))[is_inside]


def differences(study: Document, system: System, fit: xr.Dataset) -> list[str]:
    """A note if the model or its fixed values differ from the fit's, whose draws then describe another."""
    from sweep.result.fits import fitted_draws
    from sweep.result.metadata import metadata
    from sweep.store.format.root import plain
    from sweep.store.writing.same_study import changes
    from sweep.study.description import describe_study

    then, now = metadata(fit), plain(describe_study(study, system))
    old_model, new_model = (
        {key: _without_labels(x) for key, x in one.items() if key not in _HARMLESS}
        for one in (then.model, plain(system.document))
    )
    found, replaced = list(changes(old_model, new_model)), _replaced(study, system, fit)
    as_fitted = {name: then.facts.values[name] for name in replaced if name in then.facts.values}
    if not found:
        values = current_values(configure(system, study).with_values(as_fitted))
        free = {*fitted_draws(fit), *study.table("cross")}
        found += _other_values(then.facts.values, values, free)
        # The facts of a result hold no arrays, so those are compared as they were written.
        old_arrays, new_arrays = (
            {
                key: x
                for key, x in one.get("set", {}).items()
                if key.partition("[")[0] in system.indexed.shapes
                and not set(element_names(key, system.indexed.shapes, Place())) <= set(replaced)
            }
            for one in (then.study, now)
        )
        found += changes(old_arrays, new_arrays, path="set")
    if "t_end" in study.table("solver"):  # with no run, nothing is meant to follow the data
        found += [f"{name} was fitted and is now set" for name in replaced]
    burn_ins = then.study.get("solver", {}).get("burn_in") or 0, study.get("solver", "burn_in") or 0
    found += changes(plain(burn_ins[0]), plain(burn_ins[1]), path="burn_in")
    if not found:
        return []
    listed = "; ".join([*found[:_MOST_CHANGES], *["and more"] * (len(found) > _MOST_CHANGES)])
    return [
        f"This study differs from the fit that gives its points: {listed}. The draws may not fit the data "
        "under that change. For one that begins after the data, list a scenario and give scenarios_from."
    ]


def _other_values(then: Mapping[str, float], now: Mapping[str, float], free: set[str]) -> Iterator[str]:
    """A line for each value that differs, but for the `free` names, which vary."""
    for name, value in then.items():
        if name in now and name not in free and not math.isclose(value, now[name], rel_tol=1e-12):
            yield f"{name} was {value:g} and is now {now[name]:g}"


def _without_labels(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    kept = {key: _without_labels(x) for key, x in value.items() if key not in ("about", "unit", "symbol")}
    return kept["value"] if kept.keys() == {"value"} else kept
