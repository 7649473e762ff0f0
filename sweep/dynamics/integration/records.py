"""The records that need an integration."""

from __future__ import annotations

from collections.abc import Sequence

from sweep.errors import InputError
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Quantity, Stage

FINAL = Quantity(
    "final",
    "value at the end of the run",
    ("state",),
    checked=True,
    label="final {}",
    unit_of="label",
    summary="values",
)
PEAK = Quantity(
    "peak",
    "maximum over the run",
    ("state",),
    checked=True,
    label="peak {}",
    unit_of="label",
    summary="values",
)
PEAK_TIME = Quantity(
    "peak_time",
    "time of the maximum; NaN on a plateau",
    ("state",),
    checked=True,
    label="time of the peak of {}",
    unit_of="time",
    summary="values",
)
TRAJECTORY = Quantity(
    "trajectory", "value at each recorded time", ("time", "state"), checked=True, label="{}", unit_of="label"
)


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.integration.stage import integration_stage

    assert setup.solver is not None
    return integration_stage(setup.system, setup.solver, records, pilot.inputs, pilot.count, setup.varied)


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


INTEGRATION = Computation(_build, order=20)
RECORDS = (
    Record(
        "final",
        [FINAL],
        INTEGRATION,
        refusal=lambda setup: without_run("final", setup),
        wanted=lambda setup: Wanted.BY_DEFAULT if setup.solver else Wanted.NO,
    ),
    Record("peak", [PEAK, PEAK_TIME], INTEGRATION, refusal=lambda setup: without_run("peak", setup)),
    Record(
        "trajectory",
        [TRAJECTORY],
        INTEGRATION,
        refusal=lambda setup: without_times("trajectory", setup),
        setting=("solver", "times"),
    ),
)
