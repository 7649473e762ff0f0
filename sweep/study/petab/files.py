"""Opens a PEtab problem with the `petab` library, which also checks it against the specification."""

from __future__ import annotations

import logging.handlers
import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.loading import load_system
from sweep.model.system import System
from sweep.text.decoding import decode, read_bytes
from sweep.text.limits import MAX_FILE_BYTES, MAX_TABLE_BYTES, check_limit

_MOST_FAULTS = 3
_BOUNDS = ("lowerBound", "upperBound")
_NUMBERS = ("nominalValue", *_BOUNDS, "estimate", "measurement", "time")


@dataclass(frozen=True)
class Table:
    """The rows of one kind of table, from all its files. A row has only the cells that are not empty."""

    rows: list[dict[str, Any]]
    places: list[Place]

    def __iter__(self) -> Any:
        return zip(self.rows, self.places, strict=True)


@dataclass(frozen=True)
class ProblemFiles:
    system: System
    parameters: Table
    conditions: Table
    observables: Table
    measurements: Table


def unsupported(what: str, fix: str, place: Place) -> InputError:
    return InputError(f"This part of PEtab is not supported: {what}.", fix, place)


def open_problem(path: Path) -> ProblemFiles:
    """The model and the tables that a YAML file names."""
    place = Place(str(path))
    text = decode(read_bytes(path, MAX_FILE_BYTES, None), place)
    try:
        import petab.v1 as petab
        import yaml
    except ImportError:
        fix = "Install episweep with its extra `petab`, or run: pip install petab"
        raise InputError("Reading a PEtab problem needs the petab library.", fix, place) from None
    listed = _outline(_read(yaml.safe_load, text, place), place)
    paths = {key: _paths(listed.get(key), key, path) for key in listed}
    if len(paths["sbml_files"]) > 1:
        raise unsupported("several models", "Give one file under sbml_files.", place)
    system = load_system(paths["sbml_files"][0], Path(), place)
    readers = {
        "parameter_file": petab.get_parameter_df,
        "condition_files": petab.get_condition_df,
        "observable_files": petab.get_observable_df,
        "measurement_files": petab.get_measurement_df,
    }
    with warnings.catch_warnings(action="ignore"):
        frames = [
            {one: _read(read, str(one), Place(str(one))) for one in paths[key]}
            for key, read in readers.items()
        ]
        files = ProblemFiles(system, *map(_table, frames))
        for row, at in (*files.parameters, *files.measurements):
            _check_numbers(row, at)
        _check(paths["sbml_files"][0], frames, place)
    return files


def _read(reader: Callable[[Any], Any], source: Any, place: Place) -> Any:
    try:
        return reader(source)
    except Exception as error:  # the libraries raise errors of many kinds for a faulty file
        detail = " ".join(str(error).strip("'\"").split())[:400] or type(error).__name__
        raise InputError("This cannot be read as PEtab.", detail, place) from None


def _outline(config: Any, place: Place) -> dict[str, Any]:
    """What the YAML file lists under each key for files that a fit needs."""
    if not isinstance(config, Mapping) or "format_version" not in config:
        fix = "A YAML file must be a PEtab problem, with format_version and problems. Write a study in TOML."
        raise InputError("This is not a PEtab problem.", fix, place)
    if str(version := config["format_version"]).partition(".")[0] != "1":
        raise unsupported(f"format_version {str(version)[:20]}", "Give the problem in version 1.", place)
    if config.get("extensions"):
        raise unsupported("extensions", "Remove them, if the problem is whole without them.", place)
    problems = config.get("problems")
    if not (isinstance(problems, list) and problems and isinstance(problems[0], Mapping)):
        raise InputError("This file has no problem.", "List its files under `problems`.", place)
    if len(problems) > 1:
        raise unsupported("several problems in one file", "Give each a YAML file of its own.", place)
    keys = ("sbml_files", "condition_files", "observable_files", "measurement_files")
    return {"parameter_file": config.get("parameter_file")} | {key: problems[0].get(key) for key in keys}


def _paths(names: Any, key: str, path: Path) -> list[Path]:
    names, place = [names] if isinstance(names, str) else names, Place(str(path), key=key)
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError("No file is named here.", f"Give {key} the path of a file.", place)
    for name in names:
        if "://" in name:
            raise unsupported("files at a URL", "Download it, and give its path.", place)
        if not os.path.isfile(path.parent / name):
            raise InputError(
                f"There is no file '{name[:200]}'.", "Paths start from this file's folder.", place
            )
        size = (path.parent / name).stat().st_size
        check_limit(size, MAX_TABLE_BYTES, "bytes in this file", "Is it the file that you meant?", place)
    return [path.parent / name for name in names]


def _check_numbers(row: Mapping[str, Any], place: Place) -> None:
    for column in (column for column in _NUMBERS if column in row):
        try:
            is_number = math.isfinite(float(row[column])) or column in (*_BOUNDS, "time")
        except ValueError:
            is_number = False
        if not is_number:
            cause = f"The {column} {str(row[column])[:60]!r} is not a finite number."
            raise InputError(cause, "Write it as 1234.5 or 1.2345e3.", place)


def _check(model: Path, frames: list[dict[Path, Any]], place: Place) -> None:
    """Refuses a problem that the library's linter finds fault with, which it says only in its log."""
    import pandas as pd
    import petab.v1 as petab
    from petab.v1.models.sbml_model import SbmlModel

    parameters, conditions, observables, measurements = (pd.concat(each.values()) for each in frames)
    problem = petab.Problem(
        model=_read(SbmlModel.from_file, model, Place(str(model))),
        parameter_df=parameters,
        condition_df=conditions,
        observable_df=observables,
        measurement_df=measurements.reset_index(drop=True),
    )
    logger, log = logging.getLogger("petab"), logging.handlers.BufferingHandler(10**6)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [log], False
    try:
        is_faulty = _read(petab.lint_problem, problem, place)
    finally:
        logger.handlers, logger.propagate = before
    if is_faulty:
        faults = [
            " ".join(one.getMessage().split())[:300] for one in log.buffer if one.levelno >= logging.ERROR
        ]
        detail = "\n".join([fault for fault in faults if fault != "Not OK"][:_MOST_FAULTS])
        raise InputError("This is not a valid PEtab problem.", detail or "Run petablint on it.", place)


def _table(frames: Mapping[Path, Any]) -> Table:
    table = Table([], [])
    for path, frame in frames.items():
        rows = frame.reset_index(drop=frame.index.name is None).to_dict("records")
        for number, row in enumerate(rows, 1):
            table.rows.append(
                {key: cell for key, cell in row.items() if cell == cell and cell not in ("", None)}
            )
            table.places.append(Place(str(path), key=f"row {number}"))
    return table
