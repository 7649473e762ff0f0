"""Tells from the parameters alone which points are stiff, before any kernel is compiled or run.

A state that is left at the constant rate k gives the Jacobian an eigenvalue of about -k, or one beyond it. An
explicit method then needs steps in proportion to k. Rates of leaving that change during the run are left out,
so the bound errs towards calling a point not stiff, and the integrator finds the others by running short.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sweep.model.array_model import array_model
from sweep.model.system import System
from sweep.records.stage import Inputs
from sweep_kernels import Floats
from sweep_kernels.arrays import ArraySystem, Definition, constant_values, evaluate_indexed
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    dependants,
    directional,
    free_indices,
    source_of,
    total,
    walk,
)


@dataclass(frozen=True, eq=False)
class LeavingRates:
    """The constant rates per head at which a model's states are left.

    Attributes:
        rates: One for each flow or equation that has such a part, with its indices free.
        constants: The definitions and data that those read.
        fixed: The value of each input that no point gives.
    """

    rates: tuple[Expr, ...]
    constants: ArraySystem
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, system: System, varied: Collection[str], states: Collection[Expr]) -> LeavingRates:
        """The rates of leaving `states`, which are whole arrays or symbols."""
        model = array_model(system, varied)
        arrays = model.system
        changing = {arrays.time, *arrays.states}
        for one in arrays.definitions:
            if not changing.isdisjoint(walk([one.value])):
                changing.add(source_of(one.target))
        rates = []
        for flow in arrays.transfers:
            end, loss = (flow.target, -flow.rate) if flow.source is None else (flow.source, flow.rate)
            if end is not None and source_of(end) in states:
                rates.append(total(_constant_terms(_slope(loss, end), changing)))
        rates = [rate for rate in dict.fromkeys(rates) if rate is not ZERO]
        return cls(tuple(rates), _part_read(arrays, rates), model.inputs)

    def fastest(self, inputs: Inputs, count: int) -> Floats:
        """The highest rate at each of `count` points. A NaN counts as 0."""
        values, free = (
            constant_values(self.constants, {**self.fixed, **inputs}, count),
            free_indices(self.rates),
        )
        found = np.zeros(count)
        for rate in self.rates:
            numbers = evaluate_indexed(rate, values, list(free[rate]), count)
            found = np.fmax(found, np.fmax.reduce(numbers, tuple(range(numbers.ndim - 1))))
        return found


def _slope(rate: Expr, end: Expr) -> Expr:
    """The derivative of a rate by one element, as far as that is read outside any sum."""
    sums = {node: ZERO for node in walk([rate]) if node.op == "sum"}
    return directional([rate], {**sums, end: ONE})[0]


def _constant_terms(value: Expr, changing: Collection[Expr]) -> Iterator[Expr]:
    """The terms of a sum that read nothing that changes, each with its sign."""
    varying, waiting = dependants([value], changing), [(value, 1)]
    while waiting:
        term, sign = waiting.pop()
        if term not in varying:
            yield sign * term
        elif term.op == "neg":
            waiting.append((term.args[0], -sign))
        elif term.op in ("add", "sub"):
            waiting += [(term.args[0], sign), (term.args[1], sign if term.op == "add" else -sign)]


def _part_read(arrays: ArraySystem, roots: list[Expr]) -> ArraySystem:
    """Only the definitions and data that the roots read, since each is worked out for every point."""
    read, definitions = set(walk(roots)), list[Definition]()
    for one in reversed(arrays.definitions):
        if source_of(one.target) in read:
            read.update(walk([one.value]))
            definitions.insert(0, one)
    data = {source: numbers for source, numbers in arrays.data.items() if source in read}
    return dataclasses.replace(arrays, transfers=(), definitions=tuple(definitions), data=data)
