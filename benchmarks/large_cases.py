"""A stratified workload: its points, its models in C, and a tight reference from SciPy."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import sweep
from benchmarks.cases import reference, worst_error
from benchmarks.curves import Run
from benchmarks.peers import stratified
from benchmarks.peers.generated_c import c_source
from benchmarks.peers.with_c import CModel
from benchmarks.workloads import Workload
from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.target import vector_width


class LargeCase:
    """`by_hand` reads the numbers for rates that are written by hand. Without it, C is generated."""

    judged, seconds_per_timing = 16, 0.2

    def __init__(
        self, workload: Workload, count: int, by_hand: Callable[[Any], stratified.Stratified] | None = None
    ) -> None:
        self.workload, self.count = workload, count
        self.t_end = float(workload["solver"]["t_end"])
        self.by_hand = by_hand(workload["model"]) if by_hand else None
        rng, spans = np.random.default_rng(0), workload["vary"]
        self.inputs = {name: rng.uniform(span["from"], span["to"], count) for name, span in spans.items()}

    def ours(self, **solver: Any) -> Run:
        """Through the public interface."""
        study = sweep.Study(**self.workload | {"solver": self.workload["solver"] | solver})
        compiled, states = study.compile(), len(load_system(self.workload["model"]).states)

        def run(count: int) -> Floats:
            return compiled(**{name: one[:count] for name, one in self.inputs.items()})["final"][:, :states]

        return run

    @functools.cache  # noqa: B019  # a case lasts as long as its process
    def in_c(self, *, by_age: bool = False) -> list[CModel]:
        """One for each width of vector that the compiler may prefer."""
        if self.by_hand:
            model = stratified.in_c(self.by_hand, self.inputs["beta"], self.t_end, by_age=by_age)
        else:
            source = c_source(problem_of(load_system(self.workload["model"]), self.inputs), list(self.inputs))
            start = self.ours(t_end=0, check=False)(1)[0]
            model = CModel(source, np.arange(start.size), start, np.c_[*self.inputs.values()], self.t_end)
        return [dataclasses.replace(model, vector_bits=bits) for bits in {256, max(64 * vector_width(), 256)}]

    @functools.cached_property
    def _reference(self) -> tuple[Floats, Floats]:
        model = self.in_c()[0]
        rates = (functools.partial(model.rates, point) for point in range(self.judged))
        return reference(rates, model.initial, self.t_end, method="DOP853", rtol=3e-14, atol=1e-18)

    def error(self, finals: Floats) -> float:
        return worst_error(finals, *self._reference)
