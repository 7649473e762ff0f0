"""A calculation whose answers are known by inspection, for testing the engine without a compiler."""

import enum
import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sweep.design.reading import read_design
from sweep.engine.plan import Plan
from sweep.engine.pool import open_pool
from sweep.engine.running import run
from sweep.records.stage import STATUS, Quantity, Status
from sweep.text.document import Document

NOMINAL = {"a": 1.0, "b": 2.0, "r0": 3.0}
GRID = {"vary": {"a": {"from": 0, "to": 4, "points": 9}, "b": {"from": 1, "to": 2, "points": 11}}}
LINE = {"vary": {"b": [1, 2, 3], "r0": [5]}}
SAMPLE = {
    "vary": {"a": {"from": 0, "to": 4}, "r0": {"from": 1, "to": 2, "scale": "log"}},
    "design": {"kind": "random", "n": 3000, "seed": 1},
}
Side = enum.IntEnum("Side", ["NOT_COMPUTED", "LOW", "HIGH"], start=0)


@dataclass(frozen=True)
class Toy:
    dt: float = 0.5
    pause: float = 0.0  # seconds a call
    log: str | None = None  # a file that gains the process and the number of points of each call

    quantities = (
        STATUS,
        Quantity("R0", "a ratio"),
        Quantity("trajectory", "products", ("time", "state"), attrs={"units": "days"}),
        Quantity("eigenvalue", "a complex number", ("mode",), "complex128"),
        Quantity("equilibria_complete", "a truth", (), "bool"),
        Quantity.coded("stability", "a class", Side),
    )
    coords = {"time": [0.0, 1.5, 3.0], "state": ["S", "β"], "mode": [0]}
    notes = ("A toy.",)

    @property
    def attrs(self):
        return {"method": "rk4", "dt": self.dt}

    def compile(self):
        pass

    def compute(self, points):
        inputs, count = points.inputs, points.count
        time.sleep(self.pause)
        if self.log:
            with open(self.log, "a") as file:
                print(os.getpid(), count, file=file)
        a, b, r0 = (np.broadcast_to(inputs[name], count) for name in NOMINAL)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = b * r0 / a * (a - 4) / (a - 4)  # infinite at a = 0, and NaN at a = 4
        return {
            "status": np.where(a > 3.5, Status.FAILED, Status.OK).astype(np.int8),
            "R0": ratio,
            "trajectory": np.array([[a * t, b + t] for t in self.coords["time"]]).transpose(2, 0, 1),
            "eigenvalue": (a + 1j * b)[:, None],
            "equilibria_complete": a < 1,
            "stability": np.where(a > b, Side.HIGH, Side.LOW).astype(np.int8),
        }


def toy_plan(study=GRID, chunk=20, model=None, **options):
    design = read_design(Document.of(study), NOMINAL, list(NOMINAL), Path.cwd())
    attrs = {"model": model or {"name": "toy"}, "study": study}
    units = {"a": {"units": "days since onset"}, "b": {"units": "days"}}
    return Plan(design, [Toy(**options)], NOMINAL, {name: name for name in NOMINAL}, attrs, units, chunk)


def run_toy(store, study=GRID, *, chunk=20, workers=2, client=None, toy=None, model=None, **options):
    with open_pool(None if client else workers, client) as pool:
        return run(toy_plan(study, chunk, model, **(toy or {})), store, pool, **options)


def contents(store):
    """Every file's bytes, by path."""
    return {
        str(path.relative_to(store)): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()
    }


def logged(log, field=1):
    """The points of each call, or with field 0 its process."""
    return [int(line.split()[field]) for line in log.read_text().splitlines()] if log.exists() else []
