"""Makes the stage of stochastic runs: checks what the kernels cannot do, and chooses the method and step."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from sweep.dynamics.integration.history import BURN_IN, burn_in_system
from sweep.dynamics.integration.planning import kept_positions
from sweep.dynamics.integration.problem import Extras
from sweep.dynamics.integration.quantities import OF_STATES, quantities_and_coords
from sweep.dynamics.stochastic.chain import chain_of
from sweep.dynamics.stochastic.notes import modelling_notes
from sweep.dynamics.stochastic.settings import AUTO, BINOMIAL, EXACT, TABLE
from sweep.dynamics.stochastic.stage import StochasticStage
from sweep.dynamics.stochastic.step_bias import with_step_bias
from sweep.errors import InputError
from sweep.records.record import Setup
from sweep.records.stage import CAUSE, STATUS, Points
from sweep_kernels import announced
from sweep_kernels.stochastic import Fault, Recording, Simulation

_PILOT_RUNS = 64
# The exact method is the default while no run of the pilot needs more operations than this, about 2 ms. A
# larger number would choose it for more studies, and make those slow.
_MOST_EXACT_WORK = 2 * 10**7
_FEWEST_STEPS, _MOST_STEPS = 2**8, 2**16  # in a run, where the pilot chooses the step
_STEP_IN_STAYS = 0.05  # that step, over the shortest mean stay in a state. Stays grow by half of this


def stochastic_stage(
    setup: Setup, records: Sequence[str], pilot: Points, *, in_memory: bool | None = None
) -> StochasticStage:
    """The stage for any of the records "final", "peak", "trajectory" and "outcome"."""
    stage = _exact_stage(setup, records, in_memory)
    if stage.simulation.has_peak_between_moves:
        cause = "A stochastic run finds peaks at its moves, but one is asked of a value that changes with t."
        fix = "Leave that value out with 'keep', or record its trajectory and take the largest."
        raise InputError(cause, fix, setup.study.place("record"))
    sample = pilot.take(slice(None, None, math.ceil(pilot.count / _PILOT_RUNS)))
    with announced("Trying a sample of runs"):
        stage = _with_method(setup, stage, sample)
        _check_start(setup, stage, pilot)
    if stage.simulation.dt is not None and setup.solver.check:
        with announced("Estimating the bias of the step"):
            stage = with_step_bias(stage, pilot)
    return dataclasses.replace(stage, notes=[*stage.notes, *modelling_notes(setup, stage)])


def _exact_stage(setup: Setup, records: Sequence[str], in_memory: bool | None) -> StochasticStage:
    system, solver, settings = setup.system, setup.solver, setup.stochastic
    stores_states = not OF_STATES.isdisjoint(records)
    with announced("Preparing the flows for stochastic runs"):
        extras = Extras(stores_states, solver.times, "outcome" in records)
        chain = chain_of(system, setup.varied, extras, in_memory)
    kept = kept_positions(system, chain.problem, solver) if stores_states else {}
    quantities, coords = quantities_and_coords(
        records, state=kept, time=solver.times, measure=system.outcomes
    )
    return StochasticStage(
        Simulation(
            chain,
            Recording(tuple(kept.values()), "peak" in records, bool(solver.burn_in)),
            solver.stops(has_trajectory="trajectory" in records),
            settings.max_moves,
        ),
        settings.seed,
        settings.replicates,
        [STATUS, CAUSE, *quantities],
        coords,
        burn_in=_burn_in(setup, in_memory) if solver.burn_in else None,
    )


def _burn_in(setup: Setup, in_memory: bool | None) -> Simulation:
    """That of the model before its scenario, with no events. Every scenario's has the same random numbers."""
    chain = chain_of(burn_in_system(setup.system), setup.varied, Extras(observed=False), in_memory).earlier(
        BURN_IN
    )
    return Simulation(
        chain, Recording(tuple(range(chain.size))), (setup.solver.burn_in,), setup.stochastic.max_moves
    )


def _with_method(setup: Setup, stage: StochasticStage, sample: Points) -> StochasticStage:
    """The stage with the study's method, or else with the exact one unless that would be slow."""
    simulation, settings, place = stage.simulation, setup.stochastic, setup.study.place(TABLE, "method")
    method, reason = settings.method, "No dt is given"
    if method == AUTO and not simulation.suits_binomial_chain:
        method = EXACT
    elif method == AUTO and simulation.has_condition_on_accrual:
        method, reason = BINOMIAL, "A condition reads an integral over time"
    elif method == AUTO:
        most = min(_MOST_EXACT_WORK // simulation.move_cost, settings.max_moves)
        faults = stage.with_settings(move_limit=most).outputs(sample)["fault"]
        method = BINOMIAL if most < settings.max_moves and Fault.MOVE_LIMIT in faults else EXACT
        reason = f'Some runs have over {most:,} moves, so method = "exact" would be slow'
    if method == EXACT:
        if simulation.has_condition_on_accrual:
            cause = "The exact method reads conditions at its moves, but one is of an integral over time."
            raise InputError(cause, 'Make it a condition of counts, or use method = "binomial".', place)
        return stage
    if not simulation.suits_binomial_chain:
        cause = "The binomial chain takes each move from one state, but a reaction takes several at once."
        raise InputError(cause, 'Use method = "exact", without dt.', place)
    if settings.dt is None:
        dt = _chosen_step(stage, sample)
        note = f"{reason}. These runs are a binomial chain with dt = {dt:g}."
        return dataclasses.replace(stage.with_settings(dt=dt), notes=[note])
    if (steps := setup.solver.t_end / settings.dt) > settings.max_moves:
        cause = f"t_end / dt is {steps:.3g} steps in each run, and max_moves is {settings.max_moves:,}."
        raise InputError(cause, "Give a longer step, or raise max_moves.", setup.study.place(TABLE, "dt"))
    return stage.with_settings(dt=settings.dt)


def _chosen_step(stage: StochasticStage, sample: Points) -> float:
    """A power of two that is short beside the stay in every state, as runs with longer steps find those."""
    length = stage.simulation.times[-1] or 1.0
    dt = 2.0 ** math.floor(math.log2(length / _FEWEST_STEPS))
    fastest = np.max(stage.with_settings(dt=dt).outputs(sample)["fastest"])
    while dt * fastest > _STEP_IN_STAYS and length / dt < _MOST_STEPS:
        dt /= 2
    return dt


def _check_start(setup: Setup, stage: StochasticStage, pilot: Points) -> None:
    """Refuses a start that is not in whole individuals. A point that the pilot misses is flagged."""
    outputs = stage.with_settings(times=(0.0,)).outputs(pilot)
    if not (rows := np.flatnonzero(outputs["fault"][0] == Fault.FRACTIONAL)).size:
        return
    position, count = outputs["fractional"][:, rows[0]]
    name = setup.system.states[int(position)]
    cause = f"A stochastic run counts individuals, but '{name}' starts at {count:.10g}."
    fix = (
        "Start every state at a whole number, with floor(...) around any that is worked out or varied. A "
        "model in proportions needs its population's size."
    )
    table = next((table for table in ("vary", "set") if name in setup.study.table(table)), None)
    raise InputError(cause, fix, setup.study.place(table, name) if table else setup.study.place(TABLE))
