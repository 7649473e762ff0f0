"""Writes a PEtab problem as a model and a study, so that from there on it is a study like any other.

Estimated parameters become [vary], conditions become scenarios, and measurements become [data]. The format is
that of Schmiester and others (2021), PEtab: interoperable specification of parameter estimation problems.
"""

from __future__ import annotations

import collections
import copy
import math
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sweep.errors import InputError, Place, SweepWarning
from sweep.model.parsing import scope_of
from sweep.model.reading import read_system
from sweep.model.system import System
from sweep.model.writing import to_text
from sweep.study.petab.files import ProblemFiles, Table, open_problem, unsupported
from sweep.study.petab.formulas import formula
from sweep.text.document import Document
from sweep_kernels.symbolic import Expr, const, symbol

_POINTS = 1024  # of the Latin hypercube that `sweep run` draws from the ranges
_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
_OWN_NOISE = symbol("(noise of the row)")

Row = Mapping[str, Any]


def translate(path: Path) -> tuple[Document, System]:
    """The study, and its model with the nominal values."""
    files = open_problem(path)
    for row, place in files.measurements:
        _check_measurement(row, place)
    conditions = _conditions(files)
    system = _with_values(files, conditions)
    study = {
        "model": system.name,
        "record": ["log_likelihood"],
        "vary": {
            row["parameterId"]: _prior(row, place) for row, place in files.parameters if _is_estimated(row)
        },
        "scenarios": conditions if len(conditions) > 1 else {},
        "solver": {"t_end": max(float(row["time"]) for row in files.measurements.rows)},
        "data": _data(files, scope_of(system.indexed).values, in_scenarios=len(conditions) > 1),
    }
    study["design"] = {"kind": "lhs", "n": _POINTS} if study["vary"] else {}
    return Document.of({key: value for key, value in study.items() if value}, str(path)), system


def _is_estimated(row: Row) -> bool:
    return bool(int(row["estimate"]))


def _value(cell: Any) -> float | str:
    """A number, or the name of a parameter."""
    try:
        return float(cell)
    except ValueError:
        return str(cell).strip()


def _check_measurement(row: Row, place: Place) -> None:
    if "preequilibrationConditionId" in row:
        fix = "Give the steady state as initial values in the condition table."
        raise unsupported("preequilibration (preequilibrationConditionId)", fix, place)
    if math.isinf(float(row["time"])):
        raise unsupported("a measurement at a steady state (time inf)", "Give a long, finite time.", place)


def _conditions(files: ProblemFiles) -> dict[str, dict[str, float | str]]:
    """The values that each condition gives, of those that some measurement uses."""
    used, conditions = {row["simulationConditionId"] for row in files.measurements.rows}, {}
    if not used:
        raise InputError("This problem has no measurement.", "Add some.", files.system.place)
    for row, place in files.conditions:
        if row["conditionId"] in used:
            values = {
                key: _value(cell) for key, cell in row.items() if key not in ("conditionId", "conditionName")
            }
            for name in (name for name in values if name not in files.system.indexed.values):
                what = f"a condition that sets '{name}', which the model works out from other values"
                raise unsupported(what, "Set those values instead.", place)
            conditions[str(row["conditionId"])] = values
    return conditions


def _with_values(files: ProblemFiles, conditions: Mapping[str, Mapping[str, float | str]]) -> System:
    """The model with the table's parameters, and the first condition's value of what all conditions set."""
    system, (first, *others) = files.system, conditions.values()
    values: dict[str, float | str] = {row["parameterId"]: _nominal(row) for row in files.parameters.rows}
    values |= {name: value for name, value in first.items() if all(name in other for other in others)}
    model = copy.deepcopy(dict(system.document))
    for name, value in values.items():
        section = model.setdefault("initial" if name in system.indexed.state_set else "parameters", {})
        section[name] = {**section[name], "value": value} if isinstance(section.get(name), Mapping) else value
    return read_system(Document(model, system.place.file, lines={}), Path(), system.name)


def _nominal(row: Row) -> float:
    """The nominal value, which an estimated parameter may lack: then the middle of its range."""
    if "nominalValue" in row:
        return float(row["nominalValue"])
    low, high = float(row["lowerBound"]), float(row["upperBound"])
    return math.sqrt(low * high) if row["parameterScale"] in _LOG_OF_BASE else (low + high) / 2


