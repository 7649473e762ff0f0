"""A few lines on a dataset of branches or curves."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweep.result.blocks import typed_name
from sweep.result.metadata import metadata

_DETAILS = {
    "R0": "R0",
    "frequency": "frequency",
    "lyapunov": "first Lyapunov coefficient",
    "a": "a",
    "b": "b",
    "period": "period",
}


def summarise_branches(dataset: xr.Dataset) -> str:
    """A line for each branch or curve, then for each special point, and then the notes."""
    dataset, about = dataset.compute(), metadata(dataset)
    dim = "branch" if about.kind == "branches" else "curve"
    lines = [_path(dataset.isel({dim: index}), dim) for index in range(dataset.sizes[dim])]
    lines += [_cycles(dataset.isel(cycle_branch=i)) for i in range(dataset.sizes.get("cycle_branch", 0))]
    lines = lines or [f"No {about.kind} in this range."]
    specials = [
        _special(dataset, dataset.isel(special=index), dim) for index in range(dataset.sizes["special"])
    ]
    return "\n".join([*lines, *(specials or ["No special points."]), *about.notes])


def _path(path: xr.Dataset, dim: str) -> str:
    if dim == "curve":
        kind = str(path["curve_kind"].item())
    else:
        meanings = path["equilibrium_kind"].attrs["flag_meanings"].split()
        kind = meanings[int(path["equilibrium_kind"].max())].replace("none", "").replace("_", "-")
        kind = " ".join(filter(None, [kind, strain_text(path, "branch_infected")]))
    spans = [_span(typed_name(path, name), path[name]) for name in metadata(path).varied]
    ends = " and ".join(map(str, path["ends"].values))
    return f"{dim} {int(path[dim])}: {', '.join(filter(None, [kind, *spans]))}; ends: {ends}"


def _cycles(branch: xr.Dataset) -> str:
    name = typed_name(branch, metadata(branch).varied[0])
    stable = branch["cycle_stable"].values
    extent = "stable in part" if stable.any() else "unstable"
    # A bifurcation at either end is not stable itself.
    extent = "stable" if stable[1 : int(branch["cycle_value"].count()) - 1].all() else extent
    extent = " ".join(filter(None, [extent, strain_text(branch, "cycle_infected")]))
    parts = [extent, _span(name, branch["cycle_value"]), _span("period", branch["cycle_period"])]
    ends = " and ".join(map(str, branch["cycle_ends"].values))
    return f"cycle branch {int(branch['cycle_branch'])}: {', '.join(parts)}; ends: {ends}"


def strain_text(branch: xr.Dataset, variable: str) -> str:
    """Such as "with I1, I12 alone", for a branch that has some infected states and lacks others."""
    present = str(branch[variable].item()) if variable in branch else ""
    return f"with {present} alone" if present not in ("", ", ".join(branch.attrs["infected"])) else ""


def _span(name: str, values: xr.DataArray) -> str:
    low, high = (f"{float(end):.6g}" for end in (values.min(), values.max()))
    return f"period {low}" if (name, low) == ("period", high) else f"{name} from {low} to {high}"


def _special(dataset: xr.Dataset, point: xr.Dataset, dim: str) -> str:
    values = zip(metadata(dataset).varied, np.atleast_1d(point["special_value"].values), strict=True)
    place = ", ".join(f"{typed_name(dataset, name)} = {value:.10g}" for name, value in values)
    details = [str(point["special_direction"].item())] if "special_direction" in point else []
    for name, label in _DETAILS.items():
        if np.isfinite(value := float(point.get(f"special_{name}", np.nan))):
            details.append(f"{label} = {value:.6g}")
    dim = dim if point[f"special_{dim}"] >= 0 else "cycle_branch"
    owner = f"{dim.replace('_', ' ')} {int(point[f'special_{dim}'])}"
    heading = f"{point['special_kind'].item()} at {place} on {owner}"
    return ": ".join(filter(None, [heading, ", ".join(filter(None, details))]))
