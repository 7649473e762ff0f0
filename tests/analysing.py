"""Models that the product does not ship, and a short way to analyse one."""

import numpy as np

from sweep.dynamics.analysis.quantities import QUANTITIES
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.analysis.threshold import read_threshold
from sweep.model.loading import load_system
from sweep.records.stage import Points
from sweep.text.document import Document

ANALYSIS_RECORDS = tuple(QUANTITIES)
_TABLES = ("definitions", "new_infections", "disease_free", "signed", "observe", "events")


def model(infected, parameters, initial, **equations):
    tables = {key: equations.pop(key) for key in _TABLES if key in equations}
    mapping = {"name": "test", "parameters": parameters, "initial": initial, "equations": equations, **tables}
    return mapping | ({"infected": infected.split()} if infected else {})


def scenario(name, which):
    system = load_system(name)
    return system.holding(system.indexed.changed(system.indexed.scenarios[which]))


def analyse(source, *records, solve_for=None, max_equilibria=None, **changes):
    """Results with codes as names. They have an axis of points only if some change is a list or an array."""
    system = load_system(source) if isinstance(source, str | dict) else source
    varied = {name: np.asarray(x, dtype=float) for name, x in changes.items() if np.ndim(x)}
    system = system.with_values({name: float(np.ravel(x)[0]) for name, x in changes.items()})
    threshold = read_threshold(Document.of({"threshold": solve_for}), system) if solve_for else None
    stage = analysis_stage(
        system, records, varied=list(varied), threshold=threshold, max_equilibria=max_equilibria
    )
    count = max(map(len, varied.values()), default=1)
    results = stage.compute(
        Points(system.inputs() | {system.input_name(k): x for k, x in varied.items()}, count)
    )
    for quantity in stage.quantities:
        values = (
            np.array(quantity.flags)[results[quantity.name]] if quantity.flags else results[quantity.name]
        )
        results[quantity.name] = values if varied else values[0]
    return results | {"notes": " ".join(stage.notes), **stage.coords}


def listed(result):
    """One point's equilibria without the padding."""
    return result["equilibrium"][result["equilibrium_kind"] != "none"]


STRAINS = model(
    "I J",
    {"L": 10, "mu": 0.01, "b1": 5e-4, "b2": 4e-4, "g1": 0.1, "g2": 0.2, "s": 0.5},
    {"S": 990, "I": 5, "J": 5},
    S="L - b1*S*I - b2*S*J - mu*S",
    I="b1*S*I - (g1 + mu)*I - s*b2*I*J",
    J="b2*S*J + s*b2*I*J - (g2 + mu)*J",
)
HOST_VECTOR = model(
    "I Y",
    {"L": 10, "mu": 0.01, "M": 500, "m": 0.1, "a": 0.3, "b": 0.5, "c": 0.4, "g": 0.1, "d": 0.01},
    {"S": 990, "I": 5, "R": 0, "X": 5000, "Y": 0},
    definitions={"N": "S + I + R"},
    S="L - a*b*S*Y/N - mu*S",
    I="a*b*S*Y/N - (g + mu + d)*I",
    R="g*I - mu*R",
    X="M - a*c*X*I/N - m*X",
    Y="a*c*X*I/N - m*Y",
)
RISK_GROUPS = model(
    "I J",
    {"b11": 10, "b12": 0.5, "b21": 0.4, "b22": 1, "g": 1, "n": 0.2},
    {"S": "0.9*n", "I": "0.1*n", "T": "1 - n", "J": 0},
    S="g*I - (b11*I + b12*J)*S",
    I="(b11*I + b12*J)*S - g*I",
    T="g*J - (b21*I + b22*J)*T",
    J="(b21*I + b22*J)*T - g*J",
)
BIRTHS_AND_DEATHS = model(
    "I",
    {"beta": 0.5, "gamma": 0.1, "nu": 0.01, "mu": 0.01},
    {"S": 900, "I": 10, "R": 90},
    definitions={"N": "S + I + R"},
    observe={"prevalence": "I/N"},
    S="nu*N - beta*S*I/N - mu*S",
    I="beta*S*I/N - (gamma + mu)*I",
    R="gamma*I - mu*R",
)
SATURATED = model(
    "I",
    {"A": 16, "d": 0.1, "b": 0.03, "k": 0.01, "g": 0.3, "a": 6, "h": 1},
    {"S": 100, "I": 10},
    S="A - d*S - b*S*I/(1 + k*I)",
    I="b*S*I/(1 + k*I) - (d + g)*I - a*I/(1 + h*I)",
)
LOGISTIC = model(
    "I",
    {"r": 0.1, "K": 1000, "b": 0.001, "g": 0.2},
    {"S": 100, "I": 10},
    S="r*S*(1 - S/K) - b*S*I",
    I="b*S*I - g*I",
)
LORENZ = model(
    "",
    {"s": 10, "r": 14, "b": "8/3"},
    {"x": 1, "y": 1, "z": 1},
    signed=["x", "y", "z"],
    x="s*(y - x)",
    y="x*(r - z) - y",
    z="x*y - b*z",
)
