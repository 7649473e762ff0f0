"""Notes on what a model or a study means in a stochastic run, where that may not be what its author meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sweep.dynamics.stochastic.settings import TABLE
from sweep.dynamics.stochastic.stage import StochasticStage
from sweep.model.parsing import operations_in
from sweep.records.record import Setup
from sweep_kernels.symbolic import name_of, source_of, walk

_DETERMINISTIC_KEYS = ("dt", "method", "tolerance", "floor", "max_steps")


def modelling_notes(setup: Setup, stage: StochasticStage) -> list[str]:
    notes = [*_on_copied_flows(setup), *_on_uncounted_incidence(setup, stage), *_on_times_within_steps(stage)]
    if idle := [key for key in _DETERMINISTIC_KEYS if key in setup.study.table("solver")]:
        notes.append(
            f"Stochastic runs do not use [solver] {', '.join(idle)}. Their settings are under [{TABLE}]."
        )
    return notes


def _on_copied_flows(setup: Setup) -> Iterator[str]:
    """A state that only copies another flow's rate is meant to count it, but has moves of its own."""
    flows = setup.system.indexed.flows
    left = {source_of(flow.source) for flow in flows if flow.source is not None}
    rates = {flow.rate for flow in flows if flow.source is not None}
    for flow in flows:
        if flow.source is not None or flow.target is None or flow.rate not in rates:
            continue
        if (state := source_of(flow.target)) not in left and state not in walk(rates):
            yield (
                f"The flow into '{name_of(state)}' has the rate of another flow, but its moves come at "
                "times of their own. To count that flow's moves, observe total(...) of its rate."
            )


def _on_uncounted_incidence(setup: Setup, stage: StochasticStage) -> Iterator[str]:
    model, kept = setup.system.indexed, {name.partition("[")[0] for name in stage.coords.get("state", ())}
    accruing = stage.simulation.chain.accruing_observed
    elements = list(setup.system.observed)
    names = dict.fromkeys(
        elements[position].partition("[")[0] for position in accruing if position < len(elements)
    )
    for name in names:
        if name in kept and "incidence" in operations_in(model.observed[name], model):
            yield (
                f"'{name}' is not written as a sum of flows' rates, so it is the number expected along each "
                "run, and not a count. To count moves, write each rate in it as its flow has it."
            )


def _on_times_within_steps(stage: StochasticStage) -> Iterator[str]:
    if (dt := stage.simulation.dt) is None:
        return
    steps = np.array(stage.simulation.times[:-1]) / dt
    if (between := steps[np.abs(steps - np.rint(steps)) > 1e-9]).size:
        yield (
            f"Some recorded times, such as {between[0] * dt:g}, are not multiples of dt = {dt:g}. They show "
            "the counts at the end of the step before."
        )
