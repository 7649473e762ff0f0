"""Reads a study's `[solver]` and `[run]` tables."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.dynamics.integration.settings import METHODS, STEADY, Solver
from sweep.errors import InputError, Place, suggest
from sweep.model.system import System
from sweep.text import limits
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.numbers import number, whole_number
from sweep.text.selections import element_names

HISTORY_KEYS = ("burn_in", "scenarios_from")
SOLVER_KEYS = (
    "t_end",
    "dt",
    "method",
    "tolerance",
    "check",
    "times",
    "floor",
    "max_steps",
    "max_equilibria",
    *HISTORY_KEYS,
)
RUN_KEYS = ("chunk",)
SMALLEST_TOLERANCE = 1e-14
MAX_TIMES = 1_000_000
MAX_EQUILIBRIA = 1024


def ends_with_data(study: Document) -> bool:
    """Whether the last observation ends the run, as it does in a study that has data and no `t_end`."""
    return bool(study.table("data")) and "t_end" not in study.table("solver")


def read_solver(study: Document, system: System, default_end: float | None = None) -> Solver | None:
    """The settings of the integration, or None without `t_end` or a default for it."""
    if default_end is not None:
        study = study.holding({**study.data, "solver": {"t_end": default_end, **study.table("solver")}})
    table = _table(study, "solver", SOLVER_KEYS)
    given = [key for key in SOLVER_KEYS if key in table and key != "max_equilibria"]
    if not given:
        return None
    if "t_end" not in table:
        raise InputError(
            f"[solver] gives '{given[0]}' but no 't_end', so nothing would be integrated.",
            "Add the length of the run, such as t_end = 365.",
            study.place("solver", given[0]),
        )
    t_end = _time(table["t_end"], study.place("solver", "t_end"))
    if t_end < 0:
        fix = "Runs go forward from time 0: give their length."
        raise InputError(f"t_end is negative ({t_end:g}).", fix, study.place("solver", "t_end"))
    readers = {
        "dt": lambda value, place: _step(value, t_end, place),
        "method": _method,
        "tolerance": _tolerance,
        "check": lambda value, place: study.flag("solver", "check"),
        "times": lambda value, place: _times(study, t_end),
        "floor": lambda value, place: _floor(study, system),
        "max_steps": lambda value, place: _count(value, limits.MAX_STEPS, place),
        "burn_in": _burn_in,
        "scenarios_from": lambda value, place: _scenarios_from(value, t_end, place),
    }
    settings: dict[str, Any] = {
        key: read(table[key], study.place("solver", key)) for key, read in readers.items() if key in table
    }
    return Solver(t_end, keep=read_keep(study, system), **settings)


def read_keep(study: Document, system: System) -> tuple[str, ...] | None:
    """The states and observed expressions to store, in the model's order; None for all."""
    if "keep" not in study.data:
        return None
    entries, place = study.items("keep"), study.place("keep")
    if not entries or not all(isinstance(entry, str) for entry in entries):
        fix = 'Write keep = ["I", "deaths"], say. Or leave it out to store them all.'
        raise InputError("'keep' must list states or observed expressions.", fix, place)
    kept = {name for entry in entries for name in recordable_names(entry, system, place)}
    return tuple(name for name in (*system.states, *system.observed) if name in kept)


def read_max_equilibria(study: Document) -> int | None:
    value = _table(study, "solver", SOLVER_KEYS).get("max_equilibria")
    return None if value is None else _count(value, MAX_EQUILIBRIA, study.place("solver", "max_equilibria"))


def read_chunk(study: Document) -> int | None:
    value = _table(study, "run", RUN_KEYS).get("chunk")
    return None if value is None else _count(value, limits.MAX_POINTS, study.place("run", "chunk"))


def _table(study: Document, name: str, keys: tuple[str, ...]) -> Mapping[str, Any]:
    study.check_keys(keys, name)
    return study.table(name)


def _count(value: Any, most: int, place: Place) -> int:
    count = whole_number(value, place)
    if not 1 <= count <= most:
        raise InputError(f"{count:,} is out of range.", f"Give a whole number from 1 to {most:,}.", place)
    return count


