"""Aron and Schwartz (1984): period doubling and chaos in a seasonal epidemic"""

from typing import Any

import numpy as np
import xarray as xr

import sweep
from experiments.paper import Paper, meanings

MEAN_RATE = 1800


def run(paper: Paper) -> None:
    study = paper.study("map")
    attractors = study.run(None if paper.small else paper.output / "map.zarr")
    paper.shares("Long-run behaviour from one start.", attractors, "attractor")
    with paper.figure("map", rows=2) as (above, below):
        sweep.plot.attractor_map(attractors, ax=above)
        sweep.plot.heat_map(attractors, "lyapunov_exponent", ax=below)

    line = {"b1": {"from": 0, "to": 0.32, "points": 801}}
    along = paper.study("map", vary=line, set={"b0": MEAN_RATE})
    branches = along.branch(cycles=True)
    column = along.run() if paper.small else attractors.sel(b0=MEAN_RATE, method="nearest")
    paper.table(
        f"The continued doublings at b0 = {MEAN_RATE}, and the periods in the map's cells on either side.",
        [
            doubling(branches.isel(special=i), column)
            for i in np.flatnonzero(branches["special_kind"] == "period_doubling")
        ],
    )
    with paper.figure("cascade", rows=2) as (above, below):
        sweep.plot.orbit_diagram(column, "I", ax=above)
        sweep.plot.bifurcation_diagram(branches, "I", ax=below)

    starts = {
        "S": {"from": 0.02, "to": 0.1, "points": 200},
        "I": {"from": 1e-10, "to": 3e-3, "points": 200, "scale": "log"},
    }
    with paper.figure("basins") as ax:
        sweep.plot.basins(paper.run("map", vary=starts, set={"b1": 0.21, "E": "I*g/a"}), "I", ax=ax)
        ax.set_title("b1 = 0.21", loc="left")


def doubling(point: xr.Dataset, column: xr.Dataset) -> dict[str, Any]:
    """A doubling beside the two cells around it. Another attractor there coexists with the doubling one."""
    value, period = float(point["special_value"]), round(float(point["special_period"]))
    after = int(np.searchsorted(column["b1"].values, value))
    cells = column.isel(b1=[after - 1, after])
    found = [
        f"{p:g}" if p > 0 else kind
        for p, kind in zip(cells["period"].values, meanings(cells["attractor"]), strict=True)
    ]
    agrees = all(
        word in (str(own), "undetermined") for word, own in zip(found, (period, 2 * period), strict=True)
    )
    verdict = "on the border" if agrees else "the start leads elsewhere"
    return {
        "b1": value,
        "period": f"{period} to {2 * period}",
        "below": found[0],
        "above": found[1],
        "verdict": verdict,
    }
