"""What step control needs of a formula that takes one step."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import MutableVector, StateSpace, Vector
from sweep_kernels.symbolic.expr import INF, NAN, Expr, Operand

ABSOLUTE_FRACTION = 1e-9  # of the largest state: the scale of one that is leaving zero


class Step(NamedTuple):
    interpolant: Interpolant
    error_norm: Expr = NAN  # the local error as a multiple of what is allowed, if the stepper estimates it
    longest: Expr = INF  # the longest step that follows every growing mode


class StepRequest(NamedTuple):
    time: Expr
    length: Expr
    states: Vector
    needs_slopes: bool = True  # otherwise only the interpolant's last states are read
    into: MutableVector | None = None  # may take the result at once


TakeStep: TypeAlias = Callable[[StepRequest], Step]


class Stepper(Hashable, Protocol):
    @property
    def order(self) -> int:
        """The power of the step that the global error follows."""

    @property
    def stages(self) -> int: ...

    @property
    def richardson_factor(self) -> float:
        """The gap to a solution with twice the step, in units of the error; at most 2^order - 1."""

    def step_work(self, problem: Problem) -> int:
        """The operations in one step."""

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        """What emits a step of `problem`. A step's interpolant holds until the next step is taken."""


def combine(
    base: Sequence[Expr], weights: Sequence[Operand], vectors: Sequence[Sequence[Expr]]
) -> list[Expr]:
    """`base` plus a weighted sum, as chains of multiply-adds that take the newest vector last."""
    result = list(base)
    for weight, vector in zip(weights, vectors, strict=False):
        result = [value + weight * term for value, term in zip(result, vector, strict=True)]
    return result
