"""Reference data, independent truth and a way to run a command, shared by the tests."""

import json
import math
import os
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

from sweep.model.parsing import parse_indexed
from sweep.records import registry

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
MODELS = json.loads((ROOT / "tests/reference/models.json").read_text())["models"]
LITERATURE = {
    entry["id"]: entry
    for entry in json.loads((ROOT / "tests/reference/literature.json").read_text())["models"]
}
SCENARIOS = [(model, scenario) for model, entry in MODELS.items() for scenario in entry["scenarios"]]


def call(*words, cwd=None):
    """The output of a command that must succeed."""
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PYTHONPATH", "GIT_"))
    }
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def literature_model(name):
    """An entry of literature.json as a user would write it: a mapping in the model format."""
    entry = LITERATURE[name]
    model = {
        "name": name,
        "parameters": dict(entry["parameters"]),
        "initial": {state: entry["initial_state"][state] for state in entry["states"]},
        "equations": dict(entry["equations"]),
    }
    return model | ({"infected": entry["infected_states"]} if entry["infected_states"] else {})


def reference_rates(entry, parameters):
    """f(t, y) from a reference entry's own equations, read by Python and not by the product."""
    body = ", ".join(entry["equations"][state] for state in entry["states"])
    names = {"exp": np.exp, "cos": np.cos, "pi": math.pi, **parameters}
    rates = eval(f"lambda t, {', '.join(entry['states'])}: [{body}]", names)
    return lambda t, y: rates(t, *y)


def reference_solution(rates, initial, times, rtol=1e-10, atol=1e-30, method="Radau"):
    """States by time from SciPy, with shape (times, states)."""
    solution = solve_ivp(rates, (0, times[-1]), initial, method, t_eval=times, rtol=rtol, atol=atol)
    assert solution.success, solution.message
    return solution.y.T


def registered(record):
    """Adds a record to those of the package, for the length of a `with` block."""
    return mock.patch.object(registry, "_declared", return_value=(*registry._declared(), record))


def parse(text, system, place):
    """An expression in the system's names, definitions and observed names included, in scalar terms."""
    return system.written_out(parse_indexed(text, system, place))
