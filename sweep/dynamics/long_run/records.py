"""The record `attractor`."""

from __future__ import annotations

from collections.abc import Sequence

from sweep.dynamics.long_run.quantities import QUANTITIES
from sweep.errors import InputError
from sweep.records.record import Computation, Record, Setup
from sweep.records.stage import Points, Stage


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.long_run.stage import attractor_stage

    return attractor_stage(setup.in_force)


def _refusal(setup: Setup) -> InputError | None:
    from sweep.dynamics.long_run.stage import attractor_stage

    try:
        attractor_stage(setup.in_force)
    except InputError as error:
        return error
    return None


RECORDS = (Record("attractor", QUANTITIES, Computation(_build, order=40), _refusal, setting=("attractor",)),)
