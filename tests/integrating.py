"""Runs the integration stage alone, without a store."""

from types import SimpleNamespace

import numpy as np

from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.settings import Solver
from sweep.model.loading import load_system
from sweep.records.stage import Points, Status


def model(equations, initial, parameters=None, **more):
    return {
        "name": "test",
        "parameters": parameters or {},
        "initial": initial,
        "equations": equations,
        **more,
    }


def integrate(
    source, values=None, record=("final",), scenario=None, in_memory=None, data=(), is_lone=False, **solver
):
    """`values` holds numbers, or arrays with one value for each point. Statuses come back as names."""
    system, values = load_system(source), values or {}
    system = system.holding(system.indexed.changed(system.indexed.scenarios[scenario] if scenario else {}))
    system = system.with_values(dict.fromkeys(values, 0.0))
    inputs = system.inputs() | {system.input_name(k): np.asarray(v, dtype=float) for k, v in values.items()}
    count = max((np.size(value) for value in values.values()), default=1)
    pilot = {name: value[:512] if np.ndim(value) else value for name, value in inputs.items()}
    options = {"in_memory": in_memory, "is_lone": is_lone, "data": data}
    stage = integration_stage(system, Solver(**solver), record, pilot, min(count, 512), values, **options)
    results = stage.compute(Points(inputs, count))
    results["status"] = [Status(code).name.lower() for code in results["status"]]
    return SimpleNamespace(**results, **stage.attrs, stage=stage, inputs=inputs)


def trusted(result):
    return set(result.status) <= {"ok", "rescued"}
