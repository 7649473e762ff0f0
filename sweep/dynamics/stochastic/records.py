"""The records of stochastic runs, which take the place of an integration's; and `outbreak_probability`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

from sweep.dynamics.analysis import records as analysis
from sweep.dynamics.integration import records as integration
from sweep.errors import InputError
from sweep.records.record import Computation, Record, Setup
from sweep.records.stage import Points, Quantity, Stage

_SIMULATED = ("final", "peak", "trajectory", "outcome")
_NO_LIKELIHOOD = (
    "A stochastic model cannot be fitted: its likelihood is a sum over every path that it could take, which "
    "one run does not give.",
    "Fit the study without [stochastic]. Then name the fit's store as the table of a stochastic study.",
)
_NO_RT = (
    "'Rt' is worked out along the solution of the equations, and not along a stochastic run.",
    'Observe its formula, as in Rt = "beta/gamma*S/N", or record it in a study without [stochastic].',
)
_RATES_HELD = (
    "This model's rates change with time, and 'outbreak_probability' holds them as they are at time 0, "
    "before any event. If they change much within a few generations of cases, simulate with [stochastic]."
)


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.stochastic.planning import stochastic_stage

    return stochastic_stage(setup, records, pilot)


def _refusal(record: Record, setup: Setup) -> InputError | None:
    from sweep.dynamics.stochastic.chain import without_moves

    if record.name not in _SIMULATED:
        return InputError(*_NO_RT if record.name == "Rt" else _NO_LIKELIHOOD, setup.study.place("stochastic"))
    if setup.solver and isinstance(setup.solver.burn_in, str):
        cause = "A stochastic run never settles, so it has no steady state to start from."
        fix = "Give burn_in a length. A start near the equilibrium lets that be short."
        return InputError(cause, fix, setup.study.place("solver", "burn_in"))
    return without_moves(setup.system) or record.refusal(setup)


def _by_chance(record: Record) -> Record:
    return dataclasses.replace(
        record,
        computation=SIMULATION,
        refusal=functools.partial(_refusal, record),
        replaces_when=lambda setup: setup.stochastic is not None,
    )


def _build_outbreak(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.analysis.preconditions import refusal
    from sweep.dynamics.stochastic.outbreak import OutbreakStage

    system = setup.in_force.system
    notes = [_RATES_HELD] if refusal(system, "R0", varied=setup.varied) else []
    return OutbreakStage(system, setup.varied, OUTBREAK_QUANTITIES, notes=notes)


def _outbreak_refusal(setup: Setup) -> InputError | None:
    from sweep.dynamics.analysis.preconditions import refusal
    from sweep.dynamics.stochastic.outbreak import branching_process
    from sweep.dynamics.structure.regimes import RatesChange

    setup = setup.in_force
    error = refusal(setup.system, "R0", varied=setup.varied)
    if isinstance(error, RatesChange):
        error = refusal(setup.system, "from_R0", varied=setup.varied)  # which needs an R0 at time 0 alone
    if error:
        return type(error)(f"'outbreak_probability' needs an R0. {error.cause}", error.fix, error.place)
    process = branching_process(setup.system, setup.varied)
    return process if isinstance(process, InputError) else None


OUTBREAK_QUANTITIES = (
    Quantity(
        "outbreak_probability",
        "chance that the infected at the start begin a major outbreak",
        label="chance of a major outbreak",
        summary="range",
        advice={
            "nan": "It needs a whole number of individuals in each infected state at the start, a "
            "disease-free state, and no negative rate."
        },
    ),
    Quantity("outbreak_probability_error", "estimated absolute error of the chance of an outbreak"),
)
# It comes after every integration, so that its records are the last to take their names.
SIMULATION = Computation(_build, order=29, is_random=True)
RECORDS = (
    *map(_by_chance, [*integration.RECORDS, *(one for one in analysis.RECORDS if one.name == "Rt")]),
    Record(
        "outbreak_probability", OUTBREAK_QUANTITIES, Computation(_build_outbreak, order=35), _outbreak_refusal
    ),
)
