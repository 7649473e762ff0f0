"""What a reader of R0 and stability must know about how they were reached for this model."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from sweep.dynamics.analysis.quantities import EQUILIBRIUM_RECORDS
from sweep.dynamics.analysis.r0_function import R0ByOperator
from sweep.dynamics.analysis.regime_solver import RegimeSolver
from sweep.dynamics.reproduction.susceptible_origins import susceptible_origins
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.flow_terms import flow_terms_of
from sweep.dynamics.structure.running_totals import running_totals
from sweep.model.system import System
from sweep_kernels.symbolic import Expr, Rounding, evaluate, substitute


def analysis_notes(
    system: System, solver: RegimeSolver, records: Collection[str], varied: Collection[str]
) -> list[str]:
    notes: list[str] = []
    if solver.plain.has_time:
        return notes
    if equations_of(system).has_time:
        notes.append(
            "The terms in the time t are multiplied by 0 here, so R0 and stability refer to constant rates."
        )
    if solver.plain.are_proportions:
        notes.append(
            "The population grows or shrinks exponentially, so R0, equilibria and stability are those of its "
            "proportions. The number infected can still rise where their share falls."
        )
    if {"R0", "elasticity", "threshold"}.intersection(records):
        notes += _on_reproduction(system, solver) + _on_origins(system, solver, varied)
    if EQUILIBRIUM_RECORDS.intersection(records):
        notes += _on_equilibria(solver)
    return notes


def operator_notes(operator: R0ByOperator | None) -> list[str]:
    """The notes on a large model's R0."""
    if operator is None:
        return []
    model, state = operator.derived.model, operator.derived.disease_free
    moved = (state.origins != np.arange(model.size)) & ~model.is_infected & (state.start[0] != 0)
    immune = [model.names[position] for position in np.flatnonzero(moved)]
    return [on_prior_immunity(immune)] if immune and state.demography is None else []


def meaning_of_R0(solver: RegimeSolver) -> dict[str, str]:
    """Attributes for the variable R0."""
    is_pooled = solver.is_closed and not solver.plain.disease_free and not _is_open(solver.plain)
    return {"comment": "taken with the whole initial population susceptible"} if is_pooled else {}


def _on_reproduction(system: System, solver: RegimeSolver) -> list[str]:
    plain = solver.plain
    if not plain.disease_free:
        return []
    rates = substitute(plain.rates, dict(zip(plain.states, plain.disease_free, strict=True)))
    errors = evaluate(map(Rounding().error, rates), system.inputs())
    moving = np.abs(evaluate(rates, system.inputs())) > 1e9 * np.array(errors)
    if not moving.any():
        return []
    names = ", ".join(name for name, moves in zip(system.states, moving, strict=True) if moves)
    return [
        f"R0 is taken at the given [disease_free] state, which is not an equilibrium: {names} would change."
    ]


def _on_origins(system: System, solver: RegimeSolver, varied: Collection[str]) -> list[str]:
    plain = solver.plain
    if plain.disease_free or not solver.is_closed:
        return []
    anything = dict.fromkeys(map(system.input_name, varied), np.nan)
    start = dict(zip(plain.states, evaluate(plain.start, system.inputs() | anything), strict=True))
    origins = susceptible_origins(plain)
    choices = [
        f"{state.value} as {nearest[0].value} rather than {nearest[1].value}"
        for state, nearest in origins.items()
        if len(nearest) > 1 and start[state] != 0
    ]
    note = f"R0 counts those who start in {'; '.join(choices[:5])}. To choose, give a [disease_free] table."
    notes = [note] if choices else []
    if immune := [x for x, to in origins.items() if x not in (*plain.infected, to[0]) and start[x] != 0]:
        notes.append(on_prior_immunity([state.value for state in immune]))
    return notes


def on_prior_immunity(states: Sequence[str]) -> str:
    """The note for a closed model in which some start in these states, past infection."""
    return (
        f"R0 counts those who start in {', '.join(states[:5])} as susceptible, so their immunity does not "
        "lower it. To count it, as for a herd-immunity threshold, give a [disease_free] table that keeps "
        "them there, or record 'Rt'."
    )


def _listed(states: Sequence[Expr]) -> str:
    return ", ".join(state.value for state in states[:8]) + ", ..." * (len(states) > 8)


def _is_open(plain: Equations) -> bool:
    """Whether anybody enters an uninfected state other than from another state, as by birth."""
    flow_terms = flow_terms_of(plain)
    gains = (
        entry for entry in flow_terms.entries if entry.is_gain and entry.sources.isdisjoint(plain.infected)
    )
    return any(gain.state not in plain.infected and not flow_terms.origins(gain) for gain in gains)


def _on_equilibria(whole: RegimeSolver) -> list[str]:
    notes, solver = [], whole.core
    if (totals := running_totals(whole.plain)) and not solver.is_closed:
        notes.append(
            f"No rate depends on {_listed(totals)}. Such a running total is left out of the equilibria and "
            "their stability, and is NaN in 'equilibrium'."
        )
    if not solver.is_closed and solver.finder.exact is None:
        notes.append(
            "The equilibria of this model come from a numerical search, which is slower and may miss one: "
            "equilibria_complete is false."
        )
    return notes
