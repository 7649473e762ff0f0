"""An outbreak whose weekly counts the tests of files write in many ways, and its likelihood by SciPy."""

import contextlib
import datetime
import warnings
from pathlib import Path

import numpy as np
from scipy import integrate, stats

import sweep
from sweep.data.reading import read_data
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.text.document import Document

CASES = Path(__file__).parent / "cases"
MODEL = {
    "time_unit": "day",
    "start_date": datetime.date(2022, 1, 3),
    "flows": ["S -> I: infection", "I -> R: 0.2*I"],
    "parameters": {"beta": 0.35, "contact": 1, "cut": 0.5, "seed": 40},
    "initial": {"S": "500000 - I", "I": "seed", "R": 0},
    "definitions": {"infection": "beta*contact*S*I/500000"},
}
PLACES = {"dimensions": {"place": {"labels": ["North", "South"], "index": "p"}}}
COUNTED = {"mean": "incidence(infection)", "distribution": "poisson"}
AGES = {"age": {"labels": ["young", "middle", "old"], "index": ["a", "b"]}}


@contextlib.contextmanager
def no_guesses():
    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        yield


def series_in(content, key="cases", model=None, t_end=5000, **keys):
    """The series of a file that is saved in the working folder, with no integration."""
    Path("x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    study = Document.of({"data": {key: {"file": "x.csv"} | COUNTED | keys}})
    return read_data(study, load_system(MODEL | (model or {})), Path(), t_end)


def intervals(series):
    """Each count of a series, as its beginning, its end and its value."""
    rows = zip((0, *series.times), series.times, series.values, strict=False)
    return [row for row in rows if not np.isnan(row[2])]


def counts_in(content, **keys):
    (series,) = series_in(content, **keys)
    return intervals(series)


def array_in(key, content, dimensions=AGES, **keys):
    Path("x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    system = load_system({"dimensions": dimensions, "parameters": {key: {"file": "x.csv", **keys}}}, Path())
    return value_arrays(system.indexed)[key.partition("[")[0]].tolist()


def log_likelihood(counts):
    """The Poisson log-likelihood of counts over intervals, from SciPy alone."""

    def rates(_, state):
        infection = 0.35 * state[0] * state[1] / 500000
        return [-infection, infection - 0.2 * state[1]]

    starts, ends, values = np.transpose(counts)
    run = integrate.solve_ivp(rates, (0, ends.max()), [499960, 40], rtol=1e-12, atol=1e-9, dense_output=True)
    return stats.poisson.logpmf(values, run.sol(starts)[0] - run.sol(ends)[0]).sum()
