"""Adds a model's cycles to its dataset of branches, and says what is in doubt about them.

docs/cycles.md describes the layout of the variables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.bifurcation.continuation import End
from sweep.bifurcation.cycles.branches import ORIGINS, CycleBranch, CycleDiagram, Omission, Unfollowed
from sweep.bifurcation.cycles.equations import CycleModel
from sweep.bifurcation.cycles.following import TOLERANCE
from sweep.bifurcation.cycles.measuring import Cycle
from sweep.bifurcation.cycles.seeds import attractor_seeds
from sweep.bifurcation.datasets import described, infected_present, text_array
from sweep.bifurcation.field import Array, Range
from sweep.bifurcation.interruption import Interruption
from sweep.bifurcation.special import SpecialKind
from sweep.dynamics.long_run.reduced import ReducedModel
from sweep.model.system import System
from sweep_kernels import announced

_ALONG = ("cycle_branch", "cycle_step")
_BLANKS = {"f": np.nan, "i": -1, "O": ""}


def trace_cycles(
    system: System, model: ReducedModel, extent: Range, equilibria: xr.Dataset, stop: Interruption
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The dataset with its cycles, the doubts that deserve a warning, and other notes."""
    diagram = CycleDiagram(CycleModel(model, system.inputs(), system.input_name(extent.name), extent))
    kept = [system.states.index(state.value) for state in model.problem.states if not model.is_forced]
    hopf = np.flatnonzero(equilibria["special_kind"].values == SpecialKind.HOPF)
    points = (equilibria.isel(special=index) for index in hopf)
    starts = [
        (point["special_state"].values[kept], float(point["special_value"]), frequency)
        for point in points
        if (frequency := float(point["special_frequency"])) > 0
    ]
    with stop:
        diagram.add_hopf_points(starts)
        with announced("Running to the attractors, to find further cycles"):
            seeds = attractor_seeds(system, diagram.model)
        for seed in seeds:
            diagram.add_attractor(seed)
    unfollowed = diagram.unfollowed
    notes = [_left_out(one, extent.name) for one in unfollowed if one.why is not Omission.NO_START]
    if not (diagram.branches or unfollowed or stop.happened):
        notes.append("No cycle was found: this range has no Hopf point, and no trial run became periodic.")
    return with_cycles(equilibria, diagram.branches), list(_doubts(diagram, extent.name)), notes


def _left_out(one: Unfollowed, name: str) -> str:
    origin = f"from {ORIGINS[one.origin]}" if one.origin else "through the cycle"
    place = f"{name} = {one.value:.7g}, of period {one.period:.6g}"
    return f"The branch {origin} at {place}, was not followed: {one.why}."


def _doubts(diagram: CycleDiagram, name: str) -> Iterator[str]:
    if lost := [_left_out(one, name) for one in diagram.unfollowed if one.why is Omission.NO_START]:
        yield " ".join(
            [
                "A branch of cycles is missing.",
                *lost,
                "The cycles may not be isolated, or the rates may jump.",
            ]
        )
    for index, branch in enumerate(diagram.branches):
        for side in (0, -1):
            if branch.ends[side] is End.UNFINISHED:
                yield (
                    f"Cycle branch {index} could not be followed beyond "
                    f"{name} = {branch.cycles[side].orbit.value:.7g}. The rates may jump there."
                )
        # Beside a branch point the equations are singular, and the estimate is too large.
        errors = [cycle.error for cycle in branch.cycles if not cycle.is_critical]
        if rough := sum(not error <= 100 * TOLERANCE for error in errors):
            yield f"On cycle branch {index}, {rough} cycles have a cycle_error above {100 * TOLERANCE:g}."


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
    cycles["cycle_infected"] = "cycle_branch", infected_present(dataset, cycles["cycle_max"].values)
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
