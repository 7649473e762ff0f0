"""What a model needs in order to have R0 or equilibria."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from sweep.dynamics.analysis.quantities import EQUILIBRIUM_RECORDS
from sweep.dynamics.analysis.r0_function import R0ByOperator, periodic_of, r0_function
from sweep.dynamics.analysis.regime_solver import RegimeSolver, regime_solver, typical_solver
from sweep.dynamics.reproduction.disease_free import GIVE_IT
from sweep.dynamics.reproduction.next_generation import require_infected
from sweep.dynamics.reproduction.strains import strains_of
from sweep.dynamics.structure.equations import equations_of
from sweep.dynamics.structure.regimes import (
    RatesChange,
    require_constant_rates,
    require_no_events,
    typical_regime,
)
from sweep.dynamics.structure.size import MOST_NUMBERS, most_states, require_small, too_large_for_formulas
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep.records.record import ChoiceNeeded
from sweep_kernels import announced
from sweep_kernels.symbolic import symbols_in

_NO_REST = "Without infection, the population does not come to rest at one stable equilibrium."


@announced("Deriving R0 or the equilibria")
def refusal(system: System, record: str, *, varied: Collection[str] = ()) -> InputError | None:
    """Why the model cannot have this record, or None. The values of the `varied` names are not relied on."""
    varied = (*varied, *system.indexed.from_R0)
    try:
        if record in EQUILIBRIUM_RECORDS:
            _require_equilibria(system, varied)
            if record == "strains":
                require_infected(system)
                _require_R0(system, varied)
                strains_of(typical_solver(system, varied).core.plain)
            return None
        require_infected(system)
        if too_large_for_formulas(system) and record in ("R0", "elasticity", "threshold", "from_R0"):
            _require_large_R0(system, varied, at_start=record == "from_R0")
        elif record == "from_R0":
            equations = equations_of(system).replaced({TIME: 0})
            solver = regime_solver(equations, typical_regime(system, varied))
            if isinstance(solver.reproduction, InputError):
                raise solver.reproduction
        else:
            require_small(system, f"'{record}' is computed")
            if record == "R0_periodic":
                periodic_of(system, varied)
            if record != "R0_periodic" or not typical_solver(system, varied).plain.has_time:
                _require_R0(system, varied)
    except InputError as error:
        return type(error)(error.cause, error.fix, system.place)
    return None


def too_slow(system: System) -> InputError | None:
    """Why equilibria are no default for a model that has few enough states, but very many parameters."""
    if system.is_indexed or not too_large_for_formulas(system) or len(system.states) > most_states(system):
        return None
    cause = f"With over {MOST_NUMBERS:,} parameters, the algebra of equilibria can take minutes."
    return InputError(cause, "List 'stability' under 'record' to have it all the same.")


def _require_equilibria(system: System, varied: Collection[str]) -> None:
    if not system.states:
        raise InputError("The model has no states, so it has no equilibria.", "Record 'final' instead.")
    require_constant_rates(system, varied)


def _require_large_R0(system: System, varied: Collection[str], *, at_start: bool) -> None:
    if not at_start:
        require_no_events(system, but_triggered=True)
    function = r0_function(system, varied)
    assert isinstance(function, R0ByOperator)
    if function.derived.has_time and not at_start:
        cause = "R0 describes rates that never change, and this model's depend on the time t."
        raise RatesChange(cause, "Record 'Rt', 'final', 'peak' or 'trajectory' instead.")
    if function.derived.never_settles:
        raise InputError(_NO_REST, GIVE_IT)


def _require_R0(system: System, varied: Collection[str]) -> None:
    require_constant_rates(system, varied, before_triggers=True)
    solver = typical_solver(system, varied)
    _require_no_empty_group(system, solver, varied)
    if isinstance(solver.reproduction, InputError):
        raise solver.reproduction
    plain = solver.plain
    inputs = symbols_in([*plain.without_infection(plain.rates), *plain.start, *plain.disease_free])
    if {item.value for item in inputs}.intersection(map(system.input_name, varied)):
        return
    # Nothing that the disease-free state depends on is varied, so one point speaks for all.
    with np.errstate(all="ignore"):
        resting = solver.disease_free_state(system.inputs(), 1)
    if np.isnan(resting).any():
        raise InputError(_NO_REST, GIVE_IT)


def _require_no_empty_group(system: System, solver: RegimeSolver, varied: Collection[str]) -> None:
    """Raises if the formulas give no R0 because a group is empty. The model's arrays still have its name."""
    with np.errstate(all="ignore"):
        R0 = solver.reproduction_numbers(system.trial_inputs(), 1)["R0"]
    if not np.isfinite(R0).all() and not isinstance(solver.reproduction, ChoiceNeeded):
        from sweep.dynamics.reproduction.matrix_free.model_graph import EmptyGroup
        from sweep.dynamics.reproduction.matrix_free.r0 import matrix_free_R0

        if isinstance(error := matrix_free_R0(system, tuple(varied)), EmptyGroup):
            raise error
