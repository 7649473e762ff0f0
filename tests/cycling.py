"""The models of reference/cycles.json, for the tests of cycles and attractors."""

import json

import numpy as np
from support import ROOT

REFERENCE = json.loads((ROOT / "tests/reference/cycles.json").read_text())["models"]
SEASONAL = "seasonal_seir_aron_schwartz"


def reference_model(name, **keys):
    return {key: REFERENCE[name][key] for key in ("definitions", "equations", "parameters", "initial")} | keys


def entries(name, quantity):
    return [entry for entry in REFERENCE[name]["values"] if entry["quantity"] == quantity]


def kinds(result, name="attractor"):
    """The words for a variable's codes."""
    return np.array(result[name].attrs["flag_meanings"].split())[result[name].values]


TERM_TIME = {
    "infected": ["I"],
    "parameters": {"b": 500, "a": 0.1, "mu": 0.02},
    "initial": {"S": 0.06, "I": 0.001, "cases": 0},
    "definitions": {"infection": "b*(1 + (a if t - floor(t) < 0.7 else -a))*S*I"},
    "equations": {"S": "mu - mu*S - infection", "I": "infection - (26 + mu)*I", "cases": "infection"},
}
PULSED = {
    "infected": ["I"],
    "parameters": {"p": 0.2, "mu": 0.02, "interval": 2},
    "initial": {"S": 0.06, "I": 0.001, "R": 0.939},
    "equations": {"S": "mu*(I + R) - 300*S*I", "I": "300*S*I - (26 + mu)*I", "R": "26*I - mu*R"},
    "events": [{"at": 0, "every": "interval", "set": {"S": "(1 - p)*S", "R": "R + p*S"}}],
}
