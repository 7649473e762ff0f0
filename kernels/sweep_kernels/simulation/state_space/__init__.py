"""Where a kernel keeps the state: in registers when it is small, and in memory when it is large."""

from __future__ import annotations

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import StateSpace
from sweep_kernels.simulation.state_space.memory import MemorySpace
from sweep_kernels.simulation.state_space.registers import RegisterSpace


def space_of(build: Builder, problem: Problem) -> StateSpace:
    """The kind of state space that the problem asks for."""
    return (MemorySpace if problem.in_memory else RegisterSpace)(build, problem)
