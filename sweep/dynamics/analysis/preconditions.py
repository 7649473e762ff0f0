"""What a model needs in order to have R0 or equilibria."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from sweep.dynamics.analysis.quantities import EQUILIBRIUM_RECORDS
from sweep.dynamics.analysis.regime_solver import typical_solver
from sweep.dynamics.reproduction.disease_free import GIVE_IT
from sweep.dynamics.reproduction.next_generation import require_infected
from sweep.dynamics.reproduction.r0_periodic import periodic_of
from sweep.dynamics.structure.regimes import require_constant_rates
from sweep.errors import InputError
from sweep.model.system import System
from sweep_kernels.symbolic.graph import symbols_in

MOST_STATES_FOR_EQUILIBRIA = 200


def refusal(system: System, record: str, *, varied: Collection[str] = ()) -> InputError | None:
    """Why the model cannot have this record, or None. The values of the `varied` names are not relied on."""
    try:
        if record in EQUILIBRIUM_RECORDS:
            _require_equilibria(system, varied)
        else:
            require_infected(system)
            if record == "R0_periodic":
                periodic_of(system, varied)
            if record != "R0_periodic" or not typical_solver(system, varied).plain.has_time:
                _require_R0(system, varied)
    except InputError as error:
        return type(error)(error.cause, error.fix, system.place)
    return None


def _require_equilibria(system: System, varied: Collection[str]) -> None:
    if not system.states:
        raise InputError("The model has no states, so it has no equilibria.", "Record 'final' instead.")
    if len(system.states) > MOST_STATES_FOR_EQUILIBRIA:
        raise InputError(
            f"Equilibria are sought for up to {MOST_STATES_FOR_EQUILIBRIA} states, not {len(system.states)}.",
            "Record 'R0', or 'final' after a long run.",
        )
    require_constant_rates(system, varied)


def _require_R0(system: System, varied: Collection[str]) -> None:
    require_constant_rates(system, varied)
    solver = typical_solver(system, varied)
    if isinstance(solver.reproduction, InputError):
        raise solver.reproduction
    plain = solver.plain
    inputs = symbols_in([*plain.without_infection(plain.rates), *plain.start, *plain.disease_free])
    if {item.value for item in inputs}.intersection(map(system.input_name, varied)):
        return
    # Nothing that the disease-free state depends on is varied, so one point speaks for all.
    with np.errstate(all="ignore"):
        resting = solver.resting(system.inputs(), 1)
    if np.isnan(resting).any():
        cause = "Without infection, the population does not come to rest at one stable equilibrium."
        raise InputError(cause, GIVE_IT)
