import warnings

import matplotlib
import pytest
from matplotlib import pyplot

import sweep

# R0 = beta/(gamma + tau); it is bistable where the beds are few.
CARE = {
    "name": "care",
    "time_unit": "day",
    "infected": ["I"],
    "parameters": {
        "beta": {"value": 0.25, "unit": "1/day", "about": "transmission rate"},
        "gamma": 0.1,
        "tau": 0.2,
        "beds": {"value": 20, "unit": "$", "about": r"cost in $ of \beds_^"},
    },
    "initial": {"S": 950, "I": 50},
    "flows": ["S -> I: beta*S*I/(S + I)", "I -> S: gamma*I + tau*I*beds/(beds + I)"],
}
# x(1) = 1 - _c*k, so the product decides which points are negative.
DRAIN = {"parameters": {"_c": 0, "k": 1}, "initial": {"x": 1}, "equations": {"x": "-_c*k"}}
BETA = {"from": 0.05, "to": 0.5, "points": 40}
BEDS = {"from": 1, "to": 1000, "points": 30, "scale": "log"}
TIMED = {"record": ["final", "trajectory"], "solver": {"t_end": 1, "times": {"points": 5}, "dt": 0.25}}
AROUND = {"beta": {"plus_minus": "20%"}, "beds": {"plus_minus": "20%"}}


def _sampled(kind, of=("R0",), **settings):
    design = {"kind": kind, "n": 32}
    return sweep.Study(CARE, vary=AROUND, design=design, sensitivity={"of": list(of)}, **settings).run()


MAKERS = {
    "map": lambda: sweep.Study(CARE, vary={"beta": BETA, "beds": BEDS}).run(),
    "cube": lambda: sweep.Study(CARE, vary={"beta": BETA, "tau": [0.4, 0.1, 0.21], "beds": BEDS}).run(),
    "line": lambda: sweep.Study(CARE, vary={"beta": BETA}).run(),
    "point": lambda: sweep.Study(CARE).run(),
    "curves": lambda: sweep.Study(CARE, vary={"beta": BETA, "beds": BEDS}).branch(),
    "branches": lambda: sweep.Study(CARE, vary={"beta": BETA}).branch(),
    "few": lambda: sweep.Study(DRAIN, vary={"_c": [0.25, 0.5, 2]}, **TIMED).run(),
    "many": lambda: sweep.Study(DRAIN, vary={"_c": {"from": 0, "to": 2, "points": 201}}, **TIMED).run(),
    "spike": lambda: sweep.Study(
        DRAIN, vary={"_c": [0, 0.1, 0.9, 1], "k": [0, 1, 1.05, 0.5, 1.06]}, **TIMED
    ).run(),
    "sobol": lambda: _sampled("saltelli", ("R0", "trajectory.I", "elasticity.beta"), solver=TIMED["solver"]),
    "prcc": lambda: _sampled("lhs"),
    "morris": lambda: _sampled("morris"),
}


class _Results(dict):
    def __missing__(self, name):
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            return self.setdefault(name, MAKERS[name]())


@pytest.fixture(scope="session")
def results():
    return _Results()


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")
