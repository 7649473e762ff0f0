"""R0 and its elasticities for a large model."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sweep.dynamics.reproduction.disease_free import GIVE_IT
from sweep.dynamics.reproduction.matrix_free.disease_free import DiseaseFreeArrays
from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph
from sweep.dynamics.reproduction.matrix_free.next_generation import (
    FINEST_TOLERANCE,
    NextGenerationAt,
    NextGenerationOperator,
    Starts,
)
from sweep.dynamics.reproduction.matrix_free.transmission import Transmission
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep_kernels import Floats, Values, announced
from sweep_kernels.arrays import Arrays, Assignment, element_count, pull_back_all
from sweep_kernels.codegen import select
from sweep_kernels.numerics import TooDense

_NUMBERS_AT_ONCE = 1 << 22  # working memory, against the overhead of each call
_LARGEST_BATCH = 4096
_SAME_ELASTICITY = 1e-6  # two searches that differ by more show a corner of R0, where there is no elasticity


def batches(
    count: int, operator: NextGenerationOperator, assignments: Sequence[Assignment]
) -> Iterator[slice]:
    """The points in parts whose working memory stays near a fixed size."""
    widest = max((math.prod(one.shape) for one in assignments), default=0)
    numbers = 3 * operator.slots.count + 3 * widest + min(operator.size, 60) * operator.size
    size = min(max(_NUMBERS_AT_ONCE // numbers // 8 * 8, 8), _LARGEST_BATCH)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def operator_of(
    model: ModelGraph, transmission: Transmission, *, secant: bool = False
) -> NextGenerationOperator:
    if transmission.doubt:
        raise transmission.doubt
    try:
        return NextGenerationOperator(model, transmission, secant=secant)
    except TooDense:
        cause = "The transitions join so many infected states to one another that V cannot be factorised."
        raise InputError(cause, "Record 'final' or 'peak' instead.") from None


class MatrixFreeR0:
    """R0 under the rates at time 0. Raises InputError if the model has none."""

    @announced("Deriving R0")
    def __init__(self, system: System, varied: Sequence[str]) -> None:
        self.model = model = ModelGraph(system, varied)
        transmission = Transmission(model)
        if transmission.imported:
            state = transmission.imported
            cause = f"There is no disease-free state: {state} changes even when nobody is infected."
            raise InputError(cause, "Check the list 'infected', or fix the rate of imported infection at 0.")
        rates = model.graph.needed(term.rate for term in transmission.terms)
        self.has_time = any(TIME in one.sources for one in rates)
        self._operator = operator_of(model, transmission)
        try:
            self.disease_free = DiseaseFreeArrays(model, transmission)
        except TooDense:
            raise InputError("The uninfected states are too densely joined to solve for.", GIVE_IT) from None
        self._changing = model.split(self._operator.factors)[1]
        self._constant = model.split([*self._operator.factors, *self.disease_free.sources])[0]
        inputs, contributions = model.scattered_inputs(), (*transmission.new, *transmission.transitions)
        state = self.disease_free(model.constants(self._constant, inputs)).state
        model.require_defined([one.rate for one in contributions], inputs, state)

    @functools.cached_property
    def never_settles(self) -> bool:
        """Whether there is no disease-free state, and no varied input bears on that."""
        model = self.model
        constant, changing = model.split(self.disease_free.sources)
        read = {*self.disease_free.sources, *(x for one in (*constant, *changing) for x in one.sources)}
        data = model.model.system.data
        if any(x in data and data[x].varied or x.op == "symbol" and x.value in model.varied for x in read):
            return False
        with np.errstate(all="ignore"):
            return bool(
                np.isnan(self.disease_free(model.constants(constant, model.model.inputs)).state).any()
            )

    def target(self, inputs: Values) -> Floats:
        """The R0 that a `from_R0` parameter must give, for each point or for all."""
        (target,) = self.model.target_R0
        return self.model.constants(self.model.split([target])[0], inputs)[target][:, 0]

    def __call__(self, values: Values, count: int, *, elasticities: bool = False) -> dict[str, Floats]:
        """`R0` and `R0_error` over points, and if asked `elasticity` over (parameter, point)."""
        results = {"R0": np.empty(count), "R0_error": np.empty(count)}
        if elasticities:
            results["elasticity"] = np.empty((sum(map(element_count, self.model.parameters)), count))
        values = {name: values[name] for name in self.model.model.inputs}
        with np.errstate(all="ignore"):
            for span in batches(count, self._operator, [*self._constant, *self._changing]):
                for name, part in self._batch(
                    select(values, span), span.stop - span.start, elasticities
                ).items():
                    results[name][..., span] = part
        return results

    @functools.cached_property
    def _starts(self) -> Starts | None:
        """The eigenvectors at one fixed point of the study. Those at its other points are seldom far off."""
        if not self.model.varied or self._operator.size == 1:
            return None
        constants = self.model.constants(self._constant, self.model.scattered_inputs())
        values = self.model.at(self._changing, constants, self.disease_free(constants).state)
        return NextGenerationAt(
            self._operator, values, 1, both_ways=True, tolerance=FINEST_TOLERANCE
        ).as_starts()

    def _batch(self, inputs: Values, count: int, elasticities: bool) -> dict[str, Floats]:
        constants = self.model.constants(self._constant, inputs)
        state, error = self.disease_free(constants)
        values = self.model.at(self._changing, constants, state)
        operator = NextGenerationAt(
            self._operator, values, count, both_ways=elasticities, starts=self._starts
        )
        R0 = np.where(np.isnan(state).any(axis=1), np.nan, operator.radius)
        R0[R0 < 1e-50] = 0  # what is left comes from the trace of infection
        results = {"R0": R0, "R0_error": operator.error + error + 0 * np.minimum(R0, 1)}
        if elasticities:
            left, right = operator.eigenvectors()
            found = self._elasticities(operator.gradients(left, right), constants, values, state)
            other = operator.second_eigenvector(right)
            if (is_tied := ~(np.abs(other - right).max(axis=1) < _SAME_ELASTICITY / 10) & (R0 > 0)).any():
                again = self._elasticities(operator.gradients(left, other), constants, values, state)
                found[is_tied[:, None] & ~(np.abs(again - found) < _SAME_ELASTICITY)] = np.nan
            results["elasticity"] = np.where((R0 > 0) & (np.inf > R0), found.T, np.nan)
        return results

    def _elasticities(self, gradients: Arrays, constants: Arrays, values: Arrays, state: Floats) -> Floats:
        model, count = self.model, len(next(iter(gradients.values())))
        pull_back_all(self._changing, values, gradients)
        by_state = model.taken_by_state(gradients, self._changing, count)
        self.disease_free.pull_back(constants, state, by_state, gradients)
        pull_back_all(self._constant, constants, gradients)
        parts = (
            gradients[x] * constants[x] if x in gradients else np.zeros((count, element_count(x)))
            for x in model.parameters
        )
        found = np.concatenate([np.empty((count, 0)), *parts], axis=1)
        return np.where(np.abs(found) < 1e-50, 0, found)


@functools.lru_cache(maxsize=8)
def matrix_free_R0(system: System, varied: tuple[str, ...]) -> MatrixFreeR0 | InputError:
    try:
        with np.errstate(all="ignore"):
            return MatrixFreeR0(system, varied)
    except InputError as error:
        return error
