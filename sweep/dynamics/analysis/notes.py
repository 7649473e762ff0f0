"""What a reader of R0 and stability must know about how they were reached for this model."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from sweep.dynamics.analysis.quantities import EQUILIBRIUM_RECORDS
from sweep.dynamics.analysis.r0_function import R0ByOperator
from sweep.dynamics.analysis.regime_solver import RegimeSolver, regime_solver
from sweep.dynamics.equilibria.batch import Verdict
from sweep.dynamics.reproduction.disease_free import susceptible_origins
from sweep.dynamics.structure.conservation import running_totals
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.flow_terms import flow_terms_of
from sweep.dynamics.structure.regimes import split_by_regime
from sweep.model.system import System
from sweep.records.stage import Points
from sweep_kernels import Values
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import Expr, Rounding, Tape, evaluate, substitute, symbols_in

BEFORE_EVENTS = "R0 is that of the rates before any triggered event. Record 'Rt' to follow the events."
# The trial runs behind one note. More would find rarer cycles, and delay the start of every study.
_MOST_RUNS = 6
_MOST_STEPS = 5000
_DECAYS = 40  # times the slowest time scale of the equilibrium, after which a run near it has long arrived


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


def unsettled_notes(equations: Equations, pilot: Points, t_end: float) -> list[str]:
    """A note if runs do not end at the disease-free state, though no other equilibrium is stable.

    A stable cycle may surround an unstable endemic equilibrium, so a few such points of the pilot are run.
    """
    runs = 0
    for regime, _, values, count in split_by_regime(equations, pilot.inputs, pilot.count):
        solver = regime_solver(equations, regime).core
        if solver.plain.has_time or solver.is_closed or not solver.plain.infected:
            continue
        if solver.finder.exact is None and count > _MOST_RUNS:  # the search is slow
            values, count = select(values, np.linspace(0, count - 1, _MOST_RUNS).astype(np.intp)), _MOST_RUNS
        found = solver.finder(values, count).equilibria
        is_endemic, is_stable = solver.is_endemic(found), found.verdicts == Verdict.STABLE
        is_suspect = (found.per_point(is_endemic, count) > 0) & (found.per_point(is_stable, count) == 1)
        suspects = found.take(np.flatnonzero(is_stable & ~is_endemic & is_suspect[found.points]))
        if not len(suspects.points):
            continue
        rates = solver.finder.near.modes(values, suspects).values.real.max(axis=1)
        for point in suspects.points[-rates * t_end > _DECAYS][: _MOST_RUNS - runs]:
            runs += 1
            if _stays_infected(solver, select(values, np.array([point])), t_end):
                return [
                    "At some points of the class disease_free, the run from [initial] does not settle at the "
                    "disease-free state: a stable cycle or another attractor coexists with it. The class "
                    "speaks only of equilibria. Record 'attractor' to see where runs end."
                ]
    return []


def _stays_infected(solver: RegimeSolver, values: Values, t_end: float) -> bool:
    from scipy.integrate import LSODA

    plain = solver.plain
    inputs = [x for x in symbols_in([*plain.rates, *plain.start]) if x not in plain.states]
    numbers = {x: float(np.ravel(values[x.value])[0]) for x in inputs}
    start = np.array(evaluate(substitute(plain.start, numbers), {}), dtype=float)
    rates = Tape(substitute(plain.rates, numbers), plain.states)
    rows = [plain.states.index(state) for state in plain.infected]
    run = LSODA(lambda _, y: rates(y), 0, start, t_end, rtol=1e-7, atol=1e-12 * np.abs(start).max() + 1e-300)
    highest = late = 0.0
    for _ in range(_MOST_STEPS):
        if run.status != "running" or run.step():
            break
        burden = float(run.y[rows].sum())
        highest, late = max(highest, burden), max(late, burden * (run.t > 0.75 * t_end))
    is_over = run.status == "finished"
    return (late if is_over else float(run.y[rows].sum())) > 1e-3 * highest > 0 and run.status != "failed"
