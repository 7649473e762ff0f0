"""The entries of `of`, such as "final.I", as columns of a result."""

from __future__ import annotations

import re
from dataclasses import dataclass

from sweep.errors import InputError, Place
from sweep.records.registry import quantities
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.values import BRANCH, is_checked, numeric, output_dims, stable_types


@dataclass(frozen=True)
class OutputColumn:
    """One number for each run."""

    variable: str
    index: tuple[int | None, ...]  # along the variable's own dimensions; None for every branch
    is_checked: bool  # whether `status` and `error` speak of it
    code: int | None = None  # of the class whose indicator this is
    unknown_codes: tuple[int, ...] = ()
    stable_types: tuple[int, ...] = ()  # which pick the branch, if none is given


@dataclass(frozen=True)
class Output:
    label: str
    columns: tuple[OutputColumn, ...]
    times: tuple[float, ...] | None = None  # of the columns, for an output over time


def output_of(contents: Contents, label: object, place: Place) -> Output:
    """The columns of the output that `label` names: one, or one for each time."""
    name = numeric(contents.output(label, place), place)
    if name.code in name.unknown_codes:
        raise InputError(f"'{name}' is not a class, but the lack of one.", "Name another class.", place)
    for dim in (dim for dim in output_dims(name) if dim != "time"):
        raise InputError(f"'{name}' has a value for each {dim}.", "Select one.", place)
    if "time" not in name.free_dims:
        return Output(str(name), (_column(contents, name, 0),))
    times = tuple(map(float, contents.coords["time"]))
    return Output(str(name), tuple(_column(contents, name, at) for at in range(len(times))), times)


def is_over_time(label: str) -> bool:
    """Whether an output's indices follow the dimension `time`, where the others are repeated along it."""
    variable, rest = split_output(label)
    declared = quantities().get(variable)
    return declared is None or ("time" in declared.dims and not re.match(r"\d", rest))


def _column(contents: Contents, name: OutputName, time: int) -> OutputColumn:
    positions = {"time": time, **name.positions}
    return OutputColumn(
        name.variable,
        tuple(positions.get(dim) for dim in name.quantity.dims),
        is_checked(name),
        name.code,
        name.unknown_codes,
        stable_types(contents, name) if BRANCH in name.free_dims else (),
    )
