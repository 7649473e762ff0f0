"""One small epidemic with closed forms, which the tests of policy studies share."""

import numpy as np
from scipy.special import lambertw

import sweep

SEED = 1e-3
SIR = {
    "name": "town",
    "time_unit": "day",
    "start_date": "2021-03-01",
    "infected": ["I"],
    "parameters": {
        "beta": {"value": 0.4, "unit": "1/day", "about": "transmission rate"},
        "gamma": 0.1,
        "contact": 1,
        "covered": {"value": 0, "min": 0, "max": 0.99},
        "beds": 0.1,
    },
    "initial": {"S": f"{1 - SEED}*(1 - covered)", "I": SEED, "R": 0},
    "flows": ["S -> I: contact*beta*S*I", "I -> R: gamma*I"],
    "scenarios": {"none": {}, "masks": {"contact": 0.8}, "closed": {"contact": 0.6}},
}
CONTACT = {"none": 1, "masks": 0.8, "closed": 0.6}
VARY = {"beta": {"from": 0.3, "to": 0.6}, "gamma": {"from": 0.08, "to": 0.12}}
SOLVER = {"t_end": 800, "times": {"from": 0, "to": 160, "points": 41}}


def study(n=200, kind="lhs", **settings):
    """Three scenarios crossed with two coverages."""
    defaults = {
        "scenario": list(CONTACT),
        "cross": {"covered": [0, 0.1]},
        "vary": VARY,
        "design": {"kind": kind, "n": n},
        "record": ["final", "peak", "trajectory", "R0"],
        "solver": SOLVER,
    }
    return sweep.Study(SIR, **defaults | settings)


def peak(ratio, covered=0.0):
    """The greatest I, for the ratio of the rate of transmission to that of recovery."""
    start = (1 - SEED) * (1 - covered)
    return SEED + np.where(ratio * start > 1, start - (1 + np.log(ratio * start)) / ratio, 0)


def recovered(ratio, covered=0.0):
    """R after the epidemic."""
    start = (1 - SEED) * (1 - covered)
    return start + SEED + lambertw(-ratio * start * np.exp(-ratio * (start + SEED))).real / ratio
