"""What a method needs from the kernel that it is part of."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

from sweep_kernels.codegen.builder import Builder, Variable
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.solutions import Solutions
from sweep_kernels.symbolic.expr import Expr, Operand


@dataclass(frozen=True)
class Run:
    build: Builder
    solutions: Solutions
    work: Variable  # counted against WORK_LIMIT
    next_step: Variable  # an adaptive method's guess, kept from one segment to the next
    lanes_differ: bool  # whether a segment's ends can differ from lane to lane


class Method(Hashable, Protocol):
    @property
    def name(self) -> str: ...

    @property
    def gain(self) -> float: ...

    def step_work(self, problem: Problem) -> int:
        """Operations in one step."""

    def advance(self, run: Run, problem: Problem, start: Expr, stop: Expr) -> Expr:
        """Carries the solutions over a segment in which `problem` is smooth. Gives the time reached."""


def combine(
    base: Sequence[Expr], weights: Sequence[Operand], vectors: Sequence[Sequence[Expr]]
) -> list[Expr]:
    """`base` plus a weighted sum, as chains of multiply-adds that take the newest vector last."""
    result = list(base)
    for weight, vector in zip(weights, vectors, strict=False):
        result = [value + weight * term for value, term in zip(result, vector, strict=True)]
    return result