def _rounding(value: Any) -> float:
    """How far off a few operations can leave a NumPy float that is shorter than a double; else 0."""
    dtype = getattr(value, "dtype", None)
    is_short = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return 4 * float(np.finfo(value.dtype).eps) if is_short else 0.0


def _time(value: Any, place: Place) -> float:
    """A time. A short float stands for the decimal that it prints as, so float32(0.1) is 0.1."""
    if isinstance(value, str) and re.fullmatch(r"\d{4}-?W\d\d?", value.strip()):
        fix = "Write the date that you mean. 'sweep show' prints the dates of the data's weeks."
        raise InputError(f"{value!r} is a week, where one moment is needed.", fix, place)
    time = number(value, place)
    return float(str(value.dtype.type(time))) if _rounding(value) else time


def _step(value: Any, t_end: float, place: Place) -> float:
    dt = _time(value, place)
    if dt <= 0:
        cause = f"The step dt is {'zero' if dt == 0 else 'negative'}."
        raise InputError(cause, "Give a positive step, or leave dt out to have one chosen.", place)
    if t_end / dt > limits.MAX_STEPS:
        raise InputError(
            f"t_end / dt is {t_end / dt:.3g} steps for each point; the limit is {limits.MAX_STEPS:,}.",
            "Leave dt out: a stiff model is then solved with steps of its own.",
            place,
        )
    return dt


def _burn_in(value: Any, place: Place) -> float | str:
    if isinstance(value, str) and value.strip().lower() == STEADY:
        return STEADY
    fix = f'Give the length of time to run before 0, such as burn_in = 400, or write burn_in = "{STEADY}".'
    try:
        length = _time(value, place)
    except InputError as error:
        raise InputError(error.cause, fix, place) from None
    if length < 0:
        raise InputError(f"burn_in is negative ({length:g}).", fix, place)
    return length


def _scenarios_from(value: Any, t_end: float, place: Place) -> float:
    time = _time(value, place)
    if not (0 <= time < t_end or time == 0):
        cause = f"The scenarios would take effect at time {time:g}, but the run goes from 0 to {t_end:g}."
        raise InputError(cause, "Raise t_end, or give a time within the run.", place)
    return time


def _method(value: Any, place: Place) -> str:
    method = value.strip().lower() if isinstance(value, str) else None
    if method is None or method not in METHODS:
        raise InputError(f"There is no method '{value}'.", suggest(str(value), METHODS), place)
    return method


def _tolerance(value: Any, place: Place) -> float:
    tolerance = number(value, place)
    if not SMALLEST_TOLERANCE <= tolerance < 1:
        fix = f"It is a relative error: give at least {SMALLEST_TOLERANCE:g} and less than 1, such as 1e-6."
        raise InputError(f"A tolerance of {tolerance:g} cannot be used.", fix, place)
    return tolerance


def _times(study: Document, t_end: float) -> tuple[float, ...]:
    value, place = study.data["solver"]["times"], study.place("solver", "times")
    if isinstance(value, Mapping):
        times, rounding = _spaced_times(study, t_end), 0.0
    else:
        entries = [value] if isinstance(value, str) or not np.iterable(value) else value
        entries = np.asarray(entries) if hasattr(entries, "dtype") else entries  # pandas widens its floats
        entries = list(itertools.islice(entries, MAX_TIMES + 1))
        if not 1 <= len(entries) <= MAX_TIMES:
            raise InputError(
                f"There are {'too many' if entries else 'no'} times.", f"List 1 to {MAX_TIMES:,}.", place
            )
        times = [_time(entry, place) for entry in entries]
        rounding = max(map(_rounding, entries))
    # The last of a computed range may pass t_end by a rounding error.
    rounding = max(rounding, _rounding(study.data["solver"]["t_end"]))
    times = [t_end if math.isclose(time, t_end, rel_tol=1e-14) else time for time in times]
    times = [t_end if t_end < time <= t_end * (1 + rounding) else time for time in times]
    for time in times:
        if not 0 <= time <= t_end:
            fix = "Raise t_end, or remove that time." if time > 0 else "Runs start at time 0."
            raise InputError(f"The time {time:g} is outside the run, 0 to {t_end:g}.", fix, place)
    return tuple(sorted(set(times)))


