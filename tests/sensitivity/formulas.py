"""Sweeps of NumPy formulas through the real engine, for trying the estimators without a compiler."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweep.design.reading import read_design
from sweep.engine.plan import Plan
from sweep.engine.pool import open_pool
from sweep.engine.running import run
from sweep.records.stage import STATUS, Quantity, Status
from sweep.text.document import Document

NOMINAL = {"a": 1.0, "b": 1.0, "c": 1.0}
CIRCLE = dict.fromkeys(NOMINAL, {"from": -math.pi, "to": math.pi})
CUBE = dict.fromkeys(NOMINAL, {"from": 0, "to": 1})
TIMES = [0.0, 1.0, 2.0]
Stability = enum.IntEnum("Stability", "NOT_COMPUTED DISEASE_FREE ENDEMIC UNDETERMINED", start=0)

# Ishigami and Homma (1990), with the usual constants 7 and 0.1.
_PARTS = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
ISHIGAMI_FIRST = np.array([_PARTS[0], _PARTS[1], 0]) / _PARTS.sum()
ISHIGAMI_PAIR = _PARTS[2] / _PARTS.sum()  # of the first and third factors
ISHIGAMI_TOTAL = ISHIGAMI_FIRST + [ISHIGAMI_PAIR, 0, ISHIGAMI_PAIR]


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@dataclass(frozen=True)
class Formulas:
    """`final.y` is the formula, R0 is a + 2b, and `trajectory.y` is t (a + (t - 1) b)."""

    y: Callable
    status: Callable = lambda a, b, c: Status.OK
    stability: Callable = lambda a, b, c: np.where(a > 0.7, Stability.ENDEMIC, Stability.DISEASE_FREE)
    error: float = 0.0

    quantities = (
        STATUS,
        Quantity("error", "error"),
        Quantity("R0", "R0"),
        Quantity("final", "final", ("state",)),
        Quantity("trajectory", "trajectory", ("time", "state")),
        Quantity.coded("stability", "class", Stability),
    )
    coords = {"state": ["x", "y"], "time": TIMES}
    attrs = {}
    notes = ()

    def compile(self):
        pass

    def compute(self, points):
        inputs, count = points.inputs, points.count
        a, b, c = (np.broadcast_to(inputs[name], count) for name in NOMINAL)
        return {
            "status": np.full(count, self.status(a, b, c), np.int8),
            "error": np.full(count, self.error),
            "R0": a + 2 * b,
            "final": np.column_stack([c, self.y(a, b, c)]),
            "trajectory": np.array([[c, t * (a + (t - 1) * b)] for t in TIMES]).transpose(2, 0, 1),
            "stability": self.stability(a, b, c).astype(np.int8),
        }


def swept(y=ishigami, vary=CIRCLE, *, store=None, chunk=None, stage=None, **design):
    study = {"vary": vary, "design": design}
    built = read_design(Document.of(study), NOMINAL, list(NOMINAL))
    names = {name: name for name in NOMINAL}
    plan = Plan(built, [Formulas(y, **(stage or {}))], NOMINAL, names, {"model": {}, "study": {}}, {}, chunk)
    with open_pool(1) as pool:
        return run(plan, store, pool)


def factors(dataset):
    return np.column_stack([dataset[name].values for name in NOMINAL])


def covers(indices, name, truth):
    return (indices[f"{name}_low"].values <= truth) & (truth <= indices[f"{name}_high"].values)
