"""Reading one country from 100 MB of made-up data in the layouts of the WHO, the CDC and the UN."""

from __future__ import annotations

import datetime
import itertools
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import is_tiny, report
from sweep.data.reading import read_data
from sweep.errors import InputError
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.text.document import Document

_START = datetime.date(2020, 1, 5)
_AGES = [f"{age}-{age + 4}" for age in range(0, 100, 5)]
_MODEL = {"time_unit": "day", "start_date": _START, "initial": {"x": 1}, "equations": {"x": "-x"}}
_CHOSEN = "Country 2"


def _daily(place: int) -> Iterator[str]:
    for day in range(1, 1501):
        date, new = _START + datetime.timedelta(day), day * place % 997
        yield f"{date},C{place},Country {place},EURO,{new},{day * 500},{new // 50},{day * 10}\n"


def _weekly(place: int) -> Iterator[str]:
    for year, week in itertools.product(range(2020, 2040), range(2, 53)):
        cells = (f"Country {place}", year, week, "Influenza, A", week * place % 997, "-", "(40.1, -75.2)")
        yield ",".join(f'"{cell}"' for cell in cells) + "\n"


def _by_age(place: int) -> Iterator[str]:
    for year, age in itertools.product(range(1950, 2025), _AGES):
        people = f"{year % 97}.125,{year % 89}.25,{year + place}.375"
        yield f"{place},Country {place},2,Medium,{year},{year}.5,{age},{people}\n"


def _series_total(path: Path, keys: dict[str, Any]) -> float:
    table = {"file": path, "mean": "incidence(x)", "distribution": "poisson"} | keys
    (series,) = read_data(Document.of({"data": {"cases": table}}), load_system(_MODEL), path.parent, 10_000)
    return float(np.nansum(series.values))


def _array_total(path: Path, keys: dict[str, Any]) -> float:
    model = {
        "dimensions": {"age": {"labels": _AGES, "index": "a"}},
        "parameters": {"n[a]": {"file": path} | keys},
    }
    return float(value_arrays(load_system(model).indexed)["n"].sum())


_LAYOUTS: dict[str, tuple[str, Callable[[int], Iterator[str]], Callable[..., float], dict[str, Any]]] = {
    "daily counts, as the WHO's": (
        "Date_reported,Country_code,Country,WHO_region,New_cases,Cumulative_cases,New_deaths,Cumulative_deaths",
        _daily,
        _series_total,
        {"where": {"Country": _CHOSEN}, "column": "New_cases"},
    ),
    "quoted weekly counts, as the CDC's": (
        "Reporting Area,Current MMWR Year,MMWR WEEK,Label,Current week,Flag,Location",
        _weekly,
        _series_total,
        {"where": {"Reporting Area": _CHOSEN}, "column": "Current week"},
    ),
    "people by age, as the UN's": (
        "LocID,Location,VarID,Variant,Time,MidPeriod,AgeGrp,PopMale,PopFemale,PopTotal",
        _by_age,
        _array_total,
        {"where": {"Location": _CHOSEN, "Time": 2020}, "column": "PopTotal"},
    ),
}


def _pandas_total(path: Path, keys: dict[str, Any]) -> float:
    frame = pd.read_csv(path)
    for heading, value in keys["where"].items():
        frame = frame[frame[heading] == value]
    return float(frame[keys["column"]].sum())


def _is_asked_for_where(read: Callable[..., float], path: Path, keys: dict[str, Any]) -> float:
    try:
        read(path, {key: value for key, value in keys.items() if key != "where"})
    except InputError as error:
        return "where" in error.fix
    return False


def _with_cpu_time(read: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    start = time.process_time()
    return read(*arguments), time.process_time() - start


def main() -> None:
    size = 400_000 if is_tiny(__doc__) else 100_000_000
    for name, (header, rows_of, read, keys) in _LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "download.csv")
            with open(path, "w", encoding="utf-8") as file:
                file.write(f"{header}\n")
                for place in itertools.takewhile(lambda _: file.tell() < size, itertools.count()):
                    file.writelines(rows_of(place))
            (ours, seconds), (theirs, peer) = (
                _with_cpu_time(one, path, keys) for one in (read, _pandas_total)
            )
            is_asked, refusing = _with_cpu_time(_is_asked_for_where, read, path, keys)
        report(f"{size / 1e6:g} MB of {name}: CPU seconds", seconds, at_most=10)
        report(f"{size / 1e6:g} MB of {name}: time over pandas.read_csv", seconds / peer)
        report(f"{size / 1e6:g} MB of {name}: difference in the total", abs(ours - theirs), at_most=0)
        refusing = refusing if is_asked else math.inf
        report(f"{size / 1e6:g} MB of {name}: CPU seconds to ask for `where`", refusing, at_most=10)


if __name__ == "__main__":
    main()
