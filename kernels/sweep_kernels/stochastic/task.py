"""Runs the stochastic kernels on points."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep_kernels.announcing import announced
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.simulation.problem import TIME_COUNT, TIMES, WORK_LIMIT
from sweep_kernels.simulation.remembering import remembered_derivation
from sweep_kernels.simulation.state_space.memory import rates_work
from sweep_kernels.stochastic.binomial_chain import DT
from sweep_kernels.stochastic.chain import SEVERAL, Chain, depends
from sweep_kernels.stochastic.generator import SEEDS
from sweep_kernels.stochastic.kernel import RUN, STARTS, Recording, stochastic_kernel
from sweep_kernels.symbolic.expr import walk
from sweep_kernels.symbolic.graph import operation_count
from sweep_kernels.symbolic.operations import STEPWISE

_writing = threading.Lock()


@functools.lru_cache(maxsize=64)
def _kernel(chain: Chain, recording: Recording, exact: bool) -> Kernel:
    def derive() -> Kernel:
        with announced("Deriving the stochastic kernel"):
            return stochastic_kernel(chain, recording, exact=exact)

    return remembered_derivation((chain, recording, exact), derive)


@dataclass(frozen=True)
class Simulation:
    """A chain and what is wanted of its runs. With a step `dt`, they are a binomial chain.

    Attributes:
        times: At which values are recorded: rising, and ending with the end of the run.
        move_limit: The most moves, or steps, in one run.
    """

    chain: Chain
    recording: Recording
    times: tuple[float, ...]
    move_limit: int
    dt: float | None = None

    def kernel(self) -> Kernel:
        with _writing:
            return _kernel(self.chain, self.recording, self.dt is None)

    def run(
        self, inputs: Mapping[str, Any], seeds: Sequence[Floats], starts: Floats | None = None
    ) -> dict[str, Floats]:
        """The kernel's outputs, with the runs last.

        Args:
            inputs: Each a number, or an array with one for each run.
            seeds: Three whole numbers below 2^53 for each run.
            starts: The first counts over (state, run), for a recording that takes over.
        """
        settings: dict[str, Any] = {
            TIMES.value: np.array(self.times, np.float64),
            TIME_COUNT.value: len(self.times),
            WORK_LIMIT.value: self.move_limit,
            DT.value: self.dt,
            **{word.value: values for word, values in zip(SEEDS, seeds, strict=True)},
        }
        if starts is not None:
            settings |= {STARTS.value: starts.T.ravel(), RUN.value: np.arange(float(starts.shape[1]))}
        rows = {"values": len(self.times) * len(self.recording.kept)}
        return self.kernel()({**inputs, **settings}, len(seeds[0]), rows)

    @property
    def move_cost(self) -> int:
        """The operations in one move of the exact method."""
        problem = self.chain.problem
        if problem.in_memory:
            return rates_work(problem.replace(self.chain.rates, ())) + 8 * len(self.chain.sources)
        return operation_count(self.chain.rates, problem.states) + 8 * len(self.chain.sources)

    @property
    def suits_binomial_chain(self) -> bool:
        """False if some reaction takes more than one individual."""
        return SEVERAL not in self.chain.sources

    @property
    def has_condition_on_accrual(self) -> bool:
        """Whether a condition reads an integral over time, whose crossings the exact method cannot find."""
        return depends(self.chain.problem.conditions, self.chain.problem.moving)

    @property
    def has_peak_between_moves(self) -> bool:
        """Whether a peak is wanted of something that changes smoothly with the time."""
        problem = self.chain.problem
        followed = self.recording.followed_expressions(problem)
        return problem.time in walk(followed, {node for node in walk(followed) if node.op in STEPWISE})