def _spaced_times(study: Document, t_end: float) -> list[float]:
    keys = ("solver", "times")
    study.check_keys(("from", "to", "points", "step", "scale"), *keys)
    spec, place = study.data["solver"]["times"], study.place(*keys)
    if ("points" in spec) == ("step" in spec):
        fix = f"Write times = {{ from = 0, to = {t_end:g}, points = 101 }}, or times = {{ step = 1 }}."
        raise InputError("A range of times needs 'points' or 'step', and not both.", fix, place)
    first = _time(spec.get("from", 0), study.place(*keys, "from"))
    last = _time(spec.get("to", t_end), study.place(*keys, "to"))
    scale = str(spec.get("scale", "linear"))
    if scale not in ("linear", "log"):
        raise InputError(f"There is no scale '{scale}'.", suggest(scale, ("linear", "log")), place)
    if first > last:
        raise InputError(f"The times run backwards, from {first:g} to {last:g}.", "Swap the two.", place)
    if "step" in spec:
        if scale == "log":
            raise InputError("Times on a log scale have no one step.", "Give 'points' instead.", place)
        return _stepped_times(first, last, spec["step"], study.place(*keys, "step"))
    points = _count(spec["points"], MAX_TIMES, study.place(*keys, "points"))
    if points == 1 and first != last:
        raise InputError("One point cannot hold both ends of a range.", f"Write times = [{last:g}].", place)
    if scale == "log" and first <= 0:
        raise InputError(f"A log scale cannot start at {first:g}.", "Give a positive 'from'.", place)
    return (np.geomspace if scale == "log" else np.linspace)(first, last, points).tolist()


def _stepped_times(first: float, last: float, value: Any, place: Place) -> list[float]:
    """The times from `first`, a step apart, that do not pass `last`."""
    step = _time(value, place)
    if step <= 0:
        raise InputError(f"A step of {step:g} never reaches the last time.", "Give a positive step.", place)
    steps = (last - first) / step * (1 + 1e-12)
    if steps >= MAX_TIMES:
        raise InputError(f"This step gives over {MAX_TIMES:,} times.", "Give a longer one.", place)
    # Rounding makes 3 * 0.1 the 0.3 that a user selects by.
    times = (float(f"{first + k * step:.15g}") for k in range(int(steps) + 1))
    return [last if math.isclose(time, last, rel_tol=1e-11) else time for time in times]


def _floor(study: Document, system: System) -> float | dict[str, float]:
    value = study.data["solver"]["floor"]
    if not isinstance(value, Mapping):
        return _magnitude(value, study.place("solver", "floor"))
    floors = []
    for key, entry in value.items():
        place = study.place("solver", "floor", key)
        floors.append((recordable_names(key, system, place), _magnitude(entry, place)))
    # An element's own floor wins over its array's.
    floors.sort(key=lambda pair: -len(pair[0]))
    return dict(sorted({name: floor for names, floor in floors for name in names}.items()))


def recordable_names(text: object, system: System, place: Place) -> list[str]:
    """The states or observed expressions that a name stands for: itself, or elements of an array."""
    model, name = system.indexed, canonical(str(text))
    known = (*model.states, *model.observed)
    if (declared := name.partition("[")[0].strip()) not in known:
        is_defined = declared in model.definitions and declared not in model.shapes
        fix = f'Add {declared} = "{declared}" under [observe].' if is_defined else suggest(declared, known)
        raise InputError(f"'{text}' is not a state or an observed name.", fix, place)
    if declared != name and declared not in model.shapes:
        raise InputError(f"'{declared}' is not an array, so it takes no subscripts.", "Remove them.", place)
    return element_names(name, model.shapes, place)


def _magnitude(value: Any, place: Place) -> float:
    floor = number(value, place)
    if floor < 0:
        fix = "Give the size below which a value no longer matters, such as 1e-6."
        raise InputError(f"A floor cannot be negative ({floor:g}).", fix, place)
    return floor
