"""A few lines on a dataset of branches or curves."""

from __future__ import annotations

import numpy as np
import xarray as xr

_DETAILS = {
    "R0": "R0",
    "frequency": "frequency",
    "lyapunov": "first Lyapunov coefficient",
    "a": "a",
    "b": "b",
}


def summarise_branches(dataset: xr.Dataset) -> str:
    dataset = dataset.compute()
    dim = "branch" if dataset.attrs["kind"] == "branches" else "curve"
    lines = [_path(dataset.isel({dim: index}), dim) for index in range(dataset.sizes[dim])]
    lines = lines or [f"No {dataset.attrs['kind']} in this range."]
    specials = [
        _special(dataset, dataset.isel(special=index), dim) for index in range(dataset.sizes["special"])
    ]
    return "\n".join([*lines, *(specials or ["No special points."]), *dataset.attrs["notes"]])


def _path(path: xr.Dataset, dim: str) -> str:
    if dim == "curve":
        kind = str(path["curve_kind"].item())
    else:
        meanings = path["equilibrium_kind"].attrs["flag_meanings"].split()
        kind = meanings[int(path["equilibrium_kind"].max())].replace("none", "").replace("_", "-")
    spans = [
        f"{path[name].attrs['name']} from {float(path[name].min()):.6g} to {float(path[name].max()):.6g}"
        for name in path.attrs["varied"]
    ]
    ends = " and ".join(map(str, path["ends"].values))
    return f"{dim} {int(path[dim])}: {', '.join(filter(None, [kind, *spans]))}; ends: {ends}"


def _special(dataset: xr.Dataset, point: xr.Dataset, dim: str) -> str:
    values = zip(dataset.attrs["varied"], np.atleast_1d(point["special_value"].values), strict=True)
    place = ", ".join(f"{dataset[name].attrs['name']} = {value:.10g}" for name, value in values)
    details = [str(point["special_direction"].item())] if "special_direction" in point else []
    for name, label in _DETAILS.items():
        if np.isfinite(value := float(point.get(f"special_{name}", np.nan))):
            details.append(f"{label} = {value:.6g}")
    heading = f"{point['special_kind'].item()} at {place} on {dim} {int(point[f'special_{dim}'])}"
    return ": ".join(filter(None, [heading, ", ".join(filter(None, details))]))
