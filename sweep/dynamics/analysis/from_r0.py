"""The stage that solves for a parameter given as `from_R0`, and supplies it to the later stages."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.r0_function import R0ByFormula, R0Function, r0_function
from sweep.dynamics.analysis.threshold import search_nodes, unit_attributes
from sweep.dynamics.analysis.threshold_search import exact_zeros
from sweep.dynamics.reproduction.next_generation import next_generation
from sweep.dynamics.structure.size import too_large_for_formulas
from sweep.model.system import System
from sweep.records.registry import quantities
from sweep.records.stage import Inputs, Points, Quantity, Results
from sweep_kernels import Floats, Indices
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import Expr, evaluate, substitute, symbol

_MOST_STEPS = 12  # of the secant method, before a point is left to the slower scan of the whole range
_DIFFERENCE = 1e-5  # of a value: it balances the errors of rounding and of the formula, near 1e-10


@dataclass(frozen=True, kw_only=True)
class _OneValueStage:
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def compile(self) -> None:
        pass


@dataclass(frozen=True)
class FromR0Stage(_OneValueStage):
    """Solves for the parameter, between `low` and `high`."""

    R0: R0Function
    target: Expr | None  # in terms of the inputs, unless the operator's graph has it
    parameter: str
    low: float
    high: float
    parameters: tuple[str, ...]  # all the model's, in the order of R0's elasticities

    def compute(self, points: Points) -> Results:
        inputs, count = points.inputs, points.count
        with np.errstate(all="ignore"):
            targets = np.broadcast_to(self._targets(inputs), count)

            def ratio(trial: Floats | float, rows: Indices) -> Floats:
                known = select(inputs, rows) if len(rows) < count else inputs
                R0 = self.R0({**known, self.parameter: trial}, len(rows))
                return np.where(targets[rows] == R0, 1.0, R0 / targets[rows])

            solved = self._by_secants(ratio, count)
            if len(rest := np.flatnonzero(np.isnan(solved) & (targets >= 0))):
                nodes = search_nodes(self.low, self.high)
                solved[rest] = exact_zeros(
                    lambda x, at: ratio(x, rest[at]) - 1, nodes, len(rest), tolerance=1e-9
                )
        return {self.quantities[0].name: solved}

    def slopes(self, points: Points, names: Sequence[str]) -> Floats:
        """The derivative of the solved parameter by each of these inputs, over (name, point).

        The points' inputs hold that parameter. R0 stays at its target, so the implicit function theorem gives
        this from R0's elasticities. An initial state and a value of 0 have none, and take a difference.
        """
        inputs, count = points.inputs, points.count
        elasticities = dict(zip(self.parameters, self.R0.elasticities(inputs, count), strict=True))
        target, slopes = self._targets(inputs), np.empty((len(names), count))
        for row, name in enumerate(names):
            of_R0 = elasticities.get(name, np.full(count, np.nan)) / inputs[name]
            if (rest := np.flatnonzero(~np.isfinite(of_R0))).size:
                some, R0 = select(inputs, rest), functools.partial(self.R0, count=rest.size)
                of_R0[rest] = _slope(R0, some, name) / np.broadcast_to(target, count)[rest]
            is_read = np.isnan(self._targets({**inputs, name: math.nan})).any()
            slopes[row] = (_slope(self._targets, inputs, name) / target if is_read else 0) - of_R0
        return np.asarray(slopes * inputs[self.parameter] / elasticities[self.parameter])

    def _targets(self, inputs: Inputs) -> Any:
        if isinstance(self.R0, R0ByFormula):
            return evaluate([self.target], inputs)[0]  # type: ignore[list-item]
        return self.R0.derived.target(inputs)

    def _by_secants(self, ratio: Any, count: int) -> Floats:
        """The secant method in logarithms, which is exact where R0 goes as a power of the parameter."""
        accuracy = 2e-15 if isinstance(self.R0, R0ByFormula) else 1e-11
        solved, points = np.full(count, np.nan), np.arange(count)
        start = 1.0 if self.low < 1 < self.high else min((self.low + self.high) / 2, 2 * self.low + 1)
        before, ratio_before = np.full(count, start), ratio(start, points)
        trial = start / ratio_before
        for _ in range(_MOST_STEPS):
            trial = np.clip(trial, self.low, self.high)
            now = ratio(trial, points)
            done = np.abs(now - 1) <= accuracy
            solved[points[done]] = trial[done]
            power = np.log(trial / before) / np.log(now / ratio_before)
            going = np.flatnonzero(~done & np.isfinite(power))
            if not len(going):
                break
            points, before, ratio_before = points[going], trial[going], now[going]
            trial = before * ratio_before ** -power[going]
        return solved


def _slope(function: Callable[[Inputs], Any], inputs: Inputs, name: str) -> Any:
    """The derivative by one input, from a difference of second order that never goes below its value."""
    step = _DIFFERENCE * np.where(inputs[name] == 0, 1e-3, np.abs(inputs[name]))
    here, near, far = (function({**inputs, name: (inputs[name] + n * step)[()]}) for n in range(3))
    return (4 * (near - here) - (far - here)) / (2 * step)


@dataclass(frozen=True)
class GivenValueStage(_OneValueStage):
    """Stores the parameter where a scenario gives it a value, so that the scenarios can be compared."""

    value: Expr

    def compute(self, points: Points) -> Results:
        return {self.quantities[0].name: np.full(points.count, evaluate([self.value], points.inputs)[0])}


def given_value_stage(system: System, name: str) -> GivenValueStage:
    return GivenValueStage(system.expand([symbol(name)])[0], quantities=[_quantity(system, name)])


def _quantity(system: System, name: str) -> Quantity:
    taken = [*quantities(), *(dim for one in quantities().values() for dim in one.dims), "sample", "scenario"]
    return Quantity(
        f"{name}_solved" if name.casefold() in map(str.casefold, taken) else name,
        f"{name} that gives the R0 asked for",
        attrs=unit_attributes(system, name),
        supplies=name,
        summary="range",
        advice={"nan": f"No value of {name} within its min and max gives the R0 asked for."},
    )


def from_R0_stage(system: System, varied: Collection[str]) -> FromR0Stage:
    """The stage for a model that has such a parameter."""
    (name,) = system.indexed.from_R0
    R0, parameter = r0_function(system.for_from_R0, (*varied, name)), system.parameters[name]
    return FromR0Stage(
        R0,
        system.expand([system.from_R0[name]])[0] if isinstance(R0, R0ByFormula) else None,
        name,
        0.0 if parameter.minimum is None else parameter.minimum,
        math.inf if parameter.maximum is None else parameter.maximum,
        tuple(system.parameters),
        quantities=[_quantity(system, name)],
    )


def with_R0_solved(system: System) -> System:
    """The system with the value that its `from_R0` parameter has at the present values, if it has one."""
    if not system.indexed.from_R0:
        return system
    stage = from_R0_stage(system, ())
    (solved,) = stage.compute(Points(system.inputs(), 1)).values()
    return system.with_values({stage.parameter: float(solved[0])})


def with_R0_explicit(system: System) -> System:
    """The system with a formula for its `from_R0` parameter, so that it follows the other parameters.

    There is one if R0 has a closed form that goes as a power of the parameter. If not, nothing changes.
    """
    if not system.indexed.from_R0 or too_large_for_formulas(system) or refusal(system, "R0"):
        return system
    ((name, target),) = system.from_R0.items()
    if (R0 := next_generation(system.for_from_R0, varied=[name]).R0) is None:
        return system
    generator = np.random.default_rng(0)
    inputs = {key: x * generator.uniform(0.8, 1, (8, 1)) for key, x in system.inputs().items()}
    with np.errstate(all="ignore"):
        numbers = evaluate([R0], inputs | {name: np.array([[1.0, 2.0**-10, 2.0**10]])})[0] * np.ones((8, 3))
        exponents = [-10, 10] / np.log2(numbers[:, 1:] / numbers[:, :1])
    exponent = np.rint(exponents[0, 0])
    if not (np.abs(exponents - exponent) < 1e-12).all():
        return system
    return system.with_values({name: (target / substitute([R0], {symbol(name): 1})[0]) ** exponent})
