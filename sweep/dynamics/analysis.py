"""The stage that records R0, equilibria and stability, none of which needs an integration."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.dynamics.analyst import BRANCH_RECORDS, EQUILIBRIUM_RECORDS, Analyst, Results, analyst_of
from sweep.dynamics.equations import Equations, equations_of
from sweep.dynamics.equilibria.classes import Kind, Stability, Type
from sweep.dynamics.next_generation import require_infected
from sweep.dynamics.regimes import require_constant_rates, split_by_regime, typical_regime
from sweep.dynamics.remarks import meaning_of_R0, remarks
from sweep.dynamics.reproduction.disease_free import GIVE_IT
from sweep.dynamics.reproduction.periodic import Periodic, periodic_of
from sweep.dynamics.reproduction.threshold import Threshold, read_threshold
from sweep.dynamics.stage import Inputs, Quantity
from sweep.errors import InputError
from sweep.model.system import System
from sweep_kernels.formula import Values, eagerly, select
from sweep_kernels.graph import symbols_in
from sweep_kernels.kernel import Floats

__all__ = ["ANALYSIS_RECORDS", "Threshold", "analysis_stage", "read_threshold", "refusal"]

_COMPLETE = Quantity("equilibria_complete", "whether every equilibrium is proven to be found", dtype="bool")
_EQUILIBRIUM = Quantity("equilibrium", "value at equilibrium", ("branch", "state"))
_QUANTITIES = {
    "R0": [Quantity("R0", "basic reproduction number")],
    "elasticity": [Quantity("elasticity", "elasticity of R0", ("parameter",))],
    "stability": [Quantity.coded("stability", "stability class", Stability), _COMPLETE],
    "equilibria": [
        _EQUILIBRIUM,
        Quantity("growth_rate", "largest real part of the eigenvalues", ("branch",)),
        Quantity.coded("equilibrium_kind", "kind of equilibrium", Kind, ("branch",)),
        Quantity.coded("equilibrium_type", "type of equilibrium", Type, ("branch",)),
        _COMPLETE,
    ],
    "eigenvalues": [
        Quantity("eigenvalue", "eigenvalue of the Jacobian", ("branch", "mode"), "complex128"),
        _COMPLETE,
    ],
    "threshold": [Quantity("threshold", "value at which R0 = 1")],
    "equilibrium_elasticity": [
        Quantity("equilibrium_elasticity", "elasticity at equilibrium", ("branch", "state", "parameter")),
        _COMPLETE,
    ],
    "R0_periodic": [Quantity("R0_periodic", "basic reproduction number under periodic rates")],
}
ANALYSIS_RECORDS = tuple(_QUANTITIES)

_UNPROVEN_BRANCHES = 8
_WORTH_COMPILING = 100_000  # points
_NUMBERS_AT_ONCE = 1 << 22
_LARGEST_BATCH = 32_768  # beyond this, arrays fall out of the CPU's cache


def refusal(system: System, record: str, *, varied: Collection[str] = ()) -> InputError | None:
    """Why the model cannot have this record, if it cannot."""
    try:
        _require(system, record, varied)
    except InputError as error:
        return InputError(error.cause, error.fix, system.place)
    return None


def _require(system: System, record: str, varied: Collection[str]) -> None:
    if not system.states:
        raise InputError(
            "The model has no states, so it has no R0 and no equilibria.", "Record 'final' instead."
        )
    if record not in EQUILIBRIUM_RECORDS:
        require_infected(system)
    if record == "R0_periodic":
        periodic_of(system, varied)
        if _typical_analyst(system, varied).plain.has_time:
            return
    require_constant_rates(system, varied)
    if record in EQUILIBRIUM_RECORDS:
        return
    analyst = _typical_analyst(system, varied)
    if isinstance(analyst.reproduction, InputError):
        raise analyst.reproduction
    # If nothing that the disease-free state depends on is varied, one point speaks for all.
    plain = analyst.plain
    inputs = {
        item.value
        for item in symbols_in([*plain.without_infection(plain.rates), *plain.start, *plain.disease_free])
    }
    with np.errstate(all="ignore"):
        is_lost = (
            inputs.isdisjoint(map(system.input_name, varied))
            and np.isnan(analyst.resting(system.inputs(), 1)).any()
        )
    if is_lost:
        raise InputError(
            "Without infection, the population does not come to rest at one stable equilibrium.", GIVE_IT
        )


def _typical_analyst(system: System, varied: Collection[str]) -> Analyst:
    return analyst_of(equations_of(system), typical_regime(system, varied))


def analysis_stage(
    system: System,
    records: Collection[str],
    *,
    max_equilibria: int | None = None,
    threshold: Threshold | None = None,
    varied: Collection[str] = (),
    points: int = 0,
) -> AnalysisStage:
    """`points`, the size of the study, only decides whether `compile` has anything to do."""
    for record in records:
        if error := refusal(system, record, varied=varied):
            raise error
    if "threshold" in records and threshold is None:
        raise InputError(
            "'threshold' needs a parameter to solve for.", 'Add a [threshold] table with parameter = "beta".'
        )
    analyst, branches = _typical_analyst(system, varied), max_equilibria or 0
    if not branches and BRANCH_RECORDS.intersection(records):
        exact = None if analyst.is_closed else analyst.finder.exact
        branches = max(exact.most, 1) if exact else _UNPROVEN_BRANCHES
    labels = {
        "parameter": list(system.parameters),
        "state": [*system.states, *system.observed],
        "branch": list(range(branches)),
        "mode": list(range(len(system.states))),
    }
    quantities = {item.name: item for name, items in _QUANTITIES.items() if name in records for item in items}
    if "R0" in records:
        quantities["R0"] = dataclasses.replace(quantities["R0"], attrs=meaning_of_R0(analyst))
    if threshold and "threshold" in records:
        quantities["threshold"] = _threshold_quantity(system, threshold)
    return AnalysisStage(
        quantities=list(quantities.values()),
        coords={dim: labels[dim] for item in quantities.values() for dim in item.dims},
        attrs={},
        notes=remarks(system, analyst, records),
        records=frozenset(records),
        equations=equations_of(system),
        threshold=(threshold, equations_of(threshold.system))
        if threshold and "threshold" in records
        else None,
        periodic=periodic_of(system, varied) if "R0_periodic" in records else None,
        warm_up=system.inputs() if points >= _WORTH_COMPILING else None,
    )


def _threshold_quantity(system: System, threshold: Threshold) -> Quantity:
    name, *others = threshold.names
    unit = system.parameters[name].unit if name in system.parameters else ""
    attrs = {"parameter": name} | ({"units": unit} if unit else {})
    about = f"{name} at which R0 = 1" + (f", with {', '.join(others)} in proportion" if others else "")
    return dataclasses.replace(_QUANTITIES["threshold"][0], about=about, attrs=attrs)


@dataclass(frozen=True)
class AnalysisStage:
    """Plain data: each process derives the formulas once, and keeps them."""

    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    attrs: Mapping[str, Any]
    notes: Sequence[str]
    records: frozenset[str]
    equations: Equations
    threshold: tuple[Threshold, Equations] | None
    periodic: Periodic | None
    warm_up: Inputs | None

    def compile(self) -> None:
        if self.warm_up is not None:
            with eagerly():
                self.compute(self.warm_up, 1)

    def compute(self, inputs: Inputs, count: int) -> Results:
        # With the points innermost, as the kernels give them.
        shapes = {item.name: [len(self.coords[dim]) for dim in item.dims] for item in self.quantities}
        results = {
            item.name: np.moveaxis(np.empty((*shapes[item.name], count), item.dtype), -1, 0)
            for item in self.quantities
        }
        size = len(self.equations.states)
        working = size * (8 if EQUILIBRIUM_RECORDS.isdisjoint(self.records) else 2 * size)
        batch = min(
            max(_NUMBERS_AT_ONCE // (working + sum(map(math.prod, shapes.values()))), 64), _LARGEST_BATCH
        )
        with np.errstate(all="ignore"):
            for first in range(0, count, batch):
                span = slice(first, min(first + batch, count))
                self._fill(
                    {name: array[span] for name, array in results.items()},
                    select(inputs, span),
                    span.stop - first,
                )
        return results

    def _fill(self, results: Results, values: Values, count: int) -> None:
        for regime, points, part, size in split_by_regime(self.equations, values, count):
            computed: Results = {}
            if self.records - {"threshold", "R0_periodic"}:
                branches = len(self.coords.get("branch", ()))
                computed = analyst_of(self.equations, regime).compute(part, size, self.records, branches)
            for item in self.quantities:
                results[item.name][points] = computed.get(item.name, item.fill)
        if self.threshold:
            threshold, equations = self.threshold
            results["threshold"][:] = threshold.solve(
                lambda *batch: _reproduction(equations, *batch), values, count
            )
        if self.periodic:
            results["R0_periodic"][:] = self.periodic(values, count)


def _reproduction(equations: Equations, values: Values, count: int) -> Floats:
    numbers = np.empty(count)
    for regime, points, part, size in split_by_regime(equations, values, count):
        numbers[points] = analyst_of(equations, regime).reproduction_numbers(part, size)["R0"]
    return numbers
