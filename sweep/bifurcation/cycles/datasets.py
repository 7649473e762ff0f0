"""Branches of cycles as variables of the dataset of branches. docs/cycles.md describes the layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.bifurcation.cycles.branches import CycleBranch
from sweep.bifurcation.cycles.measuring import Cycle
from sweep.bifurcation.datasets import described, text_array
from sweep.bifurcation.field import Array

_ALONG = ("cycle_branch", "cycle_step")
_BLANKS = {"f": np.nan, "i": -1, "O": ""}


def with_cycles(dataset: xr.Dataset, branches: Sequence[CycleBranch]) -> xr.Dataset:
    """The dataset of equilibria, with the cycles and their special points added."""
    states, modes = dataset.sizes["state"], dataset.sizes["mode"]

    def along(value: Callable[[Cycle], Any], shape: tuple[int, ...] = (), fill: complex = np.nan) -> Array:
        longest = max((len(branch.cycles) for branch in branches), default=0)
        values = np.full((len(branches), longest, *shape), fill)
        for row, branch in zip(values, branches, strict=True):
            row[: len(branch.cycles)] = [value(cycle) for cycle in branch.cycles]
        return values

    cycles = xr.Dataset(
        {
            "cycle_value": (_ALONG, along(lambda cycle: cycle.orbit.value)),
            "cycle_period": (_ALONG, along(lambda cycle: cycle.period)),
            "cycle_stable": (_ALONG, along(lambda x: not (x.unstable_modes or x.is_critical), fill=False)),
            "cycle_min": ((*_ALONG, "state"), along(lambda cycle: cycle.extremes[0], (states,))),
            "cycle_max": ((*_ALONG, "state"), along(lambda cycle: cycle.extremes[1], (states,))),
            "cycle_start": ((*_ALONG, "state"), along(lambda x: x.quantities(np.ones(1))[0], (states,))),
            "cycle_multiplier": ((*_ALONG, "mode"), along(_multipliers, (modes,), complex(np.nan, np.nan))),
            "cycle_error": (_ALONG, along(lambda cycle: cycle.error)),
            "cycle_ends": (
                ("cycle_branch", "end"),
                text_array([x for b in branches for x in b.ends]).reshape(-1, 2),
            ),
        },
        {"cycle_branch": np.arange(len(branches))},
    )
    specials = _joined(dataset, _specials(cycles, branches))
    dataset = dataset.drop_dims("special").assign(specials).assign(cycles.data_vars)
    return described(dataset.sortby("special_value"), "branches")


def _multipliers(cycle: Cycle) -> Array:
    """With the 1 of an autonomous cycle, so that there is one for each mode."""
    values = cycle.multipliers if cycle.problem.model.is_forced else np.append(cycle.multipliers, 1)
    return values[np.argsort(-np.abs(values), kind="stable")]


def _specials(cycles: xr.Dataset, branches: Sequence[CycleBranch]) -> dict[str, Array]:
    found = [(i, special) for i, branch in enumerate(branches) for special in branch.specials]
    owners = np.array([i for i, _ in found], np.int64)
    steps = np.array([branches[i].cycles.index(special.cycle) for i, special in found], np.int64)
    return {
        "special_kind": text_array([special.kind for _, special in found]),
        "special_value": cycles["cycle_value"].values[owners, steps],
        "special_state": cycles["cycle_start"].values[owners, steps],
        "special_period": cycles["cycle_period"].values[owners, steps],
        "special_cycle_branch": owners,
        "special_step": steps,
    }


def _joined(dataset: xr.Dataset, added: dict[str, Array]) -> dict[str, xr.Variable]:
    """The special points of equilibria and then of cycles. Each has blanks for what only the other has."""
    present = {str(name): x.values for name, x in dataset.data_vars.items() if "special" in x.dims}
    joined = {}
    for name, model in (added | present).items():
        parts = [
            part.get(
                name,
                np.full(
                    (len(part["special_kind"]), *model.shape[1:]), _BLANKS[model.dtype.kind], model.dtype
                ),
            )
            for part in (present, added)
        ]
        joined[name] = xr.Variable(("special", "state")[: model.ndim], np.concatenate(parts))
    return joined
