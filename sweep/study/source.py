"""A study as it was written, in a file or in Python, with its outline checked and its model loaded."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sweep.data.parameters import observation_parameters, with_parameters
from sweep.errors import InputError
from sweep.model.dates import with_times
from sweep.model.loading import load_system
from sweep.model.settings import with_numbers
from sweep.model.system import System
from sweep.model.values import EVENTS_BELONG_IN_THE_MODEL
from sweep.study.projection import with_observation_model
from sweep.study.solver import HISTORY_KEYS, RUN_KEYS, SOLVER_KEYS
from sweep.text.document import Document

TOP_LEVEL_KEYS = ("model", "scenario", "record", "infected", "keep")
TABLES = (
    "set",
    "vary",
    "design",
    "solver",
    "observe",
    "sensitivity",
    "threshold",
    "new_infections",
    "disease_free",
    "run",
    "scenarios",
    "cross",
    "outcomes",
    "attractor",
    "data",
    "fit",
    "stochastic",
    "control",
)
_MODEL_TABLES = ("equations", "flows", "initial", "parameters")
_DATED = (
    *((table,) for table in ("set", "vary", "observe", "scenarios", "cross", "outcomes", "control")),
    ("solver", "t_end"),
    ("solver", "times"),
    ("solver", "scenarios_from"),
)
_TABLE_OF_KEY = {
    **dict.fromkeys(SOLVER_KEYS, "solver"),
    **dict.fromkeys(RUN_KEYS, "run"),
    **dict.fromkeys(("kind", "n", "seed", "file"), "design"),
    "of": "sensitivity",
    "draws": "fit",
    "replicates": "stochastic",
}


@dataclass(frozen=True)
class Source:
    document: Document
    base: Path  # the folder that its relative paths start from
    system: System  # before the study's scenario and settings
    observation_parameters: tuple[str, ...] = ()  # those that the study adds to the model, for its data
    later_scenario: str | None = None  # the scenario that takes effect after a shared history
    is_listed: bool = False  # whether its scenario is one of a list

    @property
    def has_history(self) -> bool:
        """Whether listed scenarios share a burn-in, or the time before they take effect."""
        return any(key in self.document.table("solver") for key in HISTORY_KEYS)

    def in_scenario(self, name: str) -> Source:
        """This study with one scenario in place of its list."""
        return dataclasses.replace(
            self, document=self.document.holding({**self.document.data, "scenario": name})
        )

    def in_listed_scenario(self, name: str) -> Source:
        """This study with one scenario of its list, which follows the history if there is one."""
        own = dataclasses.replace(self, later_scenario=name) if self.has_history else self.in_scenario(name)
        return dataclasses.replace(own, is_listed=True)

    def file_stamps(self) -> list[tuple[int, int] | None]:
        """The time and size of each file of points or of data, to tell whether one has changed."""
        tables = [self.document.table("design"), *self.document.table("data").values()]
        named = [table.get("file") for table in tables if isinstance(table, Mapping)]
        paths = [path for one in named for path in (one if isinstance(one, list | tuple) else [one])]
        return [_stamp(self.base, path) for path in paths if isinstance(path, str | os.PathLike)]


def _stamp(base: Path, path: str | os.PathLike[str]) -> tuple[int, int] | None:
    try:
        status = Path(base, os.path.expanduser(path)).stat()
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size


def read_source(document: Document, base: Path, system: System | None = None) -> Source:
    """Checks the outline of a study and loads its model, unless that is given."""
    _refuse_model_file(document)
    _refuse_misplaced_tables(document)
    system = system or _load_model(document, base)
    _refuse_misplaced_keys(document, system)
    document.check_keys((*TOP_LEVEL_KEYS, *TABLES))
    document = with_numbers(document, system, base)
    document = with_times(document, Document.of(system.document), *_DATED)
    document, inherited = with_observation_model(document, base, system)
    added = tuple(sorted({*observation_parameters(document, system), *inherited}))
    return Source(document, base.absolute(), with_parameters(system, added), added)


def _refuse_model_file(document: Document) -> None:
    if "model" not in document.data and any(key in document.data for key in _MODEL_TABLES):
        raise InputError(
            "This is a model file, where a study is needed.",
            "Write a study file whose 'model' names this file; 'sweep init' writes an example of each.",
            document.place(),
        )


def _refuse_misplaced_tables(document: Document) -> None:
    for key in TABLES:
        if key in document.data and not isinstance(document.data[key], Mapping):
            kind = ', and then kind = "..."' if key == "design" else ", and then one entry a line"
            fix = f"Write [{key}] on a line of its own{kind}." if document.place().file else "Give a dict."
            raise InputError(f"'{key}' must be a table of keys and values.", fix, document.place(key))


def _load_model(document: Document, base: Path) -> System:
    if "model" not in document.data:
        _refuse_buried(document, "model")
        document.check_keys((*TOP_LEVEL_KEYS, *TABLES, *_TABLE_OF_KEY))
        fix = "Begin with model = \"NAME\": a model file, or a name that 'sweep models' lists."
        raise InputError("The study names no model.", fix, document.place())
    source, place = document.data["model"], document.place("model")
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError("'model' must be a catalogue name or a path.", "Write it as text, in quotes.", place)
    return load_system(Path(source) if isinstance(source, os.PathLike) else source, base, place)


def _refuse_misplaced_keys(document: Document, system: System) -> None:
    names = {*system.parameters, *system.states}
    for key in TOP_LEVEL_KEYS:
        if key not in names:
            _refuse_buried(document, key)
    for key in document.data:
        if key in TOP_LEVEL_KEYS or key in TABLES:
            continue
        if key in _TABLE_OF_KEY:
            fix = f"Move it under [{_TABLE_OF_KEY[key]}]."
        elif key in names:
            fix = "Move it under [set] to fix its value, or under [vary] to sweep it."
        elif key in ("parameters", "initial"):
            fix = "A study changes parameters and initial states under [set]."
        elif key == "events":
            fix = EVENTS_BELONG_IN_THE_MODEL
        else:
            continue
        raise InputError(f"'{key}' does not belong at the top of a study.", fix, document.place(key))


def _refuse_buried(document: Document, key: str) -> None:
    for table in TABLES:
        value = document.data.get(table, {}).get(key)
        # A user names these entries, and `infected` is a natural name.
        is_expression = (
            table in ("observe", "outcomes") and key in ("infected", "keep") and isinstance(value, str)
        )
        if value is not None and not is_expression and not isinstance(value, Mapping):
            raise InputError(
                f"'{key}' is read as part of [{table}], because it comes after that heading.",
                "Move it to the top of the file, above the first [table].",
                document.place(table, key),
            )
