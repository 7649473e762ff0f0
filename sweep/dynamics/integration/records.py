"""The records that need an integration."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from sweep.dynamics.integration.quantities import POINTWISE, QUANTITIES
from sweep.errors import InputError
from sweep.model.system import System
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Stage
from sweep_kernels.symbolic import walk


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.integration.levels import in_rounds
    from sweep.dynamics.integration.planning import integration_stage, on_a_long_first_interval

    assert setup.solver is not None

    def stage_of(system: System, sample: Points) -> Any:
        return integration_stage(
            system,
            setup.solver,
            records,
            sample.inputs,
            sample.count,
            setup.varied,
            is_lone=setup.size == 1,
            data=setup.data,
        )

    # Every round would repeat a history, and a likelihood's gradient is of one run.
    is_plain = not (setup.solver.burn_in or setup.system.switch or "log_likelihood" in records)
    stage = in_rounds(setup.system, pilot, stage_of) if is_plain and "outcome" in records else None
    stage = stage or stage_of(setup.system, pilot)
    if "trajectory" not in records:
        return stage
    return dataclasses.replace(
        stage, notes=[*stage.notes, *on_a_long_first_interval(setup.system, stage.coords)]
    )


def _build_summed(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.integration.series_stages import summed_likelihood_stage

    return summed_likelihood_stage(setup, pilot)


def _build_pointwise(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.integration.series_stages import pointwise_stage

    return pointwise_stage(setup, pilot)


def without_run(record: str, setup: Setup) -> InputError | None:
    """The refusal of a record that needs `t_end`, if the study has none."""
    if setup.solver is not None:
        return None
    fix = "Add a [solver] table with t_end, such as t_end = 365."
    return InputError(f"'{record}' needs the length of the run.", fix)


def without_times(record: str, setup: Setup) -> InputError | None:
    """The refusal of a record that needs `t_end` and `times`, if the study lacks either."""
    if setup.solver is None or setup.solver.times:
        return without_run(record, setup)
    fix = f"Under [solver], add times = {{ from = 0, to = {setup.solver.t_end:g}, points = 101 }}, or a list."
    return InputError(f"'{record}' needs the times to record at.", fix)


def _without_outcomes(setup: Setup) -> InputError | None:
    if setup.system.indexed.outcomes:
        return without_run("outcome", setup) or _outside_the_run(setup)
    fix = 'Add an [outcomes] table to the study or the model, with a line such as worst = "peak(I)".'
    return InputError("'outcome' needs some outcomes.", fix)


def _outside_the_run(setup: Setup) -> InputError | None:
    """The refusal of an `at` whose time is written as a number that the run never reaches."""
    end = setup.solver.t_end
    for name, outcome in setup.system.indexed.outcomes.items():
        for time in (node.args[1] for node in walk([outcome.formula]) if node.op == "at"):
            if time.op == "const" and not 0 <= time.value <= end:
                cause = f"The outcome '{name}' reads the time {time.value:g}, outside the run, 0 to {end:g}."
                is_own = name in setup.study.table("outcomes")
                place = (
                    setup.study.place("outcomes", name) if is_own else setup.study.place("solver", "t_end")
                )
                return InputError(cause, "Raise t_end, or choose a time within the run.", place)
    return None


def _without_data(record: str, setup: Setup) -> InputError | None:
    if setup.data:
        return without_run(record, setup)
    return InputError(f"'{record}' needs data.", "Add a [data.NAME] table to the study.")


def _outcomes_wanted(setup: Setup) -> Wanted:
    """A model's outcomes do not stop a study of R0 alone, which has no run."""
    is_wanted = setup.system.indexed.outcomes and (setup.solver or setup.study.table("outcomes"))
    return Wanted.BY_DEFAULT if is_wanted else Wanted.NO


INTEGRATION = Computation(_build, order=20)
_LOG_LIKELIHOOD = Record(
    "log_likelihood",
    QUANTITIES["log_likelihood"],
    INTEGRATION,
    refusal=lambda setup: _without_data("log_likelihood", setup),
    wanted=lambda setup: Wanted.BY_DEFAULT if setup.data else Wanted.NO,
    setting=("data",),
)
RECORDS = (
    Record(
        "final",
        QUANTITIES["final"],
        INTEGRATION,
        refusal=lambda setup: without_run("final", setup),
        wanted=lambda setup: Wanted.BY_DEFAULT if setup.solver else Wanted.NO,
    ),
    Record("peak", QUANTITIES["peak"], INTEGRATION, refusal=lambda setup: without_run("peak", setup)),
    Record(
        "trajectory",
        QUANTITIES["trajectory"],
        INTEGRATION,
        refusal=lambda setup: without_times("trajectory", setup),
        setting=("solver", "times"),
    ),
    Record(
        "outcome",
        QUANTITIES["outcome"],
        INTEGRATION,
        _without_outcomes,
        _outcomes_wanted,
        setting=("outcomes",),
    ),
    _LOG_LIKELIHOOD,
    dataclasses.replace(
        _LOG_LIKELIHOOD,
        computation=Computation(_build_summed, order=21),
        replaces_when=lambda setup: bool(setup.data_scenarios),
    ),
    Record(
        POINTWISE[0].name,
        POINTWISE,
        Computation(_build_pointwise, order=22),
        refusal=lambda setup: _without_data(POINTWISE[0].name, setup),
        setting=("data",),
    ),
)
