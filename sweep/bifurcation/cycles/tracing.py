"""Adds a model's cycles to its dataset of branches, and says what is in doubt about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sweep.bifurcation.continuation import End
from sweep.bifurcation.cycles.branches import MAX_BRANCHES, MAX_TURNS, CycleDiagram
from sweep.bifurcation.cycles.datasets import with_cycles
from sweep.bifurcation.cycles.equations import CycleModel
from sweep.bifurcation.cycles.following import TOLERANCE
from sweep.bifurcation.cycles.seeds import attractor_seeds
from sweep.bifurcation.field import Range
from sweep.bifurcation.special import SpecialKind
from sweep.dynamics.long_run.reduced import ReducedModel
from sweep.model.system import System


def trace_cycles(
    system: System, model: ReducedModel, extent: Range, equilibria: xr.Dataset
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The dataset with its cycles, the doubts that deserve a warning, and other notes."""
    diagram = CycleDiagram(CycleModel(model, system.inputs(), system.input_name(extent.name), extent))
    kept = [system.states.index(state.value) for state in model.problem.states if not model.is_forced]
    hopf = np.flatnonzero(equilibria["special_kind"].values == SpecialKind.HOPF)
    points = (equilibria.isel(special=index) for index in hopf)
    diagram.add_hopf_points(
        [
            (point["special_state"].values[kept], float(point["special_value"]), frequency)
            for point in points
            if (frequency := float(point["special_frequency"])) > 0
        ]
    )
    for seed in attractor_seeds(system, diagram.model):
        diagram.add_attractor(seed)
    notes = []
    if diagram.unfollowed:
        notes.append(
            f"A branch of cycles at {extent.name} = {diagram.unfollowed[0]:.7g} was not followed: "
            f"the limits are {MAX_TURNS} turns in one cycle, and {MAX_BRANCHES} branches."
        )
    elif not diagram.branches and not diagram.lost:
        notes.append("No cycle was found: this range has no Hopf point, and no trial run became periodic.")
    return with_cycles(equilibria, diagram.branches), list(_doubts(diagram, extent.name)), notes


def _doubts(diagram: CycleDiagram, name: str) -> Iterator[str]:
    if diagram.lost:
        yield (
            f"A branch of cycles is missing: none could be started at {name} = {diagram.lost[0]:.7g}. "
            "Its cycles may not be isolated, or the rates may jump."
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
