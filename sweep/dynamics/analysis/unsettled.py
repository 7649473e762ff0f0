"""A note for runs that do not end at the stable equilibrium which their class names."""

from __future__ import annotations

import numpy as np

from sweep.dynamics.analysis.regime_solver import RegimeSolver, regime_solver
from sweep.dynamics.equilibria.batch import Verdict
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.regimes import split_by_regime
from sweep.records.stage import Points
from sweep_kernels import Values
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import Tape, evaluate, substitute, symbols_in

_MOST_RUNS = 6
_MOST_STEPS = 5000
_DECAYS = 40  # times the slowest time scale of the equilibrium, after which a run near it has long arrived


def unsettled_notes(equations: Equations, pilot: Points, t_end: float) -> list[str]:
    """Runs a few of the pilot's points at which only the disease-free state is stable, though an endemic
    equilibrium exists: a stable cycle may surround that one."""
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
