"""The effective reproduction number: the spectral radius of F V⁻¹ with the state and rates of one moment."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from sweep.dynamics.reproduction.matrix_free.model_graph import TRACE, ModelGraph
from sweep.dynamics.reproduction.matrix_free.next_generation import NextGenerationAt
from sweep.dynamics.reproduction.matrix_free.r0 import batches, operator_of
from sweep.dynamics.reproduction.matrix_free.transmission import Transmission
from sweep.model.system import System
from sweep_kernels import Floats, Values, announced
from sweep_kernels.arrays import pull_back_all
from sweep_kernels.codegen import select

_ROUGH = 1e-6  # of the left eigenvector, which serves only the error estimate


class EffectiveNumber:
    """Rt. `positions` are those of the flat state that it depends on. Raises InputError if there is none."""

    @announced("Deriving Rt")
    def __init__(self, system: System, varied: Sequence[str]) -> None:
        self.model = model = ModelGraph(system, varied)
        self._operator = operator_of(model, Transmission(model), secant=True)
        self._constant, self._changing = model.split(self._operator.factors)
        self.positions = np.flatnonzero(model.is_read_by(self._changing))

    def __call__(
        self, inputs: Values, times: Floats, states: Floats, errors: Floats | None
    ) -> tuple[Floats, Floats]:
        """Rt and its relative error, from the states at `positions` and their errors."""
        results = np.empty((2, len(times)))
        inputs = {name: inputs[name] for name in self.model.model.inputs}
        with np.errstate(all="ignore"):
            for span in batches(len(times), self._operator, [*self._constant, *self._changing]):
                part = None if errors is None else errors[span]
                results[:, span] = self._batch(select(inputs, span), times[span], states[span], part)
        return results[0], results[1]

    def _batch(
        self, inputs: Values, times: Floats, states: Floats, errors: Floats | None
    ) -> tuple[Floats, Floats]:
        model, count = self.model, len(times)
        state = np.zeros((count, model.size))
        state[:, self.positions] = np.where(model.is_signed[self.positions], states, np.maximum(states, 0))
        values = model.at(self._changing, model.constants(self._constant, inputs), state, times)
        operator = NextGenerationAt(self._operator, values, count, both_ways=errors is not None)
        Rt = np.where(operator.radius < 1e-50, 0, operator.radius)
        if errors is None:
            return Rt, operator.error
        gradients = operator.gradients(*operator.eigenvectors(_ROUGH))
        pull_back_all(self._changing, values, gradients)
        by_state = model.taken_by_state(gradients, self._changing, count).take(self.positions, axis=1)
        inherited = np.where(errors > 0, np.abs(by_state) * errors, 0).sum(axis=1)
        # Under incidence such as sqrt(I), Rt without infection is set by the trace that stands for 0.
        inherited += TRACE * np.nansum(np.abs(by_state) * model.is_infected[self.positions], axis=1)
        return Rt, operator.error + np.where((Rt > 0) & (Rt < np.inf), inherited, 0)


@functools.lru_cache(maxsize=8)
def effective_number(system: System, varied: tuple[str, ...]) -> EffectiveNumber:
    with np.errstate(all="ignore"):
        return EffectiveNumber(system, varied)