def _prior(row: Row, place: Place) -> dict[str, Any]:
    """The entry of [vary]: by default even on the parameter's scale, between its bounds."""
    low, high = float(row["lowerBound"]), float(row["upperBound"])
    kind, unit = (
        row.get("objectivePriorType", "parameterScaleUniform"),
        _LOG_OF_BASE.get(row["parameterScale"]),
    )
    numbers = [float(part) for part in str(row.get("objectivePriorParameters", "")).split(";") if part]
    if kind in ("uniform", "parameterScaleUniform"):
        is_log = kind != "uniform" and unit is not None
        if numbers:
            least, most = (math.exp(unit * x) if unit and is_log else x for x in numbers)
            low, high = max(low, least), min(high, most)
        if not math.isfinite(high - low):
            raise unsupported(f"an infinite bound, of '{row['parameterId']}'", "Give a finite one.", place)
        return {"from": low, "to": high, "scale": "log" if is_log else "linear"}
    if kind not in ("normal", "logNormal", "parameterScaleNormal") or not numbers:
        what = f"the prior {kind}" + " without objectivePriorParameters" * (not numbers)
        raise unsupported(
            what, "Use uniform, normal, logNormal or one of those on the parameter's scale.", place
        )
    message = f"{place.file}: its priors shape a posterior, but a best fit maximises the likelihood alone."
    warnings.warn(message, SweepWarning, stacklevel=1)
    cuts = {key: bound for key, bound in (("min", low), ("max", high)) if math.isfinite(bound)}
    if scale := {"normal": None, "logNormal": 1.0}.get(kind, unit):
        return {
            "distribution": "lognormal",
            "mean_of_log": scale * numbers[0],
            "sd_of_log": scale * numbers[1],
        } | cuts
    return {"distribution": "normal", "mean": numbers[0], "sd": numbers[1]} | cuts


def _data(files: ProblemFiles, declared: Collection[str], *, in_scenarios: bool) -> dict[str, dict[str, Any]]:
    """A series for each observable, condition and pair of formulas."""
    observables = {row["observableId"]: (row, place) for row, place in files.observables}
    groups: dict[tuple[str, str, Expr, Expr], Table] = collections.defaultdict(lambda: Table([], []))
    for row, place in files.measurements:
        mean, sd = _formulas(row, *observables[row["observableId"]])
        group = groups[
            row["observableId"], row["simulationConditionId"], mean, _OWN_NOISE if sd.op == "const" else sd
        ]
        group.rows.append({"time": float(row["time"]), "value": float(row["measurement"]), "sd": sd.value})
        group.places.append(place)
    counts, data = collections.Counter(key[0] for key in groups), dict[str, dict[str, Any]]()
    for (observable, condition, mean, sd), group in groups.items():
        name = stem = f"{observable}_{condition}" if in_scenarios and counts[observable] > 1 else observable
        while name in data:
            name = f"{stem}_{len(data) + 1}" if name == stem else f"{name}_"
        is_log = observables[observable][0].get("observableTransformation", "lin") != "lin"
        rows = sorted(group.rows, key=lambda row: row["time"])
        data[name] = {
            "times": [row["time"] for row in rows],
            "values": [row["value"] for row in rows],
            "replicates": True,
            "mean": to_text(mean, None, declared),
            "distribution": "lognormal" if is_log else "normal",
            "sd": [row["sd"] for row in rows] if sd is _OWN_NOISE else to_text(sd, None, declared),
        } | ({"scenario": str(condition)} if in_scenarios else {})
    return data


def _formulas(measurement: Row, observable: Row, place: Place) -> tuple[Expr, Expr]:
    """The mean and the sd of one measurement. On a log scale, the sd is that of the natural logarithm."""
    if (noise := observable.get("noiseDistribution", "normal")) != "normal":
        raise unsupported(f"the noiseDistribution {noise}", "Use normal.", place)
    name, placeholders = observable["observableId"], {}
    for kind in ("observable", "noise"):
        cells = str(measurement.get(f"{kind}Parameters", "")).split(";")
        for number, value in enumerate(map(_value, filter(str.strip, cells)), 1):
            placeholders[f"{kind}Parameter{number}_{name}"] = (
                symbol(value) if isinstance(value, str) else const(value)
            )
    mean = formula(observable["observableFormula"], placeholders, place)
    sd = formula(observable["noiseFormula"], placeholders | {name: mean}, place)
    return mean, sd * _LOG_OF_BASE.get(observable.get("observableTransformation", ""), 1.0)
