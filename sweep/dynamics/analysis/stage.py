"""The stage that records R0, equilibria and stability, none of which needs an integration."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sweep.dynamics.analysis.notes import BEFORE_EVENTS, analysis_notes, meaning_of_R0, operator_notes
from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.quantities import BRANCH_RECORDS, EQUILIBRIUM_RECORDS, QUANTITIES
from sweep.dynamics.analysis.r0_function import R0ByOperator, periodic_of, r0_function
from sweep.dynamics.analysis.regime_solver import (
    RegimeSolver,
    Results,
    SolverRequest,
    regime_solver,
    typical_solver,
)
from sweep.dynamics.analysis.threshold import Threshold
from sweep.dynamics.reproduction.strains import persistence_flags, strains_of
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.regimes import split_by_regime
from sweep.dynamics.structure.size import too_large_for_formulas
from sweep.model.system import System
from sweep.records.stage import Inputs, Points, Quantity
from sweep_kernels import Floats, Values, announced
from sweep_kernels.codegen import eagerly, select
from sweep_kernels.numerics import runs_kernel

_UNPROVEN_BRANCHES = 8  # equilibria stored for each point where no bound on their number is known
_WORTH_COMPILING = 100_000  # points, from which compiled formulas repay the time to compile them
_NUMBERS_AT_ONCE = 1 << 22  # working memory, against the overhead of each call
_LARGEST_BATCH = 32_768


@announced("Deriving R0 or the equilibria")
def analysis_stage(
    system: System,
    records: Collection[str],
    *,
    max_equilibria: int | None = None,
    threshold: Threshold | None = None,
    varied: Collection[str] = (),
    points: int = 0,
    keep: Sequence[str] | None = None,
) -> AnalysisStage:
    """The stage for these records, of which "threshold" comes with a `threshold`.

    `points`, the study's size, decides whether `compile` does anything.
    """
    for record in records:
        if error := refusal(system, record, varied=varied):
            raise error
    varied = (*varied, *system.indexed.from_R0)
    by_operator = (
        {"R0", "elasticity", "threshold"}.intersection(records) if too_large_for_formulas(system) else set()
    )
    by_formula = set(records) - by_operator
    operator = cast(R0ByOperator, r0_function(system, varied)) if by_operator else None
    solver = typical_solver(system, varied) if by_formula else None
    solved: dict[str, Callable[[Values, int], Floats]] = {"threshold": threshold} if threshold else {}
    if "R0_periodic" in records:
        solved["R0_periodic"] = periodic_of(system, varied)
    request = (
        _request(system, solver, by_formula - solved.keys(), max_equilibria) if solver else SolverRequest()
    )
    quantities = _quantities(system, records, solver if "R0" in by_formula else None, request, threshold)
    rows = {name: row for row, name in enumerate([*system.states, *system.observed])}
    labels: dict[str, Iterable[Any]] = {
        "parameter": system.parameters,
        "state": rows if keep is None else keep,
        "branch": range(request.branches),
        "mode": range(len(system.states)),
        "strain": [strain.name for strain in request.strains],
    }
    return AnalysisStage(
        quantities=quantities,
        coords={dim: list(labels[dim]) for item in quantities for dim in item.dims},
        attrs={},
        notes=[
            *(analysis_notes(system, solver, by_formula, varied) if solver else ()),
            *operator_notes(operator),
            *[BEFORE_EVENTS] * bool(system.indexed.events),
        ],
        equations=equations_of(system) if solver else Equations((), (), ()),
        request=request,
        operator=operator if by_operator - solved.keys() else None,
        solved=solved,
        rows=None if keep is None else [rows[name] for name in keep],
        warm_up=system.trial_inputs() if points >= _WORTH_COMPILING else None,
    )


def _request(
    system: System, solver: RegimeSolver, records: set[str], max_equilibria: int | None
) -> SolverRequest:
    return SolverRequest(
        frozenset(records),
        (max_equilibria or _most_equilibria(solver.core)) if BRANCH_RECORDS & records else 0,
        strains_of(solver.core.plain) if "strains" in records else (),
        system.indexed.new_infections is None,
    )


def _quantities(
    system: System,
    records: Collection[str],
    by_formula: RegimeSolver | None,
    request: SolverRequest,
    threshold: Threshold | None,
) -> list[Quantity]:
    """The declared quantities, with what this model adds to them."""
    quantities = {item.name: item for name, items in QUANTITIES.items() if name in records for item in items}
    if by_formula:
        quantities["R0"] = dataclasses.replace(quantities["R0"], attrs=meaning_of_R0(by_formula))
        del quantities["R0_error"]  # a formula is exact, but for rounding
    for name in (
        quantities.keys() & {"elasticity", "equilibrium_elasticity"} if system.indexed.from_R0 else ()
    ):
        held = {"comment": f"with {', '.join(system.indexed.from_R0)} held at its solved value"}
        quantities[name] = dataclasses.replace(quantities[name], attrs=held)
    if threshold:
        quantities["threshold"] = threshold.quantity
    if request.strains:
        flags = persistence_flags(request.strains)
        quantities["persistence"] = dataclasses.replace(quantities["persistence"], flags=flags)
    return list(quantities.values())


def _most_equilibria(solver: RegimeSolver) -> int:
    exact = None if solver.is_closed else solver.finder.exact
    return max(exact.most, 1) if exact else _UNPROVEN_BRANCHES


@dataclass(frozen=True)
class AnalysisStage:
    """The stage, as plain data: each process derives the formulas once, and keeps them."""

    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    attrs: Mapping[str, Any]
    notes: Sequence[str]
    equations: Equations
    request: SolverRequest  # the records that a regime's solver works out together
    operator: R0ByOperator | None  # for R0 and its elasticities, if the model is large
    solved: Mapping[str, Callable[[Values, int], Floats]]  # the other records
    rows: list[int] | None  # of the states and observed expressions that are stored, unless all are
    warm_up: Inputs | None

    def compile(self) -> None:
        if self.operator:
            runs_kernel().compile()
        elif self.warm_up is not None:
            with eagerly():
                self.compute(Points(self.warm_up, 1))

    def compute(self, points: Points) -> Results:
        inputs, count = points.inputs, points.count
        results = {item.name: self._empty(item, count) for item in self.quantities}
        size, stored = len(self.equations.states), sum(math.prod(x.shape[1:]) for x in results.values())
        working = size * (8 if EQUILIBRIUM_RECORDS.isdisjoint(self.request.records) else 2 * size)
        batch = min(max(_NUMBERS_AT_ONCE // (working + stored), 16), _LARGEST_BATCH)
        with np.errstate(all="ignore"):
            for first in range(0, count, batch):
                span = slice(first, min(first + batch, count))
                part = {name: array[span] for name, array in results.items()}
                self._fill(part, select(inputs, span), span.stop - first)
        return results

    def _empty(self, quantity: Quantity, count: int) -> np.ndarray:
        """An empty result, with the points innermost in memory, as the kernels give them."""
        shape = [len(self.coords[dim]) for dim in quantity.dims]
        return np.moveaxis(np.empty((*shape, count), quantity.dtype), -1, 0)

    def _fill(self, results: Results, values: Values, count: int) -> None:
        for regime, points, part, size in (
            split_by_regime(self.equations, values, count) if self.request.records else ()
        ):
            computed = regime_solver(self.equations, regime).compute(part, size, self.request)
            for item in self.quantities:
                if self.rows is not None and "state" in item.dims and item.name in computed:
                    computed[item.name] = computed[item.name][:, :, self.rows]
                results[item.name][points] = computed.get(item.name, item.fill)
        if self.operator:
            numbers = self.operator.derived(values, count, elasticities="elasticity" in results)
            for name in numbers.keys() & results.keys():
                results[name][:] = numbers[name].T
        for name, solve in self.solved.items():
            results[name][:] = solve(values, count)
