"""Optimal controls as curves over time, beside the states that they lead to."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr

from sweep.dynamics.control.quantities import CONTROL, OPTIMUM
from sweep.plot.selection import labels_along
from sweep.records.registry import quantities
from sweep.result.outputs import split_output


def controls_over_time(dataset: xr.Dataset, subjects: Sequence[str]) -> xr.Dataset | None:
    """The result with each control as one more trajectory, before the states, and no other value by state.

    None if it has no controls, or if a subject names another variable, as `adjoint.S` does.
    """
    variables = {split_output(name)[0] for name in subjects}.intersection(dataset.data_vars)
    if (
        OPTIMUM.name not in dataset.data_vars
        or "input" not in dataset.dims
        or variables - {CONTROL.name, "trajectory"}
    ):
        return None
    controls = dataset[CONTROL.name].rename(input="state")
    parts = [
        controls.isel(state=[x not in labels_along(dataset, "state") for x in labels_along(dataset, "input")])
    ]
    if "trajectory" in dataset:
        parts.append(dataset["trajectory"])
    curves = xr.concat(parts, "state", coords="minimal", compat="override")
    curves.attrs = (
        dict(parts[-1].attrs) if len(parts) > 1 else {"long_name": quantities()["trajectory"].about}
    )
    curves["state"].attrs = dataset["state"].attrs
    return dataset.drop_dims(["input", "state"]).assign(trajectory=curves)
